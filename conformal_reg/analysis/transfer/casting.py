"""Matching each template to an image, for its vote on where the landmarks lie."""

import numpy as np

from ...fitting import Correspondences
from ...geometry import as_array, from_array
from ...imaging.frames import radius_of
from ...matching.check import ENOUGH, MatchedPair
from ...matching.hypothesis import Match, Search
from ...matching.image_pair import match_in_pose, match_pair
from ...matching.point_refinement import MarkedImage
from ...registration.uncertainty import uncertainty_of_match
from ...segmentation.locate import SpecimenLocator
from .templates import Template
from .votes import Vote

# A match that only just passes the check may be wrong, so the others must be free to outvote it.
_SURE = 1.5 * ENOUGH
_FEWEST, _LEAST_SPAN = 3, 0.25  # a pose is handed on by so many points, over this share of the disc


def cast_votes(
    voters: list[tuple[Template, MarkedImage]], image: SpecimenLocator, search: Search
) -> list[Vote]:
    """Match some templates, each given with its image, to another image; return their votes.

    Each searches for the pose in turn, until one has surely found it. The rest try only that pose,
    unless their own features vote against it, as they do if either template's landmarks are wrong.
    """
    votes, sure = list[Vote](), None
    for voter, marked in voters:
        matched = None
        if sure and (known := _handed_on(*sure, marked)):
            matched = match_in_pose(marked.locator, image, sure[0], known)
        matched = matched or match_pair(marked.locator, image, search, None)
        votes.append(_vote(voter, matched))
        if matched.evidence > _SURE and matched.match.rois.learned:
            sure = matched.match, votes[-1]
    return votes


def _handed_on(match: Match, vote: Vote, marked: MarkedImage) -> Correspondences | None:
    """Pair a template's points with where another's `match`, and so its `vote`, puts them.

    Returns None if the points that both have are too few, or too close together, to give a pose.
    """
    theirs = from_array(vote.points, marked.points)
    pairs = Correspondences(marked.points, theirs, marked.mirrored != vote.mirrored)
    pairs = pairs.subset((marked.points + theirs).isfinite())
    least = _LEAST_SPAN * match.moving.frame.radius
    return pairs if len(pairs) >= _FEWEST and radius_of(pairs.moving) > least else None


def _vote(voter: Template, matched: MatchedPair) -> Vote:
    """Return where a template's match to an image puts the template's landmarks, and how surely."""
    match, has = matched.match, np.isfinite(voter.points)
    group, p, disc = match.map.group, match.map.parameters, match.fixed.frame
    pixels, size = (
        from_array(np.nan_to_num(voter.points), p),
        abs(complex(p[0, 1])) * match.moving.frame.radius,
    )
    table = uncertainty_of_match(matched, lambda z: (group.jet(p, z)[0][0], z, None), False)
    errors = size * np.hypot(as_array(table.at(disc.to_disc(pixels))), voter.errors / disc.radius)
    return Vote(
        np.where(has, as_array(match.to_moving(pixels)), np.nan),
        np.where(has, errors, np.nan),
        match.mirrored != voter.mirrored,
        match.score,
        matched.failure,
        voter.entry.name,
    )
