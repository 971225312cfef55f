"""Matching two images: choosing the subject of each, finding the pose, refining and checking it."""

import itertools
import math
from dataclasses import replace

import torch

from ..errors import InputError
from ..fitting import Correlation, Correspondences
from ..segmentation.locate import SpecimenLocator, Subject
from ..specimens.roi import Roi
from .check import ODD_PART, TWINS, MatchedPair, check
from .ellipses import from_silhouettes
from .hypothesis import Match, RoiPair, Search
from .pose import from_votes
from .propose import hypotheses, hypotheses_near
from .refine import coarse_to_fine
from .scene import has_odd_patch, is_rig, match_scene, without_shared_dust
from .sliding import from_parts, from_sliding

_TEMPERATURE = 0.1  # subjects whose cosine is higher by this are e times as likely to be the pair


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
    found = _match_subjects(fixed, moving, search, landmarks, on_rig=bool(rig))
    if rig and (found.failure or not _is_part(found.match.fixed, fixed)):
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
    other = next(subject for subject in moving.subjects if subject.roi is found.moving)
    own = max(fixed.subjects, key=lambda subject: _odds(subject, other))
    rois = _roi_pair(own.roi, other.roi, found.rois.search, None, outlines_alone=False)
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
    outlines_alone = search.cues == ("outline",) or not (
        fixed.image.colours and moving.image.colours
    )
    choices = [_outlined(side) if outlines_alone else side.subjects for side in (fixed, moving)]
    if on_rig:
        choices = [
            [one for one in subjects if _is_part(one.roi, side)] or subjects
            for side, subjects in zip((fixed, moving), choices, strict=True)
        ]
    own, other = max(itertools.product(*choices), key=lambda both: _odds(*both))
    rois = _roi_pair(own.roi, other.roi, search, landmarks, outlines_alone)
    if search.backbone.function is None:  # a user's features may see a likeness that ours do not
        rois = replace(rois, resemblance=_resemblance(own, other))
    first, *_, matches = coarse_to_fine(hypotheses(rois, SOURCES))
    found = check(matches, first, masked=bool(fixed.image.mask or moving.image.mask))
    if not landmarks and (fixed.has_twin(own) or moving.has_twin(other)):
        return replace(found, failure=found.failure or TWINS, evidence=0.0)
    return found


def _is_part(roi: Roi, side: SpecimenLocator) -> bool:
    """Return whether an ROI is an object in under half of its picture, and so is no rig."""
    return roi.extent is not None and roi.area < side.whole.area / 2


def _odds(own: Subject, other: Subject) -> float:
    """Return how likely two subjects are to be the specimens: by their weights and resemblance."""
    return own.weight * other.weight * math.exp(_resemblance(own, other) / _TEMPERATURE)


def _resemblance(own: Subject, other: Subject) -> float:
    """Return the cosine between two subjects' global descriptors, or 1 if either has none."""
    if own.descriptor is None or other.descriptor is None:
        return 1.0
    return float(own.descriptor @ other.descriptor)


def _outlined(side: SpecimenLocator) -> list[Subject]:
    """Return the subjects of an image that have a silhouette. Raises `InputError` if none has."""
    found = [subject for subject in side.subjects if subject.roi.silhouette]
    if not found:
        raise InputError(
            f"only outlines can be matched here, but none was found in {side.image.role}, whose "
            "background is not plain: give it a mask or an outline"
        )
    return found


def _roi_pair(
    own: Roi, other: Roi, search: Search, landmarks: Correspondences | None, outlines_alone: bool
) -> RoiPair:
    """Pair two ROIs, to be compared by the cues that both have and by any learned features."""
    if outlines_alone:
        return RoiPair(own, other, Correlation(("outline",)), landmarks, search)
    cues = tuple(cue for cue in search.cues if cue != "outline" or (own.crisp and other.crisp))
    rois = RoiPair(own, other, Correlation(cues), landmarks, search)
    return replace(rois, learned=not rois.identical and search.backbone.coarse is not None)


SOURCES = from_votes, from_sliding, from_silhouettes
"""What proposes poses for two subjects."""
