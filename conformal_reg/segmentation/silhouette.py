"""Finding objects on a plain background, and their exact outlines, in small images (C, h, w)."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import (
    binary_fill_holes,
    binary_propagation,
    distance_transform_edt,
    grey_closing,
    grey_opening,
    label,
    maximum_filter,
)

from .ground import CONTRAST, Ground, fit_ground

_BODY, _FAINT = 0.25, 0.08  # thresholds, as shares of the object's typical contrast
_CRISP = 0.85  # an outline is trusted if the body is this share of body and faint parts together
_ALIKE = 0.5  # an object with this share of the largest one's area may be a specimen too
_SPECK = 0.02  # and one with less than this share is too small to be one
_MOST_OBJECTS = 4  # with more such objects, the image is taken for a scene
# Objects must account for _MOSTLY of an image's edges or of a rough mask, and _WHOLE of an
# object must lie in or near that mask.
_MOSTLY, _WHOLE = 0.75, 0.9


class Silhouette(NamedTuple):
    """Boolean masks (h, w) of one object on a plain background, and of what surrounds it."""

    body: np.ndarray  # the part that differs clearly from the background
    extent: np.ndarray  # the body and what else may belong to it: faint parts, or a shadow
    others: np.ndarray  # all else that is not background
    crisp: bool  # whether the outline hardly depends on the threshold
    parts: tuple["Silhouette", ...] = ()  # if it is several bodies that only faint parts join


def find_objects(image: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return masks (h, w) of the objects on the plain background of a small image (C, h, w).

    The first list has all but specks, largest first. The second has those that are large enough to
    be the specimen, if there are few and the objects hold most of the image's edges.
    """
    ground = fit_ground(image)
    if ground is None:
        return [], []
    things = _not_ground(ground, np.ones(image.shape[1:], bool))
    energy = np.square(np.gradient(image, axis=(1, 2))).sum((0, 1))
    on_things = energy[maximum_filter(things, 3)].sum()
    large = _largest(things) if on_things > _MOSTLY * energy.sum() else []
    return _largest(things, _SPECK), large if len(large) <= _MOST_OBJECTS else []


def find_silhouettes(image: np.ndarray, rough: np.ndarray, error: float) -> list[Silhouette]:
    """Return the silhouettes of the objects under a `rough` mask (h, w) of an image (C, h, w).

    The mask's edge may be wrong by `error` pixels. The list is empty if the background is not
    plain, or if objects do not fill the mask. An object that goes on far beyond the mask touches
    something else, such as a ruler, and is left out.
    """
    ground = fit_ground(image)
    if ground is None:
        return []
    things = _not_ground(ground, rough)
    objects = binary_propagation(things & rough, mask=things)  # the pieces that touch `rough`
    if not objects.any():
        return []
    reached = distance_transform_edt(~objects)[rough] < 2 * error
    if reached.mean() < _MOSTLY:
        return []
    near = distance_transform_edt(~rough) < error
    whole = [one for one in _largest(objects) if near[one].mean() > _WHOLE]
    return [found for one in whole if (found := _silhouette(ground, one, things))]


def _not_ground(ground: Ground, sample: np.ndarray) -> np.ndarray:
    """Return a mask (h, w) of all that differs visibly from the background, with holes filled.

    Filling makes a line drawing or a clear wing solid. The threshold suits the contrast within the
    mask `sample`, and the result is empty if that contrast is too low.
    """
    least = CONTRAST * ground.spread
    typical = _contrast(ground, sample)
    visible = ground.departure > max(0.75 * least, _FAINT * typical)
    return grey_opening(_filled(visible), 3) & (typical > 1.5 * least)


def _contrast(ground: Ground, mask: np.ndarray) -> float:
    """Return the typical distance in colour from the background of the objects within `mask`.

    It is the 80th percentile over the pixels that clearly differ, or 0 if none does.
    """
    strong = ground.departure[mask & (ground.departure > CONTRAST * ground.spread)]
    return float(np.quantile(strong, 0.8)) if len(strong) else 0.0


def clearly_not_ground(ground: Ground, sample: np.ndarray) -> np.ndarray:
    """Return a mask (h, w) of the objects' solid bodies, without their shadows or faint parts.

    The threshold suits the contrast of the objects within the mask `sample`.
    """
    return ground.departure > max(CONTRAST * ground.spread, _BODY * _contrast(ground, sample))


def _silhouette(
    ground: Ground, extent: np.ndarray, things: np.ndarray, divide: bool = True
) -> Silhouette | None:
    """Return the silhouette of the object in the mask `extent`, or None if it has no solid body.

    The body is found by a threshold that suits the object's own contrast. `things` is the mask of
    all that is not background. With `divide`, an object of several bodies is given its `parts`.
    """
    clear = maximum_filter(extent, 3) & clearly_not_ground(ground, extent)
    if not (cores := _largest(grey_opening(_filled(clear), 3))):
        return None
    core, parts = np.any(cores, 0), list[Silhouette | None]()
    if len(cores) > 1 and divide:
        nearest = np.argmin([distance_transform_edt(~one) for one in cores], 0)
        parts = [
            _silhouette(ground, extent & (nearest == k), things, False) for k in range(len(cores))
        ]
    body, crisp = maximum_filter(core, 3) & _filled(clear), core.sum() >= _CRISP * extent.sum()
    if (body & clear).sum() > _CRISP * body.sum():
        body &= clear  # holes in a solid body are part of its shape; a drawing is filled
    others = maximum_filter(things, 5) & ~maximum_filter(extent, 7)
    return Silhouette(body, extent | body, others, bool(crisp), tuple(filter(None, parts)))


def _largest(mask: np.ndarray, share: float = _ALIKE) -> list[np.ndarray]:
    """Return a mask for each connected piece with over a `share` of the largest's area, by size."""
    pieces = label(mask)[0]
    areas = np.bincount(pieces.ravel())[1:]
    return [pieces == k + 1 for k in np.argsort(-areas) if areas[k] > share * areas.max()]


def _filled(mask: np.ndarray) -> np.ndarray:
    """Return `mask` with gaps of a pixel or two closed, and then its holes filled."""
    return binary_fill_holes(grey_closing(mask, 3))
