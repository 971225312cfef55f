"""One pair of specimens, ready to be fitted with any group."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..checks import MAX_REGION_TERMS
from ..errors import InputError, warn
from ..fitting.correspondences import (
    Correspondences,
    as_complex_points,
    shared_landmarks,
    with_curves,
)
from ..fitting.groups import Group
from ..fitting.regional import ON_REGION
from ..fitting.solve import Fit, PathCost, Term, fit_to_convergence
from ..fitting.terms import LandmarkTerm
from ..geometry.bases import held_terms
from ..geometry.regions import Region
from ..imaging.frames import Frame, radius_of
from ..matching.anchors import Anchors, pooled
from ..matching.check import MatchedPair, doubt_of_landmarks
from ..matching.hypothesis import SAME_POSE, Match
from ..matching.landmark_check import in_likeliest_units, misreading
from ..matching.pair import match_pair
from ..matching.refine import diffeomorphic_on, restarted
from ..runtime.devices import checked_device, has_double
from ..segmentation.locate import SpecimenLocator
from ..specimens.region import region_of
from ..specimens.specimen import Specimen
from ..specimens.working_image import working_image
from .settings import GROUPS, Settings


class Solution(NamedTuple):
    """A group, its last solve, and the name of the loss in that solve.

    It has `strayed` if that loss led it far from where the images were found to match.
    """

    group: Group
    fit: Fit
    loss: str
    strayed: bool = False
    left_out: float = 0.0  # for landmarks alone, the error of those left out, on the moving disc


class Problem:
    """Everything that does not depend on the group: the frames, the landmarks and the match."""

    def __init__(
        self,
        fixed: Specimen,
        moving: Specimen,
        settings: Settings,
        device: Any,
        prepared: dict | None = None,
        guides: Correspondences | None = None,
    ) -> None:
        """`prepared` keeps a specimen's pyramids and cues for the next problem that has it.

        `guides` start and hold the match of two images as landmarks would, but leave the discs be.
        """
        self.fixed, self.moving, self.settings = fixed, moving, settings
        if (fixed.scale is None) != (moving.scale is None) and not settings.in_study:
            warn("only one specimen has a scale, so it is not used: give both one")
        self.like = _precision_and_device([fixed, moving], device)
        prepared = {} if prepared is None else prepared
        for specimen, role in ((fixed, "fixed"), (moving, "moving")):
            if prepared.get(role, (None,))[0] is not specimen:
                prepared[role] = specimen, working_image(specimen, role, self.like.device), {}
        pixels = all(image for _, image, _ in prepared.values())
        self.unchecked = False  # whether two images could not vouch for their landmarks
        self.slides: bool | None = None  # for outlines alone, once any group has asked
        self._fewest = 1 if pixels else 2
        self._pair(fixed, moving)
        self.match: Match | None = None
        self.verdict: MatchedPair | None = None
        if pixels:
            self.verdict = self._matched(prepared, guides)
            self.match, self.doubt = self.verdict.match, self.verdict.doubt
            frames, mirrored = (
                (self.match.fixed.frame, self.match.moving.frame),
                self.match.mirrored,
            )
        elif self.pairs is not None:
            frames = self._round(self.marked[0]), self._round(self.marked[1])
            mirrored = self.pairs.mirrored
            self.doubt = doubt_of_landmarks(self.pairs, None)
        else:
            raise InputError(
                "the specimens have nothing to compare: give both landmarks, or give both an "
                "image, a mask or an outline"
            )
        self.frames = frames[0], replace(frames[1], mirrored=mirrored)
        if self.match is None and self.marked[0] is fixed:  # a study's problems then share it
            kept = prepared["fixed"][2]
            self.outline = kept["region"] = kept.get("region") or region_of(fixed, frames[0], None)
        else:
            self.outline = region_of(
                self.marked[0], frames[0], self.match.fixed if self.match else None
            )
        self.region: Region | None = None
        if settings.region == "specimen":
            self._pose_on(self.outline)

    def _pair(self, fixed: Specimen, moving: Specimen) -> None:
        self.fixed, self.moving, self.marked = fixed, moving, with_curves(fixed, moving)
        self.pairs: Correspondences | None = shared_landmarks(
            *self.marked, self.like, self.settings.allow_mirror, self._fewest
        )

    def _matched(self, prepared: dict, guides: Correspondences | None) -> MatchedPair:
        """The match, and with landmarks, a check that they belong to the images."""
        search, paired = self.settings.search, self.pairs is not None and len(self.pairs) > 1
        search.backbone.try_out(self.like.device)
        own, other = (
            kept.setdefault("locator", SpecimenLocator(specimen, image, search.backbone))
            for specimen, image, kept in prepared.values()
        )
        free = None
        if paired and self.fixed.shape and self.moving.shape:
            with suppress(InputError):
                found = match_pair(own.without_landmarks(), other.without_landmarks(), search, None)
                free = None if found.doubt else found.match
            self.unchecked = free is None and bool(own.image.colours and other.image.colours)
        if free and (self.fixed.may_be_real or self.moving.may_be_real):
            self._pair(*in_likeliest_units(free, self.fixed, self.moving, self.like))
        # All the maps of a study must share the reference's disc.
        self._sides = (
            own.with_points(self.marked[0], paired, single=self.settings.in_study),
            other.with_points(self.marked[1], paired),
        )
        found = match_pair(*self._sides, search, self.pairs or guides)
        if free and self.pairs:
            advice = misreading(free, found.match, self.pairs, [self.fixed, self.moving])
            found = replace(found, doubt=advice or found.doubt)
        return found

    def _pose_on(self, region: Region) -> None:
        most = held_terms(region, min(self.settings.n_terms, MAX_REGION_TERMS // 2), self.like)
        self.region, self.settings = region, replace(self.settings, n_terms=most)
        if self.match is not None:
            self.match = self._on(self.match, region)

    def _on(self, match: Match, region: Region) -> Match:
        group = diffeomorphic_on(match.fixed, self.settings.alpha, None, region)
        soft = match.soft and match.soft.within(region)
        return replace(match, map=replace(match.map, group=group), soft=soft)

    def improve_match(self, better: Match) -> None:
        """So that misfits and uncertainties are not measured from a match that a group beats."""
        assert self.match is not None and self.verdict is not None
        self.match = restarted(self.match, better)
        self.verdict = replace(self.verdict, match=self.match)
        vars(self).pop("anchors", None)

    def group(self, name: str) -> Group:
        """Any group but the diffeomorphic one, on the disc or the region."""
        kind = GROUPS[name]
        kind = ON_REGION.get(kind, kind) if self.region else kind
        return kind(self.settings.alpha, self.region)

    @property
    def pixel_sizes(self) -> tuple[float, float] | None:
        own, other = self.fixed.scale, self.moving.scale
        return (own, other) if own and other else None

    @cached_property
    def anchors(self) -> Anchors:
        assert self.match is not None
        return Anchors(self.match)

    @cached_property
    def pooled_anchors(self) -> LandmarkTerm:
        """For a fit on the region. A study's maps all go one way, so they need no match back."""
        assert self.region is not None
        return pooled(self.anchors, None if self.settings.in_study else self._back(), self.region)

    def _back(self) -> Match | None:
        """The match from moving to fixed, if it is the same one."""
        match, pairs = self.match, self.pairs
        assert match is not None
        swapped = pairs and replace(pairs, fixed=pairs.moving, moving=pairs.fixed)
        back = match_pair(self._sides[1], self._sides[0], self.settings.search, swapped).match
        seeds = match.fixed.seeds
        apart = float((back.to_moving(match.mapped_seeds) - seeds).abs().mean()) / radius_of(seeds)
        if back.mirrored != match.mirrored or not apart < SAME_POSE / 2:
            return None
        return self._on(back, region_of(self.marked[1], back.fixed.frame, back.fixed))

    @cached_property
    def marks(self) -> list[Term]:
        """The landmarks' term, to add to those of the images."""
        return (
            [] if self.match is None else [*self.match.rois.landmark_terms(self.match.map.mirrored)]
        )

    @property
    def sigma(self) -> float:
        """σ for images."""
        return self.settings.sigma or 1.0

    @cached_property
    def path_cost(self) -> PathCost:
        """The geodesic's size, and with a charged pose, how to see ψ in the fixed frame's units."""
        settings, (fixed, moving) = self.settings, self.frames
        if settings.free_pose:
            return PathCost(settings.n_terms, settings.n_steps)
        own = other = 0j
        if self.fixed.shape and self.moving.shape:  # the images' centres count as one place
            own, other = (
                Frame.round_image(s).centre for s in (self.fixed.shape, self.moving.shape)
            )
        ratio = self.pixel_sizes[1] / self.pixel_sizes[0] if self.pixel_sizes else 1
        calibrated = Frame(
            other + (fixed.centre - own) / ratio, fixed.radius / ratio, moving.mirrored
        )
        pose = calibrated.to_disc(moving.centre), moving.radius / calibrated.radius
        return PathCost(settings.n_terms, settings.n_steps, pose)

    def finish(
        self,
        group: Group,
        start: Tensor,
        terms: Sequence[Term],
        sigma: Tensor | float,
        tolerance: float,
    ) -> Fit:
        """The last solve. A polynomial is charged the whole path's action, not its second order."""
        path = self.path_cost if group.polynomial else None
        return fit_to_convergence(group, start, terms, sigma, tolerance, path)

    def _round(self, specimen: Specimen) -> Frame:
        points = as_complex_points(specimen.landmarks, self.like)
        return Frame.round_points(points[points.isfinite()])


def _precision_and_device(specimens: list[Specimen], device: Any) -> Tensor:
    """A complex zero that results follow: single precision if the tensors given are."""
    parts = (part for s in specimens for part in (s.image, s.landmarks, s.mask, s.outline))
    tensors = [part for part in parts if isinstance(part, Tensor)]
    devices = {tensor.device for tensor in tensors}
    if device is None and len(devices) > 1:
        raise InputError(f"the specimens must be on one device, got {sorted(map(str, devices))}")
    device = checked_device(device if device is not None else next(iter(devices), "cpu"))
    double = any(t.dtype == torch.float64 for t in tensors) or not tensors
    dtype = torch.complex128 if double and has_double(device) else torch.complex64
    return torch.zeros((), dtype=dtype, device=device)
