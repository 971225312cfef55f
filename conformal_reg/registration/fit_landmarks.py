"""Fitting a group to landmarks alone."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..fitting.diffeomorphic import Diffeomorphic
from ..fitting.groups import Group
from ..fitting.landmarks import Pairs, Smoothness, choose_smoothness
from ..fitting.solve import Fit, PathCost, fit, settle
from ..fitting.terms import LandmarkTerm
from ..geometry.tensors import squared
from .problem import Problem, Solution
from .settings import GROUPS

_RIDGES = [10 ** (k / 2) for k in range(2, -19, -1)]  # smoothest first
_SIZES = (2, 3, 4, 5, 6, 8, 10, 12, 16)
_MOST_WAVES = 120
_TOLERANCE = 1e-3
_PATHLESS_ROUNDS = 6
_STEPS_IN_BULK = 4  # of the path that a fit is charged; more move it by less than the tolerance
_SIMPLER_BASE = 0.7  # a conformal base must have this share of the affine one's error, or less
_MOST_FOR_CHOOSING = 400  # landmarks; of more, an even sample chooses the smoothness


class _Posed(NamedTuple):
    """The last solve, once the smoothness is chosen."""

    group: Group
    start: Tensor
    term: LandmarkTerm
    sigma: float
    left_out: float


def fit_landmarks(problem: Problem, name: str, pairs: Pairs) -> Solution:
    """Fit `pairs`, which may be a part of the problem's landmarks."""
    return _solved(problem, [_posed(problem, name, pairs)])[0]


def fit_together(problems: list[Problem]) -> list[Solution]:
    """The conformal fits of a study's problems that have the same fixed points, as one batch."""
    return _solved(problems[0], [_posed(p, "conformal", p.pairs) for p in problems if p.pairs])


def _solved(problem: Problem, posed: list[_Posed]) -> list[Solution]:
    groups, starts, terms, sigmas, errors = zip(*posed, strict=True)
    targets, weights = torch.cat([t.target for t in terms]), torch.cat([t.weight for t in terms])
    term, sigma = LandmarkTerm(terms[0].z, targets, weights), weights.new_tensor(sigmas)[:, None]
    group, start = groups[0], torch.cat(starts)
    if problem.settings.in_study:
        found = _in_bulk(group, start, term, sigma, problem.path_cost)
    else:
        found = problem.finish(group, start, [term], sigma, _TOLERANCE)
    return [
        Solution(group, found.pick(i), "landmarks", left_out=error)
        for i, error in enumerate(errors)
    ]


def _in_bulk(group: Group, start: Tensor, term: LandmarkTerm, sigma: Tensor, path: PathCost) -> Fit:
    """In a batch the path is most of the cost, so the way along the barrier is gone without one."""
    for _ in range(_PATHLESS_ROUNDS):
        found = fit(group, start, [term], sigma, tolerance=0.01, evaluations=10, at_barrier=True)
        start = found.parameters
    path = path._replace(n_steps=min(path.n_steps, _STEPS_IN_BULK))
    return settle(group, start, [term], sigma, _TOLERANCE, path, at_barrier=True, evaluations=20)


def _posed(problem: Problem, name: str, pairs: Pairs) -> _Posed:
    settings, (fixed, moving) = problem.settings, problem.frames
    z, w = fixed.to_disc(pairs.fixed), moving.to_disc(pairs.moving)
    stride = 1 + len(z) // _MOST_FOR_CHOOSING
    sample = LandmarkTerm(z[::stride], w[None, ::stride], torch.ones_like(z.real[None, ::stride]))

    def smoothest(group: Group, sizes: list[int]) -> Smoothness:
        if settings.sigma is not None or settings.in_study:
            return choose_smoothness(
                group, sample, sizes[-1:], [problem.sigma**2 * len(sample.z) * 1e-4]
            )
        # A charged pose would be held back with the shape, so the degree must do the smoothing.
        ridges = _RIDGES if settings.free_pose or not group.polynomial else _RIDGES[10:]
        return choose_smoothness(group, sample, sizes, ridges if group.linear else _RIDGES[-1:])

    most = min(settings.n_terms, len(z))
    if settings.in_study:  # with one σ for all, only the degree keeps the fits from interpolating
        most = min(most, len(problem.marked[0].landmarks) // 2 + 1)
    sizes = sorted({min(size, most) for size in (*_SIZES, settings.n_terms)})
    if GROUPS[name] is Diffeomorphic:
        box = (-1 - 1j, 1 + 1j)
        simpler = problem.group("conformal"), problem.group("affine")
        conformal, affine = (smoothest(group, sizes) for group in simpler)
        base = (
            (simpler[0], conformal.parameters[0])
            if conformal.error < _SIMPLER_BASE * affine.error
            else (simpler[1], affine.parameters[0])
        )
        group: Group = Diffeomorphic(settings.alpha, box, base, problem.region)
        chosen = smoothest(group, [min(_MOST_WAVES, 20 + 3 * len(z))])
    else:
        group = problem.group(name)
        chosen = smoothest(group, sizes)

    # Dividing the whole objective by the expected error puts it on the solver's scale.
    noise = min(max(chosen.error, 1e3 * torch.finfo(z.real.dtype).eps), 0.1) ** 2
    term = LandmarkTerm(z, w[None], torch.full_like(z.real[None], 1 / noise / stride))
    sigma = math.sqrt(chosen.ridge * float(squared(chosen.parameters[0, 1])) / noise)
    return _Posed(group, chosen.parameters, term, sigma, chosen.error)
