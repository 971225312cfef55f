"""One level of a coarse-to-fine fit: points on the fixed image, and a moving image to sample."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..geometry import Region, from_array, squared
from ..imaging.frames import Frame, lattice
from ..imaging.pyramid import Box, Raster, clip, disc_box
from ..imaging.sampler import Sampler
from ..specimens.roi import Roi
from .groups import Group

_OVERSHOOT = 0.06  # in radii: the furthest beyond its region that a map is sampled
_SCALES_PER_OCTAVE = 3  # candidates of nearly one scale share a copy of the moving image


class Features(Protocol):
    """The part of a loss that a `Level` uses: computing the channels to be compared."""

    name: str
    extends: bool

    def features(self, roi: Roi, step: float, box: Box) -> Raster:
        """Return the channels on a lattice over `box`, with samples `step` pixels apart.

        One more channel, the last, holds the weight of each sample.
        """


@dataclass(frozen=True)
class Candidates:
    """K maps of one group, from the fixed region of interest's disc to the moving one's.

    `parameters` is (K, n). `mirrored` says of each map whether it goes to the mirror image.
    """

    group: Group
    parameters: Tensor
    mirrored: tuple[bool, ...]

    def __len__(self) -> int:
        return len(self.mirrored)

    def pick(self, index: list[int]) -> "Candidates":
        """Return the candidates at the given indices, in that order."""
        return Candidates(
            self.group, self.parameters[index], tuple(self.mirrored[i] for i in index)
        )

    def with_parameters(self, parameters: Tensor) -> "Candidates":
        """Return a copy with new parameters (K, n), and the same group and mirroring."""
        return replace(self, parameters=parameters)

    def frames(self, moving: Roi) -> list[Frame]:
        """Return the moving image's frame for each candidate, mirrored where the candidate is."""
        return [replace(moving.frame, mirrored=mirrored) for mirrored in self.mirrored]


class Warped(NamedTuple):
    """The moving image, sampled where each of K maps sends a level's P fixed points."""

    w: Tensor  # (K, P): ψ(z), on the moving disc
    a: Tensor  # ∂ψ/∂z
    b: Tensor | None  # ∂ψ/∂z̄, or None for conformal maps
    moving: Tensor  # (K, C, P)
    weight: Tensor  # (K, P): 1 where both images have pixels that count

    @property
    def jacobian(self) -> Tensor:
        """The maps' Jacobian determinant (K, P): the local change of area, negative at a fold."""
        return squared(self.a) - (0 if self.b is None else squared(self.b))


class Level:
    """Both images' features at one resolution, ready to be compared through candidate maps.

    The fixed disc is sampled at about `points` lattice points `z`, and the moving image is blurred
    to match at each candidate's scale. If the maps are defined on a region, only the points on it
    or next to it are kept.
    """

    def __init__(
        self, fixed: Roi, moving: Roi, loss: Features, candidates: Candidates, points: float
    ) -> None:
        self.rois, self.loss = (fixed, moving), loss
        scales, reach = _scales_and_reach(fixed, moving, candidates)
        self.step = max(math.sqrt(fixed.area / points), fixed.step, moving.step / max(scales))
        self.step = min(self.step, math.sqrt(fixed.area / 16))

        self.raster = loss.features(fixed, self.step, clip(disc_box(fixed.frame), fixed.box))
        z = fixed.frame.to_disc(self.raster.points()).flatten()
        order = fixed.upright_order(self.raster)
        on_disc = squared(z) <= 1
        if (region := candidates.group.region) is not None:
            on_disc &= _rough_distance(region, z) < min(self.step / fixed.frame.radius, _OVERSHOOT)
        counts = on_disc & (self.raster.values[-1].flatten() > 1e-3)
        self.index = order[(counts if counts.any() else on_disc)[order]]
        self.z = z[self.index]
        values = self.at_points(self.raster.values)
        self.fixed, self.valid = values[:-1], values[-1]

        if len(candidates) == 1:
            rasters = [loss.features(moving, self.step * scales[0], reach)]
        else:
            base = math.sqrt(moving.area / points)
            octaves = (math.log2(self.step * scale / base) for scale in scales)
            steps = (
                base * 2 ** (round(o * _SCALES_PER_OCTAVE) / _SCALES_PER_OCTAVE) for o in octaves
            )
            rasters = [loss.features(moving, step, moving.box) for step in steps]
        self.sampler = Sampler(rasters, candidates.frames(moving), extend=loss.extends)
        self.sign = self.valid.new_tensor([-1.0 if m else 1.0 for m in candidates.mirrored])

    def warp(self, candidates: Candidates) -> Warped:
        """Return the moving features at the points where each candidate sends the lattice."""
        w, a, b = candidates.group.jet(candidates.parameters, self.z)
        grid = self.sampler.grid(w)
        return Warped(
            w, a, b, self.sampler.sample(grid), self.valid * self.sampler.weight(grid) ** 4
        )

    def as_images(self, values: Tensor) -> Tensor:
        """Scatter values (..., P) at the level's points into images (..., h, w), zero elsewhere."""
        flat = values.new_zeros(*values.shape[:-1], math.prod(self.raster.shape))
        return flat.index_copy(-1, self.index, values).unflatten(-1, self.raster.shape)

    def at_points(self, images: Tensor) -> Tensor:
        """Return the values (..., P) of images (..., h, w) at the level's points."""
        return images.flatten(-2).gather(-1, self.index.expand(*images.shape[:-2], -1))


def _rough_distance(region: Region, z: Tensor) -> Tensor:
    """Return the approximate distance from disc points z to the region's boundary.

    It is negative inside, and is interpolated from a small table for speed.
    """
    table = region.distance(lattice((49, 49), z, -1 - 1j, 1 / 24))
    return Raster(table[None], -1 - 1j, 1 / 24).at(z)[0]


def _scales_and_reach(fixed: Roi, moving: Roi, candidates: Candidates) -> tuple[list[float], Box]:
    """Return each candidate's scale, and the box of the moving image that the first one reaches.

    A scale is the median number of moving pixels per fixed pixel. The box is in moving pixels, and
    has a margin.
    """
    low, high = (fixed.frame.to_disc(c) for c in clip(disc_box(fixed.frame), fixed.box))
    probe = lattice((7, 7), candidates.parameters, 0j, 1 / 6).flatten()
    z = low + torch.complex(probe.real * (high - low).real, probe.imag * (high - low).imag)
    region = candidates.group.region
    z = z / z.abs().clamp(min=1) if region is None else from_array(region.rim(24), z)
    w, a, b = candidates.group.jet(candidates.parameters, z)
    jacobian = squared(a) - (0 if b is None else squared(b))
    scales = jacobian.median(1).values.clamp(1 / 64, 64).sqrt() * (
        moving.frame.radius / fixed.frame.radius
    )
    pixels = torch.view_as_real(candidates.frames(moving)[0].to_pixels(w[0]))
    first, last = (complex(*corner) for corner in torch.stack(pixels.aminmax(dim=0)).tolist())
    margin = 0.08 * abs(last - first) * (1 + 1j)
    return scales.tolist(), clip((first - margin, last + margin), moving.box)
