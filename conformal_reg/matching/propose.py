"""Collecting the starting maps of a match from their sources, and dropping those that repeat."""

import cmath
from collections.abc import Callable, Iterable
from dataclasses import replace

from ..fitting import Candidates, Correspondences
from ..imaging.frames import radius_of
from .check import TIE
from .ellipses import from_silhouettes
from .hypothesis import SAME_POSE, Match, RoiPair
from .pose import Start, from_votes, through_points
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
    landmarks = rois.landmarks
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
    return _as_matches(rois, starts)


def hypotheses_near(rois: RoiPair, known: Correspondences) -> list[Match]:
    """Return the matches to refine when it is roughly `known` where some points go.

    They are those starts from votes and from silhouettes that have about that pose, and the start
    through the points. That one comes last, as it has their errors, and is dropped if it repeats.
    The points may be wrong, so the list is empty unless the start with most votes bears them out.
    """
    given, z = _through(rois, known), rois.fixed.frame.to_disc(rois.fixed.seeds)
    reach = 1.5 * SAME_POSE * radius_of(given.at(z))

    def agrees(start: Start) -> bool:
        apart = float((start.at(z) - given.at(z)).abs().mean())
        return start.mirrored == given.mirrored and apart < reach

    voted = from_votes(rois, rois.search.allow_mirror)
    if not voted or not agrees(max(voted, key=lambda start: start.score)):
        return []
    own = filter(agrees, _best(rois, voted) + _best(rois, from_silhouettes(rois)))
    return _as_matches(rois, _distinct([*own, given]))


def hypothesis_from(rois: RoiPair, match: Match) -> list[Match]:
    """Return the one match to refine that has the map of a `match` of these images' other ROIs."""
    seeds = rois.fixed.seeds
    known = Correspondences(seeds, match.to_moving(seeds), match.mirrored)
    return _as_matches(rois, [_through(rois, known)])


def _through(rois: RoiPair, known: Correspondences) -> Start:
    """Return the start that takes some `known` fixed pixels near to their moving ones."""
    disc, other = rois.fixed.frame, replace(rois.moving.frame, mirrored=known.mirrored)
    return through_points(disc.to_disc(known.fixed), other.to_disc(known.moving), known.mirrored)


def _as_matches(rois: RoiPair, starts: list[Start]) -> list[Match]:
    """Return a diffeomorphic match, not yet fitted, for each start."""
    group = diffeomorphic_on(rois.fixed, rois.search.alpha)
    like = rois.fixed.base.values.new_zeros(()) * 1j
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
    gap = complex(term.target) - start.at(complex(term.z))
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
