"""The values that the stages of matching hand to each other: settings, ROIs and matches."""

import cmath
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..fitting import Candidates, Correlation, Correspondences, LandmarkTerm, SoftMatches
from ..imaging.descriptors import Backbone
from ..imaging.frames import radius_of
from ..specimens.roi import Roi

SAME_POSE = 0.3
"""Two maps that are nearer than this, in radii, match the same parts with each other."""

MIRROR_ADVANTAGE = 1.5
"""A mirrored map must win by this factor, as a symmetric specimen fits both ways."""

STRUCTURE_CUES = ("contrast", "edges", "direction")
"""The cues that compare what lies inside two specimens."""

DEFAULT_CUES = (*STRUCTURE_CUES, "outline")
"""The cues that a search compares, unless it is told otherwise."""

SAME_SCENE = 0.9
"""The correlation of contrast that two individuals do not reach."""

_UNMISTAKABLE = 0.8  # the correlation of contrast that chance does not reach


class Search(NamedTuple):
    """The settings that matching depends on. `cues` are keys of `CUES`.

    `one_to_many` says that the fixed image is matched to many others, so that it is the one to
    show the network at every turn: those views then serve all the matches.
    """

    cues: tuple[str, ...]
    alpha: float
    allow_mirror: bool
    backbone: Backbone
    one_to_many: bool = False


@dataclass(frozen=True, eq=False)
class RoiPair:
    """A region of interest in each image, and the means to compare the two.

    `loss` correlates our own cues, and `landmarks` are any corresponding landmarks. The network's
    features are compared too if it is `learned`. `resemblance` is the cosine between the two
    ROIs' global descriptors, or 1 if either has none.
    """

    fixed: Roi
    moving: Roi
    loss: Correlation
    landmarks: Correspondences | None
    search: Search
    learned: bool = False
    resemblance: float = 1.0
    twins: bool = False  # whether either image holds another object that looks like its ROI
    second_choice: bool = False  # whether likelier ROIs were passed over, for being unchanged

    @property
    def outlines_alone(self) -> bool:
        """Whether only the two outlines are compared, and no pixels inside them."""
        return self.loss.names == ("outline",)

    @property
    def pinned(self) -> bool:
        """Whether there are two or more corresponding landmarks, which settle the pose."""
        return self.landmarks is not None and len(self.landmarks) > 1

    @cached_property
    def identical(self) -> bool:
        """Whether the two ROIs have the same disc and pixels, and there are no landmarks."""
        fixed, moving = self.fixed, self.moving
        same = fixed.frame == moving.frame and fixed.base.values.equal(moving.base.values)
        return same and not self.landmarks

    def landmark_terms(self, mirrored: Sequence[bool]) -> list[LandmarkTerm]:
        """Return the landmarks' term for a batch of maps, in a list that is empty without them.

        `mirrored` says of each map whether it goes to the mirrored moving disc.
        """
        if self.landmarks is None:
            return []
        like = self.fixed.base.values.new_zeros(()) * 1j
        terms = [
            replace(self.landmarks, mirrored=one).term(self.fixed.frame, self.moving.frame, like)
            for one in mirrored
        ]
        return [LandmarkTerm(terms[0].z, torch.cat([t.target for t in terms]), terms[0].weight)]


@dataclass(frozen=True, eq=False)
class Match:
    """One candidate map from the fixed ROI's disc to the moving one's, and how well it fits.

    The scores are 0 until `fit_round` has fitted it.
    """

    rois: RoiPair
    map: Candidates
    score: float = 0.0  # what hypotheses are ranked by
    cue_score: float = 0.0  # the part of that which our own cues give, from 0 to 1
    correlations: dict[str, float] = field(default_factory=dict)  # by the name of each cue
    overlap: float = 0.0  # the larger of the two ROIs' shares that lie on the other
    points: int = 0  # of the lattice that it was fitted on
    soft: SoftMatches | None = None  # of the learned features, if they were used
    inlier_ratio: float = 0.0  # the share of the learned features' own matches that agree with it
    whitening: Tensor | None = None  # see `Fit`

    @property
    def fixed(self) -> Roi:
        """The region of interest in the fixed image."""
        return self.rois.fixed

    @property
    def moving(self) -> Roi:
        """The region of interest in the moving image."""
        return self.rois.moving

    @property
    def mirrored(self) -> bool:
        """Whether it takes the moving specimen to be a mirror image of the fixed one."""
        return self.map.mirrored[0]

    @property
    def allowed(self) -> bool:
        """False if it is mirrored and the user has not allowed that.

        Such a match still competes, so that the user can be told of a mirror image.
        """
        return self.rois.search.allow_mirror or not self.mirrored

    @property
    def turn(self) -> float:
        """The angle that it turns through, from 0 to π.

        For a mirror image, it is measured from the nearer of a left-right and an up-down flip.
        """
        angle = abs(cmath.phase(self.map.group.pose(self.map.parameters[0])))
        return min(angle, cmath.pi - angle) if self.mirrored else angle

    @property
    def same_scene(self) -> bool:
        """Whether the images are alike enough to be compared pixel by pixel in the last fit.

        This is stricter than `unmistakable`, which is enough for two images to be matched whole.
        """
        return self.correlations.get("contrast", 0) > SAME_SCENE

    @property
    def unmistakable(self) -> bool:
        """Whether the two images are too alike in their details for the match to be chance."""
        return self.correlations.get("contrast", 0) > _UNMISTAKABLE

    @property
    def correlation(self) -> float:
        """The weighted mean of our own cues' correlations, from 0 to 1."""
        return sum(map(operator.mul, self.rois.loss.weights, self.correlations.values()))

    def to_moving(self, pixels: Tensor) -> Tensor:
        """Return the moving pixels (P,) that complex fixed pixels (P,) are matched to."""
        w = self.map.group.jet(self.map.parameters, self.fixed.frame.to_disc(pixels))[0][0]
        return self.map.frames(self.moving)[0].to_pixels(w)

    @cached_property
    def mapped_seeds(self) -> Tensor:
        """The complex moving pixels (P,) of an even sample of the fixed specimen, on the host."""
        return self.to_moving(self.fixed.seeds).cpu()

    def distance_to(self, other: "Match") -> float:
        """Return the mean distance between where two matches put the specimen, in radii of it."""
        theirs = (
            other.mapped_seeds
            if other.fixed is self.fixed
            else other.to_moving(self.fixed.seeds).cpu()
        )
        return float((self.mapped_seeds - theirs).abs().mean()) / radius_of(self.mapped_seeds)

    def differs_in_pose(self, other: "Match") -> bool:
        """Return whether another match is so far from this one that it pairs up other parts."""
        return self.distance_to(other) > 1.5 * SAME_POSE
