"""Cues: pictures of a specimen that hold still when its lighting, stain or colour change.

Each has zero mean over plain regions, so that neither shrinking a map onto a blank patch nor
sliding off the image can look like a match.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..imaging.pyramid import Box, Pyramid, Raster, blur, centred_lattice
from ..specimens.roi import Roi

_SMOOTHING = 0.7  # of every level, in its own samples, so that bilinear sampling is smooth
_WINDOW = 4.0  # in samples: what varies more slowly than this is taken to be lighting
_FINEST_EDGES = 256  # samples across the specimen; finer edges are grain


class Patch:
    """A ROI's pixels on a lattice of spacing `step`, and what the cues share of them."""

    def __init__(self, roi: Roi, step: float, box: Box, smoothing: float = _SMOOTHING) -> None:
        self.roi, self.step, self.box, self.sigma = roi, step, box, smoothing * step
        self.lattice = centred_lattice(box, step)

    def on_lattice(self, pyramid: Pyramid) -> Tensor:
        origin, shape = self.lattice
        source = pyramid.source(self.sigma, self.box)
        return source.sampled(origin, self.step, shape, self.sigma).values

    @cached_property
    def valid(self) -> Tensor | None:
        """The share (1, h, w) of each sample that lies inside the mask."""
        return self.on_lattice(self.roi.valid) if self.roi.valid else None

    @cached_property
    def colours(self) -> Tensor:
        """Means over the pixels inside the mask alone, so that its edge is no edge."""
        assert self.roi.pixels is not None
        values = self.on_lattice(self.roi.pixels)
        return values if self.valid is None else values / self.valid.clamp(min=1e-3)

    @cached_property
    def structure(self) -> Tensor:
        """Edge strength and doubled edge direction (3, h, w), found finer and then pooled."""
        step = max(self.step / 2, self.roi.step, self.roi.area**0.5 / _FINEST_EDGES)
        fine = Patch(self.roi, min(step, self.step), self.box, 0.6)
        down, across = torch.gradient(fine.colours, dim=(1, 2))
        xx, yy, xy = (across * across).sum(0), (down * down).sum(0), (across * down).sum(0)
        tensor = torch.stack([xx + yy, xx - yy, 2 * xy])
        if fine.valid is not None:
            tensor *= _well_inside(fine.valid)
        energy = tensor[:1]
        # Strong edges saturate, so that faint veins count beside a black outline.
        tensor /= energy + 0.2 * energy.mean() + 1e-12
        origin, shape = self.lattice
        raster = Raster(tensor, fine.lattice[0], fine.step)
        return raster.sampled(origin, self.step, shape, _SMOOTHING * self.step).values

    def detail(self, values: Tensor) -> Tensor:
        """`values` less their local mean, inside the mask."""
        if self.valid is None:
            return values - blur(values, _WINDOW)
        inside = _well_inside(self.valid)
        return inside * (values - blur(values * inside, _WINDOW) / (blur(inside, _WINDOW) + 1e-6))


def _contrast(patch: Patch) -> Tensor:
    detail = patch.detail(patch.roi.grey(patch.colours)[None])
    energy = detail * detail
    return detail / (blur(energy, _WINDOW) + 0.5 * energy.mean() + 1e-12).sqrt()


def _edges(patch: Patch) -> Tensor:
    return patch.detail(patch.structure[:1])


def _direction(patch: Patch) -> Tensor:
    return patch.structure[1:]


def _outline(patch: Patch) -> Tensor:
    assert patch.roi.silhouette is not None
    filled = patch.on_lattice(patch.roi.silhouette)
    return filled - blur(filled, _WINDOW)


class Cue(NamedTuple):
    """`signed` cues may correlate negatively; a `directed` one turns with the map."""

    features: Callable[[Patch], Tensor]
    weight: float
    channels: int = 1
    signed: bool = False
    directed: bool = False
    ceiling: float = 0.995  # no higher correlation is believed


CUES = {
    "contrast": Cue(_contrast, 1.6, signed=True),
    "edges": Cue(_edges, 0.7),
    "direction": Cue(_direction, 2.3, channels=2, directed=True),
    "outline": Cue(_outline, 0.6, ceiling=0.85),
}


def turned(direction: Tensor, a: Tensor, b: Tensor | None) -> Tensor:
    """Doubled edge normals (complex) carried by a map with derivatives a = ∂/∂z and b = ∂/∂z̄."""
    if b is None:
        return direction * (a * a).sgn()
    size = direction.abs()
    return size * (a * a * direction - 2 * a * b * size + b * b * direction.conj()).sgn()


def _well_inside(valid: Tensor) -> Tensor:
    return (2 * valid - 1).clamp(min=0)
