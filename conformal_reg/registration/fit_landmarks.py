"""Fitting a group to landmarks alone."""

import torch
from torch import Tensor

from ..fitting.correspondences import Correspondences
from ..fitting.diffeomorphic import Diffeomorphic
from ..fitting.groups import Group
from ..fitting.smoothness import Smoothness, choose_smoothness
from ..fitting.solve import Fit, PathCost, fit, fit_to_convergence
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


def fit_landmarks(problem: Problem, name: str, pairs: Correspondences) -> Solution:
    """Fit `pairs`, which may be a part of the problem's landmarks."""
    fixed, moving = problem.frames
    return _solutions(
        problem, name, fixed.to_disc(pairs.fixed), moving.to_disc(pairs.moving)[None]
    )[0]


def fit_together(problems: list[Problem]) -> list[Solution]:
    """The conformal fits of a study's problems that have the same fixed points, as one batch."""
    first = problems[0]
    assert first.pairs is not None
    targets = torch.stack([p.frames[1].to_disc(p.pairs.moving) for p in problems if p.pairs])
    return _solutions(first, "conformal", first.frames[0].to_disc(first.pairs.fixed), targets)


def _solutions(problem: Problem, name: str, z: Tensor, w: Tensor) -> list[Solution]:
    """For points (P,) of the fixed disc, and their images (K, P)."""
    stride = 1 + len(z) // _MOST_FOR_CHOOSING
    sample = LandmarkTerm(z[::stride], w[:, ::stride], torch.ones_like(z.real[None, ::stride]))
    group, chosen = _chosen(problem, name, sample, len(z))
    starts, ridges, errors = zip(*chosen, strict=True)
    start = torch.cat(starts)
    # Dividing the whole objective by the expected error puts it on the solver's scale.
    noise = z.real.new_tensor(errors).clamp(1e3 * torch.finfo(z.real.dtype).eps, 0.1)[:, None] ** 2
    term = LandmarkTerm(z, w, (1 / noise / stride).expand(w.shape))
    sigma = (noise.new_tensor(ridges)[:, None] * squared(start[:, 1:2]) / noise).sqrt()
    if problem.settings.in_study:
        found = _in_bulk(group, start, term, sigma, problem.path_cost)
    else:
        found = problem.finish(group, start, [term], sigma, _TOLERANCE)
    return [Solution(group, found.pick(i), "landmarks", left_out=e) for i, e in enumerate(errors)]


def _in_bulk(group: Group, start: Tensor, term: LandmarkTerm, sigma: Tensor, path: PathCost) -> Fit:
    """In a batch the path is most of the cost, so the way along the barrier is gone without one."""
    for _ in range(_PATHLESS_ROUNDS):
        found = fit(group, start, [term], sigma, tolerance=0.01, evaluations=10, at_barrier=True)
        start = found.parameters
    path = path._replace(n_steps=min(path.n_steps, _STEPS_IN_BULK))
    return fit_to_convergence(
        group, start, [term], sigma, _TOLERANCE, path, at_barrier=True, evaluations=20
    )


def _chosen(
    problem: Problem, name: str, sample: LandmarkTerm, count: int
) -> tuple[Group, list[Smoothness]]:
    """The group, and how smooth each fit to `count` landmarks is to be."""
    settings = problem.settings

    def smoothest(group: Group, sizes: list[int]) -> list[Smoothness]:
        if settings.sigma is not None or settings.in_study:
            ridges, sizes = [problem.sigma**2 * len(sample.z) * 1e-4], sizes[-1:]
        elif not group.rounds:
            ridges = _RIDGES[-1:]
        else:
            # A charged pose would be held back with the shape, so the degree must do the smoothing.
            ridges = _RIDGES if settings.free_pose or not group.polynomial else _RIDGES[:9:-1]
        return choose_smoothness(group, sample, sizes, ridges)

    most = min(settings.n_terms, count)
    if settings.in_study:  # with one σ for all, only the degree keeps the fits from interpolating
        most = min(most, len(problem.marked[0].landmarks) // 2 + 1)
    sizes = sorted({min(size, most) for size in (*_SIZES, settings.n_terms)})
    if GROUPS[name] is not Diffeomorphic:
        return (group := problem.group(name)), smoothest(group, sizes)
    simpler = problem.group("conformal"), problem.group("affine")
    conformal, affine = (smoothest(group, sizes)[0] for group in simpler)
    base = (
        (simpler[0], conformal.parameters[0])
        if conformal.error < _SIMPLER_BASE * affine.error
        else (simpler[1], affine.parameters[0])
    )
    group = Diffeomorphic(settings.alpha, (-1 - 1j, 1 + 1j), base, problem.region)
    return group, smoothest(group, [min(_MOST_WAVES, 20 + 3 * count)])
