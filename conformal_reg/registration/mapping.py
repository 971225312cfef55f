"""A fitted map between the pixels of two images."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..fitting.groups import Conformal, Group
from ..geometry.inversion import disc_seeds, invert, with_gradient
from ..geometry.polynomials import evaluate
from ..geometry.regions import Region
from ..geometry.shape import nearest_polynomial
from ..geometry.tensors import from_array, squared
from ..imaging.frames import Frame, in_image
from .continuation import beyond_disc, beyond_region, is_beyond

_REACH = 1.5  # how many radii out a preimage is believed, when it is not on the fixed image
_POINTS_AT_ONCE = 2**16


@dataclass(frozen=True, eq=False)
class Mapping:
    """fixed pixel -> disc -> ψ -> moving pixel. Points are complex (P,), of either precision.

    It was fitted on the disc, or `on_outline`; beyond that it is only carried on smoothly.
    """

    group: Group
    parameters: Tensor
    fixed: Frame
    moving: Frame
    fixed_shape: tuple[int, int] | None = None
    moving_shape: tuple[int, int] | None = None
    y_up: tuple[bool, bool] = (False, False)  # for each side fitted to points that count y up
    outline: Region | None = None  # the specimen's region, on the disc; the first release had none
    on_outline: bool = False
    pixel_sizes: tuple[float, float] | None = None  # in real units
    in_real_units: bool = False  # whether the landmarks were given so
    exif: tuple[bool, bool] = (True, True)  # for each side: whether its files are turned upright

    @property
    def region(self) -> Region | None:
        """Where it was fitted; None for the disc."""
        return self.outline if self.on_outline else None

    def bending(self, coefficients: Tensor) -> "Mapping":
        """A polynomial map of the same disc or region, from fixed pixels to fixed pixels."""
        where: dict = {"outline": self.outline, "on_outline": self.on_outline}
        return Mapping(Conformal(), coefficients.cpu(), self.fixed, self.fixed, **where)

    def forward(self, pixels: Tensor) -> Tensor:
        """Fixed pixels to moving ones."""
        parts = self.fixed.to_disc(pixels).split(_POINTS_AT_ONCE)
        return self.moving.to_pixels(torch.cat([self._images(z) for z in parts]))

    def _images(self, z: Tensor) -> Tensor:
        """ψ alone, which for a polynomial on its own ground is half the work of `jet`."""
        if self.group.polynomial and not is_beyond(self.region, z).any():
            return evaluate(self.parameters.to(z), z)
        return self.jet(z)[0]

    def preimages(self, pixels: Tensor) -> Tensor:
        """Moving pixels to fixed ones, however far out."""
        w = self.moving.to_disc(pixels)
        with torch.no_grad():
            if self.region is None:
                z = invert(self.jet, w, disc_seeds(pixels, 4, 24) * 1.2)
            else:  # from these seeds, a preimage on the region is found before any other
                z = invert(self.jet, w, from_array(self.region.seeds, w), noise=30)
        polished = w.requires_grad or self.region is not None
        return self.fixed.to_pixels(with_gradient(self.jet, w, z) if polished else z)

    def backward(self, pixels: Tensor) -> Tensor:
        """As `preimages`, but NaN for those that come from far outside the fit."""
        found = self.preimages(pixels)
        if self.group.affine:
            return found
        trusted = squared(self.fixed.to_disc(found)) <= _REACH**2
        if self.fixed_shape is not None:
            trusted |= in_image(found, self.fixed_shape)
        return torch.where(trusted, found, complex(math.nan, math.nan))

    def stretches(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        """The largest and the least local stretch, in moving pixels for each fixed pixel."""
        _, a, b = self.jet(self.fixed.to_disc(pixels))
        ratio = self.moving.radius / self.fixed.radius
        shear = 0 if b is None else b.abs()
        return (a.abs() + shear) * ratio, (a.abs() - shear) * ratio

    def off_specimen(self, pixels: Tensor) -> Tensor:
        """How many radii fixed pixels lie outside the outline, or the disc if there is none."""
        z = self.fixed.to_disc(pixels)
        return z.abs() - 1 if self.outline is None else self.outline.distance(z)

    def covers(self, pixels: Tensor) -> Tensor:
        """Which fixed pixels are on the specimen, and within the ground of the fit."""
        within = self.on_outline | (self.fixed.to_disc(pixels).abs() <= 1)
        return within & (self.off_specimen(pixels) <= 0)

    @cached_property
    def strides(self) -> tuple[int, int]:
        """For fixed and moving pixels: the spacing over which the map is linear to 0.01 pixel."""
        z = disc_seeds(self.parameters, 4, 24)
        z = torch.cat([z, from_array(self.region.rim(60), z)]) if self.region else z
        nudge = 0.02
        bend = max(
            float((sum(self.jet(z + s * d)[0] for s in (1, -1)) - 2 * self.jet(z)[0]).abs().max())
            for d in (nudge, nudge * 1j)
        )
        curvature = bend / nudge**2 * self.moving.radius / self.fixed.radius**2 + 1e-12
        least = max(float(self.stretches(self.fixed.to_pixels(z))[1].min()), 1e-3)
        spacings = (math.sqrt(0.04 / curvature * factor) for factor in (1, least**3))
        forward, backward = (int(min(max(spacing, 1), 16)) for spacing in spacings)
        return forward, backward

    @cached_property
    def pose(self) -> complex:
        """The overall turn and scale, between the two discs."""
        if self.region is None or self.group.affine:
            return self.group.pose(self.parameters)
        if not self.group.conformal:
            return complex(self.jet(from_array(self.region.seeds, self.parameters))[1].mean())
        return nearest_polynomial(self.region, self.on_host, 16)[2]

    @property
    def size(self) -> float:
        """The radius, in moving pixels, of the disc's image under the pose."""
        return abs(self.pose if self.region else complex(self.parameters[1])) * self.moving.radius

    def on_host(self, z: np.ndarray) -> np.ndarray:
        """ψ at complex points of an array, in double precision."""
        return self.jet(torch.from_numpy(z))[0].numpy()

    def jet(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """ψ and its two derivatives, anywhere in the plane of the disc."""
        p = self.parameters.to(z)[None]

        def inside(z: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
            w, a, b = self.group.jet(p, z)
            return w[0], a[0], None if b is None else b[0]

        outside = is_beyond(self.region, z)
        if self.group.affine or not outside.any():
            return inside(z)

        def continued(z: Tensor) -> Tensor:
            if self.region is None:
                return beyond_disc(inside, p[0, 1], z)
            return beyond_region(inside, self.region, z)

        w, a, b = inside(torch.where(outside, 0, z))
        far, h = z[outside], torch.finfo(z.real.dtype).eps ** (1 / 3)
        here, right, down = continued(torch.cat([far, far + h, far + 1j * h])).chunk(3)
        by_x, by_y = (right - here) / h, (down - here) / h
        b = torch.zeros_like(a) if b is None else b
        parts = (w, here), (a, (by_x - 1j * by_y) / 2), (b, (by_x + 1j * by_y) / 2)
        w, a, b = (whole.masked_scatter(outside, part) for whole, part in parts)
        return w, a, b
