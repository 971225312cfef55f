"""Noticing that one part of a picture moves differently from the rest."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ..fitting.groups import Affine
from ..fitting.level import Candidates, Level
from ..fitting.terms import LandmarkTerm
from ..imaging.morphology import filled
from ..imaging.pyramid import blur
from ..imaging.specks import without_dust
from ..segmentation.locate import Located
from ..specimens.roi import Roi
from .hypothesis import Match, radius_of
from .refine import ROUNDS, fit_round

_RIGID = 0.85  # the correlation under an affine map of one solid thing, seen twice
_FOLLOWS = 0.93  # a part that keeps to the rest has this share of the rest's correlation
_ODD = 0.4  # the share of the cues' variance that a match leaves unexplained in an odd patch
_PATCH = 0.008, 0.4  # the least and the most of a picture that such a patch takes
_APART = 3  # a part moves on its own if it strays this many times as far as the rest does


def dusted(fixed: Located, moving: Located) -> tuple[Located, Located]:
    """Two pictures from one camera, without the specks that stay put while the scene moves."""
    own, other = fixed.image.overview[0], moving.image.overview[0]
    if not (own and other and own.box == other.box and own.shape == other.shape):
        return fixed, moving
    clean = without_dust(own.values, other.values)
    return (fixed.holding(clean[0]), moving.holding(clean[1])) if clean else (fixed, moving)


def on_rig(match: Match, fixed: Located, moving: Located) -> tuple[Roi, Roi] | None:
    """If two pictures are of one solid rig, what lies on it in each and does not keep to it.

    That is the object on its floor, or else the patch that even a smooth map cannot match.
    """
    if match.fixed.tight or match.moving.tight:
        return None
    z = match.fixed.frame.to_disc(match.fixed.seeds)
    pose = Affine().grown(_similarity(z, match.map.group.jet(match.map.parameters, z)[0][0]), 3)
    start = Candidates(Affine(), pose, match.map.mirrored)
    (solid,) = fit_round(match.pairing, start, ROUNDS[1], None)
    if solid.correlation < _RIGID * match.correlation:
        return None
    own, other = fixed.object, moving.object
    if own and other and own.grown and other.grown:
        on, off = correlations_on(solid, own)
        if off > _RIGID and on < _FOLLOWS * off:
            return own, other
    if solid.correlation < _RIGID:
        return None

    level = Level(match.fixed, match.moving, match.loss, match.map, match.points)
    warped = level.warp(match.map)
    residual = blur(level.as_images(match.loss.unexplained(level, warped) * warped.weight), 1.5)[0]
    odd = residual > _ODD + 3 * float(level.at_points(residual).median())
    pieces = ndimage.label(odd.numpy(force=True), np.ones((3, 3)))[0]
    sizes = np.bincount(pieces.ravel()) / len(level.z)
    sizes[0] = 0
    if not _PATCH[0] < sizes.max() < _PATCH[1]:
        return None
    # A specimen leaves two patches if it has moved: where it lay, and where it lies.
    patch = filled((sizes > sizes.max() / 3)[pieces])
    here = level.raster.points()[torch.from_numpy(patch).to(odd.device)]
    there = match.to_moving(here)
    scale = radius_of(there) / radius_of(here)
    return fixed.around(here, level.step), moving.around(there, level.step * scale)


def landing(match: Match, side: Located) -> Roi:
    """The region of a match's moving image that its fixed specimen goes to."""
    seeds = match.fixed.seeds
    spacing = float((seeds[1:] - seeds[0]).abs().min()) * radius_of(match.images) / radius_of(seeds)
    return side.around(match.images, 2 * spacing)


def narrowed(match: Match, fixed: Located) -> Roi | None:
    """Where the specimen turned out to lie, if only the moving image said, and it is small."""
    moving, on = match.moving, match.moving.frame.to_disc(match.images).abs() <= 1
    if moving.extent is not None:
        on &= moving.extent.at(match.images)[0] > 0.5
    if match.pairing.forward or not _PATCH[0] < on.float().mean() < _PATCH[1] / 2:
        return None
    return fixed.around(match.fixed.seeds[on], (match.fixed.area / len(on)) ** 0.5)


def correlations_on(match: Match, part: Roi) -> tuple[float, float]:
    """The mean correlation of our own cues on a part of the fixed region, and off it."""
    assert part.extent is not None
    level = Level(match.fixed, match.moving, match.loss, match.map, match.points)
    warped, near = level.warp(match.map), blur(part.extent.values, level.step / part.extent.step)
    on = part.extent.holding(near).at(match.fixed.frame.to_pixels(level.z)) > 0.1
    inside, outside = (
        float(match.loss.mean(level, warped._replace(weight=warped.weight * where))[0])
        for where in (on, ~on)
    )
    return inside, outside


def moves_apart(part: Match, whole: Match) -> bool:
    """Whether a part goes elsewhere than it would if it were fixed to its surroundings."""
    around = part.fixed.frame.to_disc(whole.fixed.seeds).abs() > 1
    if around.sum() < 10:
        return False
    z, own = whole.fixed.seeds[around], part.fixed.seeds
    z, own = (z.conj(), own.conj()) if whole.mirrored else (z, own)
    a, b = _similarity(z, whole.images[around])[0]
    usual = (a + b * z - whole.images[around]).abs().median()
    return bool((a + b * own - part.images).abs().median() > _APART * usual)


def _similarity(z: Tensor, w: Tensor) -> Tensor:
    return LandmarkTerm(z, w[None], torch.ones_like(w.real[None])).similarity()
