"""Cross-validation of the groups: each one's error on data that its fit did not see."""

from copy import copy
from typing import NamedTuple

import torch
from torch import Tensor

from ...fitting import Candidates, Correspondences, LandmarkTerm, RoiLevel, Shading, fit, fit_level
from ...imaging.frames import radius_of
from ...registration.fit_landmarks import fit_landmarks
from ...registration.target import FitTarget, Solution

_MOST_LANDMARK_FOLDS = 24
_BLOCKS = 64
_BLOCK_FOLDS = 4
_POINTS = 16_000
_FITTED_TO = 0.003  # in radii: how closely a group is held to the freest fit


class HeldOut(NamedTuple):
    """The errors of some groups on left-out data, each by the group's name.

    `errors` has one for each left-out landmark or block of the image, and `kind` and `unit` say
    which and in what. All groups are tried on the same ones. `gaps` has the square of the mean
    distance by which a group misses the left-out points.
    """

    errors: dict[str, Tensor]
    gaps: dict[str, float]
    kind: str
    unit: str


def left_out_landmarks(target: FitTarget, landmarks: Correspondences, groups: list[str]) -> HeldOut:
    """Fit each group without each landmark in turn, and return how far it then misses that one.

    The smoothness is chosen afresh each time. More than 24 landmarks are left out in 24 folds.
    """
    fold = torch.arange(len(landmarks), device=landmarks.fixed.device) % _MOST_LANDMARK_FOLDS
    z, (w,) = target.pair.on_discs(landmarks)
    errors = {name: torch.zeros_like(z.real) for name in groups}
    for k in range(min(len(landmarks), _MOST_LANDMARK_FOLDS)):
        out = fold == k
        for name in groups:
            _, group, found, *_ = fit_landmarks(target, name, landmarks.subset(~out))
            errors[name][out] = (
                100 * (group.jet(found.parameters, z[out])[0][0] - w[out]).abs() / radius_of(w)
            )
    gaps = {name: float(error.mean()) ** 2 for name, error in errors.items()}
    return HeldOut(errors, gaps, "landmarks", "% of radius")


def left_out_blocks(target: FitTarget, fits: dict[str, Solution]) -> HeldOut:
    """Cut the image into blocks, and return each group's residual in blocks that it did not see.

    Each of the `fits` is refitted four times, each time without a quarter of the blocks.
    """
    match = target.match
    loss = Shading() if match.same_scene else match.rois.loss
    folds = match.map.pick([0] * _BLOCK_FOLDS)
    level = RoiLevel(match.fixed, match.moving, loss, folds, _POINTS)
    side = (match.fixed.area / _BLOCKS) ** 0.5 / match.fixed.frame.radius
    column, row = ((torch.view_as_real(level.z) + 1) / side).long().unbind(1)
    block = column + row * (int(2 / side) + 1)
    # No two neighbouring blocks are left out together.
    out = column % 2 + 2 * (row % 2) == torch.arange(_BLOCK_FOLDS, device=row.device)[:, None]

    residuals, refits, seen, rest = {}, {}, torch.ones_like(level.valid[0]), copy(level)
    rest.valid = level.valid * ~out
    for name, (_, group, found, *_) in fits.items():
        start = found.parameters.to(level.z).repeat(_BLOCK_FOLDS, 1)
        candidates = Candidates(group, start, folds.mirrored)
        found = fit_level(
            rest, loss, candidates, target.sigma, passes=2, tolerance=0.02, evaluations=20
        )
        candidates = candidates.with_parameters(found.parameters)
        refits[name], warped = candidates, level.warp(candidates)
        residuals[name] = (loss.unexplained(level, warped) * out).sum(0)
        seen = seen.minimum((warped.weight * out).sum(0))

    def by_block(values: Tensor) -> Tensor:
        return values.new_zeros(int(block.max()) + 1).index_add_(0, block, values)

    area = by_block(seen)
    used = area >= 0.3 * area.max()
    errors = {
        name: 100 * (by_block(seen * r) / (area + 1e-9))[used].sqrt()
        for name, r in residuals.items()
    }
    on = (seen > 0.5) & (target.pair.outline.distance(level.z) < 0)
    gaps = _gaps(refits, fits["diffeomorphic"], level.z[on][::7], out[:, on][:, ::7])
    return HeldOut(errors, gaps, "image blocks", "% of contrast")


def _gaps(refits: dict[str, Candidates], freest: Solution, z: Tensor, out: Tensor) -> dict:
    """Return the `gaps` of `HeldOut` for groups that were fitted to images.

    Images give no corresponding points, so points z (P,) and their images under the `freest` fit
    stand in for landmarks. `out` (folds, P) says which are left out. Each simpler group is fitted
    to the rest by least squares. To every group's gap is added how far the freest group itself
    misses the left-out points, when it has not seen their pixels.
    """

    def missed(candidates: Candidates) -> float:
        gap = candidates.group.jet(candidates.parameters, z)[0] - target
        return float((gap.abs() * out).sum(0).mean()) ** 2

    target = freest.group.jet(freest.fit.parameters.to(z), z)[0]
    term = LandmarkTerm(z, target, ~out / (len(z) * _FITTED_TO**2))
    gaps = dict.fromkeys(refits, missed(refits[freest.group.name]))
    for name, start in refits.items():
        if name != freest.group.name:
            found = fit(start.group, start.parameters, [term], 1, tolerance=0.05, evaluations=40)
            gaps[name] += missed(start.with_parameters(found.parameters))
    return gaps
