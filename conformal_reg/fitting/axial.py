"""Thompson's groups that keep the fixed image's axes at right angles.

Each starts with the stretch u = z + s z̄, which multiplies x by 1 + s and y by 1 - s. The parameters
are a, b and b times the shape, whose first number has s as its real part.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..geometry.embedding import winds
from ..geometry.polynomials import differentiate, evaluate, powers
from ..geometry.regions import crosses
from ..geometry.tensors import from_array
from .groups import Group, squared_norms
from .regional import clear_of_zero

_RIM = 192  # points at which the barrier watches a map
_SEPARABLE_TERMS = 9


class Axial(Group):
    """ψ = a + b φ(z), where φ has real parameters, and so is not holomorphic in the complex ones.

    A subclass gives φ, its derivatives in the shape, and its slack with the slack's derivatives.
    """

    linear, conformal, rounds = False, False, 3

    def shaped(self, shape: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """φ, ∂φ/∂z and ∂φ/∂z̄, each (K, P)."""
        raise NotImplementedError

    def by_shape(self, shape: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """The derivatives (K, n - 2, P) of φ in the shape's real and in its imaginary parts."""
        raise NotImplementedError

    def margins(self, shape: Tensor) -> tuple[Tensor, Tensor]:
        """`slack` (K, M), and `slack_rows`."""
        raise NotImplementedError

    def size(self, n_terms: int) -> int:
        return max(n_terms, 3)

    def jet(self, p: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        a, b = p[:, :1], p[:, 1:2]
        phi, by_z, by_conjugate = self.shaped(p[:, 2:] / b, z)
        return a + b * phi, b * by_z, b * by_conjugate

    def tangents(self, p: Tensor, z: Tensor) -> Tensor:
        b, shape = p[:, 1:2, None], p[:, 2:] / p[:, 1:2]
        phi, (by_real, by_imag) = self.shaped(shape, z)[0][:, None], self.by_shape(shape, z)
        columns = []
        for unit in (1, 1j):  # a change of p[k] changes shape[k]; one of b changes all of the shape
            own, others = unit / b, -unit * shape[..., None] / b
            by_b = unit * phi + b * (others.real * by_real + others.imag * by_imag).sum(1, True)
            rest = b * (own.real * by_real + own.imag * by_imag)
            columns.append(torch.cat([torch.full_like(phi, unit), by_b, rest], 1))
        return torch.stack(columns, 2).flatten(1, 2)

    def slack(self, shape: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        slack, rows = self.margins(shape)
        return slack, lambda gradient: (gradient[..., None] * rows).sum(1)

    def slack_rows(self, shape: Tensor) -> Tensor:
        return self.margins(shape)[1]

    def stiffness(self, p: Tensor) -> Tensor:
        """Each term is charged as the conformal term of its degree, and the stretch as z."""
        return squared_norms(_degrees(p), self.alpha)

    def _rim(self, like: Tensor, count: int = _RIM) -> Tensor:
        """Of the disc, or of the region."""
        circle = np.exp(2j * np.pi * np.arange(count) / count)
        return from_array(circle if self.region is None else self.region.rim(count), like)


class Separable(Axial):
    """x → f(x), y → g(y): monotone polynomials, in the shape's real and imaginary parts."""

    name, tier = "separable", 3
    words = "separable: each axis is stretched unevenly, and the grid stays rectangular"

    def size(self, n_terms: int) -> int:
        return min(super().size(n_terms), _SEPARABLE_TERMS)

    def shaped(self, shape: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        s = shape.real[:, :1]
        both = (1 + s, shape.real, z.real), (1 - s, shape.imag, z.imag)
        (f, by_x), (g, by_y) = (_polynomial(slope, c[:, 1:], t) for slope, c, t in both)
        return torch.complex(f, g), (by_x + by_y) / 2 + 0j, (by_x - by_y) / 2 + 0j

    def by_shape(self, shape: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        x, y = (powers(t, shape.shape[1] + 1)[2:] for t in (z.real, z.imag))
        by_real, by_imag = torch.cat([z.conj()[None], x + 0j]), torch.cat([0 * z[None], 1j * y])
        return by_real[None], by_imag[None]

    def margins(self, shape: Tensor) -> tuple[Tensor, Tensor]:
        rows = self._table(shape, self._slopes)
        return 1 + (shape[:, None].conj() * rows).real.sum(2), rows

    def _slopes(self, shape: Tensor) -> Tensor:
        """f' and g' are linear in the shape, and the rim has every x and y that the inside has."""
        rim, k = self._rim(shape), torch.arange(1, shape.shape[1] + 1, device=shape.device)
        x, y = (powers(t, len(k)).T * k for t in (rim.real, rim.imag))
        return torch.cat([x + 0j, torch.cat([-y[:, :1] + 0j, 1j * y[:, 1:]], 1)])[None]


class Stretch(Separable):
    """x → ax, y → by."""

    name, tier, affine = "stretch", 1, True
    words = "a stretch along the axes"

    def size(self, n_terms: int) -> int:
        return 3


class Orthogonal(Axial):
    """A conformal map P after the stretch. The barrier keeps P' from 0, but not its ends apart."""

    name, tier = "orthogonal", 4
    words = "orthogonal: a conformal map after a stretch along the axes"

    def shaped(self, shape: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        s = shape.real[:, :1]
        value, slope = _polynomial(torch.ones_like(shape[:, :1]), shape[:, 1:], z + s * z.conj())
        return value, slope, s * slope

    def by_shape(self, shape: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        terms = powers(z + shape.real[:, :1] * z.conj(), shape.shape[1] + 1)[2:].transpose(0, 1)
        by_s = (self.shaped(shape, z)[1] * z.conj())[:, None]
        return torch.cat([by_s, terms], 1), torch.cat([0 * by_s, 1j * terms], 1)

    def stiffness(self, p: Tensor) -> Tensor:
        """Bending round the rim. The stretch is all but free, so no bend stands in for it."""
        k = _degrees(p)
        return 1.5 * (k * (k - 1)) ** 2 + 0.05

    def unfolded(self, p: Tensor) -> bool:
        w, slope, _ = self.jet(p[None], self._rim(p, 5 * _RIM))
        return not (winds(slope[0]) or crosses(w[0]))

    def margins(self, shape: Tensor) -> tuple[Tensor, Tensor]:
        z, s, c = self._table(shape, self._rim), shape.real[:, :1], shape[:, None, 1:]
        k = torch.arange(2, shape.shape[1] + 1, device=shape.device)
        u = powers(z + s * z.conj(), shape.shape[1]).permute(1, 2, 0)
        slopes, bend = k * u[..., 1:], (c * (k * (k - 1)) * u[..., :-1]).sum(2)
        size, way = clear_of_zero(1 + (c * slopes).sum(2))
        rows = torch.cat(
            [(bend * (z * way).conj()).real[..., None] + 0j, slopes.conj() * way[..., None]], 2
        )
        by_s = torch.cat([-s.sign() + 0j, 0 * c[:, 0]], 1)[:, None]
        return torch.cat([size, 1 - s.abs()], 1), torch.cat([rows, by_s], 1)


def _degrees(p: Tensor) -> Tensor:
    """Of the shape's terms."""
    return torch.arange(1, p.shape[-1] - 1, dtype=p.real.dtype, device=p.device)


def _polynomial(slope: Tensor, higher: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """slope t + higher[0] t² + ..., and its derivative."""
    c = torch.cat([0 * slope, slope, higher], 1)
    return evaluate(c, t), evaluate(differentiate(c), t)
