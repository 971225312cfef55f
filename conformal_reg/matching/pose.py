"""The poses that learned features vote for, before anything is fitted.

A cell of one specimen and a cell of the other that are each other's nearest in the features are one
vote. The features change with a turn, so the moving specimen is seen at each quarter turn. They
hardly change under a mirror, so a fish that faces the other way would be matched belly up unless
the mirrored poses competed too.
"""

import cmath
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.tensors import squared
from ..imaging.descriptors import Extractor
from ..imaging.pyramid import blur
from ..specimens.roi import Roi

_SIDE = 225  # √area, in pixels, of the pictures that the network sees
_TRIALS = 400
_AGREEING = 0.07  # of that side: a vote this near to a map agrees with it
_GROWTH = 12  # steps in which a pose is stretched and bent to reach further votes
_REACH = 1.5  # in those tolerances: a vote this far from it then has a quarter of its say
_STIFFNESS = 0.005  # the charge for stretching and bending, against the votes' mean square miss


class Start(NamedTuple):
    """The map a + bz + c z̄ + dz² between two discs, and how its source rates it."""

    score: float
    a: complex
    b: complex
    mirrored: bool = False
    c: complex = 0j
    d: complex = 0j

    def reversed(self) -> "Start":
        """Return the inverse of a start that is a similarity."""
        a, b = -self.a / self.b, 1 / self.b
        if self.mirrored:
            a, b = a.conjugate(), b.conjugate()
        return Start(self.score, a, b, self.mirrored)


class _View(NamedTuple):
    """The cells (P,) of a region on its disc, their descriptors and weights; and a row's step."""

    z: Tensor
    descriptors: Tensor
    weight: Tensor
    step: complex


def vote(fixed: Roi, moving: Roi, extractor: Extractor) -> list[Start]:
    """Return the pose that most votes agree with, for each of eight views of two regions.

    The views are plain and mirrored, by quarter turns. A start's score is the share that its
    similarity has of the votes that two identical regions would give.
    """
    theirs, starts = [_view(moving, extractor, turns, False) for turns in range(4)], []
    for mirrored in (False, True):
        own = _view(fixed, extractor, 0, mirrored)
        for other in theirs:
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
            a, b, c, d = _grown(z, w, weight, agreeing, tolerance)
            starts.append(Start(float(agreeing.sum()), a, b, mirrored, c, d))
    return [start for start in starts if cmath.isfinite(start.b) and start.b]


def _consensus(z: Tensor, w: Tensor, weight: Tensor, slope: complex, tolerance: float) -> Tensor:
    """The weights of the votes z -> w that one similarity meets within `tolerance`, by RANSAC.

    Its turn and scale are near `slope`, under which the network saw the two pictures alike.
    """
    # Two irrational strides visit the pairs of votes evenly, with no random state.
    trials = torch.arange(1, _TRIALS + 1, device=z.device)
    p, q = ((trials * k % 1 * len(z)).long() % len(z) for k in (0.754877666, 0.569840291))
    b = (w[p] - w[q]) / (z[p] - z[q])
    b = torch.where((b / slope).log().abs() < 1, b, slope)[:, None]
    gaps = w[p, None] + b * (z - z[p, None]) - w
    agreeing = (squared(gaps) / (-2 * tolerance**2)).clamp_(min=-20).exp_() * weight
    return agreeing[agreeing.sum(1).argmax()]


def _grown(z: Tensor, w: Tensor, weight: Tensor, say: Tensor, tolerance: float) -> list[complex]:
    """The coefficients of a `Start` that is fitted to the votes with a `say`, and then to more.

    A similarity fits only a part of a bent or stretched specimen. Each step fits the votes near the
    last map, and so reaches a little further along it.
    """
    basis = torch.stack([torch.ones_like(z), z, z.conj(), z * z], 1)
    charge = z.new_tensor([1e-6, 1e-6, _STIFFNESS, _STIFFNESS]).diag()
    for _ in range(_GROWTH):
        rows = basis.mH * (say / say.sum())
        coefficients = torch.linalg.solve((rows @ basis + charge).cpu(), (rows @ w).cpu()).to(z)
        say = weight / (1 + squared(basis @ coefficients - w) / (_REACH * tolerance) ** 2) ** 2
    return coefficients.tolist()


def _view(roi: Roi, extractor: Extractor, turns: int, mirrored: bool) -> _View:
    """A region as the network sees it turned or mirrored. The cells keep one order in all views."""
    key = extractor, turns, mirrored
    if key not in roi.features:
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
        roi.features[key] = _View(z.flatten()[back], described[back], weight.flatten()[back], step)
    return roi.features[key]
