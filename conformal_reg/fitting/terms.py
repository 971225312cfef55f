"""The mismatch terms that the solver sums: pixels, a user's own loss, and landmarks."""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from ..geometry import dot, squared
from ..imaging.sampler import Sampler
from .level import Level, Warped


class PixelTerm:
    """The image mismatch ½ Σ weight (moving ∘ ψ - target)², over the fixed points z (P,).

    `sampler` reads the moving image. The weights and targets stay constant during one solve.
    """

    def __init__(self, z: Tensor, sampler: Sampler, target: Tensor, weight: Tensor) -> None:
        self.z, self.sampler, self.target, self.weight = z, sampler, target, weight

    def __call__(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mismatch (K,) when the points are sent to w (K, P), and its gradient in w."""
        grid = self.sampler.grid(w)
        residual = self.sampler.sample(grid).sub_(self.target)
        pull = residual * self.weight
        return residual.mul_(pull).sum((1, 2)) / 2, self.sampler.backward(grid, pull)

    def curvature(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """Return the Gauss-Newton Hessian at each mapped point w, as `Term.curvature`'s e and t."""
        slopes = self.sampler.slopes(self.sampler.grid(w))
        half = slopes * (self.weight / 2)
        return (half * slopes.conj()).real.sum(1), (half * slopes).sum(1)

    def through_autograd(
        self, w: Tensor, function: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Apply `function` to the moving image's samples (K, C, P) at the points w.

        Returns its values (K,), and their gradient in w (K, P), found by autograd.
        """
        grid = self.sampler.grid(w)
        samples = self.sampler.sample(grid)
        with torch.inference_mode(False), torch.enable_grad():
            samples = samples.clone().requires_grad_()
            values = function(samples)
            (gradient,) = torch.autograd.grad(values.sum(), samples)
        return values.detach().to(samples.dtype), self.sampler.backward(grid, gradient)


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

    The loss's units are unknown, so it is scaled to rise as fast as the term `squares` does when
    the map is moved a little. The curvature of `squares` then serves for the loss too.
    """

    def __init__(
        self, function: Callable, level: Level, warped: Warped, squares: PixelTerm
    ) -> None:
        super().__init__(level.z, level.sampler, squares.target, squares.weight)
        self.function, self.level, self.scale = function, level, 1.0
        self.units = [roi.unit for roi in level.rois]
        self.seen = level.as_images(warped.weight[:, None])
        nudge = level.step / level.rois[0].frame.radius * warped.a
        e, _ = self.curvature(warped.w)
        expected = float((e * squared(nudge)).sum()) / 2
        here = float(self(warped.w)[0].sum())
        rise = sum(float(self(warped.w + d * nudge)[0].sum()) for d in (1, 1j, -1, -1j)) / 4 - here
        self.scale = expected / max(abs(rise), 1e-4 * abs(here), 1e-30)

    def __call__(self, w: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self.through_autograd(w, self._of_samples)
        return value * self.scale, gradient * self.scale

    def _of_samples(self, samples: Tensor) -> Tensor:
        """Return the user's loss (K,) for moving samples (K, C, P), laid out as images for it."""
        seen, index = self.seen.clone(), self.level.index.clone()
        fixed = self.level.raster.values[None, :-1].clone() * self.units[0]
        flat = (
            fixed.flatten(2)
            .expand(len(samples), -1, -1)
            .index_copy(2, index, samples * self.units[1])
        )
        warped = torch.where(seen > 0.5, flat.unflatten(2, fixed.shape[2:]), fixed)
        return users_loss(self.function, warped, fixed, seen)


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
        share = self.weight / self.weight.sum(1, keepdim=True)

        def mean(values: Tensor) -> Tensor:
            """Return the weighted mean of values over the landmarks, keeping that axis."""
            return (share * values).sum(1, keepdim=True)

        centre, image = mean(self.z), mean(self.target)
        z, w = self.z - centre, self.target - image
        b = mean(z.conj() * w) / (spread := mean(squared(z)))
        least = 1e-3 * (mean(squared(w)) / spread).sqrt()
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
