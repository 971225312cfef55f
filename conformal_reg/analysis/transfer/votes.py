"""Each template's match to an image is a vote on where the landmarks lie. Here they are counted."""

from typing import NamedTuple

import numpy as np

from ...errors import Cause, Failure
from ...imaging.frames import radius_of
from ...matching.hypothesis import SAME_POSE

_ROBUST = 2.5  # a vote this many of its own errors from the others counts half
_FORMAL, _SPREAD = 0.04, 2.1  # what the votes' own variances and their scatter add to the mean's
_CONTESTED = 0.8  # two poses with scores this close are both possible
_MIRRORED = Failure(
    Cause.MIRROR_IMAGE,
    "it looks like a mirror image of the templates: pass allow_mirror=True (--allow-mirror)",
)
_UNMATCHED = Failure(
    Cause.NO_MATCH,
    "it matches no template: give it a box, or make it a template. If it faces the other way, "
    "pass allow_mirror=True (--allow-mirror)",
)
_DISAGREE = Failure(
    Cause.NO_MATCH,
    "the templates disagree about where it lies: give it a box, or make it a template",
)


class Vote(NamedTuple):
    """Where one template's match puts the landmarks, as complex pixels (P,), and how surely."""

    points: np.ndarray
    errors: np.ndarray  # each point's expected error, in pixels
    mirrored: bool
    score: float
    failure: Failure | None
    voter: str  # the template's name

    def agrees(self, other: "Vote") -> bool:
        """Return whether another vote puts the specimen in the same pose."""
        both = np.isfinite(self.points + other.points)
        own, theirs = self.points[both], other.points[both]
        near = len(own) < 2 or abs(own - theirs).mean() < SAME_POSE * radius_of(own)
        return bool(near) and self.mirrored == other.mirrored


def elect(votes: list[Vote]) -> list[Vote] | Failure:
    """Return the believed vote that has most support, and then the others that agree with it.

    Returns a failure if no vote is believed, or if another pose has nearly as much support.
    """
    believed, failures = (
        [v for v in votes if not v.failure],
        [v.failure for v in votes if v.failure],
    )
    if sum(failure.cause == Cause.MIRROR_IMAGE for failure in failures) >= max(len(believed), 1):
        return _MIRRORED
    if not believed:
        return next((one for one in failures if one.cause == Cause.SEVERAL_SPECIMENS), _UNMATCHED)

    def support(vote: Vote) -> float:
        return sum(other.score for other in votes if vote.agrees(other))

    leader = max(believed, key=lambda vote: (support(vote), vote.score))
    if any(not leader.agrees(v) and support(v) > _CONTESTED * support(leader) for v in believed):
        return _DISAGREE
    return [leader, *(vote for vote in votes if vote is not leader and leader.agrees(vote))]


def robust_mean(votes: list[Vote]) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's mean over the votes (P,), and its expected error in pixels.

    A vote counts the less for being uncertain, and for being far from the others.
    """
    points = np.ma.masked_invalid([vote.points for vote in votes])
    variances = np.ma.masked_invalid([vote.errors for vote in votes]) ** 2
    mean = np.ma.median(points.real, 0) + 1j * np.ma.median(points.imag, 0)
    for _ in range(10):
        weights = 1 / (variances + (abs(points - mean) / _ROBUST) ** 2)
        mean = (weights * points).sum(0) / weights.sum(0)
    spread = (weights * abs(points - mean) ** 2).sum(0) / weights.sum(0)
    errors = np.ma.sqrt(_FORMAL / (1 / variances).sum(0) + _SPREAD * spread)
    return mean.filled(np.nan), errors.filled(np.nan)
