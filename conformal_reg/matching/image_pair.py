"""Matching two images: choosing the subject of each, finding the pose, refining and checking it."""

from dataclasses import replace

import torch

from ..fitting import Correlation, Correspondences
from ..segmentation.locate import SpecimenLocator
from .check import ODD_PART, TWINS, MatchedPair, check
from .ellipses import from_silhouettes
from .hypothesis import Match, RoiPair, Search
from .pose import from_votes
from .propose import hypotheses, hypotheses_near, hypothesis_from
from .refine import coarse_to_fine
from .scene import has_odd_patch, is_rig, match_scene, without_shared_dust
from .sliding import from_parts, from_sliding
from .subjects import is_part, odds, pair_subjects, roi_pair

_PASSED_OVER = (
    "one object is the same in both pictures, as a card or a label is, so another was taken for "
    "the specimen: a box says which you mean"
)


@torch.inference_mode()  # spares each of its many small operations some bookkeeping
def match_pair(
    fixed: SpecimenLocator,
    moving: SpecimenLocator,
    search: Search,
    landmarks: Correspondences | None,
) -> MatchedPair:
    """Return the best diffeomorphic match between two images, with any reason to doubt it.

    `landmarks` are corresponding landmarks, if there are any. Two views of one scene, such as two
    stains of a section, are matched whole, by our own cues. Otherwise the likeliest subject of each
    image is found, and those are matched. If that fails, one image is tried as a part of the
    other's scene.

    A rig is a box or a stage that is the same in both pictures. It looks like one scene, but what
    is wanted is the specimen on it.
    """
    scenes, rig = _scenes(fixed, moving, search, landmarks), None
    if scenes and (matches := match_scene(scenes, from_sliding)):
        if not is_rig(matches[0], fixed.marks):
            return check(matches, matches)
        rig = matches
    found = None if landmarks else _match_uncut(fixed, moving, search)
    found = found or _match_subjects(fixed, moving, search, landmarks, on_rig=bool(rig))
    if rig and (found.failure or not is_part(found.match.fixed, fixed)):
        found = check(rig, rig)
        return (
            replace(found, failure=ODD_PART) if has_odd_patch(found.match, fixed.marks) else found
        )
    if scenes and found.failure and not landmarks and (matches := match_scene(scenes, from_parts)):
        return check(matches, matches)
    return found


@torch.inference_mode()
def match_in_pose(
    fixed: SpecimenLocator, moving: SpecimenLocator, found: Match, known: Correspondences
) -> MatchedPair | None:
    """Match a fixed image to a subject of the moving one whose pose is known, trying no other pose.

    The subject is that of `found`, a match by learned features from another fixed image. `known`
    holds some fixed points and roughly where they go. They choose the starts, and do not hold the
    map. Returns None if the two images' own votes are for another pose. Otherwise the match is
    believed, as two independent things agree on it.
    """
    sides = moving, moving.uncut
    other = next(one for side in sides for one in side.subjects if one.roi is found.moving)
    own = max(fixed.subjects, key=lambda subject: odds(subject, other))
    rois = roi_pair(own.roi, other.roi, found.rois.search, None, outlines_alone=False)
    if not (starts := hypotheses_near(rois, known)):
        return None
    *_, (match, *rivals) = coarse_to_fine(starts)
    return MatchedPair(match, tuple(rivals))


def _scenes(
    fixed: SpecimenLocator,
    moving: SpecimenLocator,
    search: Search,
    landmarks: Correspondences | None,
) -> RoiPair | None:
    """Return the two whole images as a `RoiPair`, or None if they cannot be views of one scene.

    Two images of objects on a plain background cannot, as each object may have moved on its own.
    """
    cues = tuple(cue for cue in search.cues if cue != "outline")
    if not (cues and fixed.scene and moving.scene):
        return None
    if fixed.shows_objects and moving.shows_objects:
        return None
    return RoiPair(
        *without_shared_dust(fixed.scene, moving.scene), Correlation(cues), landmarks, search
    )


def _match_uncut(
    fixed: SpecimenLocator, moving: SpecimenLocator, search: Search
) -> MatchedPair | None:
    """Match two images, of which a user's box cuts through a specimen, by the whole specimens.

    A trunk without its head and tail is easily matched the wrong way round. So the pose is taken
    from the whole, and the map is then fitted to what is in the fixed box. If the whole is doubted,
    a believed pose of that part takes its place. Returns None if no box cuts a specimen, or if only
    the moving one does and the whole is doubted.
    """
    if fixed.uncut is fixed and moving.uncut is moving:
        return None
    found = _match_subjects(fixed.uncut, moving.uncut, search, None, on_rig=False)
    if fixed.uncut is fixed:
        return None if found.failure else found
    whole = found.match
    part = fixed.part_in_box(whole.fixed)
    rois = roi_pair(part, whole.moving, search, None, whole.rois.outlines_alone)
    rois = replace(rois, resemblance=whole.rois.resemblance)
    start = hypothesis_from(rois, whole)
    if found.failure and not whole.rois.twins:  # no pose says which of two specimens is meant
        first, *_, matches = coarse_to_fine(start + hypotheses(rois, SOURCES))
        if not (own := check(matches, first)).failure:
            return own
    *_, (match,) = coarse_to_fine(start)
    return replace(found, match=match, rivals=())


def _match_subjects(
    fixed: SpecimenLocator,
    moving: SpecimenLocator,
    search: Search,
    landmarks: Correspondences | None,
    on_rig: bool,
) -> MatchedPair:
    """Choose the subject of each image, and return their match after refining and checking it.

    With `on_rig`, subjects that are only a part of their picture are chosen over the whole.
    """
    rois = pair_subjects(fixed, moving, search, landmarks, on_rig)
    first, *_, matches = coarse_to_fine(hypotheses(rois, SOURCES))
    found = check(matches, first, masked=bool(fixed.image.mask or moving.image.mask))
    if not landmarks and rois.twins:
        return replace(found, failure=found.failure or TWINS, evidence=0.0)
    return replace(
        found, note="; ".join(filter(None, [found.note, _PASSED_OVER * rois.second_choice]))
    )


SOURCES = from_votes, from_sliding, from_silhouettes
"""What proposes poses for two subjects."""
