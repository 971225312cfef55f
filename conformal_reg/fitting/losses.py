"""Losses: what to sample from each image, and how to compare the samples.

Each but `MeanSquare` is normalised by its own residual, as a likelihood with unknown noise would
be. So one σ suits all images, and a close match is hardly held back by the action.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..imaging.pyramid import Box, Raster, blur, wide_blur
from ..specimens.roi import Roi
from .cues import Patch
from .level import Level, Warped
from .terms import PixelTerm, UserTerm, users_loss

TINY = 1e-12
STRENGTH = 8.0  # the weight of every mismatch, relative to the action at σ = 1
_WIDE_SIGMA = 8  # in samples: a wider Gaussian is applied by the faster `wide_blur`
_LEAST_NOISE = 1e-4  # no image is taken to be cleaner than this share of its variance


class Loss:
    """Base class of the ways to compare the fixed image with the warped moving one."""

    name = ""
    extends = True  # whether the samples at an image's edge carry on beyond it, or are zero

    def channels(self, patch: Patch) -> Tensor:
        """Return the channels (C, h, w) that this loss compares, computed on the patch."""
        raise NotImplementedError

    def value(self, level: Level, warped: Warped) -> Tensor:
        """Return the mismatch (K,) of the maps that gave `warped`, with its autograd graph."""
        raise NotImplementedError

    def term(self, level: Level, warped: Warped) -> PixelTerm:
        """Return the mismatch term for the solver, valid near the maps that gave `warped`."""
        raise NotImplementedError

    def unexplained(self, level: Level, warped: Warped) -> Tensor:
        """Return each point's squared residual (K, P), as a share of the image's variance."""
        raise NotImplementedError

    def features(self, roi: Roi, step: float, box: Box) -> Raster:
        """Return the channels on a lattice over `box`, with samples `step` pixels apart.

        One more channel, the last, holds the weight of each sample. The result is cached on `roi`.
        """

        def computed() -> Raster:
            patch = Patch(roi, step, box)
            values = self.channels(patch)
            weight = self.weight(patch)
            weight = torch.ones_like(values[:1]) if weight is None else weight
            return Raster(torch.cat([values, weight]), patch.lattice[0], step)

        return roi.features.get((self.name, step, box), computed)

    def weight(self, patch: Patch) -> Tensor | None:
        """Return each sample's weight (1, h, w), which is 0 at the border and outside the mask.

        A subclass may return None, for equal weights everywhere.
        """
        # Near an image's edge the blur is one-sided, and would shift what it shows.
        weight = patch.colours.new_zeros(1, *patch.colours.shape[1:])
        rim = min(2, min(weight.shape[1:]) // 8)
        weight[:, rim : -rim or None, rim : -rim or None] = 1
        return weight if patch.valid is None else weight * patch.valid**4


class Squares(Loss):
    """The sum of squared differences: of each channel if `colour`, and otherwise of their mean."""

    def __init__(self, colour: bool) -> None:
        self.colour = colour
        self.name = "ssd" if colour else "ssd of grey"

    def channels(self, patch: Patch) -> Tensor:
        return patch.colours if self.colour else patch.colours.mean(0, keepdim=True)

    def term(self, level: Level, warped: Warped) -> PixelTerm:
        """Return the sum of squares as a solver's term, divided by its value at `warped`."""
        target, weight = level.fixed * (level.units[0] / level.units[1]), warped.weight[:, None]
        residual = (weight * (warped.moving - target) ** 2).sum((1, 2), keepdim=True)
        floor = _LEAST_NOISE * target.var(2).sum(1)[:, None, None] * weight.sum(2, keepdim=True)
        return PixelTerm(
            level.z, level.sampler, target, STRENGTH / 2 * weight / (residual + floor + TINY)
        )


class Custom(Squares):
    """A loss that calls a user's differentiable `function` of the warped and the fixed image."""

    def __init__(self, function: Callable, colour: bool) -> None:
        super().__init__(colour)
        self.function = function
        self.name = "custom" if colour else "custom of grey"

    def term(self, level: Level, warped: Warped) -> PixelTerm:
        """Return the user's loss as a solver's term, scaled at the maps that gave `warped`."""
        # Matching the moving image to itself gives the curvature, however unlike the two are.
        weight = warped.weight[:, None]
        spread = warped.moving.var(2).sum(1)[:, None, None] * weight.sum(2, keepdim=True)
        squares = PixelTerm(
            level.z, level.sampler, warped.moving, 50 * STRENGTH * weight / (spread + TINY)
        )
        loss = partial(_of_samples, self.function, level, warped.weight * (warped.weight > 0.5))
        return UserTerm(loss, squares, warped.w, level.spacing * warped.a)


class MeanSquare(Loss):
    """The weighted mean of the squared differences, or else a user's `function`, over `sigma`²."""

    def __init__(self, sigma: float, function: Callable | None = None) -> None:
        self.sigma, self.function = sigma, function

    def value(self, level: Level, warped: Warped) -> Tensor:
        if self.function is not None:
            return _of_samples(self.function, level, warped.weight, warped.moving)
        return ((warped.moving - level.fixed).square().mean(1) * _shares(warped.weight)).sum(1)

    def term(self, level: Level, warped: Warped) -> PixelTerm:
        """Return the loss as a solver's term, scaled to rise by about 1 for one sample's shift."""
        weight = _shares(warped.weight)[:, None] * (2 / level.fixed.shape[1])
        term = PixelTerm(level.z, level.sampler, level.fixed, weight)
        nudge = level.spacing * warped.a.mean(1, keepdim=True)
        rise = own = term.rise(warped.w, nudge)
        if self.function is not None:
            loss = partial(_of_samples, self.function, level, warped.weight)
            term = UserTerm(loss, term, warped.w, nudge)
            own = term.own_rise
        term.scale = 1 / (own / self.sigma**2 + level.spacing**2)  # the second is the action's rise
        term.multiply(term.scale / self.sigma**2 * (own / rise).nan_to_num(1, 1, 1))
        return term


def _shares(weight: Tensor) -> Tensor:
    """Return weights (K, P) scaled to a sum of 1 in each row, unless all are 0."""
    return weight / weight.sum(1, keepdim=True).clamp(min=1e-30)


def _of_samples(function: Callable, level: Level, weight: Tensor, samples: Tensor) -> Tensor:
    """Return a user's loss (K,) of a level's moving samples (K, C, P), which have weights (K, P).

    It is given them as images, beside the fixed ones.
    """
    # They are copied, as a graph cannot keep tensors that were made in inference mode.
    fixed, seen = level.pictures.clone() * level.units[0], level.as_images(weight[:, None]).clone()
    try:
        return users_loss(function, level.as_images(samples * level.units[1]), fixed, seen)
    except RuntimeError as error:
        size = tuple(fixed.shape[2:])
        error.add_note(f"The loss was given images of {size}; solve(levels=) keeps them larger.")
        raise


class Shading(Loss):
    """Squared differences after a smoothly varying gain and offset: the most precise of the losses.

    Areas that fit badly, such as a label in one image, count for less.
    """

    name = "shading"

    def channels(self, patch: Patch) -> Tensor:
        return patch.grey

    def term(self, level: Level, warped: Warped) -> PixelTerm:
        """Return the squared difference from the relit fixed image, as a solver's term.

        Each point is weighted by the inverse of the local residual at the maps that gave `warped`.
        """
        target, variance = self._predicted(level, warped)
        weight = warped.weight
        noise = _local_means(level, weight, [(warped.moving[:, 0] - target) ** 2], 2.0)[0]
        some = torch.where(weight > 0.5, noise, torch.nan)[:, ::7]
        typical = some.nanquantile(0.5, 1, True, interpolation="lower")
        noise = noise + 3 * typical.nan_to_num() + _LEAST_NOISE * variance
        share = STRENGTH * weight / (noise * weight.sum(1, keepdim=True) + TINY)
        return PixelTerm(level.z, level.sampler, target[:, None], share[:, None])

    def unexplained(self, level: Level, warped: Warped) -> Tensor:
        target, variance = self._predicted(level, warped)
        return (warped.moving[:, 0] - target) ** 2 / variance

    def _predicted(self, level: Level, warped: Warped) -> tuple[Tensor, Tensor]:
        """Predict the moving samples (K, P) from the fixed ones, by a local gain and offset.

        Returns the prediction, and the variance (K, 1) of the moving samples.
        """
        weight = warped.weight

        def mean(values: Tensor) -> Tensor:
            """Return the weighted mean (K, 1) of values over the level's points."""
            return (values * weight).sum(1, keepdim=True) / (weight.sum(1, keepdim=True) + TINY)

        centre = mean(warped.moving[:, 0])
        f, m = level.fixed[:, 0] - mean(level.fixed[:, 0]), warped.moving[:, 0] - centre
        f = _relit(level.z, f, m, weight)
        window = 0.12 * len(level.z) ** 0.5
        mean_f, mean_m, ff, fm = _local_means(level, weight, [f, m, f * f, f * m], window)
        variance, covariance = ff - mean_f**2, fm - mean_f * mean_m
        # Where the image is plain, the gain falls back on that of the whole.
        gain = (covariance + 0.05 * mean(covariance)) / (variance + 0.05 * mean(variance) + TINY)
        return centre + mean_m + gain * (f - mean_f), mean(m * m) + TINY


class Details(Loss):
    """Squared differences that count for less where they are large, as where a hair has grown."""

    def term(self, level: Level, warped: Warped) -> PixelTerm:
        squares = (warped.moving - level.fixed).square().sum(1) * warped.weight
        noise = level.at_points(blur(level.as_images(squares), 2.0))
        noise = len(level.z) * (noise + noise.mean(1, keepdim=True) + 1e-3)
        weight = STRENGTH / 2 * warped.weight / noise
        return PixelTerm(level.z, level.sampler, level.fixed, weight[:, None])


def _relit(z: Tensor, f: Tensor, m: Tensor, weight: Tensor) -> Tensor:
    """Return the fixed samples f (K, P), relit to match the moving samples m by least squares.

    The model is a quadratic tone curve, and a gain and offset that vary smoothly with the position
    z. Local means alone would leave such a gradient of light behind at the edges of the image.
    """
    x, y = z.real.expand_as(f), z.imag.expand_as(f)
    plain, f = f, f / (f.std(1, keepdim=True) + TINY)
    terms = torch.stack([torch.ones_like(f), x, y, x * x, x * y, y * y, f, f * x, f * y, f * f], 1)
    weighted = terms[..., ::3] * weight[:, None, ::3]
    normal = weighted @ terms[..., ::3].mT
    normal.diagonal(dim1=1, dim2=2).mul_(1.0001).add_(1e-3)
    factors = torch.linalg.solve_ex(normal, weighted @ (m - plain)[:, ::3, None])[0]
    return plain + (factors.mT @ terms)[:, 0]


def _local_means(level: Level, weight: Tensor, values: list[Tensor], sigma: float) -> Tensor:
    """Return weighted local means (len(values), K, P) of each of `values` at the level's points.

    `weight` and each of the values are (K, P). The window is a Gaussian of `sigma` samples.
    """
    weighted = weight.new_empty(len(values) + 1, *weight.shape)
    weighted[0] = weight
    for row, value in zip(weighted[1:], values, strict=True):
        torch.mul(value, weight, out=row)
    sums = (wide_blur if sigma > _WIDE_SIGMA else blur)(level.as_images(weighted), sigma)
    return level.at_points(sums[1:] / (sums[:1] + 1e-6))


class Silhouettes(Loss):
    """The filled outline as the only channel, to find corners in specimens without an image."""

    name = "silhouette"

    def channels(self, patch: Patch) -> Tensor:
        assert patch.roi.silhouette is not None
        return patch.on_lattice(patch.roi.silhouette)

    def weight(self, patch: Patch) -> Tensor | None:
        """Return None, so that all samples count equally."""
        return None
