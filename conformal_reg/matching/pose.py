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

from ..fitting.terms import LandmarkTerm
from ..geometry.tensors import squared
from ..imaging.descriptors import Extractor
from ..imaging.pyramid import blur
from ..specimens.roi import Roi

_SIDE = 225  # √area, in pixels, of the pictures that the network sees
_TRIALS = 400
_AGREEING = 0.07  # of that side: a vote this near to a map agrees with it


class Start(NamedTuple):
    """The map a + bz + c z̄ between two discs, and how its source rates it."""

    score: float
    a: complex
    b: complex
    mirrored: bool = False
    c: complex = 0j

    def reversed(self) -> "Start":
        """Return the inverse of a start that has no stretch."""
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
    """Return the similarity that most votes agree with, for each of eight views of two regions.

    The views are plain and mirrored, by quarter turns. A start's score is its share of the votes
    that two identical regions would give.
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
            found = _consensus(own.z[cast], w, weight[cast], step / own.step, tolerance)
            starts.append(found._replace(mirrored=mirrored))
    return [start for start in starts if cmath.isfinite(start.b) and start.b]


def _consensus(z: Tensor, w: Tensor, weight: Tensor, slope: complex, tolerance: float) -> Start:
    """The similarity that takes most of the points z to within `tolerance` of their w, by RANSAC.

    Its turn and scale are near `slope`, under which the network saw the two pictures alike.
    """
    # Two irrational strides visit the pairs of votes evenly, with no random state.
    trials = torch.arange(1, _TRIALS + 1, device=z.device)
    p, q = ((trials * k % 1 * len(z)).long() % len(z) for k in (0.754877666, 0.569840291))
    b = (w[p] - w[q]) / (z[p] - z[q])
    b = torch.where((b / slope).log().abs() < 1, b, slope)[:, None]
    gaps = w[p, None] + b * (z - z[p, None]) - w
    agreeing = (squared(gaps) / (-2 * tolerance**2)).clamp_(min=-20).exp_() * weight
    best = agreeing[agreeing.sum(1).argmax()]
    return Start(float(best.sum()), *LandmarkTerm(z, w[None], best[None]).similarity()[0].tolist())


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
            near = roi.extent.holding(blur(roi.extent.values, spacing / 2)).at(shown)
            weight = weight * (2 * near).clamp(max=1)
        described = z.flatten(), extractor(picture, weight)[0], weight.flatten()
        roi.features[key] = _View(*(part[back] for part in described), complex(z[0, 1] - z[0, 0]))
    return roi.features[key]
