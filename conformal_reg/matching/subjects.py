"""Choosing which subject of one image to match with which of the other."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from ..errors import InputError
from ..fitting import Correlation, Correspondences
from ..geometry import procrustes_fit
from ..segmentation.attention import attend
from ..segmentation.locate import SpecimenLocator, Subject
from ..specimens.roi import Roi
from .check import ONE_KIND
from .hypothesis import STRUCTURE_CUES, RoiPair, Search
from .pose import views_of
from .scene import match_scene
from .sliding import from_sliding

_TEMPERATURE = 0.1  # subjects whose cosine is higher by this are e times as likely to be the pair
_RIGID = 0.03  # of its size: an unchanged thing is this near to a similarity of itself


def pair_subjects(
    fixed: SpecimenLocator,
    moving: SpecimenLocator,
    search: Search,
    landmarks: Correspondences | None = None,
    on_rig: bool = False,
) -> RoiPair:
    """Return the subject of each image that is likeliest to be the specimen, as a `RoiPair`.

    With `on_rig`, subjects that are only a part of their picture are chosen over the whole.
    """
    outlines_alone = search.cues == ("outline",) or not (
        fixed.image.colours and moving.image.colours
    )
    choices = [_outlined(side) if outlines_alone else side.subjects for side in (fixed, moving)]
    if on_rig:
        choices = [
            [one for one in subjects if is_part(one.roi, side)] or subjects
            for side, subjects in zip((fixed, moving), choices, strict=True)
        ]
    ranked = sorted(itertools.product(choices[0], choices[1]), key=lambda both: -odds(*both))
    own, other = ranked[0] if landmarks or outlines_alone else _changed(ranked, search)
    rois = roi_pair(own.roi, other.roi, search, landmarks, outlines_alone)
    if search.backbone.function is None:  # a user's features may see a likeness that ours do not
        rois = replace(rois, resemblance=_resemblance(own, other))
    twins = fixed.has_twin(own) or moving.has_twin(other)
    return replace(rois, twins=twins, second_choice=own is not ranked[0][0])


def _changed(ranked: list[tuple[Subject, Subject]], search: Search) -> tuple[Subject, Subject]:
    """Return the likeliest pair of subjects; or if that is unchanged, the next pair that is not.

    A card or a label is the same in every photograph, and so looks more alike than two specimens
    do. The next pair must be two other objects, which are of one kind.
    """
    first, *rest = ranked
    for rival in rest:
        sides = zip(rival, first, strict=True)
        others = all(a is not b and a.roi.extent and b.roi.extent for a, b in sides)
        if others and rival[0].descriptor is not None and _resemblance(*rival) > ONE_KIND:
            passed_over = _is_unchanged(*first, search) and not _is_unchanged(*rival, search)
            return rival if passed_over else first
    return first


def _is_unchanged(own: Subject, other: Subject, search: Search) -> bool:
    """Return whether two subjects are one thing with one shape, by our own cues."""
    rois = RoiPair(own.roi, other.roi, Correlation(STRUCTURE_CUES), None, search)
    if not (matches := match_scene(rois, from_sliding)):
        return False
    return float(procrustes_fit(own.roi.seeds.cpu(), matches[0].mapped_seeds).misfit) < _RIGID


def look_together(
    pairs: Sequence[tuple[SpecimenLocator, SpecimenLocator]], search: Search, device: torch.device
) -> list[RoiPair]:
    """Return the `pair_subjects` of several pairs of images, which DINOv2 sees together.

    It runs on `device`: once for the subjects, and once for their views. Those answers stay with
    the images, so that nothing runs it again when they are matched.
    """
    attend([side.whole for pair in pairs for side in pair if not side.image.mask], device)
    chosen = [pair_subjects(*pair, search) for pair in pairs]
    if learned := [rois for rois in chosen if rois.learned]:
        views_of(learned, device)
    return chosen


def is_part(roi: Roi, side: SpecimenLocator) -> bool:
    """Return whether an ROI is an object in under half of its picture, and so is no rig."""
    return roi.extent is not None and roi.area < side.whole.area / 2


def odds(own: Subject, other: Subject) -> float:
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


def roi_pair(
    own: Roi, other: Roi, search: Search, landmarks: Correspondences | None, outlines_alone: bool
) -> RoiPair:
    """Pair two ROIs, to be compared by the cues that both have and by any learned features."""
    if outlines_alone:
        return RoiPair(own, other, Correlation(("outline",)), landmarks, search)
    cues = tuple(cue for cue in search.cues if cue != "outline" or (own.crisp and other.crisp))
    rois = RoiPair(own, other, Correlation(cues), landmarks, search)
    return replace(rois, learned=not rois.identical and search.backbone.coarse is not None)
