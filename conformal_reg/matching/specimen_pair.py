"""Two specimens with all that corresponds between them: landmarks, and the match of the images."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torch import Tensor

from ..errors import Failure, InputError
from ..fitting import Correspondences, shared_landmarks, with_curves
from ..geometry import Region
from ..imaging.frames import Frame, radius_of
from ..runtime.devices import precision_and_device
from ..segmentation.locate import SpecimenLocator, locator_of
from ..specimens.points import as_complex_points
from ..specimens.region import region_of
from ..specimens.specimen import Specimen
from .check import MatchedPair, failure_of_landmarks
from .hypothesis import SAME_POSE, Match, Search
from .image_pair import match_pair
from .landmark_check import in_likeliest_units, misreading
from .refine import restricted_to
from .subjects import look_together


@dataclass(frozen=True, eq=False)
class SpecimenPair:
    """What is known of two specimens before any group is fitted. Made by `pair_specimens`.

    At least one of `landmarks` and `matched` is not None.
    """

    fixed: Specimen
    moving: Specimen
    marked: tuple[Specimen, Specimen]  # the two again, with their curves' points as landmarks too
    like: Tensor  # a complex zero, in the precision and on the device of the results
    landmarks: Correspondences | None
    matched: MatchedPair | None = None
    locators: tuple[SpecimenLocator, ...] = ()  # of the two images, as they were matched
    unchecked: bool = False  # whether the images failed to match without their landmarks

    @property
    def failure(self) -> Failure | None:
        """Why the correspondence is not to be believed; None if it is."""
        if self.matched is not None:
            return self.matched.failure
        return failure_of_landmarks(self.landmarks, None) if self.landmarks else None

    @cached_property
    def frames(self) -> tuple[Frame, Frame]:
        """The disc on each specimen. The moving one is mirrored if it is a mirror image."""
        if self.matched is not None:
            match = self.matched.match
            return match.fixed.frame, replace(match.moving.frame, mirrored=match.mirrored)
        assert self.landmarks is not None
        points = (as_complex_points(specimen.landmarks, self.like) for specimen in self.marked)
        fixed, moving = (Frame.round_points(z[z.isfinite()]) for z in points)
        return fixed, replace(moving, mirrored=self.landmarks.mirrored)

    @cached_property
    def outline(self) -> Region:
        """The polygon round the fixed specimen, in the coordinates of its disc."""
        roi = self.matched.match.fixed if self.matched else None
        return region_of(self.marked[0], self.frames[0], roi)

    def on_discs(self, landmarks: Correspondences) -> tuple[Tensor, Tensor]:
        """Return landmarks as points (P,) of the fixed disc, and (1, P) of the moving one."""
        fixed, moving = self.frames
        return fixed.to_disc(landmarks.fixed), moving.to_disc(landmarks.moving)[None]

    @property
    def pixel_sizes(self) -> tuple[float, float] | None:
        """The real size of a fixed and of a moving pixel; None unless both are known."""
        own, other = self.fixed.scale, self.moving.scale
        return (own, other) if own and other else None


def pair_specimens(
    fixed: Specimen,
    moving: Specimen,
    search: Search,
    device: Any,
    locate: Callable[..., SpecimenLocator | None] = locator_of,
    *,
    one_subject: bool = False,
    guides: Correspondences | None = None,
) -> SpecimenPair:
    """Return two specimens with their shared landmarks, and with the match of any two images.

    To read and search an image only once for several pairs, pass a cached `locator_of` as `locate`.
    With `one_subject`, the fixed disc does not depend on the moving specimen. `guides` are points
    that steer the match as landmarks would, but do not place the discs.
    """
    like, own, other = _located(fixed, moving, search, device, locate)
    pair = _with_landmarks(fixed, moving, like, search, fewest=1 if own and other else 2)
    if own and other:
        return _with_match(pair, own, other, search, one_subject, guides)
    if pair.landmarks is None:
        raise InputError(
            "the specimens have nothing to compare: give both landmarks, or give both an "
            "image, a mask or an outline"
        )
    return pair


def look_ahead(
    pairs: Sequence[tuple[Specimen, Specimen]], search: Search, device: Any, locate: Callable
) -> None:
    """Send the images of several pairs through DINOv2 together, before each pair is matched.

    `locate` is a cached `locator_of`, which keeps the answers for `pair_specimens`. Bad input is
    left for that to report.
    """
    found = []
    for fixed, moving in pairs if len(pairs) > 1 else ():
        with suppress(InputError):
            _, own, other = _located(fixed, moving, search, device, locate)
            if own and other and own.image.colours and other.image.colours:
                found.append((own, other))
    if found and search.backbone.pretrained:
        with suppress(InputError):
            look_together(found, search, found[0][0].image.device)


def _located(
    fixed: Specimen, moving: Specimen, search: Search, device: Any, locate: Callable
) -> tuple[Tensor, SpecimenLocator | None, SpecimenLocator | None]:
    """Return a pair's `SpecimenPair.like`, and the locator of each specimen that has pixels."""
    parts = (part for s in (fixed, moving) for part in (s.image, s.landmarks, s.mask, s.outline))
    like = precision_and_device(parts, device)
    own = locate(fixed, "fixed", like.device, search.backbone)
    return like, own, locate(moving, "moving", like.device, search.backbone)


def reverse_match(pair: SpecimenPair, match: Match) -> Match | None:
    """Match the moving image to the fixed one, and return that match on the moving one's region.

    Returns None if it does not roughly undo the forward `match`.
    """
    marks, (own, other) = pair.landmarks, pair.locators
    swapped = marks and replace(marks, fixed=marks.moving, moving=marks.fixed)
    back, seeds = match_pair(other, own, match.rois.search, swapped).match, match.fixed.seeds
    missed = float((back.to_moving(match.to_moving(seeds)) - seeds).abs().mean()) / radius_of(seeds)
    if back.mirrored != match.mirrored or not missed < SAME_POSE / 2:
        return None
    return restricted_to(back, region_of(pair.marked[1], back.fixed.frame, back.fixed))


def _with_landmarks(
    fixed: Specimen, moving: Specimen, like: Tensor, search: Search, fewest: int
) -> SpecimenPair:
    """Return the pair with its shared landmarks, of which it needs `fewest` if it has any."""
    marked = with_curves(fixed, moving)
    landmarks = shared_landmarks(*marked, like, search.allow_mirror, fewest)
    return SpecimenPair(fixed, moving, marked, like, landmarks)


def _with_match(
    pair: SpecimenPair,
    own: SpecimenLocator,
    other: SpecimenLocator,
    search: Search,
    one_subject: bool,
    guides: Correspondences | None,
) -> SpecimenPair:
    """Return the pair with the match of its two images, whose locators are `own` and `other`.

    If there are landmarks too, the images are first matched without them. That free match tells
    which units the landmarks are in, and whether they belong to the images.
    """
    search.backbone.try_out(pair.like.device)
    pinned = pair.landmarks is not None and len(pair.landmarks) > 1
    free, unchecked = None, False
    if pinned and pair.fixed.shape and pair.moving.shape:
        with suppress(InputError):
            found = match_pair(own.without_landmarks(), other.without_landmarks(), search, None)
            free = None if found.failure else found.match
        unchecked = free is None and bool(own.image.colours and other.image.colours)
    if free and (pair.fixed.may_be_real or pair.moving.may_be_real):
        specimens = in_likeliest_units(free, pair.fixed, pair.moving, pair.like)
        pair = _with_landmarks(*specimens, pair.like, search, fewest=1)
    own = own.with_points(pair.marked[0], pinned, single=one_subject)
    other = other.with_points(pair.marked[1], pinned)
    found = match_pair(own, other, search, pair.landmarks or guides)
    if free and pair.landmarks:
        misread = misreading(free, found.match, pair.landmarks, [pair.fixed, pair.moving])
        found = replace(found, failure=misread or found.failure)
    return replace(pair, matched=found, locators=(own, other), unchecked=unchecked)
