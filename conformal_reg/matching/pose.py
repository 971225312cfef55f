"""Starting poses from learned features, found by voting before anything is fitted.

The network describes each cell of a lattice on each specimen. A fixed and a moving cell that are
each other's nearest neighbour in those descriptors make one vote. The descriptors change when a
picture is turned, so one specimen is shown at each quarter turn. They hardly change under a
mirror, so mirrored poses compete too: otherwise a fish that faces the other way would be matched
belly up.
"""

import cmath
import itertools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..geometry import squared
from ..imaging.descriptors import Extractor
from ..imaging.pyramid import blur
from ..specimens.roi import Roi
from .hypothesis import RoiPair

_SIDE = 225  # √area, in pixels, of the pictures that the network sees
_TRIALS = 400
_AGREEING = 0.07  # of that side: a vote this near to a map agrees with it
_GROWTH = 12  # steps in which a pose is stretched and bent to reach further votes
_REACH = 1.5  # in those tolerances: a vote this far from it then has a quarter of its weight
_STIFFNESS = 0.005  # the penalty for stretching and bending, against the votes' mean square miss


class Start(NamedTuple):
    """A starting map a + bz + c z̄ + dz², from the fixed disc to the moving one.

    The `score` compares it only with other starts from the same source.
    """

    score: float
    a: complex
    b: complex
    mirrored: bool = False
    c: complex = 0j
    d: complex = 0j

    def at(self, z: Any) -> Any:
        """Return where it takes a complex point, or a tensor of them."""
        return self.a + self.b * z + self.c * (z.real - 1j * z.imag) + self.d * z * z

    def reversed(self) -> "Start":
        """Return the inverse of a start that is a similarity."""
        a, b = -self.a / self.b, 1 / self.b
        if self.mirrored:
            a, b = a.conjugate(), b.conjugate()
        return Start(self.score, a, b, self.mirrored)


class _View(NamedTuple):
    """A region of interest as the network saw it, turned or mirrored.

    It has the centres `z` (P,) of its cells on the disc, their descriptors (P, C) and weights (P,),
    and the `step` on the disc from one cell of the picture to the next on its right.
    """

    z: Tensor
    descriptors: Tensor
    weight: Tensor
    step: complex


def from_votes(rois: RoiPair) -> list[Start]:
    """Return the start that most votes agree with, for each of eight ways of showing two ROIs.

    The eight are the four quarter turns, plain and mirrored. A start's score is the weight of the
    votes that agree with its similarity, as a share of what two identical ROIs would give. The
    list is empty if the ROIs are not compared by learned features.
    """
    fixed, moving, extractor = rois.fixed, rois.moving, rois.learned and rois.search.backbone.coarse
    if not extractor:
        return []
    starts = []
    for mirrored, turns in itertools.product((False, True), range(4)):
        if rois.search.one_to_many:  # all eight views of the fixed one serve the other matches too
            own, other = _view(fixed, extractor, -turns % 4, mirrored), _view(moving, extractor)
        else:
            own, other = _view(fixed, extractor, 0, mirrored), _view(moving, extractor, turns)
        cosines = own.descriptors @ other.descriptors.T
        best, nearest = cosines.max(1)
        mutual = best >= cosines.amax(0)[nearest]
        weight = mutual * best.clamp(min=0) * own.weight * other.weight[nearest]
        weight = weight / (own.weight.sum() * other.weight.sum()).sqrt().clamp(min=1)
        cast = weight > 0
        if cast.sum() < 3:
            continue
        w, step = other.z[nearest[cast]], other.step
        w, step = (w.conj_physical(), step.conjugate()) if mirrored else (w, step)
        tolerance = _AGREEING * _SIDE / extractor.patch * abs(step)
        z, weight = own.z[cast], weight[cast]
        agreeing = _consensus(z, w, weight, step / own.step, tolerance)
        a, b, c, d = _robust_fit(z, w, weight, agreeing, tolerance)
        starts.append(Start(float(agreeing.sum()), a, b, mirrored, c, d))
    return [start for start in starts if cmath.isfinite(start.b) and start.b]


def through_points(z: Tensor, w: Tensor, mirrored: bool) -> Start:
    """Return the start that takes points z (P,) of the fixed disc near to w, on the moving one.

    It is stretched and bent only as far as one from votes would be.
    """
    equal = torch.ones_like(z.real)
    a, b, c, d = _robust_fit(z, w, equal, equal, math.inf)
    return Start(1, a, b, mirrored, c, d)


def _consensus(z: Tensor, w: Tensor, weight: Tensor, slope: complex, tolerance: float) -> Tensor:
    """Find by RANSAC the similarity that most votes z -> w agree with, to within `tolerance`.

    Returns each vote's `weight` (P,) times how well it agrees, from 0 to 1. Only similarities whose
    turn and scale are near `slope` are tried, as that is how the network saw the two pictures.
    """
    # Two irrational strides visit the pairs of votes evenly, with no random state.
    trials = torch.arange(1, _TRIALS + 1, device=z.device)
    p, q = ((trials * k % 1 * len(z)).long() % len(z) for k in (0.754877666, 0.569840291))
    b = (w[p] - w[q]) / (z[p] - z[q])
    b = torch.where((b / slope).log().abs() < 1, b, slope)[:, None]
    gaps = w[p, None] + b * (z - z[p, None]) - w
    agreeing = (squared(gaps) / (-2 * tolerance**2)).clamp_(min=-20).exp_() * weight
    return agreeing[agreeing.sum(1).argmax()]


def _robust_fit(z: Tensor, w: Tensor, weight: Tensor, trust: Tensor, tolerance: float) -> list:
    """Fit a + bz + c z̄ + dz² to the votes z -> w by reweighted least squares; return [a, b, c, d].

    The first fit weighs the votes by `trust`, which picks those that one similarity meets. On a
    bent or stretched specimen that is only a part of it. Each later fit weighs the votes by their
    nearness to the last map, and so reaches a little further along the specimen.
    """
    basis = torch.stack([torch.ones_like(z), z, z.conj(), z * z], 1)
    penalty = z.new_tensor([1e-6, 1e-6, _STIFFNESS, _STIFFNESS]).diag()
    for _ in range(_GROWTH):
        rows = basis.mH * (trust / trust.sum())
        coefficients = torch.linalg.solve((rows @ basis + penalty).cpu(), (rows @ w).cpu()).to(z)
        trust = weight / (1 + squared(basis @ coefficients - w) / (_REACH * tolerance) ** 2) ** 2
    return coefficients.tolist()


def _view(roi: Roi, extractor: Extractor, turns: int = 0, mirrored: bool = False) -> _View:
    """Return the network's descriptors of an ROI after some quarter turns, and perhaps a mirror.

    The cells are listed in the same order in every view. The answer is cached on the ROI.
    """

    def computed() -> _View:
        # As it was photographed, which is usually the way up that the network knows best.
        cells = roi.unturned(roi.cells((_SIDE / extractor.patch) ** 2))
        order = torch.arange(cells.numel(), device=cells.device).view(cells.shape)
        order = (order.flip(1) if mirrored else order).rot90(turns)
        shown, back = cells.flatten()[order], order.flatten().argsort()
        picture, weight = roi.pictures(shown[None], extractor.patch)
        z = roi.frame.to_disc(shown)
        if roi.extent is not None:
            spacing = float((shown[0, 1] - shown[0, 0]).abs()) / roi.extent.step
            near = roi.extent.with_values(blur(roi.extent.values, spacing / 2)).at(shown)
            weight = weight * (2 * near).clamp(max=1)
        described, step = extractor(picture, weight)[0], complex(z[0, 1] - z[0, 0])
        return _View(z.flatten()[back], described[back], weight.flatten()[back], step)

    return roi.features.get((extractor, turns, mirrored), computed)
