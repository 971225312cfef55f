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

from ..fitting.level import Candidates
from ..fitting.terms import LandmarkTerm
from ..geometry.tensors import squared
from ..imaging.descriptors import Extractor
from ..imaging.pyramid import blur
from ..specimens.roi import Roi

_SIDE = 180  # √area, in pixels, of the pictures that the network sees
_TRIALS = 400
_AGREEING = 0.07  # of that side: a vote this near to a map agrees with it
_PULLING = 2.5  # times that: a vote this near to a map pulls on it
_STRENGTH = 300  # of the mismatch, against the action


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


class Votes(NamedTuple):
    """Where the P fixed cells `z` lie on the moving disc, according to each of eight views.

    The views are (2, 4): plain and mirrored, by quarter turns. A mirrored view's `partners` are on
    the mirrored disc. `weight` is 0 for a cell with no partner, and sums to at most 1 for a view.
    """

    z: Tensor
    partners: Tensor  # (2, 4, P)
    weight: Tensor  # (2, 4, P)
    slopes: Tensor  # (2, 4): the turn and scale that make each view's two pictures alike
    tolerance: float  # on the moving disc

    def starts(self) -> list[Start]:
        """Return the similarity that most of each view's votes agree with, by RANSAC."""
        # Two irrational strides visit the pairs of votes evenly, with no random state.
        trials, found = torch.arange(1, _TRIALS + 1, device=self.z.device), []
        for view in range(8):
            weight, slope = self.weight.flatten(0, 1)[view], self.slopes.flatten()[view]
            cast = weight > 0
            z, w, weight = self.z[cast], self.partners.flatten(0, 1)[view][cast], weight[cast]
            if len(z) < 3:
                continue
            p, q = ((trials * k % 1 * len(z)).long() % len(z) for k in (0.754877666, 0.569840291))
            b = (w[p] - w[q]) / (z[p] - z[q])
            b = torch.where((b / slope).log().abs() < 1, b, slope)[:, None]
            agreeing = self._nearness(w[p, None] + b * (z - z[p, None]) - w) * weight
            best = agreeing[agreeing.sum(1).argmax()]
            pose = LandmarkTerm(z, w[None], best[None]).similarity()[0].tolist()
            found.append(Start(float(best.sum()), *pose, mirrored=view >= 4))
        return [start for start in found if cmath.isfinite(start.b) and start.b]

    def agreeing(self, candidates: Candidates) -> Tensor:
        """Return the votes (K,) that agree with each map, in the view that favours it most."""
        _, gaps, weight = self._best_view(candidates)
        return (self._nearness(gaps) * weight).sum(1)

    def term(self, candidates: Candidates) -> LandmarkTerm:
        """Return the mismatch that draws each map towards the votes that lie near it."""
        w, gaps, weight = self._best_view(candidates)
        weight = weight * self._nearness(gaps / _PULLING)
        weight = weight * (_STRENGTH / (weight.sum(1, keepdim=True) + 0.01))
        scale = squared(candidates.parameters[:, 1:2])
        return LandmarkTerm(self.z, w + gaps, weight / scale, self.tolerance)

    def _best_view(self, candidates: Candidates) -> tuple[Tensor, Tensor, Tensor]:
        """For each map (K, P): the cells' images, the ways from there to their votes, the weights."""
        w = candidates.group.jet(candidates.parameters, self.z)[0]
        sides = [int(mirrored) for mirrored in candidates.mirrored]
        gaps, weight = self.partners[sides] - w[:, None], self.weight[sides]
        view = (self._nearness(gaps) * weight).sum(2).argmax(1)
        each = torch.arange(len(w), device=w.device)
        return w, gaps[each, view], weight[each, view]

    def _nearness(self, gaps: Tensor) -> Tensor:
        return (squared(gaps) / (-2 * self.tolerance**2)).clamp_(min=-20).exp_()


class _View(NamedTuple):
    """The cells (P,) of a region on its disc, their descriptors and weights; and a row's step."""

    z: Tensor
    descriptors: Tensor
    weight: Tensor
    step: complex


def vote(fixed: Roi, moving: Roi, extractor: Extractor) -> Votes:
    """Return the mutual nearest neighbours of two regions, in each of eight views."""
    theirs = [_view(moving, extractor, turns, False) for turns in range(4)]
    partners, weights, slopes = [], [], []
    for mirrored in (False, True):
        own = _view(fixed, extractor, 0, mirrored)
        for other in theirs:
            cosines = own.descriptors @ other.descriptors.T
            best, nearest = cosines.max(1)
            mutual = best >= cosines.amax(0)[nearest]
            weight = mutual * best.clamp(min=0) * own.weight * other.weight[nearest]
            weights.append(weight / (own.weight.sum() * other.weight.sum()).sqrt().clamp(min=1))
            partners.append(other.z[nearest].conj_physical() if mirrored else other.z[nearest])
            slopes.append((other.step.conjugate() if mirrored else other.step) / own.step)
    return Votes(
        own.z,
        torch.stack(partners).view(2, 4, -1),
        torch.stack(weights).view(2, 4, -1),
        own.z.new_tensor(slopes).view(2, 4),
        _AGREEING * _SIDE / extractor.patch * abs(other.step),
    )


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
