"""Reduced and blurred copies of an image that remember where they lie on the original."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .frames import ALIGN_CORNERS, Frame, lattice, to_square

Box = tuple[complex, complex]
"""The top-left and bottom-right corners of a rectangle, in the original's pixels."""

_PIXELS_AT_ONCE = 2**22
_TAIL = 24**0.5  # widths, beyond which a Gaussian is cut
_BAND, _WORTH_BANDS = 48, 40_000  # results at a time; and the fewest values that repay that
_NARROWEST = 0.7  # in samples: a narrower Gaussian no longer interpolates evenly


@dataclass(frozen=True)
class Raster:
    """Values (C, h, w) whose sample [i, j] lies at `origin + step * (j + 1j * i)`."""

    values: Tensor
    origin: complex = 0j
    step: float = 1.0

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[-2], self.values.shape[-1]

    @property
    def box(self) -> Box:
        """The rectangle from the first sample to the last."""
        height, width = self.shape
        return self.origin, self.origin + self.step * complex(width - 1, height - 1)

    def points(self) -> Tensor:
        """The positions (h, w) of the samples."""
        return lattice(self.shape, self.values, self.origin, self.step)

    def with_values(self, values: Tensor) -> "Raster":
        """Other values on the same lattice."""
        return replace(self, values=values)

    def cropped(self, box: Box) -> "Raster":
        """The samples that cover `box`, as far as there are any; always at least one."""
        low, high = ((corner - self.origin) / self.step for corner in box)
        height, width = self.shape
        left = min(max(math.floor(low.real), 0), width - 1)
        top = min(max(math.floor(low.imag), 0), height - 1)
        right, bottom = max(math.ceil(high.real), left) + 1, max(math.ceil(high.imag), top) + 1
        origin = self.origin + self.step * complex(left, top)
        return Raster(self.values[:, top:bottom, left:right], origin, self.step)

    def binned(self, factor: int, keep: Tensor | None = None) -> "Raster":
        """Float32 means of squares of `factor` samples, made in strips to bound the memory.

        Samples where `keep` (h, w) is false count as 0, whatever they hold. What is left over is
        shared between the two ends, so that binning commutes with a quarter turn.
        """
        factor = max(1, min(factor, *self.shape))
        if factor == 1 and keep is None:
            return self.with_values(self.values.float().contiguous())
        rows = factor * max(1, _PIXELS_AT_ONCE // (factor * self.shape[1]))
        down, across = (side % factor for side in self.shape)
        strips, last = [], self.shape[0] - down // 2
        for top in range(down // 2, last - factor + 1, rows):
            part = slice(top, min(top + rows + down % 2, last))
            strip = self.values[:, part].float()
            if keep is not None:
                strip = torch.where(keep[part], strip, 0)
            strips.append(_bin(_bin(strip, factor, 1), factor, 2) / factor**2)
        origin = self.origin + self.step * complex(factor - 1 + across, factor - 1 + down) / 2
        return Raster(torch.cat(strips, 1).contiguous(), origin, self.step * factor)

    def sampled(self, origin: complex, step: float, shape: list[int], sigma: float) -> "Raster":
        """Gaussian means, of width `sigma` pixels, on another lattice."""
        sigma = max(sigma, 0.5 * self.step)
        first, ratio, width = (
            (origin - self.origin) / self.step,
            step / self.step,
            sigma / self.step,
        )
        rows = _gaussian(self.shape[0], shape[0], first.imag, ratio, width, self.values)
        columns = _gaussian(self.shape[1], shape[1], first.real, ratio, width, self.values)
        across = _banded(columns, self.values, first.real, ratio, width, -1)
        return Raster(_banded(rows, across, first.imag, ratio, width, -2), origin, step)

    def resized(self, side: float, values: bool = True) -> "Raster":
        """A copy of √area about `side` samples, or as it is if it is smaller."""
        step = self.step * max(min(math.sqrt(math.prod(self.shape)) / side, min(self.shape) / 4), 1)
        origin, shape = centred_lattice(self.box, step)
        if not values:
            return Raster(self.values.new_zeros(1, *shape), origin, step)
        return self.binned(int(0.4 * step / self.step)).sampled(origin, step, shape, 0.35 * step)

    def at(self, pixels: Tensor) -> Tensor:
        """Bilinear values (C, ...) at complex pixels, with the edge carried on outwards."""
        grid = to_square((pixels - self.origin) / self.step, self.shape).reshape(1, 1, -1, 2)
        found = F.grid_sample(self.values[None], grid, "bilinear", "border", ALIGN_CORNERS)
        return found.view(len(self.values), *pixels.shape)


class Pyramid:
    """An image at octaves of its resolution, from which any spacing is made cheaply."""

    def __init__(self, base: Raster) -> None:
        self.base, self.octaves = base, [base]

    def on(self, other: Raster, sigma: float) -> Tensor:
        """Gaussian means of width `sigma` on the lattice of another raster."""
        source = self.source(sigma, other.box)
        return source.sampled(other.origin, other.step, list(other.shape), sigma).values

    def source(self, sigma: float, box: Box) -> Raster:
        """The part round `box` of the coarsest octave that a Gaussian of `sigma` can sample."""
        while self.octaves[-1].step * 2 * _NARROWEST <= sigma and min(self.octaves[-1].shape) >= 8:
            self.octaves.append(self.octaves[-1].binned(2))
        fit = [octave for octave in self.octaves if octave.step * _NARROWEST <= sigma]
        reach = 3 * sigma * (1 + 1j)
        return (fit or self.octaves[:1])[-1].cropped((box[0] - reach, box[1] + reach))


def disc_box(frame: Frame) -> Box:
    """The square round a disc."""
    return frame.centre - frame.radius * (1 + 1j), frame.centre + frame.radius * (1 + 1j)


def bounds(points: np.ndarray, margin: float) -> Box:
    """The rectangle round the finite ones of some complex points."""
    z = points[np.isfinite(points)]
    low, high = (complex(f(z.real), f(z.imag)) for f in (np.min, np.max))
    return low - margin * (1 + 1j), high + margin * (1 + 1j)


def clip(box: Box, limits: Box) -> Box:
    """The part of `box` within `limits`."""
    low, high = limits
    x = [min(max(corner.real, low.real), high.real) for corner in box]
    y = [min(max(corner.imag, low.imag), high.imag) for corner in box]
    return complex(x[0], y[0]), complex(x[1], y[1])


def centred_lattice(box: Box, step: float) -> tuple[complex, list[int]]:
    """The origin and the shape of the lattice that fits in `box`, with equal room at both ends."""
    size = box[1] - box[0]
    height, width = (max(2, int(side / step + 1e-6) + 1) for side in (size.imag, size.real))
    return box[0] + (size - step * complex(width - 1, height - 1)) / 2, [height, width]


def blur(values: Tensor, sigma: float) -> Tensor:
    """A Gaussian blur of (..., h, w), by `sigma` samples, that takes no values from outside."""
    rows, columns = (_blurring(n, sigma, values.dtype, values.device) for n in values.shape[-2:])
    return _banded(rows, _banded(columns, values, 0, 1, sigma, -1), 0, 1, sigma, -2)


def wide_blur(values: Tensor, sigma: float) -> Tensor:
    """About `blur`, far faster for a large `sigma`: half of it onto a coarse lattice, half back."""
    fine, each = Raster(values), sigma / math.sqrt(2)
    shape = [2 + int((side - 1) / each) for side in fine.shape]
    origin = (fine.box[1] - each * complex(shape[1] - 1, shape[0] - 1)) / 2
    return fine.sampled(origin, each, shape, each).sampled(0j, 1, list(fine.shape), each).values


@functools.lru_cache(maxsize=24)
def _blurring(n: int, sigma: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # it may be used again where gradients are taken
        return _gaussian(n, n, 0, 1, sigma, torch.empty(0, dtype=dtype, device=device))


def _banded(
    weights: Tensor, values: Tensor, first: float, step: float, sigma: float, axis: int
) -> Tensor:
    """Apply what `_gaussian` gives along one of the last two axes, skipping most of its zeros."""
    (m, n), reach = weights.shape, _TAIL * sigma + 1
    if values.numel() < _WORTH_BANDS or _BAND * step + 2 * reach > 0.6 * n:
        return values @ weights.T if axis == -1 else weights @ values
    parts = []
    for top in range(0, m, _BAND):
        low = int(min(max(first + step * top - reach, 0), max(n - 1 - reach, 0)))
        high = int(min(max(first + step * (top + _BAND), 0) + reach + 1, n))
        band, some = weights[top : top + _BAND, low:high], values.narrow(axis, low, high - low)
        parts.append(some @ band.T if axis == -1 else band @ some)
    return torch.cat(parts, axis)


def _bin(values: Tensor, factor: int, axis: int) -> Tensor:
    """Sums of `factor` neighbours. Strided additions are several times faster than pooling."""
    count, spare = divmod(values.shape[axis], factor)

    def neighbours(first: int) -> tuple[Tensor, ...]:
        return (
            values.narrow(axis, first, count * factor)
            .unflatten(axis, (-1, factor))
            .unbind(axis + 1)
        )

    parts = neighbours(spare // 2)
    if spare % 2:  # the squares straddle samples, and take half of one at each end
        parts = ((parts[0] + neighbours(spare // 2 + 1)[-1]) / 2, *parts[1:])
    return functools.reduce(torch.add, parts)


def _gaussian(n: int, m: int, first: float, step: float, sigma: float, like: Tensor) -> Tensor:
    """Weights (m, n) that take means of n samples at the m places `first + step * i`."""
    source = torch.arange(n, dtype=like.dtype, device=like.device)
    target = torch.linspace(first, first + step * (m - 1), m, dtype=like.dtype, device=like.device)
    exponent = (target.clamp_(-1, n)[:, None] - source).square_().mul_(-0.5 / sigma**2)
    # Cutting the tails keeps products from becoming denormal numbers, which are very slow.
    return torch.threshold_(exponent, -(_TAIL**2) / 2, -math.inf).softmax(-1)
