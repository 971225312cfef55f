"""The mismatch terms that the solver sums: pixels, a user's own loss, and landmarks."""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from ..geometry import dot, procrustes_fit, squared
from ..imaging.sampler import Sampler


class PixelTerm:
    """The image mismatch ½ Σ weight (moving ∘ ψ - target)², over the fixed points z (P,).

    `sampler` reads the moving images. The weights and targets stay constant during one solve. If
    they make it `scale` (K, 1) times the loss that it stands for, a fit scales the action alike.
    """

    scale: Tensor | float = 1.0

    def __init__(self, z: Tensor, sampler: Sampler, target: Tensor, weight: Tensor) -> None:
        self.z, self.sampler, self.target, self.weight = z, sampler, target, weight
        self._curvature: tuple[Tensor, Tensor] | None = None

    def __call__(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mismatch (K,) when the points are sent to w (K, P), and its gradient in w."""
        grid = self.sampler.grid(w)
        residual = self.sampler.sample(grid).sub_(self.target)
        pull = residual * self.weight
        return residual.mul_(pull).sum((1, 2)) / 2, self.sampler.backward(grid, pull)

    def curvature(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """Return the Gauss-Newton Hessian at each mapped point w, as `Term.curvature`'s e and t.

        The first answer is kept, as the term serves only for maps near one place.
        """
        if self._curvature is None:
            slopes = self.sampler.slopes(self.sampler.grid(w))
            half = slopes * (self.weight / 2)
            self._curvature = (half * slopes.conj()).real.sum(1), (half * slopes).sum(1)
        return self._curvature

    def multiply(self, factor: Tensor) -> None:
        """Multiply the mismatch of each map by a `factor` (K, 1)."""
        self.weight = self.weight * factor[..., None]
        if self._curvature is not None:
            self._curvature = self._curvature[0] * factor, self._curvature[1] * factor

    def rise(self, w: Tensor, nudge: Tensor) -> Tensor:
        """Return how much the mismatch (K, 1) rises, by its curvature, if w moves by a `nudge`."""
        return (self.curvature(w)[0] * squared(nudge)).sum(1, keepdim=True) / 2


def users_loss(function: Callable, warped: Tensor, fixed: Tensor, weights: Tensor) -> Tensor:
    """Call a user's loss on each of K pairs of images, and return the mean of each result, (K,).

    It is called as ``loss(warped, fixed)`` or ``loss(warped, fixed, weights)``, with the warped
    pixels of zero weight replaced by the fixed ones. Raises `InputError` unless it returns a real,
    differentiable tensor.
    """
    images = [torch.where(weights > 0, warped, fixed), fixed.expand_as(warped), weights]
    values = []
    for arguments in zip(*(t.split(1) for t in images[: 2 + wants_weights(function)]), strict=True):
        value = function(*(t.clone() for t in arguments))  # it may change them
        cut = isinstance(value, Tensor) and warped.requires_grad and not value.requires_grad
        if not isinstance(value, Tensor) or cut or value.is_complex():
            raise InputError(
                "loss must return a real tensor that is differentiable "
                f"in its images, got {value!r:.80}"
            )
        values.append(value.mean())
    return torch.stack(values)


class UserTerm(PixelTerm):
    """A mismatch term that calls a user's loss, and differentiates it by autograd.

    `loss` takes the moving samples (K, C, P) to its values (K,). Its units are unknown, so it is
    scaled to rise as fast as the term `squares` does when the points w (K, P) move by a `nudge`.
    The curvature of `squares` then serves for the loss too. `own_rise` (K, 1) is the unscaled one.
    """

    def __init__(
        self, loss: Callable[[Tensor], Tensor], squares: PixelTerm, w: Tensor, nudge: Tensor
    ) -> None:
        super().__init__(squares.z, squares.sampler, squares.target, squares.weight)
        self.loss, self.factor = loss, torch.ones_like(w.real[:, :1])
        here = self(w)[0][:, None]
        around = sum(self(w + way * nudge / 2)[0][:, None] for way in (1, 1j, -1, -1j)) / 4
        self.own_rise = (4 * (around - here).abs()).maximum(1e-4 * here.abs()).clamp(min=1e-30)
        self.factor = self.rise(w, nudge) / self.own_rise

    def __call__(self, w: Tensor) -> tuple[Tensor, Tensor]:
        grid = self.sampler.grid(w)
        samples = self.sampler.sample(grid)
        with torch.inference_mode(False), torch.enable_grad():
            samples = samples.clone().requires_grad_()
            values = self.loss(samples)
            (gradient,) = torch.autograd.grad(values.sum(), samples)
        by_w = self.sampler.backward(grid, gradient)
        return values.detach().to(samples.dtype) * self.factor[:, 0], by_w * self.factor

    def multiply(self, factor: Tensor) -> None:
        super().multiply(factor)
        self.factor = self.factor * factor


class LandmarkTerm:
    """The landmark mismatch ½ Σ weight |ψ(z) - target|², for points z (P,) and targets (K, P).

    The weights are (K, P) or (1, P). Beyond a distance `soft`, the square gives way to a straight
    line, so that outliers pull less.
    """

    def __init__(
        self, z: Tensor, target: Tensor, weight: Tensor, soft: float | None = None
    ) -> None:
        self.z, self.target, self.weight, self.soft = z, target, weight, soft

    def __call__(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mismatch (K,) when the points are sent to w (K, P), and its gradient in w."""
        residual = w - self.target
        square = squared(residual)
        if self.soft is None:
            return (square * self.weight).sum(1) / 2, residual * self.weight
        root = (1 + square / self.soft**2).sqrt_()
        return (square * self.weight / (1 + root)).sum(1), residual * (self.weight / root)

    def curvature(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """Return `Term.curvature`'s e and t (K, P): the weights, and zero for no favoured axis."""
        return self.weight.expand(w.shape), torch.zeros_like(w)

    def pick(self, index: Tensor) -> "LandmarkTerm":
        """Return the term for only the sets of targets at `index`."""
        weight = self.weight.expand(self.target.shape)
        return LandmarkTerm(self.z, self.target[index], weight[index], self.soft)

    def similarity(self) -> Tensor:
        """Return a and b (K, 2) of the weighted least-squares fit of a + bz to each target set."""
        centre, image, b, ratio = procrustes_fit(self.z, self.target, self.weight)
        least = 1e-3 * ratio
        b = torch.where(b.abs() > least, b, least)  # a regular polygon and its mirror image give 0
        return torch.cat([image - b * centre, b], 1)


class GaussianTerm(NamedTuple):
    """A mismatch with target points whose positions are more certain in one direction.

    Its value is ½ Σ (e |d|² + Re(t̄ d²)) for d = ψ(z) - target, all (K, P). The real e and the
    complex t together are each target's inverse covariance.
    """

    z: Tensor
    target: Tensor
    e: Tensor
    t: Tensor

    def __call__(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mismatch (K,) when the points are sent to w (K, P), and its gradient in w."""
        gap = w - self.target
        pull = gap * self.e + self.t * gap.conj()
        return dot(pull, gap) / 2, pull

    def curvature(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """Return the Hessian at each point, as the term's own e and t (K, P), whatever w is."""
        return self.e, self.t


def wants_weights(function: Callable) -> bool:
    """Return whether a user's loss requires a third positional argument, for the pixel weights."""
    try:
        parameters = inspect.signature(getattr(function, "forward", function)).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) > 2
