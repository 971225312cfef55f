"""Learned features as a cue: soft matches between the cells of two nearly aligned images.

Features change with a turn or a stretch, so the moving image is first warped onto the fixed one.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..geometry.regions import Region
from ..geometry.tensors import squared
from ..imaging.descriptors import Extractor
from ..specimens.roi import Roi
from .level import Candidates
from .terms import GaussianTerm

# In cells:
_REACH = 3  # how far each way a partner is looked for
_SPREAD = 1.5  # how far from the map it is expected
_SHARPEST = 0.3  # the variance of the best-known partner
_AGREEING = 1.5  # a match this near to a map agrees with it

_TEMPERATURE = 0.05  # a cosine higher by this makes a partner e times as likely
_EVENNESS = 0.3  # a cell pulls as its chance of a match to this power, so that not only a few do
_FEW = 5.0  # with less trust than this in all, as under a small mask, the cells pull less
_STRENGTH = 1200  # of the mismatch, against the action


def described(roi: Roi, extractor: Extractor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """A region's cells (h, w) on its disc, their descriptors (h w, C) and their weights (h w,)."""
    if (extractor, count) not in roi.features:
        cells = roi.cells(count)
        z, (pictures, weight) = roi.frame.to_disc(cells), roi.pictures(cells[None], extractor.patch)
        weight = weight * (squared(z) <= 1)
        roi.features[extractor, count] = z, extractor(pictures, weight)[0], weight.flatten()
    return roi.features[extractor, count]


class SoftMatches(NamedTuple):
    """For K maps and P fixed cells `z`, `cell` apart: the W moving cells near each one's image."""

    z: Tensor
    cell: float
    weight: Tensor  # (P,)
    seen: Tensor  # (K, P): the weight where the moving image reaches
    partners: Tensor  # (K, P, W), on the moving disc
    logits: Tensor  # (K, P, W): how alike they are
    chances: Tensor  # (K, P, W): that each is the other's choice from the whole picture
    matched: Tensor  # (K, P): the sum of those chances over the whole picture

    @classmethod
    def find(
        cls, fixed: Roi, moving: Roi, extractor: Extractor, candidates: Candidates, count: int
    ) -> "SoftMatches":
        """Compare about `count` cells of the fixed region with the moving one through each map."""
        z, own, weight = described(fixed, extractor, count)
        w = candidates.group.jet(candidates.parameters, z.flatten())[0]
        frames = candidates.frames(moving)
        pixels = torch.stack([frame.to_pixels(one) for frame, one in zip(frames, w, strict=True)])
        pictures, seen = moving.pictures(pixels.view(-1, *z.shape), extractor.patch)
        other = extractor(pictures, seen * weight.view(z.shape))

        counted = weight.nonzero()[:, 0]
        near, exists = (t[counted] for t in _windows(z))
        logits = own[counted] / _TEMPERATURE @ other.mT
        # A softmax each way. A cell of plain ground is like many others, and so has little say.
        odds = logits.exp()
        rows, columns = odds.sum(2, keepdim=True), odds.sum(1)
        logits = logits.gather(2, near.expand(len(w), -1, -1)).masked_fill_(
            ~exists, -1 / _TEMPERATURE
        )
        return cls(
            z.flatten()[counted],
            float((z[0, 1] - z[0, 0]).abs()),
            weight[counted],
            seen.flatten(1)[:, counted] * weight[counted],
            w[:, near],
            logits,
            (2 * logits).exp() / (rows * columns[:, near]),
            (odds.square_() @ columns.reciprocal()[..., None] / rows)[..., 0],
        )

    def pick(self, index: int) -> "SoftMatches":
        """Those of one of the maps."""
        return SoftMatches(*self[:3], *(part[index : index + 1] for part in self[3:]))

    def within(self, region: Region) -> "SoftMatches":
        """Those of the cells on a region."""
        on = region.distance(self.z) < 0
        return SoftMatches(self.z[on], self.cell, self.weight[on], *(t[:, on] for t in self[3:]))

    def term(self, candidates: Candidates) -> GaussianTerm:
        """Each cell's expected partner near the maps. On an edge it is known only across that."""
        w, gaps, cell = self._gaps(candidates)
        prior = (squared(gaps) / (-2 * _SPREAD**2)).clamp_(min=-20)
        share = (self.logits + prior).softmax(2)
        mean = (share * gaps).sum(2)
        gaps = gaps - mean[..., None]
        spread, skew = (share * squared(gaps)).sum(2) + _SHARPEST, (share * gaps * gaps).sum(2)
        trust = self.seen * (self.chances * prior.exp()).sum(2) ** _EVENNESS
        trust = trust / (trust.sum(1, keepdim=True) + _FEW) / (1 + squared(mean) / 2)
        # The inverse of each cell's covariance, in the complex form of `GaussianTerm`.
        scale = _STRENGTH * trust / (spread**2 - squared(skew)) * (self.cell / cell) ** 2
        return GaussianTerm(self.z, w + mean * cell, scale * spread, -scale * skew)

    def agreement(self, candidates: Candidates) -> tuple[Tensor, Tensor]:
        """The matches that agree with each map (K,): for each cell, and as a share of all matches.

        All are sought over the whole picture, so a fit cannot bring that share about by itself.
        """
        near = torch.sigmoid(4 * (_AGREEING - squared(self._gaps(candidates)[1]).sqrt()))
        agreeing = ((self.chances * near).sum(2) * self.seen).sum(1)
        return agreeing / self.weight.sum(), agreeing / (self.matched @ self.weight + 1e-9)

    def _gaps(self, candidates: Candidates) -> tuple[Tensor, Tensor, Tensor]:
        """The cells' images, the ways from them to their partners in cells, and a cell's size."""
        w = candidates.group.jet(candidates.parameters, self.z)[0]
        cell = self.cell * candidates.parameters[:, 1:2].abs()
        return w, (self.partners - w[..., None]) / cell[..., None], cell


def _windows(cells: Tensor) -> tuple[Tensor, Tensor]:
    """For each cell of a lattice: the indices (P, W) of those near it, and whether they exist."""
    index = torch.arange(cells.numel(), device=cells.device).view(cells.shape)
    side = 2 * _REACH + 1
    near = F.pad(index, (_REACH,) * 4, value=-1).unfold(0, side, 1).unfold(1, side, 1)
    near = near.reshape(-1, side * side)
    return near.clamp(min=0), near >= 0
