"""Checking a match: whether it is to be believed, and if not, the likely cause."""

from typing import NamedTuple

import torch

from ..fitting.landmarks import Pairs
from ..imaging.pyramid import Raster, blur
from ..segmentation.locate import Located
from ..specimens.specimen import REAL_UNITS
from .hypothesis import SAME_POSE, Match
from .neighbours import from_features

# Unrelated photographs reach a support of 0.43; and a lead of 1.4, when they have over 0.2.
_AMPLE_SUPPORT, _LEAST_SUPPORT = 0.52, 0.22
_CLEAR_LEAD = 1.7
_OTHER_POSE = 1.5 * SAME_POSE
_UNMISTAKABLE = 0.8  # a correlation or a support that needs no other evidence
_LEAST_OUTLINE_SCORE = 0.7
_LEAST_OVERLAP = 0.3
_LEAST_WITH_LANDMARKS = 0.12  # mean correlation; landmarks are trusted with very unlike species
_MOST_LANDMARK_MISFIT = 0.75
_CLOSE_RIVAL = 0.8  # another pose with this share of the best score may be the right one
_MIRROR_ADVANTAGE = 1.5  # a specimen with two like sides is a little nearer one way or the other

MIRRORED = (
    "the moving specimen looks like a mirror image of the fixed one. If it was photographed from "
    "the other side, pass allow_mirror=True (--allow-mirror)"
)
_BOX = "give a box round the specimen (box=, --fixed-box)"
ODD_PART = (
    "most of the picture keeps its shape, as a rig would, and one part does not follow it. "
    f"If that part is the specimen, {_BOX}; if it is not, mask it out"
)


class Verdict(NamedTuple):
    """The chosen match, the others that lasted, and why not to believe it, if there is a reason."""

    match: Match
    rivals: list[Match]
    doubt: str


def credible(match: Match, by_lead: bool = True) -> bool:
    """Whether the features, left to themselves, bear a match out.

    Either most of the matches that they find anywhere in the aligned pictures agree with it; or
    some do, and before any fit they had already chosen this pose well ahead of any other.
    """
    if match.pairing.outlines_alone:
        return match.likeness > _LEAST_OUTLINE_SCORE
    if match.pairing.partial and match.support < _UNMISTAKABLE and lead(match) <= 1:
        return False  # some small part of any picture can be bent to look like some part of another
    if match.support > _AMPLE_SUPPORT or match.correlations["contrast"] > _UNMISTAKABLE:
        return True
    return by_lead and match.support > _LEAST_SUPPORT and lead(match) > _CLEAR_LEAD


def lead(match: Match) -> float:
    """The features' votes for a match's pose, over their votes for the best other pose."""
    agreeing, opposed = 0.0, 1e-9
    for start in match.pairing.proposed.get(from_features, []):
        if start.mirrored == match.mirrored:
            apart = match.pairing.apart(start, match)
            agreeing = max(agreeing, start.score * (apart < SAME_POSE))
            opposed = max(opposed, start.score * (apart > _OTHER_POSE))
    return agreeing / opposed


def judge(match: Match, finalists: list[Match], sides: tuple[Located, Located]) -> Verdict:
    """Landmarks enough to settle the pose are trusted, and all else must show its evidence."""
    rivals = [other for other in finalists if other is not match]
    pairs = match.pairing.pairs
    if pairs is not None and match.pairing.pinned:
        return Verdict(match, rivals, doubt_of_landmarks(pairs, match))
    return Verdict(match, rivals, _doubt(match, rivals, sides))


def _doubt(match: Match, rivals: list[Match], sides: tuple[Located, Located]) -> str:
    masked = [side for side in sides if side.masked]
    for other in rivals:
        # Near 1, a small gain in correlation is a large fall in the misfit.
        closer = 1 - other.likeness < (1 - match.likeness) / 2 - 0.02
        better = other.score > _MIRROR_ADVANTAGE * match.score
        if other.mirrored and not other.allowed and credible(other) and (closer or better):
            return MIRRORED
    remedy = "check that the masks cover the same parts" if masked else _BOX
    if match.overlap < _LEAST_OVERLAP:
        return f"the specimens hardly overlap in the best match: {remedy}"
    # A mask's edge is evidence only if it is the specimen's edge, and so shows in the image.
    # Otherwise the features would vote for the pose that lays one mask on the other.
    traced = all(map(_outline_is_visible, masked))
    outlined = masked and traced and match.correlations.get("outline", 0) > _UNMISTAKABLE
    if not (outlined or credible(match, by_lead=traced)):
        return (
            f"the specimens have little in common (score {match.likeness:.2f}). "
            f"They may be unrelated, or lost in clutter: {remedy}, or give a few landmarks"
        )
    if any(_contests(other, match) for other in rivals):
        return "the specimens match about as well in another pose: give one landmark on each"
    return ""


def _contests(other: Match, match: Match) -> bool:
    """Whether the features clearly chose another pose, which the fit then rated nearly as high."""
    if not other.allowed or other.pairing is not match.pairing or match.same_scene:
        return False
    close = other.score > _CLOSE_RIVAL * match.score
    return close and match.apart(other) > _OTHER_POSE and lead(other) > _CLEAR_LEAD


def doubt_of_landmarks(pairs: Pairs, match: Match | None) -> str:
    """Why corresponding landmarks are not to be believed, or an empty string."""
    if pairs.looks_mirrored and not pairs.mirrored:
        return MIRRORED + "; if one file counts y upwards, set y_up (--y-axis)"
    if pairs.affine_misfit > _MOST_LANDMARK_MISFIT:
        return "the two sets of landmarks have little in common: check that they are in one order"
    if match is not None and match.correlation < _LEAST_WITH_LANDMARKS:
        return (
            "the images have nothing in common where the landmarks put them: check that each set "
            "belongs to its image, counts y the right way (y_up, --y-axis), and is in pixels. "
            + REAL_UNITS
        )
    return ""


def _outline_is_visible(side: Located) -> bool:
    """Whether the image has an edge along the edge of its mask."""
    image, roi = side.image, side.whole
    if image.colours is None or image.mask is None:
        return True
    factor = round(roi.area**0.5 / 100)
    colours, mask = (
        Raster(r.cropped(roi.box).values).binned(factor).values for r in (image.colours, image.mask)
    )
    down, across = torch.gradient(blur(colours.nan_to_num(0, 0, 0), 1.0), dim=(1, 2))
    edges, inside = (down**2 + across**2).sum(0).sqrt(), blur(mask[0], 1.0)
    rim, interior = inside * (1 - inside), inside**8
    return bool((edges * rim).sum() * interior.sum() >= 1.5 * (edges * interior).sum() * rim.sum())
