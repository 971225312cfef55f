"""Registering one reference to every specimen, directly or through a neighbour."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ...errors import InputError, Status
from ...fitting.correspondences import Correspondences
from ...matching.check import MIRRORED
from ...registration.mapping import Mapping
from ...registration.problem import Problem
from ...registration.register import solve, solve_together
from ...registration.result import Registration
from ...registration.settings import Settings
from ...registration.stored import (
    from_transform,
    from_values,
    read_values,
    to_transform,
    to_values,
    write_values,
)
from ...specimens.points import present_points
from ..collection.gather import Entry
from ..runner.cache import ResultCache, Values, for_each, method
from ..runner.neighbours import through_neighbours
from ..runner.workers import Workers

_TOGETHER = 200  # specimens in one job, if they have landmarks alone
_GUIDES = 30  # points that a neighbour hands on


class Outcome(NamedTuple):
    """A specimen's registration and size, or why it has none.

    With images there is also the `match`, which need not be conformal, and perhaps the neighbour
    that it was reached `through`. `tried` are the fingerprints of those that did not reach it.
    """

    registration: Registration | None
    size: float = np.nan
    failure: str = ""
    match: Mapping | None = None
    through: str = ""
    tried: tuple[str, ...] = ()

    @property
    def lost(self) -> bool:
        result = self.registration
        if result is None or result.status != Status.POOR_MATCH:
            return False
        return "landmarks" not in result.loss and result.message != MIRRORED

    @property
    def route(self) -> Mapping | None:
        return None if self.failure else self.match

    def values(self) -> Values:
        values = {**to_values(self.registration), "size": self.size}
        if (match := self.match) is not None:
            values |= {
                "match": to_transform(match.group, match.parameters),
                "through": self.through,
            }
        return values


class Batch:
    """The registrations from one reference. Those in `folder` serve while their inputs last."""

    def __init__(
        self, reference: Entry, settings: Settings, folder: Path | None, device: Any
    ) -> None:
        made_by = method(settings.backbone if reference.has_pixels else None)
        common = _common_key(reference, settings, made_by)
        self.cache = ResultCache(folder, common, made_by, read_values, write_values, _outcome)
        self.reference, self.arguments = reference, (reference, settings, device)

    def direct(self, entries: list[Entry], workers: Workers) -> tuple[list[Outcome], int]:
        """An outcome for each entry, and how many were read back."""
        work = partial(_register, *self.arguments)
        together = 1 if self.reference.has_pixels else _TOGETHER
        return for_each(work, entries, self.cache, workers, "registering", together)

    def mend(self, entries: list[Entry], outcomes: list[Outcome], workers: Workers) -> None:
        """Reach the images that did not match through those that did."""
        work = partial(_register_through, *self.arguments)
        backbone = self.arguments[1].backbone
        through_neighbours(work, entries, outcomes, self.cache, workers, backbone)


def _common_key(reference: Entry, settings: Settings, made_by: str) -> str:
    """All that a study's results depend on but their own specimens.

    Saved studies hold hashes of this very text, so any change to it has them all redone.
    """
    key = (
        f"0.1.0 Settings(loss='{settings.loss}', free_pose={settings.free_pose}, "
        f"alpha={settings.alpha}, sigma={settings.sigma}, n_terms={settings.n_terms}, "
        f"n_steps={settings.n_steps}, allow_mirror={settings.allow_mirror}, in_study=True) "
        f"{reference.fingerprint()}"
    )
    key += f" {made_by}" if reference.has_pixels else ""
    return key + (f" on {settings.region}" if settings.region != "disc" else "")


@torch.inference_mode()  # spares each of its many small operations some bookkeeping
def _register(
    reference: Entry, settings: Settings, device: Any, entries: list[Entry]
) -> list[Values | str]:
    """One job: each result as plain values, or the reason for there being none."""
    answers: list[Values | str] = [""] * len(entries)
    problems: dict[int, Problem] = {}
    prepared: dict = {}
    try:
        fixed = reference.load()
        for i, entry in enumerate(entries):
            try:
                problems[i] = Problem(fixed, entry.load(), settings, device, prepared)
            except InputError as error:
                answers[i] = str(error)
        results = solve_together(list(problems.values()))
    except InputError as error:
        return [answer or str(error) for answer in answers]
    for (i, problem), result in zip(problems.items(), results, strict=True):
        answers[i] = _described(problem, result).values()
    return answers


def _register_through(
    reference: Entry,
    settings: Settings,
    device: Any,
    entry: Entry,
    routes: list[tuple[Entry, Mapping]],
) -> Values | None:
    """The first neighbour that matches the specimen hands on where the reference's points go."""
    fixed, moving = reference.load(), entry.load()
    for neighbour, match in routes:
        if neighbour.name == reference.name:
            continue
        guides = _guides(match)
        marks = torch.view_as_real(guides.moving).numpy()
        near = neighbour.load().replaced(landmarks=marks, labels=[], curves=())
        try:
            step = Problem(near, moving.replaced(landmarks=None, curves=()), settings, device)
        except InputError:
            continue
        if step.match is None or step.doubt:
            continue
        like = step.match.map.parameters
        there = step.match.to_moving(guides.moving.to(like))
        guides = Correspondences(
            guides.fixed.to(like), there, guides.mirrored != step.match.mirrored
        )
        problem = Problem(fixed, moving, settings, device, guides=guides)
        problem.doubt = ""  # each step was checked, and the two ends need have little in common
        if (result := solve(problem, "conformal")).status == Status.CONVERGED:
            return _described(problem, result)._replace(through=neighbour.name).values()
    return None


def _guides(match: Mapping) -> Correspondences:
    assert match.outline is not None
    points = torch.from_numpy(match.fixed.to_pixels(match.outline.spread(_GUIDES)))
    return Correspondences(points, match.forward(points), match.moving.mirrored)


def _described(problem: Problem, result: Registration) -> Outcome:
    match, pairs = problem.match, problem.pairs
    if match is not None and (pairs is None or len(pairs) < 2):
        size = result.scale * match.fixed.size
    else:
        fixed, moving = problem.fixed, problem.moving
        complete = len(present_points(moving.landmarks)) == len(moving.landmarks)
        points = present_points((moving if complete else fixed).landmarks)
        size = float(np.linalg.norm(points - points.mean(0))) * (1 if complete else result.scale)
    if match is None:
        return Outcome(result, size)
    group, parameters = match.map.group.plain(match.map.parameters[0])
    return Outcome(result, size, match=replace(result.mapping, group=group, parameters=parameters))


def _outcome(values: Values | str) -> Outcome:
    if isinstance(values, str):
        return Outcome(None, failure=values)
    result, match = Registration(**from_values(values)), None
    if "match" in values:
        group, parameters = from_transform(values["match"], torch.float64)
        match = replace(result.mapping, group=group, parameters=parameters)
    return Outcome(
        result,
        float(values["size"]),
        "" if result.status == Status.CONVERGED else f"{result.status}: {result.message}",
        match,
        str(values.get("through", "")),
        tuple(values.get("tried", ())),
    )
