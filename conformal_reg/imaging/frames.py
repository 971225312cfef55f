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
        """The disc through the outer corners of an image of shape (H, W)."""
        height, width = shape
        return cls(complex(width - 1, height - 1) / 2, math.hypot(height, width) / 2)

    @classmethod
    def round_points(cls, points: Any, margin: float = 0.0) -> "Frame":
        """The disc about the centroid of complex points that just holds them."""
        return cls(complex(points.mean()), radius_of(points) + margin)

    def to_disc(self, pixels: Any) -> Any:
        """Complex pixel positions to disc coordinates."""
        z = (pixels - self.centre) / self.radius
        return z.conj() if self.mirrored else z

    def to_pixels(self, z: Any) -> Any:
        """Disc coordinates to complex pixel positions."""
        return self.centre + self.radius * (z.conj() if self.mirrored else z)


def radius_of(points: Any) -> float:
    """Return the greatest distance of complex points, an array or a tensor, from their centroid.

    This is the "radius" of a specimen that errors are given as shares of. No point may be missing.
    Points that coincide have a tiny radius in place of 0, so that it can be divided by.
    """
    return float(abs(points - points.mean()).max()) or 1e-30


def lattice(shape: tuple[int, ...], like: Tensor, origin: complex = 0, step: float = 1) -> Tensor:
    """The complex positions (H, W) of a lattice, in the precision and on the device of `like`."""
    y, x = (torch.arange(n, dtype=like.real.dtype, device=like.device) * step for n in shape)
    return torch.complex(x[None] + origin.real, y[:, None] + origin.imag)


def square_transform(shape: tuple[int, ...]) -> tuple[complex, complex]:
    """(scale, offset), each as x + iy: the sampling square is scale * pixel + offset by axis."""
    height, width = shape
    return complex(2 / width, 2 / height), complex(1 / width - 1, 1 / height - 1)


def to_square(pixels: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Complex pixel positions (...) to a real grid (..., 2) for `grid_sample`."""
    scale, offset = square_transform(shape)
    x, y = pixels.real * scale.real + offset.real, pixels.imag * scale.imag + offset.imag
    return torch.stack([x, y], -1)


def in_image(pixels: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Whether complex positions lie on an image, out to the edges of its outer pixels."""
    return to_square(pixels, shape).abs().amax(-1) <= 1
