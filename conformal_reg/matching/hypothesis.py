"""What the stages of matching hand to each other."""

import cmath
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..fitting.correlation import Correlation
from ..fitting.correspondences import Correspondences
from ..fitting.features import SoftMatches
from ..fitting.level import Candidates
from ..fitting.terms import LandmarkTerm
from ..imaging.descriptors import Backbone
from ..imaging.frames import radius_of
from ..specimens.roi import Roi

SAME_POSE = 0.3
"""Two maps that are nearer than this, in radii, match the same parts with each other."""

_UNMISTAKABLE = 0.8
_SAME_SCENE = 0.9  # the correlation of contrast that two individuals do not reach


class Search(NamedTuple):
    """The settings that matching depends on."""

    cues: tuple[str, ...]
    alpha: float
    allow_mirror: bool
    backbone: Backbone


@dataclass(frozen=True, eq=False)
class RoiPair:
    """A region of each image, and the means to compare the two.

    Unless it is `learned`, only our own cues compare them, and no network is loaded. `resemblance`
    is the cosine between the network's descriptors of the two, or 1 if either has none.
    """

    fixed: Roi
    moving: Roi
    loss: Correlation
    pairs: Correspondences | None
    search: Search
    learned: bool = False
    resemblance: float = 1.0

    @property
    def outlines_alone(self) -> bool:
        return self.loss.names == ("outline",)

    @property
    def pinned(self) -> bool:
        """Whether there are landmarks enough to settle the pose."""
        return self.pairs is not None and len(self.pairs) > 1

    @cached_property
    def identical(self) -> bool:
        """Whether the two regions are one, with no landmarks to say that it has moved."""
        fixed, moving = self.fixed, self.moving
        same = fixed.frame == moving.frame and fixed.base.values.equal(moving.base.values)
        return same and not self.pairs

    def landmark_terms(self, mirrored: Sequence[bool]) -> list[LandmarkTerm]:
        """The landmarks' term, if there are any, for a batch of maps."""
        if self.pairs is None:
            return []
        like = self.fixed.base.values.new_zeros(()) * 1j
        terms = [
            replace(self.pairs, mirrored=one).term(self.fixed.frame, self.moving.frame, like)
            for one in mirrored
        ]
        return [LandmarkTerm(terms[0].z, torch.cat([t.target for t in terms]), terms[0].weight)]


@dataclass(frozen=True, eq=False)
class Match:
    """A hypothesis: a pairing and one map between its discs; and once refined, how well it fits."""

    rois: RoiPair
    map: Candidates
    score: float = 0.0  # what hypotheses are ranked by
    cue_score: float = 0.0  # the part of that which our own cues give, from 0 to 1
    correlations: dict[str, float] = field(default_factory=dict)
    overlap: float = 0.0
    points: int = 0  # of the lattice that it was fitted on
    soft: SoftMatches | None = None
    inlier_ratio: float = 0.0  # the share of the learned features' own matches that agree with it
    whitening: Tensor | None = None  # see `Fit`

    @property
    def fixed(self) -> Roi:
        return self.rois.fixed

    @property
    def moving(self) -> Roi:
        return self.rois.moving

    @property
    def loss(self) -> Correlation:
        return self.rois.loss

    @property
    def mirrored(self) -> bool:
        return self.map.mirrored[0]

    @property
    def allowed(self) -> bool:
        """False for a mirror image that competes only so that it can be named."""
        return self.rois.search.allow_mirror or not self.mirrored

    @property
    def turn(self) -> float:
        """The angle that it turns through; for a mirror image, from the nearer of the two flips."""
        angle = abs(cmath.phase(self.map.group.pose(self.map.parameters[0])))
        return min(angle, cmath.pi - angle) if self.mirrored else angle

    @property
    def same_scene(self) -> bool:
        """Whether the two images are alike enough to be compared pixel by pixel."""
        return self.correlations.get("contrast", 0) > _SAME_SCENE

    @property
    def unmistakable(self) -> bool:
        """Whether the two images are too alike in their details for the match to be chance."""
        return self.correlations.get("contrast", 0) > _UNMISTAKABLE

    @property
    def correlation(self) -> float:
        """The mean over our own cues."""
        return sum(map(operator.mul, self.loss.weights, self.correlations.values()))

    def to_moving(self, pixels: Tensor) -> Tensor:
        """Complex fixed pixels (P,) to moving ones."""
        w = self.map.group.jet(self.map.parameters, self.fixed.frame.to_disc(pixels))[0][0]
        return self.map.frames(self.moving)[0].to_pixels(w)

    @cached_property
    def mapped_seeds(self) -> Tensor:
        """Where the fixed region's seeds go."""
        return self.to_moving(self.fixed.seeds)

    def distance_to(self, other: "Match") -> float:
        """How far off another match puts this one's specimen, as a share of its radius."""
        theirs = (
            other.mapped_seeds if other.fixed is self.fixed else other.to_moving(self.fixed.seeds)
        )
        return float((self.mapped_seeds - theirs).abs().mean()) / radius_of(self.mapped_seeds)

    def differs_in_pose(self, other: "Match") -> bool:
        """Whether another match is so far from this one that they match different parts."""
        return self.distance_to(other) > 1.5 * SAME_POSE
