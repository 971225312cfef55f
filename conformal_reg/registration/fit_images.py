"""Fitting a group to two images whose match is known."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from ..fitting.diffeomorphic import Diffeomorphic
from ..fitting.groups import Group
from ..fitting.level import Candidates, Level
from ..fitting.losses import Custom, Loss, Shading, Squares
from ..fitting.solve import Fit, Term, fit
from ..fitting.terms import LandmarkTerm
from ..matching.hypothesis import Match
from ..matching.refine import ROUNDS, diffeomorphic_on, fit_round, refine, refitted, survivors
from .problem import Problem, Solution
from .settings import GROUPS

_PROJECTED_TERMS = 10  # more would follow the errors of an inexact match
_WAVES = 151
_CLOSE = 0.25  # in lattice steps: a group this close to the match explains it
# So does one that leaves at most this much more unexplained: of two individuals, and of one scene.
_NEARLY = 1.2, 1.08
_NEARLY_ON_REGION = 1.03  # where a group is free to chase what differs between two individuals
_BETTER = 0.95  # one that leaves less than this has found what the match missed
_HOPELESS = 0.05  # in radii: one that is further from the match than this does not
_STRONG = 0.7  # mean correlation
_STRAY = 0.1  # in radii
_PRICE = 50  # of a term, in samples: about what noise alone would gain from it
_SLIDE, _HELD_TO = 0.15, 0.01  # in radii: how far the middle of an outline is moved, on trial
_AS_WELL = 0.95  # as a share of the correlation


class Stage(NamedTuple):
    """One solve on pixels."""

    loss: Loss
    points: int


def fit_images(problem: Problem, name: str) -> Solution:
    """Fit the group to the match, and then to the pixels themselves where they guide it better.

    If the group cannot explain the match, a pixel loss is led by long lines that are half aligned,
    and puts corresponding points further apart. So a built-in loss then stops at the match.
    """
    match, settings = problem.match, problem.settings
    assert match is not None
    diffeomorphic = GROUPS[name] is Diffeomorphic
    candidates = (
        _corrected(problem, match) if diffeomorphic else _projected(problem, problem.group(name))
    )
    size, finest = (_WAVES, 40_000) if diffeomorphic else (settings.n_terms, 160_000)

    if callable(settings.loss) or settings.loss == "ssd":
        loss = _pixel_loss(problem, match)
        stages = [Stage(loss, points) for points in (3000, 16_000, finest)]
    else:
        own = (
            replace(match, map=candidates)
            if diffeomorphic
            else _in_group(problem, match, candidates)
        )
        if own is None:
            held: Term = problem.anchors
            group, start = candidates.group, candidates.parameters
            if problem.region:  # afresh, since the closest member may lie against the barrier
                held, start = (
                    problem.pooled_anchors,
                    group.with_n_terms(start[:, :2], start.shape[1]),
                )
            found = problem.finish(group, start, [held, *problem.marks], problem.sigma, 0.01)
            return _solution(problem, group, found, match.loss)
        candidates = own.map
        if own.same_scene:
            stages = [Stage(Shading(), 12_000), Stage(Shading(), finest)]
        else:
            stages = [Stage(match.loss, 20_000)] * 2
            size = size if diffeomorphic else min(size, _PROJECTED_TERMS)
    found = _refined(
        problem,
        match,
        candidates.with_parameters(candidates.group.with_n_terms(candidates.parameters, size)),
        stages,
    )
    strayed = (
        _misfit(problem, candidates.with_parameters(found.parameters))
        > 2 * _misfit(problem, candidates) + _STRAY
    )
    return _solution(problem, candidates.group, found, stages[-1].loss)._replace(strayed=strayed)


def _refined(problem: Problem, match: Match, candidates: Candidates, stages: list[Stage]) -> Fit:
    """Coarse to fine."""
    group, sigma = candidates.group, problem.sigma
    if stages[-1].loss is match.loss and not isinstance(group, Diffeomorphic):
        sigma *= 2  # two individuals differ in ways that a simple map should not chase
    for before, stage in zip([None, *stages], stages[:-1], strict=False):
        if stage != before:
            level = Level(match.fixed, match.moving, stage.loss, candidates, stage.points)
        terms = _terms(problem, match, stage.loss, level, candidates)
        found = fit(group, candidates.parameters, terms, sigma, tolerance=0.05, evaluations=20)
        candidates = candidates.with_parameters(found.parameters)
    if group.polynomial:  # terms that the pixels do not ask for would follow noise, out on the rim
        candidates = candidates.with_parameters(
            candidates.parameters[:, : found.worthwhile_size(_PRICE / len(level.z)) + 1]
        )
    if stages[-1] != stage:
        level = Level(match.fixed, match.moving, stage.loss, candidates, stages[-1].points)
    terms = _terms(problem, match, stage.loss, level, candidates)
    return problem.finish(group, candidates.parameters, terms, sigma, 0.015)


def _terms(
    problem: Problem, match: Match, loss: Loss, level: Level, near: Candidates
) -> list[Term]:
    """The learned features go with our own cues, unless those are strong: they are the finer."""
    wanted = loss is match.loss and match.correlation < _STRONG
    learned = [match.soft.term(near)] if match.soft and wanted else []
    return [loss.term(level, level.warp(near)), *learned, *problem.marks]


def _in_group(problem: Problem, match: Match, start: Candidates) -> Match | None:
    """The match as a map of the start's group, or None if the group does not explain it."""
    if match.loss.names == ("outline",):
        # Outlines do not say how points slide along them, so the group must settle that itself.
        candidates = start if problem.marks else _slid(start)
        matches = [Match(match.rois, candidates.pick([i])) for i in range(len(candidates))]
        for stage in ROUNDS:
            matches = survivors(refine(matches, stage, problem.settings.n_terms), stage.survivors)
        return matches[0]
    step = (match.fixed.area / ROUNDS[-1].points) ** 0.5 / match.fixed.frame.radius
    if match.same_scene and _misfit(problem, start) < _CLOSE * step * abs(start.parameters[0, 1]):
        return replace(match, map=start)
    if _misfit(problem, start) > _HOPELESS * abs(start.parameters[0, 1]) and not match.same_scene:
        return None
    (own,) = refitted(match, start)
    nearly = _NEARLY[match.same_scene]
    if problem.region:  # the match is refitted there, so that both are judged on the same pixels
        (match,), nearly = refitted(match, match.map), _NEARLY_ON_REGION
    if 1 - own.correlation < _BETTER * (1 - match.correlation):
        problem.improve_match(own)
    return own if 1 - own.correlation <= nearly * (1 - match.correlation) else None


def slides(problem: Problem) -> bool:
    """Whether two outlines match as well when the middle of the specimen is made to move.

    A conformal map can slide one outline along another in three ways, and only sharp features of
    the outlines resist that. Two of those ways are the gradient of growth.
    """
    match = problem.match
    assert match is not None
    best = _in_group(problem, match, _projected(problem, problem.group("conformal")))
    assert best is not None
    group, p = best.map.group, best.map.parameters
    middle, moves = p.new_tensor([problem.outline.centroid]), p.new_tensor([0, 1, 1j, -1, -1j])
    moved = group.jet(p, middle)[0] + _SLIDE * p[:, 1:2] * moves[:, None]
    held = LandmarkTerm(middle, moved, torch.full_like(moved.real, 1 / _HELD_TO**2))
    candidates = best.map.pick([0] * len(moves))
    for stage in ROUNDS:
        fits = fit_round(match.rois, candidates, stage, None, [held])
        candidates = candidates.with_parameters(torch.cat([one.map.parameters for one in fits]))
    return max(one.correlation for one in fits[1:]) > _AS_WELL * fits[0].correlation


def _slid(start: Candidates) -> Candidates:
    """A map's first terms, and its pose after each of a few slides z + c - c̄z² of the disc."""
    first = start.parameters[:, :4]
    a, b = first[0, :2].tolist()
    slides = [[a + b * c, b, -b * c.conjugate(), 0] for c in (0j, 0.1, -0.1, 0.1j, -0.1j)]
    parameters = torch.cat([first, first.new_tensor(slides)[:, : first.shape[1]]])
    return Candidates(start.group, parameters, start.mirrored * len(parameters))


def _projected(problem: Problem, group: Group, pose: Tensor | None = None) -> Candidates:
    """The member of the group that is closest to the match."""
    anchors, size = problem.anchors, min(problem.settings.n_terms, _PROJECTED_TERMS)
    if pose is None:
        start = group.with_n_terms(anchors.similarity(), size)
    else:
        start = group.with_n_terms(pose, ROUNDS[-1].waves)
    found = fit(group, start, [anchors], problem.sigma, tolerance=0.05, evaluations=40)
    return Candidates(group, found.parameters, (problem.frames[1].mirrored,))


def _corrected(problem: Problem, match: Match) -> Candidates:
    """The match, written as the better of an affine and a conformal map plus a correction."""
    alpha = problem.settings.alpha
    conformal = _projected(problem, problem.group("conformal"))
    own = None if match.same_scene else _in_group(problem, match, conformal)
    if own is not None:  # it explains the pair, so correct it from there
        group = diffeomorphic_on(
            match.fixed, alpha, (conformal.group, own.map.parameters[0]), problem.region
        )
        return Candidates(group, group.with_n_terms(own.map.parameters[:, :2], 1), own.map.mirrored)
    if (
        _misfit(problem, conformal)
        > _misfit(problem, _projected(problem, problem.group("affine"))) / 2
    ):
        return match.map  # its own family starts from the affine maps
    group = diffeomorphic_on(
        match.fixed, alpha, (conformal.group, conformal.parameters[0]), problem.region
    )
    return _projected(problem, group, conformal.parameters[:, :2])


def _misfit(problem: Problem, candidates: Candidates) -> float:
    return problem.anchors.misfit(candidates.group.jet(candidates.parameters, problem.anchors.z)[0])


def _pixel_loss(problem: Problem, match: Match) -> Loss:
    own, other, loss = match.fixed.pixels, match.moving.pixels, problem.settings.loss
    if own is None or other is None:
        raise InputError(f"loss={loss!r} compares pixels, so both specimens need an image")
    colour = len(own.base.values) == len(other.base.values)
    return Custom(loss, colour) if callable(loss) else Squares(colour)


def _solution(problem: Problem, group: Group, found: Fit, loss: Loss) -> Solution:
    return Solution(group, found, loss.name + ("+landmarks" if problem.marks else ""))
