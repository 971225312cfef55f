"""Collecting the starting maps of a match from their sources, and dropping those that repeat."""

import cmath
from collections.abc import Callable, Iterable

from ..fitting import Candidates
from .check import TIE
from .hypothesis import Match, RoiPair
from .pose import Start
from .refine import diffeomorphic_on, match_through_points

PoseSource = Callable[[RoiPair], list[Start]]

_BASIN = 0.36  # of the radius: how far apart two starts must be to count as two
_MOST = 3  # starts from one source
_TRAILING = 0.6  # a start with less than this share of its source's best score is dropped


def hypotheses(rois: RoiPair, sources: Iterable[PoseSource]) -> list[Match]:
    """Return the matches to refine: the best few starts of each source, at least one not mirrored.

    If there are two or more landmarks, the only match is the one through them, and the sources are
    not asked. The maps are diffeomorphic, so that a change that is not conformal does not mislead
    them.
    """
    fixed, landmarks = rois.fixed, rois.landmarks
    if landmarks is not None and rois.pinned:
        return [
            match_through_points(
                rois, rois.landmark_terms([landmarks.mirrored])[0], landmarks.mirrored
            )
        ]
    # A symmetric specimen matches itself in several poses, and the one wanted is where it lies.
    sources = () if rois.identical else sources
    starts = _distinct(start for source in sources for start in _best(rois, source(rois)))
    if not rois.learned or all(start.mirrored for start in starts):
        starts.append(Start(1, 0, 1))  # as they lie
    group = diffeomorphic_on(fixed, rois.search.alpha)
    like = fixed.base.values.new_zeros(()) * 1j
    return [
        Match(rois, Candidates(group, like.new_tensor([[s.a, s.b, s.c, s.d]]), (s.mirrored,)))
        for s in starts
    ]


def _best(rois: RoiPair, found: list[Start]) -> list[Start]:
    """Return the best few distinct starts of one source: the plain ones, and then the mirrored.

    A starfish has more good poses than those few, so the one that turns least is kept too if it
    ties.
    """
    found = [_shifted_to_landmark(rois, start) for start in found] if rois.landmarks else found
    found = sorted(found, key=lambda start: -start.score)
    found = _distinct(start for start in found if start.score >= _TRAILING * found[0].score)
    plain, mirrored = ([s for s in found if s.mirrored == side] for side in (False, True))
    tied = [start for start in plain if start.score >= TIE * plain[0].score]
    upright = sorted(tied, key=lambda start: abs(cmath.phase(start.b)))[:1]
    return plain[:_MOST] + upright + mirrored[: _MOST if rois.search.allow_mirror else 1]


def _shifted_to_landmark(rois: RoiPair, start: Start) -> Start:
    """Return a start shifted to meet the single landmark, and scored lower if that is far."""
    (term,) = rois.landmark_terms([start.mirrored])
    z = complex(term.z)
    gap = complex(term.target) - (start.a + start.b * z + start.c * z.conjugate() + start.d * z * z)
    return start._replace(
        score=start.score / (1 + abs(gap / start.b / _BASIN) ** 2), a=start.a + gap
    )


def _near(one: Start, other: Start) -> bool:
    """Return whether two starts are so near that a fit from either would end at the same map."""
    apart = (
        abs(one.a - other.a) + abs(one.b - other.b) + abs(one.c - other.c) + abs(one.d - other.d)
    )
    return one.mirrored == other.mirrored and apart < _BASIN * min(abs(one.b), 1.5)


def _distinct(starts: Iterable[Start]) -> list[Start]:
    """Return the first 30 starts that are not near an earlier one."""
    kept: list[Start] = []
    for start in starts:
        if len(kept) < 30 and not any(_near(start, other) for other in kept):
            kept.append(start)
    return kept
