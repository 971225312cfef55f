"""Placing the templates' landmarks on one image: each template votes, and the vote is refined."""

from typing import Any, NamedTuple

import numpy as np
import torch

from ...errors import InputError
from ...geometry.tensors import as_array, from_array
from ...imaging.descriptors import Backbone
from ...imaging.frames import radius_of
from ...matching.check import ENOUGH, MIRRORED, TWINS
from ...matching.hypothesis import SAME_POSE
from ...matching.point_refinement import Marked, refined
from ...registration.problem import Problem
from ...registration.settings import Settings
from ...registration.uncertainty import of_match
from ...segmentation.locate import locator_of
from ...specimens.specimen import Specimen
from ..collection.gather import Entry
from ..runner.cache import Values
from ..runner.neighbours import global_descriptor, nearest

MOST_VOTERS = 5  # of more templates, the likest vote
_ROBUST = 2.5  # a vote this many of its own errors from the others counts half
_FORMAL, _SPREAD = 0.04, 2.1  # the mean's variance, for the votes' own and for their scatter
_CONTESTED = 0.8  # two poses with scores this close are both possible
_OFF_IMAGE = 3  # a point that is this many errors off the image is missing
_MIRRORED = "it looks like a mirror image of the templates: pass allow_mirror=True (--allow-mirror)"
_UNMATCHED = (
    "it matches no template: give it a box, or make it a template. If it faces the other way, "
    "pass allow_mirror=True (--allow-mirror)"
)
_DISAGREE = "the templates disagree about where it lies: give it a box, or make it a template"


class Template(NamedTuple):
    """An entry, and its landmarks as complex pixels in the order that all share."""

    entry: Entry
    points: np.ndarray
    mirrored: bool = False  # beside the first template
    look: np.ndarray | None = None
    errors: Any = 0  # of a neighbour's points

    def load(self) -> Specimen:
        return _bare(self.entry).replaced(landmarks=np.c_[self.points.real, self.points.imag])


class Placed(NamedTuple):
    """Complex pixels (P,) and their expected errors; or None, and the `failure`."""

    points: np.ndarray | None = None
    errors: np.ndarray | None = None
    failure: str = ""
    height: int = 0  # of the image, or 0 if it was refused
    mirrored: bool = False
    through: str = ""
    tried: tuple[str, ...] = ()

    @property
    def lost(self) -> bool:
        return self.points is None and self.height > 0 and self.failure != _MIRRORED

    @property
    def route(self) -> "Placed | None":
        return None if self.points is None else self

    def values(self) -> Values:
        values: Values = self._asdict()
        if self.points is not None and self.errors is not None:
            rows = np.c_[self.points.real, self.points.imag, self.errors]
            values["points"] = [row.tolist() if np.isfinite(row).all() else None for row in rows]
        del values["errors"]
        return values

    @classmethod
    def parse(cls, values: Values | str) -> "Placed":
        if isinstance(values, str):
            return cls(failure=values)
        found = cls(
            failure=str(values["failure"]),
            height=int(values["height"]),
            mirrored=bool(values["mirrored"]),
            through=str(values["through"]),
            tried=tuple(values["tried"]),
        )
        if values["points"] is None:
            return found
        x, y, errors = np.array([row or [np.nan] * 3 for row in values["points"]], float).T
        return found._replace(points=x + 1j * y, errors=errors)


class _Vote(NamedTuple):
    points: np.ndarray
    errors: np.ndarray
    mirrored: bool
    score: float
    doubt: str
    evidence: float  # of the match, if having too little is its only doubt; otherwise 0
    voter: str

    def agrees(self, other: "_Vote") -> bool:
        both = np.isfinite(self.points + other.points)
        own, theirs = self.points[both], other.points[both]
        if len(own) < 2:  # nothing to tell them apart by
            return self.mirrored == other.mirrored
        near = abs(own - theirs).mean() < SAME_POSE * radius_of(own)
        return bool(near) and self.mirrored == other.mirrored


class Placer(NamedTuple):
    """The jobs of a transfer."""

    templates: list[Template]
    allow_mirror: bool
    device: torch.device
    backbone: Backbone

    def place(self, entries: list[Entry]) -> list[Values | str]:
        """One image, from the templates."""
        try:
            return [self._placed(entries[0], []).values()]
        except InputError as error:
            return [str(error)]

    def leave_out(self, entries: list[Entry]) -> list[Values | str]:
        """One template, from the others."""
        others = [one for one in self.templates if one.entry.name != entries[0].name]
        return self._replace(templates=others).place(entries)

    def place_through(self, entry: Entry, routes: list[tuple[Entry, Placed]]) -> Values | None:
        """One image, from neighbours that are placed already."""
        neighbours = [
            Template(neighbour, route.points, route.mirrored, errors=route.errors)
            for neighbour, route in routes
            if route.points is not None
        ]
        found = self._placed(entry, neighbours)
        return None if found.points is None else found.values()

    @torch.inference_mode()  # spares each of its many small operations some bookkeeping
    def _placed(self, entry: Entry, neighbours: list[Template]) -> Placed:
        specimen, templates = _bare(entry), self._chosen(entry)
        if specimen.image is None or specimen.shape is None:
            raise InputError("it has no image")
        prepared: dict = {}
        votes = [self._vote(voter, specimen, prepared) for voter in neighbours or templates]
        agreeing, failure = _elected(votes)
        if failure == _UNMATCHED and not neighbours:
            looks = [global_descriptor(one.entry, self.backbone) for one in templates]
            agreeing, failure = _elected(_corroborated(votes, looks))
        if failure:
            return Placed(failure=failure, height=specimen.shape[0])

        def marked(own: Specimen, points: np.ndarray, mirrored: bool) -> Marked:
            side = locator_of(own, "specimen", self.device, self.backbone)
            assert side is not None
            return Marked(side, from_array(points, like), mirrored)

        like, leader = torch.zeros((), dtype=torch.float32, device=self.device), agreeing[0]
        rough, errors = _combined(agreeing)
        found = refined(
            marked(specimen, rough, leader.mirrored),
            from_array(errors, like),
            [marked(_bare(one.entry), one.points, one.mirrored) for one in templates + neighbours],
        )
        points, errors = _on_image(as_array(found[0]), as_array(found[1]), specimen.shape)
        through = leader.voter if neighbours else ""
        return Placed(points, errors, "", specimen.shape[0], leader.mirrored, through)

    def _chosen(self, entry: Entry) -> list[Template]:
        """The likest few, and any other that has a point which they lack."""
        if len(self.templates) <= MOST_VOTERS:
            return self.templates
        chosen: list[Template] = []
        looks = [one.look for one in self.templates]
        for k in nearest(global_descriptor(entry, self.backbone), looks, list(range(len(looks)))):
            covered = np.isfinite([one.points for one in chosen]).any(0)
            if len(chosen) < MOST_VOTERS or (np.isfinite(self.templates[k].points) > covered).any():
                chosen.append(self.templates[k])
        return chosen

    def _vote(self, voter: Template, specimen: Specimen, prepared: dict) -> _Vote:
        """Where one template's match puts its landmarks, which also say what its specimen is."""
        settings = Settings(allow_mirror=self.allow_mirror, backbone=self.backbone)
        problem = Problem(voter.load(), specimen, settings, self.device, prepared)
        assert problem.verdict is not None
        match, has = problem.verdict.match, np.isfinite(voter.points)
        group, p = match.map.group, match.map.parameters
        pixels = from_array(np.nan_to_num(voter.points), p)
        z, size = (
            match.fixed.frame.to_disc(pixels),
            abs(complex(p[0, 1])) * match.moving.frame.radius,
        )
        table = of_match(problem.verdict, lambda z: (group.jet(p, z)[0][0], z, None), False)
        errors = size * np.hypot(as_array(table.at(z)), voter.errors / match.fixed.frame.radius)
        return _Vote(
            np.where(has, as_array(match.to_moving(pixels)), np.nan),
            np.where(has, errors, np.nan),
            match.mirrored != voter.mirrored,
            match.score,
            problem.doubt,
            problem.verdict.evidence,
            voter.entry.name,
        )


def _bare(entry: Entry) -> Specimen:
    """With its image, and any mask or box. Its scale has done its work in reading it."""
    specimen = entry.load()
    return specimen.replaced(landmarks=None, labels=[], curves=(), scale=None, may_be_real=False)


def _elected(votes: list[_Vote]) -> tuple[list[_Vote], str]:
    """The believed vote with the most support, and the others that agree with it; or why none."""
    believed = [vote for vote in votes if not vote.doubt]
    if sum(vote.doubt == MIRRORED for vote in votes) >= max(len(believed), 1):
        return [], _MIRRORED
    if not believed:
        return [], next((vote.doubt for vote in votes if vote.doubt == TWINS), _UNMATCHED)

    def support(vote: _Vote) -> float:
        return sum(other.score for other in votes if vote.agrees(other))

    leader = max(believed, key=lambda vote: (support(vote), vote.score))
    if any(not leader.agrees(v) and support(v) > _CONTESTED * support(leader) for v in believed):
        return [], _DISAGREE
    return [leader, *(vote for vote in votes if vote is not leader and leader.agrees(vote))], ""


def _corroborated(votes: list[_Vote], looks: list[np.ndarray | None]) -> list[_Vote]:
    """Return the votes, with the doubt lifted from any that has enough evidence with the others'.

    The evidence of votes that agree adds in squares. Templates that look alike make the same
    mistakes, so another's counts only as far as the two templates' `looks` differ.
    """

    def together(vote: _Vote, own: np.ndarray | None) -> float:
        return vote.evidence**2 + sum(
            other.evidence**2 * (1 - max(float(own @ theirs), 0))
            for other, theirs in zip(votes, looks, strict=True)
            if own is not None and theirs is not None and vote.agrees(other)
        )

    return [
        vote._replace(doubt="") if vote.evidence and together(vote, own) > ENOUGH**2 else vote
        for vote, own in zip(votes, looks, strict=True)
    ]


def _combined(votes: list[_Vote]) -> tuple[np.ndarray, np.ndarray]:
    """Each point's mean over the votes, weighted by their certainty; and its expected error."""
    points = np.ma.masked_invalid([vote.points for vote in votes])
    variances = np.ma.masked_invalid([vote.errors for vote in votes]) ** 2
    mean = np.ma.median(points.real, 0) + 1j * np.ma.median(points.imag, 0)
    for _ in range(10):
        weights = 1 / (variances + (abs(points - mean) / _ROBUST) ** 2)
        mean = (weights * points).sum(0) / weights.sum(0)
    spread = (weights * abs(points - mean) ** 2).sum(0) / weights.sum(0)
    errors = np.ma.sqrt(_FORMAL / (1 / variances).sum(0) + _SPREAD * spread)
    return mean.filled(np.nan), errors.filled(np.nan)


def _on_image(
    points: np.ndarray, errors: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """To a hundredth of a pixel. A point just off the image is brought onto its edge."""
    points, errors = points.astype(complex), errors.astype(float)
    on = points.real.clip(0, shape[1] - 1) + 1j * points.imag.clip(0, shape[0] - 1)
    kept = abs(on - points) <= _OFF_IMAGE * errors
    errors = np.hypot(errors, abs(on - points)).round(2).clip(min=0.01)
    return np.where(kept, on.round(2), np.nan), np.where(kept, errors, np.nan)
