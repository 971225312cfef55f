"""Reduced and blurred copies of an image that remember where they lie on the original."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .frames import ALIGN_CORNERS, Frame, lattice, to_square

Box = tuple[complex, complex]
"""The top-left and bottom-right corners of a rectangle, in the original's pixels."""

_PIXELS_AT_ONCE = 2**22
_TAIL = 24**0.5  # standard deviations beyond which a Gaussian is cut off
_BAND = 48  # rows of a Gaussian's matrix that are applied at a time
_WORTH_BANDS = 40_000  # with fewer values than this, applying the whole matrix is faster
_NARROWEST = 0.7  # in samples: a narrower Gaussian no longer interpolates evenly


@dataclass(frozen=True)
class Raster:
    """An image (C, h, w) with a position: sample [i, j] lies at `origin + step * (j + 1j * i)`.

    Positions are complex, in pixels of the original image.
    """

    values: Tensor
    origin: complex = 0j
    step: float = 1.0

    @property
    def shape(self) -> tuple[int, int]:
        """The number of samples, as (height, width)."""
        return self.values.shape[-2], self.values.shape[-1]

    @property
    def box(self) -> Box:
        """The rectangle from the first sample to the last."""
        height, width = self.shape
        return self.origin, self.origin + self.step * complex(width - 1, height - 1)

    def points(self) -> Tensor:
        """Return the samples' complex positions (h, w), in pixels of the original image."""
        return lattice(self.shape, self.values, self.origin, self.step)

    def with_values(self, values: Tensor) -> "Raster":
        """Return a raster with new values, and the same origin and step."""
        return replace(self, values=values)

    def cropped(self, box: Box) -> "Raster":
        """Return the part of the raster that covers `box`; always at least one sample."""
        low, high = ((corner - self.origin) / self.step for corner in box)
        height, width = self.shape
        left = min(max(math.floor(low.real), 0), width - 1)
        top = min(max(math.floor(low.imag), 0), height - 1)
        right, bottom = max(math.ceil(high.real), left) + 1, max(math.ceil(high.imag), top) + 1
        origin = self.origin + self.step * complex(left, top)
        return Raster(self.values[:, top:bottom, left:right], origin, self.step)

    def binned(self, factor: int, keep: Tensor | None = None) -> "Raster":
        """Return a float32 raster reduced by averaging blocks of `factor` by `factor` samples.

        Samples where `keep` (h, w) is false count as 0, whatever they hold. Leftover rows and
        columns are split between the two ends, so that binning commutes with a quarter turn. The
        work is done in strips, to bound the memory.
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
        """Return the raster blurred by a Gaussian of `sigma` pixels, on a new lattice.

        The lattice has `shape` [h, w], and samples `step` pixels apart from `origin`.
        """
        sigma = max(sigma, 0.5 * self.step)
        first, ratio, width = (
            (origin - self.origin) / self.step,
            step / self.step,
            sigma / self.step,
        )
        rows = _gaussian(self.shape[0], shape[0], first.imag, ratio, width, self.values)
        columns = _gaussian(self.shape[1], shape[1], first.real, ratio, width, self.values)
        across = _banded_product(columns, self.values, first.real, ratio, width, -1)
        return Raster(_banded_product(rows, across, first.imag, ratio, width, -2), origin, step)

    def reduced(self, step: float) -> "Raster":
        """Return the raster smoothed, on a centred lattice of samples `step` pixels apart."""
        origin, shape = centred_lattice(self.box, step)
        return self.sampled(origin, step, shape, 0.6 * step)

    def resized(self, side: float, values: bool = True) -> "Raster":
        """Return a smoothed copy of about `side`² samples. A smaller raster keeps its spacing.

        If `values` is false, only the lattice is computed, and holds one channel of zeros.
        """
        step = self.step * max(min(math.sqrt(math.prod(self.shape)) / side, min(self.shape) / 4), 1)
        origin, shape = centred_lattice(self.box, step)
        if not values:
            return Raster(self.values.new_zeros(1, *shape), origin, step)
        return self.binned(int(0.4 * step / self.step)).sampled(origin, step, shape, 0.35 * step)

    def at(self, pixels: Tensor) -> Tensor:
        """Return bilinear values (C, ...) at complex pixels, repeating the edge outside."""
        grid = to_square((pixels - self.origin) / self.step, self.shape).reshape(1, 1, -1, 2)
        found = F.grid_sample(self.values[None], grid, "bilinear", "border", ALIGN_CORNERS)
        return found.view(len(self.values), *pixels.shape)


class Pyramid:
    """An image with copies at successively halved resolutions, for cheap sampling at any spacing.

    The copies, called octaves, are made when first needed.
    """

    def __init__(self, base: Raster) -> None:
        self.base, self.octaves = base, [base]

    def on(self, other: Raster, sigma: float) -> Tensor:
        """Return the image (C, h, w), blurred by `sigma` pixels, on the lattice of `other`."""
        source = self.source(sigma, other.box)
        return source.sampled(other.origin, other.step, list(other.shape), sigma).values

    def source(self, sigma: float, box: Box) -> Raster:
        """Return the coarsest copy that is fine enough for a blur of `sigma` pixels.

        It is cropped to `box`, with a margin for the blur.
        """
        while self.octaves[-1].step * 2 * _NARROWEST <= sigma and min(self.octaves[-1].shape) >= 8:
            self.octaves.append(self.octaves[-1].binned(2))
        fit = [octave for octave in self.octaves if octave.step * _NARROWEST <= sigma]
        reach = 3 * sigma * (1 + 1j)
        return (fit or self.octaves[:1])[-1].cropped((box[0] - reach, box[1] + reach))


def disc_box(frame: Frame, radii: float = 1.0) -> Box:
    """Return the square box of pixels round a frame's disc, or round one of some more `radii`."""
    reach = radii * frame.radius * (1 + 1j)
    return frame.centre - reach, frame.centre + reach


def bounds(points: np.ndarray, margin: float) -> Box:
    """Return the bounding box of complex points, widened by `margin`. Ignores non-finite points."""
    z = points[np.isfinite(points)]
    low, high = (complex(f(z.real), f(z.imag)) for f in (np.min, np.max))
    return low - margin * (1 + 1j), high + margin * (1 + 1j)


def clip(box: Box, limits: Box) -> Box:
    """Return the part of `box` within `limits`, which has no area if they do not overlap."""
    low, high = limits
    x = [min(max(corner.real, low.real), high.real) for corner in box]
    y = [min(max(corner.imag, low.imag), high.imag) for corner in box]
    return complex(x[0], y[0]), complex(x[1], y[1])


def centred_lattice(box: Box, step: float) -> tuple[complex, list[int]]:
    """Return the origin and the shape [h, w] of a lattice of spacing `step`, centred in `box`.

    It is the largest that fits, but has at least two samples each way.
    """
    size = box[1] - box[0]
    height, width = (max(2, int(side / step + 1e-6) + 1) for side in (size.imag, size.real))
    return box[0] + (size - step * complex(width - 1, height - 1)) / 2, [height, width]


def blur(values: Tensor, sigma: float) -> Tensor:
    """Return images (..., h, w) blurred by a Gaussian of `sigma` samples.

    Near the edges the kernel is renormalised, so no values are assumed outside the image.
    """
    rows, columns = (_blur_matrix(n, sigma, values.dtype, values.device) for n in values.shape[-2:])
    return _banded_product(rows, _banded_product(columns, values, 0, 1, sigma, -1), 0, 1, sigma, -2)


def weighted_mean(smooth: Callable[[Tensor], Tensor], values: Tensor, weights: Tensor) -> Tensor:
    """Return a linear filter of images (..., C, h, w), to which samples add by their `weights`.

    The weights are (..., 1, h, w), on any scale.
    """
    weights = weights / weights.mean((-2, -1), keepdim=True).clamp(min=1e-30)
    return smooth(values * weights) / (smooth(weights) + 1e-12)


def wide_blur(values: Tensor, sigma: float) -> Tensor:
    """Return an approximation to `blur(values, sigma)` that is far faster for a large `sigma`.

    Half of the blur is applied in sampling onto a coarse lattice, and half in sampling back.
    """
    fine, each = Raster(values), sigma / math.sqrt(2)
    shape = [2 + int((side - 1) / each) for side in fine.shape]
    origin = (fine.box[1] - each * complex(shape[1] - 1, shape[0] - 1)) / 2
    return fine.sampled(origin, each, shape, each).sampled(0j, 1, list(fine.shape), each).values


@functools.lru_cache(maxsize=24)
def _blur_matrix(n: int, sigma: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return the cached matrix (n, n) that blurs n samples by a Gaussian of `sigma` samples."""
    with torch.inference_mode(False):  # it may be used again where gradients are taken
        return _gaussian(n, n, 0, 1, sigma, torch.empty(0, dtype=dtype, device=device))


def _banded_product(
    weights: Tensor, values: Tensor, first: float, step: float, sigma: float, axis: int
) -> Tensor:
    """Multiply `values` along `axis` (-1 or -2) by Gaussian weights (m, n), skipping most zeros.

    `first`, `step` and `sigma` are the arguments from which `_gaussian` made the weights, and tell
    where the nonzero band lies.
    """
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
    """Return the sums of each run of `factor` samples along `axis`, with the runs centred.

    Strided additions are several times faster than pooling.
    """
    count, spare = divmod(values.shape[axis], factor)

    def neighbours(first: int) -> tuple[Tensor, ...]:
        """Return `factor` views, of which the i-th holds sample i of each run from `first` on."""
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
    """Return weights (m, n) for Gaussian means of n samples at the m places `first + step * i`.

    Each row sums to 1. `sigma` is in samples, and `like` gives the dtype and device.
    """
    source = torch.arange(n, dtype=like.dtype, device=like.device)
    target = torch.linspace(first, first + step * (m - 1), m, dtype=like.dtype, device=like.device)
    exponent = (target.clamp_(-1, n)[:, None] - source).square_().mul_(-0.5 / sigma**2)
    # Cutting the tails keeps products from becoming denormal numbers, which are very slow.
    return torch.threshold_(exponent, -(_TAIL**2) / 2, -math.inf).softmax(-1)
