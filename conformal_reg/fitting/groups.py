"""Groups of maps. Each is a family ψ(z) = a + b φ(z) of the unit disc, or of a region in it.

Parameters are complex (K, n) for K candidates, and start with the pose a, b. The rest, divided by
b, are the shape: all that the prior charges. Gradients are ∂f/∂Re + i ∂f/∂Im, as in PyTorch.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..geometry.mobius import series
from ..geometry.polynomials import differentiate, evaluate, on_circle, pad, powers
from ..geometry.regions import Region
from ..geometry.tensors import adjoint, dot, squared, times_adjoint

LEAST_SLACK = 0.02  # a map with less slack than this before it folds is forbidden
_SAFE_SLACK = 0.2  # and one with less than this is pushed back
_MOST_RETREATS = 50


class Group:
    """What the solver needs to know of a family of maps."""

    name = ""
    words = ""  # what "The change is" goes on with
    tier = 0  # by inclusion and number of parameters; groups of one tier are equally simple
    linear = True  # whether ψ = parameters @ basis
    rounds = 1  # of linearising, to choose a smoothness from landmarks; 0 if there is none
    affine = False  # whether its maps hold beyond the disc
    conformal = True  # whether they have a geodesic
    polynomial = False  # whether the parameters are a polynomial's coefficients
    region: Region | None = None  # older pickles have none

    def __init__(self, alpha: float = 1.0, region: Region | None = None) -> None:
        self.alpha, self.region = alpha, region
        self._tables: dict[Any, Tensor] = {}

    def size(self, n_terms: int) -> int:
        """The number of parameters, when a polynomial would have `n_terms`."""
        raise NotImplementedError

    def jet(self, p: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """ψ, ∂ψ/∂z and ∂ψ/∂z̄ (None if it is zero) at points (P,), each (K, P)."""
        raise NotImplementedError

    def basis(self, p: Tensor, z: Tensor) -> Tensor:
        """∂ψ/∂p at the points: (n, P) for a linear group, and otherwise (K, n, P)."""
        raise NotImplementedError

    def tangents(self, p: Tensor, z: Tensor) -> Tensor:
        """∂ψ in the real and imaginary part of each parameter in turn, (K or 1, 2n, P).

        A group that is not holomorphic in its parameters gives this in place of `basis`.
        """
        basis = self.basis(p, z).reshape(-1, p.shape[1], len(z))
        return torch.stack([basis, 1j * basis], 2).flatten(1, 2)

    def slack(self, shape: Tensor) -> tuple[Tensor, Any]:
        """Measures (K, M) that are 1 at the identity and positive until the map may fold.

        Also returns the function that takes a gradient in them to a gradient in the shape.
        """
        size = shape.abs()
        return 1 - size, lambda gradient: -gradient * shape.sgn()

    def stiffness(self, p: Tensor) -> Tensor:
        """The action's curvature (n - 2,) in the shape, at the identity."""
        k = torch.arange(2, p.shape[-1], dtype=p.real.dtype, device=p.device)
        return squared_norms(k, self.alpha)

    def taylor(self, p: Tensor) -> Tensor | None:
        """The Taylor coefficients of one map (n,), or None if the group is not conformal."""
        return p if self.conformal else None

    def plain(self, p: Tensor) -> tuple["Group", Tensor]:
        """One map (n,) as it is saved: in terms that do not depend on the region."""
        return self, p

    def to_metric(self, like: Tensor) -> Tensor | None:
        """The matrix from a polynomial's parameters to the `Lagrangian`'s basis, if they differ."""
        return None

    def pose(self, p: Tensor) -> complex:
        """The turn and scale of one map (n,): the mean of ∂ψ/∂z."""
        return complex(p[1])

    def unfolded(self, p: Tensor) -> bool:
        """A last check of one map (n,), for a group whose barrier may miss a fold."""
        return True

    def prior(self, p: Tensor, weight: Tensor | float) -> tuple[Tensor, Tensor]:
        """The barrier plus `weight` times the action to second order; and its gradient."""
        if p.shape[1] == 2:
            return torch.zeros_like(p[:, 0].real), torch.zeros_like(p)
        shape = p[:, 2:] / p[:, 1:2]
        slack, back = self.slack(shape)
        value, gradient = _barrier(slack)
        pull = shape * self._table(p, self.stiffness) * weight
        value = torch.add(value, dot(shape, pull), alpha=0.5)
        return value, through_pose(p, shape, back(gradient).add_(pull))

    def curvature(self, p: Tensor) -> Tensor:
        """The prior's approximate Hessian (K, n, n)."""
        diagonal = torch.cat([p.real.new_zeros(2), self._table(p, self.stiffness)]) / squared(
            p[:, 1:2]
        )
        return torch.diag_embed(diagonal)

    def slack_rows(self, shape: Tensor) -> Tensor:
        """The gradient (K, M, n - 2) of each of the measures of `slack` in the shape."""
        rows = []
        for one in shape.split(1):
            slack, back = self.slack(one)
            rows.append(back(torch.eye(slack.shape[1], dtype=slack.dtype, device=slack.device)))
        return torch.stack(rows)

    def barrier_curvature(self, p: Tensor) -> tuple[Tensor, Tensor]:
        """Rows B (K, n, M) with d slack = Re(dp B), and each one's weight (K, M)."""
        shape = p[:, 2:] / p[:, 1:2]
        slack = self.slack(shape)[0]
        nearness = (_SAFE_SLACK - LEAST_SLACK) / (slack - LEAST_SLACK)
        stiffness = (
            (6 * nearness - 4) * nearness**3 * (nearness > 1) / (_SAFE_SLACK - LEAST_SLACK) ** 2
        )
        rows = through_pose(p[:, None], shape[:, None], self.slack_rows(shape))
        return adjoint(rows), stiffness / slack.shape[1]

    def with_n_terms(self, p: Tensor, n_terms: int) -> Tensor:
        """The same maps, with the parameters that `n_terms` allows."""
        return pad(p, max(p.shape[1], self.size(n_terms)))

    def made_feasible(self, p: Tensor) -> Tensor:
        """The maps, each drawn towards its pose until the barrier allows it."""
        for _ in range(_MOST_RETREATS):
            allowed = self.prior(p, 0)[0].isfinite()
            if allowed.all():
                break
            p = torch.where(allowed[:, None], p, torch.cat([p[:, :2], 0.9 * p[:, 2:]], 1))
        return p

    def _table(self, like: Tensor, make: Callable[[Tensor], Tensor]) -> Tensor:
        """`make(like)`, kept for as long as the size and dtype of `like` are the same."""
        key = make.__name__, like.shape[-1], like.dtype, like.device
        if key not in self._tables:
            self._tables[key] = make(like)
        return self._tables[key]


def squared_norms(k: Any, alpha: float) -> Any:
    """The H¹_α norms of the z^k on the disc, squared."""
    return math.pi * (1 / (k + 1) + alpha * k)


def _barrier(slack: Tensor) -> tuple[Tensor, Tensor]:
    """Zero where there is plenty of slack, and infinite at the least; and its gradient."""
    nearness = (slack - LEAST_SLACK).clamp_(min=0).reciprocal_()
    squeeze = (nearness * (_SAFE_SLACK - LEAST_SLACK)).sub_(1).clamp_(min=0)
    gradient = (
        nearness.square_().mul_(squeeze).mul_(-2 * (_SAFE_SLACK - LEAST_SLACK) / slack.shape[1])
    )
    return squeeze.square_().mean(1), gradient


def through_pose(p: Tensor, shape: Tensor, gradient: Tensor) -> Tensor:
    """The chain rule from a gradient in shape = p[2:] / b to one in p."""
    gradient = gradient / p[..., 1:2].conj()
    by_b = (gradient * shape.conj()).sum(-1, keepdim=True).neg_()
    return torch.cat([torch.zeros_like(by_b), by_b, gradient], -1)


class Conformal(Group):
    """Polynomials. Re φ' > 0 on the rim keeps φ, and the straight path to it, an embedding."""

    name, tier = "conformal", 3
    words = "conformal: growth varies from place to place, but is alike in all directions"
    polynomial = True

    def size(self, n_terms: int) -> int:
        return n_terms

    def jet(self, p: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        return evaluate(p, z), evaluate(differentiate(p), z), None

    def basis(self, p: Tensor, z: Tensor) -> Tensor:
        return powers(z, p.shape[1])

    def slack(self, shape: Tensor) -> tuple[Tensor, Any]:
        slopes = self._table(shape, self._rim_slopes)
        return 1 + (shape @ slopes).real, lambda gradient: times_adjoint(gradient, slopes)

    def slack_rows(self, shape: Tensor) -> Tensor:
        return self._table(shape, self._rim_slopes).mH[None]

    def held(self, taylor: Tensor) -> Tensor:
        """Whether the barrier pushes back on each of the maps (K, n), as `plain` gives them."""
        return self.slack(taylor[:, 2:] / taylor[:, 1:2])[0].amin(1) < _SAFE_SLACK

    def _rim_slopes(self, shape: Tensor) -> Tensor:
        n = shape.shape[1] + 2
        monomials = torch.eye(n, dtype=shape.dtype, device=shape.device)[2:]
        return on_circle(differentiate(monomials), 16 * n)


class Similarity(Conformal):
    """a + bz: shift, turn and scale."""

    name, tier, affine = "similarity", 0, True
    words = "a similarity: no richer map than a shift, turn and scaling is clearly better"

    def size(self, n_terms: int) -> int:
        return 2


class Affine(Group):
    """a + bz + c z̄."""

    name, tier, affine, conformal = "affine", 2, True, False
    words = "affine: a uniform stretch and shear"

    def size(self, n_terms: int) -> int:
        return 3

    def jet(self, p: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        a, b, c = p[:, :, None].unbind(1)
        return a + b * z + c * z.conj(), b.expand(-1, len(z)), c.expand(-1, len(z))

    def basis(self, p: Tensor, z: Tensor) -> Tensor:
        return torch.stack([torch.ones_like(z), z, z.conj()])

    def stiffness(self, p: Tensor) -> Tensor:
        return p.real.new_full((1,), squared_norms(1, self.alpha))  # z̄ has the norm of z


class Mobius(Group):
    """a + bz / (1 - cz), with parameters a, b and bc. The pole 1/c stays well outside the disc."""

    name, tier, linear, rounds = "mobius", 2, False, 0
    words = "a Möbius map: the simplest conformal bend"
    FURTHEST = 0.85  # the largest |c|

    def size(self, n_terms: int) -> int:
        return 3

    def jet(self, p: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        a, b, bc = p[:, :, None].unbind(1)
        factor = 1 / (1 - bc / b * z)
        return a + b * z * factor, b * factor * factor, None

    def basis(self, p: Tensor, z: Tensor) -> Tensor:
        c = p[:, 2:] / p[:, 1:2]
        bent = z / (1 - c * z)
        return torch.stack([torch.ones_like(bent), bent - c * bent * bent, bent * bent], 1)

    def slack(self, shape: Tensor) -> tuple[Tensor, Any]:
        slack, back = super().slack(shape / self.FURTHEST)
        return slack, lambda gradient: back(gradient) / self.FURTHEST

    def taylor(self, p: Tensor) -> Tensor | None:
        c = p[2] / p[1]
        count = math.ceil(math.log(1e-10) / math.log(min(max(float(c.abs()), 0.1), self.FURTHEST)))
        return series(p, count + 1)
