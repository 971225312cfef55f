"""Two views of one scene, which our own cues match with no network; and rigs, which look so."""

from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage

from ..fitting.groups import Affine
from ..fitting.level import Candidates, Level
from ..fitting.terms import LandmarkTerm
from ..geometry.tensors import from_array
from ..imaging.pyramid import Pyramid, blur
from ..imaging.specks import without_dust
from ..specimens.roi import Roi
from .hypothesis import Match, RoiPair
from .propose import Source, hypotheses
from .refine import ROUNDS, coarse_to_fine, fit_round

_PROMISING = 0.7  # a lower correlation on the coarsest level is not one scene seen twice
_SETTLED = 0.93  # with every cue correlated this well, a finer level has nothing to add
_RIGID = 0.85  # the correlation under an affine map of one solid thing, seen twice
_ODD = 0.4  # the share of the cues' variance that a map leaves unexplained in an odd patch
_PATCH = 0.008  # the least share of a picture that such a patch takes


def match_scene(rois: RoiPair, source: Source) -> list[Match]:
    """Return the hypotheses that last, best first, if the two regions show one scene; or none."""
    rounds = coarse_to_fine(hypotheses(rois, [source]))
    matches = next(rounds)
    if matches[0].correlation < _PROMISING:
        return []
    matches = next(rounds)
    if matches[0].unmistakable and min(matches[0].correlations.values()) < _SETTLED:
        matches = next(rounds)
    return matches if matches[0].unmistakable else []


def is_rig(match: Match, marks: np.ndarray) -> bool:
    """Whether a scene keeps its shape, as a box or a stage does, but for something on it.

    If the fixed image has landmarks, the complex pixels `marks`, they must lie on that thing.
    """
    z = match.fixed.frame.to_disc(match.fixed.seeds)
    w = match.map.group.jet(match.map.parameters, z)[0]
    pose = Affine().with_n_terms(LandmarkTerm(z, w, torch.ones_like(w.real)).similarity(), 3)
    start = Candidates(Affine(), pose, match.map.mirrored)
    (solid,) = fit_round(match.rois, start, ROUNDS[1], None)
    return solid.correlation > _RIGID * match.correlation and has_odd_patch(solid, marks)


def has_odd_patch(match: Match, marks: np.ndarray) -> bool:
    """Whether a map leaves an inner patch of the picture unexplained, and most of any `marks`."""
    level = Level(match.fixed, match.moving, match.loss, match.map, ROUNDS[1].points)
    warped = level.warp(match.map)
    residual = blur(level.as_images(match.loss.unexplained(level, warped) * warped.weight), 1.5)[0]
    excess = residual - _ODD - 3 * level.at_points(residual).median()
    if len(marks):
        z = match.fixed.frame.to_disc(from_array(marks, level.z))
        if level.at_points(excess)[(level.z - z[:, None]).abs().argmin(1)].median() < 0:
            return False
    odd = (excess > 0).numpy(force=True)
    at_rim = ndimage.binary_propagation(np.zeros_like(odd), mask=odd, border_value=1)
    sizes = np.bincount(ndimage.label(odd & ~at_rim)[0].ravel())
    return bool(sizes[1:].max(initial=0) > _PATCH * len(level.z))


def without_shared_dust(fixed: Roi, moving: Roi) -> tuple[Roi, Roi]:
    """Return two frames from one camera without the specks that stay put while the scene moves."""
    own, other = fixed.base, moving.base
    same_camera = own.box == other.box and own.shape == other.shape
    if not same_camera or not (
        clean := without_dust(own.values, other.values * moving.unit / fixed.unit)
    ):
        return fixed, moving
    return (
        replace(fixed, pixels=Pyramid(own.with_values(clean[0]))),
        replace(moving, pixels=Pyramid(other.with_values(clean[1])), unit=fixed.unit),
    )
