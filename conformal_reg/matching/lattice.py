"""A square lattice laid along a specimen, and smooth maps that are known by their values on it."""

import cmath
import math
from dataclasses import dataclass

import numpy as np
import torch
from PIL import Image, ImageDraw
from scipy import ndimage
from torch import Tensor

from ..geometry import Region, as_array, from_array, procrustes_fit
from ..imaging.frames import lattice, radius_of
from ..imaging.pyramid import Raster, bounds

_INVERSION_STEPS = 6
_THINNEST = 0.01  # area over the square of the radius: a sliver gets no finer a lattice than this


@dataclass(frozen=True, eq=False)
class Lattice:
    """Sample [i, j] lies at the pixel `origin + step * (j + 1j * i)`, where `step` is complex.

    `outside` (h, w) is how many steps each sample lies outside the specimen, and is negative in it.
    """

    origin: complex
    step: complex
    outside: Tensor

    @classmethod
    def round(cls, rim: Tensor, count: int, margin: int) -> "Lattice":
        """Return a lattice with about `count` samples inside a closed curve of complex pixels.

        Its rows run along the curve's long axis, and it reaches `margin` steps beyond the curve.
        """
        curve = as_array(rim).astype(complex)
        turn = cmath.exp(0.5j * cmath.phase(((curve - curve.mean()) ** 2).sum()))
        step = turn * math.sqrt(
            max(abs(Region(curve).area), _THINNEST * radius_of(curve) ** 2, 1) / count
        )
        low, high = bounds(curve / step, margin)
        canvas = Image.new("L", (int((high - low).real) + 2, int((high - low).imag) + 2))
        corners = (curve / step - low).round()
        ImageDraw.Draw(canvas).polygon(np.c_[corners.real, corners.imag].ravel().tolist(), fill=1)
        inside = np.asarray(canvas) > 0
        outside = ndimage.distance_transform_edt(~inside) - ndimage.distance_transform_edt(inside)
        return cls(low * step, step, from_array(outside, rim))

    @property
    def pixels(self) -> Tensor:
        """The samples' places (h, w), as complex pixels."""
        return self.origin + self.step * lattice(self.outside.shape, self.outside)

    def at(self, values: Tensor, pixels: Tensor) -> Tensor:
        """Return complex `values` (h, w) on the lattice, interpolated at complex pixels."""
        planes = Raster(torch.stack([values.real, values.imag]))
        return torch.complex(*planes.at((pixels - self.origin) / self.step))


@dataclass(frozen=True, eq=False)
class Flow:
    """The map of pixels p → shift + factor p + bend(p), where `bend` is held on a lattice.

    Beyond the lattice the bend stays as it is at the edge.
    """

    lattice: Lattice
    shift: complex
    factor: complex
    bend: Tensor

    @classmethod
    def through(cls, on: Lattice, images: Tensor) -> "Flow":
        """Return the map that takes a lattice's samples to the complex pixels `images` (h, w).

        Its shift and factor are those of the similarity that is nearest to it on the specimen.
        """
        pixels = on.pixels
        fit = procrustes_fit(pixels.flatten(), images.flatten(), on.outside.flatten() < 0)
        shift, factor = torch.cat([fit(0), fit.factor]).tolist()
        return cls(on, shift, factor, images - shift - factor * pixels)

    def __call__(self, pixels: Tensor) -> Tensor:
        """Return where complex pixels go."""
        return self.shift + self.factor * pixels + self.lattice.at(self.bend, pixels)

    def backward(self, images: Tensor) -> Tensor:
        """Return the pixels that go to some complex pixels. The bend must be gentle."""
        plain = pixels = (images - self.shift) / self.factor
        for _ in range(_INVERSION_STEPS):
            pixels = plain - self.lattice.at(self.bend, pixels) / self.factor
        return pixels
