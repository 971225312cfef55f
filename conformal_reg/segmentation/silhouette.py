"""Finding the specimen among the objects on a plain ground."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..imaging.morphology import dilated, eroded, filled, opened, reaching_rim
from ..imaging.rig import made_parts
from .ground import CONTRAST, Ground, fit_ground

_FLOOR = 0.22  # how far in from the border the floor of a box is looked for
_BODY, _FAINT = 0.25, 0.08  # thresholds, as shares of the object's typical contrast
_REACH = 0.7  # of √area: how far the faint parts of an object in a box may extend
_CRISP = 0.85  # an outline is trusted if the body is this share of body and faint parts together
# What an object's area counts for, in the choice of the specimen:
_MADE = 0.01  # a made thing wins only if there is next to nothing else
_CUT = 0.3  # one that the frame cuts is more often a neighbour, or the bench
_ALIKE = 0.5  # others with this share of the best one's worth belong to the specimen
_MOST_PIECES = 4  # more such pieces are a scene, not a specimen


class Silhouette(NamedTuple):
    """Masks (h, w) of the specimen and of what is round it, and what is known of it."""

    body: np.ndarray
    extent: np.ndarray  # with what else may belong to it: faint parts, or a shadow
    rig: np.ndarray  # the made things beside it
    others: np.ndarray  # the lesser objects that lie apart from it, if it is whole
    things: np.ndarray  # all that is not ground
    crisp: bool  # whether the outline hardly depends on the threshold
    grown: bool  # whether it is no made thing, and touches none


def find_silhouette(image: np.ndarray, hint: np.ndarray | None) -> Silhouette | None:
    """The specimen in a small image (C, h, w), or None if nothing stands out from a plain ground.

    Objects count with all that they enclose, as a drawing or a wing needs. With a `hint` (h, w),
    only those that it touches are considered.
    """
    ground = fit_ground(image, 0)
    return ground and _worthiest(image, ground, hint, True)


def find_nested(image: np.ndarray, hint: np.ndarray | None) -> Silhouette | None:
    """As `find_silhouette`, but one solid object on the floor of a box, a dish or a slide."""
    ground = fit_ground(image, _FLOOR)
    return ground and _worthiest(image, ground, hint, False)


def _worthiest(
    image: np.ndarray, ground: Ground, hint: np.ndarray | None, outermost: bool
) -> Silhouette | None:
    departure, least = ground.departure, CONTRAST * ground.spread
    if (strong := departure > least).sum() < 12:
        return None
    typical = np.quantile(departure[strong], 0.8)
    clear = departure > max(least, _BODY * typical)
    visible, solid = departure > max(0.75 * least, _FAINT * typical), opened(clear)
    if outermost:
        objects = opened(_enclosed(visible))
        rig = made_parts(image, solid, objects)
    else:  # a made outline, such as a slide's, does not count with what it encloses
        clear, solid = (mask & ~reaching_rim(mask) for mask in (clear, solid))
        rig = made_parts(image, solid)
        objects = opened(_enclosed(clear & ~dilated(rig, 2)))
        objects = objects & ~made_parts(image, objects) | filled(solid & ~rig)

    beside_rig = dilated(rig, 2)
    rest = opened(objects & ~beside_rig)
    if rest.sum() < rig.sum():  # then what the frame cuts is the bench
        rest &= ~reaching_rim(rest)
    (extent, worth), (thing, size) = (_main_pieces(mask, hint) for mask in (rest, rig))
    if made := worth < _MADE * size:
        extent = thing
    if not (extent & strong).any() or not (
        outermost or (not made and ndimage.label(extent)[1] == 1)
    ):
        return None

    # A black scale bar must not set the thresholds for a pale specimen, so take its own contrast.
    typical = np.quantile(departure[extent & strong], 0.8)
    if not outermost:  # its faint parts count, but only so far, or the box's lines would join in
        near = ndimage.distance_transform_edt(~extent) < _REACH * extent.sum() ** 0.5
        faint = departure > max(least, _BODY * typical)
        extent = _joined(opened(_enclosed(faint & near & ~beside_rig)) | extent, extent)
    found = dilated(extent) & (departure > max(least, _BODY * typical))
    core = _main_pieces(opened(_enclosed(found)), None)[0]
    if not 0 < core.mean() < 0.95 or typical < 1.5 * least:
        return None
    body, crisp = dilated(core) & _enclosed(found), core.sum() >= _CRISP * extent.sum()
    extent = dilated(extent) & _enclosed(visible) | body
    if (body & found).sum() > _CRISP * body.sum():
        body &= found  # holes in a solid body are part of its shape; a drawing is filled

    others = dilated(visible & ~beside_rig)
    others &= ~_joined(others, extent)
    others &= (rest & others).sum() < extent.sum() and not reaching_rim(extent).any()
    grown = not (made or (_joined(solid, body) & rig).any())
    rig = beside_rig & ~dilated(extent, 3)
    return Silhouette(body, extent, rig, dilated(others), objects | rig, bool(crisp), grown)


def _main_pieces(mask: np.ndarray, hint: np.ndarray | None) -> tuple[np.ndarray, float]:
    """The worthiest piece and any like it, and its worth; or nothing, if there are many such."""
    pieces, count = ndimage.label(mask)
    labels = np.arange(count + 1)
    cut = np.isin(labels, pieces[reaching_rim(mask)])
    worth = np.bincount(pieces.ravel()) * np.where(cut, _CUT, 1) * (labels > 0)
    if hint is not None:
        worth *= np.isin(labels, pieces[hint])
    keep = (worth > _ALIKE * worth.max()) & ~cut
    keep[worth.argmax()] = worth.max() > 0
    keep &= keep.sum() <= _MOST_PIECES
    return keep[pieces], float((worth * keep).max())


def _joined(mask: np.ndarray, to: np.ndarray) -> np.ndarray:
    """The pieces of `mask` that meet `to`."""
    pieces, count = ndimage.label(mask)
    return np.isin(np.arange(count + 1), pieces[to])[pieces] & mask


def _enclosed(mask: np.ndarray) -> np.ndarray:
    """With all that it encloses, or would but for gaps of a pixel or two."""
    return filled(eroded(dilated(mask)))
