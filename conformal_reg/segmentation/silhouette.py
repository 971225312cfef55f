"""Objects on a plain ground, and their exact outlines, in small images (C, h, w)."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import (
    binary_fill_holes,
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
_MOST_OBJECTS = 4  # more such objects are a scene
_MOSTLY, _WHOLE = 0.75, 0.9


class Silhouette(NamedTuple):
    """Masks (h, w) of one object, and whether its outline hardly depends on the threshold."""

    body: np.ndarray
    extent: np.ndarray  # with what else may belong to it: faint parts, or a shadow
    others: np.ndarray  # all else that is not ground
    crisp: bool


def find_objects(image: np.ndarray) -> list[np.ndarray]:
    """Return masks of the largest objects; none, unless just a few stand on a plain ground."""
    ground = fit_ground(image)
    if ground is None:
        return []
    things = _not_ground(ground, np.ones(image.shape[1:], bool))
    energy = np.square(np.gradient(image, axis=(1, 2))).sum((0, 1))
    on_things = energy[maximum_filter(things, 3)].sum()
    found = _largest(things) if on_things > _MOSTLY * energy.sum() else []
    return found if len(found) <= _MOST_OBJECTS else []


def find_silhouettes(image: np.ndarray, rough: np.ndarray, error: float) -> list[Silhouette]:
    """Return the objects that a rough mask stands for, which may be `error` pixels out.

    There are none if the ground is not plain, or if objects do not fill the mask. An object that
    goes on far beyond the mask touches something else, such as a ruler, and is left out.
    """
    ground = fit_ground(image)
    if ground is None:
        return []
    things = _not_ground(ground, rough)
    objects = _joined(things, rough)
    if not objects.any():
        return []
    reached = distance_transform_edt(~objects)[rough] < 2 * error
    if reached.mean() < _MOSTLY:
        return []
    near = distance_transform_edt(~rough) < error
    whole = [one for one in _largest(objects) if near[one].mean() > _WHOLE]
    return [found for one in whole if (found := _outlined(ground, one, things))]


def _not_ground(ground: Ground, sample: np.ndarray) -> np.ndarray:
    """All that can be seen on the ground, with what it encloses, as a drawing or a wing needs."""
    least = CONTRAST * ground.spread
    typical = _contrast(ground, sample)
    visible = ground.departure > max(0.75 * least, _FAINT * typical)
    return grey_opening(_enclosed(visible), 3) & (typical > 1.5 * least)


def _contrast(ground: Ground, mask: np.ndarray) -> float:
    """How far the clearer parts of what lies in a mask depart from the ground; 0 if none does."""
    strong = ground.departure[mask & (ground.departure > CONTRAST * ground.spread)]
    return float(np.quantile(strong, 0.8)) if len(strong) else 0.0


def _outlined(ground: Ground, extent: np.ndarray, things: np.ndarray) -> Silhouette | None:
    """The solid body within an object's extent, by a threshold that suits its own contrast."""
    threshold = max(CONTRAST * ground.spread, _BODY * _contrast(ground, extent))
    clear = maximum_filter(extent, 3) & (ground.departure > threshold)
    core = np.any(_largest(grey_opening(_enclosed(clear), 3)), 0)
    if not core.any():
        return None
    body, crisp = maximum_filter(core, 3) & _enclosed(clear), core.sum() >= _CRISP * extent.sum()
    if (body & clear).sum() > _CRISP * body.sum():
        body &= clear  # holes in a solid body are part of its shape; a drawing is filled
    others = maximum_filter(things, 5) & ~maximum_filter(extent, 7)
    return Silhouette(body, extent | body, others, bool(crisp))


def _largest(mask: np.ndarray) -> list[np.ndarray]:
    """The largest piece of a mask, and those of nearly its size, largest first."""
    pieces = label(mask)[0]
    areas = np.bincount(pieces.ravel())[1:]
    return [pieces == k + 1 for k in np.argsort(-areas) if areas[k] > _ALIKE * areas.max()]


def _joined(mask: np.ndarray, to: np.ndarray) -> np.ndarray:
    """The pieces of `mask` that meet `to`."""
    pieces, count = label(mask)
    return np.isin(np.arange(count + 1), pieces[to])[pieces] & mask


def _enclosed(mask: np.ndarray) -> np.ndarray:
    """With all that it encloses, or would but for gaps of a pixel or two."""
    return binary_fill_holes(grey_closing(mask, 3))
