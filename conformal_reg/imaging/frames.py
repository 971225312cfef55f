"""The three kinds of coordinates, and every conversion between them.

- Pixels: x + iy, with x right, y down, and 0 the centre of the top-left pixel.
- The disc: a `Frame` places the unit disc on an image.
- The sampling square of `grid_sample`: -1 and 1 are the outer edges of the outer pixels.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

ALIGN_CORNERS = False


@dataclass(frozen=True)
class Frame:
    """A disc on an image: its centre and radius in pixels. A mirrored one has y reversed."""

    centre: complex
    radius: float
    mirrored: bool = False

    @classmethod
    def round_image(cls, shape: tuple[int, ...]) -> "Frame":
        """Return the frame whose circle passes through the outer corners of an image (H, W)."""
        height, width = shape
        return cls(complex(width - 1, height - 1) / 2, math.hypot(height, width) / 2)

    @classmethod
    def round_points(cls, points: Any, margin: float = 0.0) -> "Frame":
        """Return the frame about the centroid of complex points that holds them, plus `margin`."""
        return cls(complex(points.mean()), radius_of(points) + margin)

    def to_disc(self, pixels: Any) -> Any:
        """Convert complex pixel positions to coordinates in which this frame is the unit disc."""
        z = (pixels - self.centre) / self.radius
        return z.conj() if self.mirrored else z

    def to_pixels(self, z: Any) -> Any:
        """Convert complex unit-disc coordinates to complex pixel positions."""
        return self.centre + self.radius * (z.conj() if self.mirrored else z)


def radius_of(points: Any) -> float:
    """Return the greatest distance of complex points, an array or a tensor, from their centroid.

    This is the "radius" of a specimen that errors are given as shares of. No point may be missing.
    Points that coincide have a tiny radius in place of 0, so that it can be divided by.
    """
    return float(abs(points - points.mean()).max()) or 1e-30


def lattice(shape: tuple[int, ...], like: Tensor, origin: complex = 0, step: float = 1) -> Tensor:
    """Return a grid (H, W) of points x + iy, `step` apart, starting at `origin`.

    It has the precision and device of `like`.
    """
    y, x = (torch.arange(n, dtype=like.real.dtype, device=like.device) * step for n in shape)
    return torch.complex(x[None] + origin.real, y[:, None] + origin.imag)


def square_transform(shape: tuple[int, ...]) -> tuple[complex, complex]:
    """Return the scale and offset from pixels of an image (H, W) to `grid_sample` coordinates.

    Each packs its two axes as x + iy. Along either axis, the coordinate is scale * pixel + offset.
    """
    height, width = shape
    return complex(2 / width, 2 / height), complex(1 / width - 1, 1 / height - 1)


def to_square(pixels: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Convert complex pixel positions on an image (H, W) to a grid (..., 2) for `grid_sample`."""
    scale, offset = square_transform(shape)
    x, y = pixels.real * scale.real + offset.real, pixels.imag * scale.imag + offset.imag
    return torch.stack([x, y], -1)


def in_image(pixels: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return whether each complex pixel position lies on an image (H, W), edges included."""
    return to_square(pixels, shape).abs().amax(-1) <= 1
