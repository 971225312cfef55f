"""The conformal groups on a specimen's own region, where any embedding of it is allowed."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry.bases import arnoldi, modes
from ..geometry.embedding import winds
from ..geometry.regions import Region
from ..geometry.tensors import from_array, squared, times_adjoint
from .groups import Conformal, Group, Mobius, Similarity, squared_norms

_RIM = 192  # points at which the barrier watches a map


class RegionConformal(Conformal):
    """Polynomials in 1, z, q_2, q_3, ..., which are to the region what the z^k are to the disc.

    Each q_k has degree k and the H¹_α norm that z^k has on the disc. They are orthogonal in that
    norm, and in L² to 1 and z, so a + bz is the nearest similarity. The barrier keeps φ' from 0.
    """

    region: Region

    def jet(self, p: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        n = p.shape[1]
        basis = arnoldi(self.region, n)
        rows, values = _rows(self.region, self.alpha, n), basis.at(z, n)
        w, slope = (p @ from_array(m, p) @ values for m in (rows, rows @ basis.derivative[:n, :n]))
        return w, slope, None

    def basis(self, p: Tensor, z: Tensor) -> Tensor:
        n = p.shape[1]
        return from_array(_rows(self.region, self.alpha, n), p) @ arnoldi(self.region, n).at(z, n)

    def slack(self, shape: Tensor) -> tuple[Tensor, Any]:
        slopes = self._table(shape, self._rim_slopes)
        slack, ways = self._slack_and_ways(shape)
        return slack, lambda gradient: times_adjoint(gradient.repeat(1, 2) * ways, slopes)

    def slack_rows(self, shape: Tensor) -> Tensor:
        rows = self._slack_and_ways(shape)[1][..., None] * self._table(shape, self._rim_slopes).mH
        return torch.add(*rows.chunk(2, 1))

    def held(self, taylor: Tensor) -> Tensor:
        n = taylor.shape[1]
        return super().held(taylor @ from_array(np.linalg.inv(self._to_taylor(n)), taylor))

    def plain(self, p: Tensor) -> tuple[Group, Tensor]:
        group = Similarity if self.name == Similarity.name else Conformal
        return group(self.alpha), p @ from_array(self._to_taylor(len(p)), p)

    def to_metric(self, like: Tensor) -> Tensor | None:
        n = like.shape[-1]
        rows = _rows(self.region, self.alpha, n)
        return from_array(rows @ modes(self.region, n).from_arnoldi, like)

    def _to_taylor(self, n: int) -> np.ndarray:
        return _rows(self.region, self.alpha, n) @ arnoldi(self.region, n).to_taylor[:n, :n]

    def _slack_and_ways(self, shape: Tensor) -> tuple[Tensor, Tensor]:
        """With the directions in which the slope and its change add to the slack."""
        slope, bend = (shape @ self._table(shape, self._rim_slopes)).chunk(2, 1)
        size, direction = clear_of_zero(1 + slope)
        length, way = _polar(bend)
        return size - length, torch.cat([direction, -way], 1)

    def _rim_slopes(self, shape: Tensor) -> Tensor:
        """Each term's slope round the rim, and then its change over the spacing of the points.

        That keeps a zero of φ' so far off that it cannot slip in between them.
        """
        spacing = abs(self.region.sides).sum() / _RIM
        n = shape.shape[1] + 2
        basis = arnoldi(self.region, n)
        values, derivative = (
            basis.at(torch.from_numpy(self.region.rim(_RIM)), n).numpy(),
            basis.derivative[:n, :n],
        )
        slopes = _rows(self.region, self.alpha, n)[2:] @ derivative
        return from_array(np.c_[slopes @ values, spacing * slopes @ derivative @ values], shape)


class RegionSimilarity(RegionConformal, Similarity):
    """a + bz."""


class RegionMobius(Mobius):
    """The pole stays as far off the region as it would off the disc."""

    region: Region

    def slack(self, shape: Tensor) -> tuple[Tensor, Any]:
        rim = self._table(shape, self._rim)
        size, direction = clear_of_zero(1 - shape @ rim)
        slack = 1 - (1 - size) / self.FURTHEST
        return slack, lambda gradient: times_adjoint(gradient * direction, rim) / -self.FURTHEST

    def stiffness(self, p: Tensor) -> Tensor:
        leading = _rows(self.region, self.alpha, 3)[2, 2] * arnoldi(self.region, 3).to_taylor[2, 2]
        return super().stiffness(p) / abs(leading) ** 2

    def _rim(self, like: Tensor) -> Tensor:
        return from_array(self.region.rim(_RIM)[None], like)


ON_REGION = {Similarity: RegionSimilarity, Mobius: RegionMobius, Conformal: RegionConformal}
"""The other groups need only be told the region."""


def clear_of_zero(values: Tensor) -> tuple[Tensor, Tensor]:
    """The sizes and directions of a function round the rim; size 0 if it has a zero inside."""
    size, direction = _polar(values)
    return size * ~winds(values)[:, None], direction


def _polar(z: Tensor) -> tuple[Tensor, Tensor]:
    """As `abs` and `sgn`, whose care for overflow makes them several times slower."""
    size = squared(z).sqrt()
    return size, z * (size + 1e-30).reciprocal()


@lru_cache(maxsize=64)
def _rows(region: Region, alpha: float, n: int) -> np.ndarray:
    """1, z and the q_k (n, n), in the region's `Arnoldi` basis."""
    basis = arnoldi(region, n)
    gram, bending = basis.norms(n)
    rows, k = np.eye(n, dtype=complex), np.arange(2, n)
    rows[2:, :2] = -gram[2:, :2] @ np.linalg.inv(gram[:2, :2])
    root = np.linalg.cholesky(rows[2:] @ (gram + alpha * bending) @ rows[2:].conj().T)
    norms = np.sqrt(squared_norms(k, alpha))
    rows[2:] = norms[:, None] * np.linalg.solve(root, rows[2:])
    rows[:2, :2] = basis.from_taylor[:2, :2]
    return rows
