"""Learned features as a cue: soft matches between the cells of two nearly aligned images.

Features change with a turn or a stretch, so the moving image is first warped onto the fixed one.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..geometry import Region, squared
from ..imaging.descriptors import Extractor
from ..specimens.roi import Roi
from .level import Candidates
from .terms import GaussianTerm

# In cells:
_REACH = 3  # how far each way a partner is looked for
_SPREAD = 1.5  # the standard deviation of a partner about the place that the map predicts
_LEAST_VARIANCE = 0.3  # the least variance of a partner's position
_AGREEING = 1.5  # a match this near to a map agrees with it

_TEMPERATURE = 0.05  # a cosine higher by this makes a partner e times as likely
_EVENNESS = 0.3  # a cell's weight is its match probability to this power, so no few dominate
_LITTLE_TRUST = 5.0  # with less total weight than this, as under a small mask, the term weakens
_STRENGTH = 1200  # the weight of the mismatch, relative to the action


def described(roi: Roi, extractor: Extractor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Divide a region of interest into about `count` cells, and describe each with a network.

    Returns the cells' centres (h, w) in disc coordinates, their descriptors (h w, C), and their
    weights (h w,), which are 0 off the disc or mask. The result is cached on `roi`.
    """

    def computed() -> tuple[Tensor, Tensor, Tensor]:
        cells = roi.cells(count)
        z, (pictures, weight) = roi.frame.to_disc(cells), roi.pictures(cells[None], extractor.patch)
        weight = weight * (squared(z) <= 1)
        return z, extractor(pictures, weight)[0], weight.flatten()

    return roi.features.get((extractor, count), computed)


class SoftMatches(NamedTuple):
    """Match probabilities between P cells of the fixed image and nearby cells of the moving one.

    For each of K maps, a fixed cell's possible partners are the W cells round the place where the
    map sends it. `z` (P,) holds the fixed cells' centres on the disc, and `cell` their spacing.
    """

    z: Tensor
    cell: Tensor
    weight: Tensor  # (K or 1, P)
    seen: Tensor  # (K, P): the weight where the moving image reaches
    partners: Tensor  # (K, P, W), on the moving disc
    logits: Tensor  # (K, P, W): the descriptors' cosine similarity, divided by the temperature
    chances: Tensor  # (K, P, W): the probability that cell and partner choose each other
    matched: Tensor  # (K, P): the sum of those chances over the whole picture

    @classmethod
    def find(
        cls, fixed: Roi, moving: Roi, extractor: Extractor, candidates: Candidates, count: int
    ) -> "SoftMatches":
        """Warp the moving image by each candidate map, and match its cells to the fixed image's.

        `count` is roughly the number of cells, and `extractor` the network that describes them.
        """
        z, own, weight = described(fixed, extractor, count)
        w = candidates.group.jet(candidates.parameters, z.flatten())[0]
        frames = candidates.frames(moving)
        pixels = torch.stack([frame.to_pixels(one) for frame, one in zip(frames, w, strict=True)])
        pictures, seen = moving.pictures(pixels.view(-1, *z.shape), extractor.patch)
        other = extractor(pictures, seen * weight.view(z.shape))
        return cls.between(z, w, own[None], other, weight[None], seen.flatten(1))

    @classmethod
    def between(
        cls, z: Tensor, w: Tensor, own: Tensor, other: Tensor, weight: Tensor, seen: Tensor
    ) -> "SoftMatches":
        """Match the N cells z (h, w) of fixed images to those of moving ones, drawn at w (K, N).

        The fixed cells have descriptors `own` (K or 1, N, C) and a `weight` (K or 1, N). The moving
        ones have `other` (K, N, C), and `seen` (K, N) says how much each counts.
        """
        counted = weight.amax(0).nonzero()[:, 0]
        weight = weight[:, counted]
        near, exists = (t[counted] for t in _windows(z))
        logits = own[:, counted] / _TEMPERATURE @ other.mT
        # A softmax each way. A cell of plain ground is like many others, and so has little say.
        odds = logits.exp()
        rows, columns = odds.sum(2, keepdim=True), ((weight > 0)[:, None].to(odds) @ odds)[:, 0]
        logits = logits.gather(2, near.expand(len(w), -1, -1)).where(exists, -1 / _TEMPERATURE)
        return cls(
            z.flatten()[counted],
            (z[0, 1] - z[0, 0]).abs(),
            weight,
            seen[:, counted] * weight,
            w[:, near],
            logits,
            (2 * logits).exp() / (rows * columns[:, near]),
            (odds.square() @ columns.reciprocal()[..., None] / rows)[..., 0],
        )

    def pick(self, index: int) -> "SoftMatches":
        """Return the matches of the candidate at `index` alone, if there is one fixed image."""
        return SoftMatches(*self[:3], *(part[index : index + 1] for part in self[3:]))

    def within(self, region: Region) -> "SoftMatches":
        """Return the matches of only the fixed cells that lie inside `region`."""
        on = region.distance(self.z) < 0
        return SoftMatches(self.z[on], self.cell, *(t[:, on] for t in self[2:]))

    def term(self, candidates: Candidates) -> GaussianTerm:
        """Return a mismatch term that pulls each cell towards its expected partner.

        Partners near where the candidate maps send the cell are favoured. The pull is weaker in
        directions in which the partner is uncertain, such as along an edge.
        """
        w, gaps, cell = self._gaps(candidates)
        prior = (squared(gaps) / (-2 * _SPREAD**2)).clamp(min=-20)
        share = (self.logits + prior).softmax(2)
        mean = (share * gaps).sum(2)
        gaps = gaps - mean[..., None]
        spread, skew = (
            (share * squared(gaps)).sum(2) + _LEAST_VARIANCE,
            (share * gaps * gaps).sum(2),
        )
        trust = self.seen * ((self.chances * prior.exp()).sum(2) + 1e-30) ** _EVENNESS
        trust = trust / (trust.sum(1, keepdim=True) + _LITTLE_TRUST) / (1 + squared(mean) / 2)
        # The inverse of each cell's covariance, in the complex form of `GaussianTerm`.
        scale = _STRENGTH * trust / (spread**2 - squared(skew)) * (self.cell / cell) ** 2
        return GaussianTerm(self.z, w + mean * cell, scale * spread, -scale * skew)

    def agreement(self, candidates: Candidates) -> tuple[Tensor, Tensor]:
        """Return how many matches agree with each map: per cell, and as a share of all matches.

        Both are (K,). A match agrees if its partner lies near where the map sends its cell. The
        total counts matches over the whole picture, so a fit cannot raise the share by itself.
        """
        near = torch.sigmoid(4 * (_AGREEING - squared(self._gaps(candidates)[1]).sqrt()))
        agreeing = ((self.chances * near).sum(2) * self.seen).sum(1)
        return agreeing / self.weight.sum(1), agreeing / (
            (self.matched * self.weight).sum(1) + 1e-9
        )

    def _gaps(self, candidates: Candidates) -> tuple[Tensor, Tensor, Tensor]:
        """Return where the maps send the cells, the offsets to their partners, and a cell's size.

        The positions (K, P) and the size (K, 1) are on the moving disc. The offsets (K, P, W) are
        complex, in units of that size.
        """
        w = candidates.group.jet(candidates.parameters, self.z)[0]
        cell = self.cell * candidates.parameters[:, 1:2].abs()
        return w, (self.partners - w[..., None]) / cell[..., None], cell


def _windows(cells: Tensor) -> tuple[Tensor, Tensor]:
    """Return the flat indices (P, W) of the square window round each cell of a lattice (h, w).

    Also returns a mask (P, W) that is false where the window runs off the lattice.
    """
    index = torch.arange(cells.numel(), device=cells.device).view(cells.shape)
    side = 2 * _REACH + 1
    near = F.pad(index, (_REACH,) * 4, value=-1).unfold(0, side, 1).unfold(1, side, 1)
    near = near.reshape(-1, side * side)
    return near.clamp(min=0), near >= 0
