"""Cues: feature images of a specimen that change little with its lighting, stain or colour.

Each has zero mean over plain areas, so that neither shrinking a map onto a blank patch nor
sliding off the image can look like a match.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..imaging.arrays import to_grey
from ..imaging.pyramid import Box, Pyramid, Raster, blur, centred_lattice
from ..specimens.roi import Roi

_SMOOTHING = 0.7  # each level's blur, in its own samples, so that bilinear sampling is smooth
_WINDOW = 4.0  # in samples: what varies more slowly than this is taken to be lighting
_FINEST_EDGES = 256  # samples across the specimen; finer edges are grain


class Patch:
    """A region of interest resampled on a lattice, with the images that the cues are made from.

    The lattice covers `box`, with samples `step` pixels apart. `smoothing` is the width of the
    Gaussian blur, in samples.
    """

    def __init__(self, roi: Roi, step: float, box: Box, smoothing: float = _SMOOTHING) -> None:
        self.roi, self.step, self.box, self.sigma = roi, step, box, smoothing * step
        self.lattice = centred_lattice(box, step)

    def on_lattice(self, pyramid: Pyramid) -> Tensor:
        """Return the pyramid's image, blurred and sampled on this patch's lattice, as (C, h, w)."""
        origin, shape = self.lattice
        source = pyramid.source(self.sigma, self.box)
        return source.sampled(origin, self.step, shape, self.sigma).values

    @cached_property
    def valid(self) -> Tensor | None:
        """The share (1, h, w) of each sample that lies inside the mask; None without a mask."""
        return self.on_lattice(self.roi.valid) if self.roi.valid else None

    @cached_property
    def colours(self) -> Tensor:
        """The image's channels (C, h, w) on the lattice.

        Only pixels inside the mask are averaged, so the mask's border does not appear as an edge.
        """
        assert self.roi.pixels is not None
        values = self.on_lattice(self.roi.pixels)
        return values if self.valid is None else values / self.valid.clamp(min=1e-3)

    @property
    def grey(self) -> Tensor:
        """The image in grey (1, h, w)."""
        return self.roi.grey(self.colours)[None]

    @cached_property
    def structure(self) -> Tensor:
        """The `_structure` (3, h, w), taken on a finer lattice and then averaged onto this one."""
        step = max(self.step / 2, self.roi.step, self.roi.area**0.5 / _FINEST_EDGES)
        fine = Patch(self.roi, min(step, self.step), self.box, 0.6)
        origin, shape = self.lattice
        raster = Raster(_structure(fine), fine.lattice[0], fine.step)
        return raster.sampled(origin, self.step, shape, _SMOOTHING * self.step).values

    def detail(self, values: Tensor) -> Tensor:
        """Return `values` (C, h, w) minus their local mean, and zero outside the mask."""
        if self.valid is None:
            return values - blur(values, _WINDOW)
        inside = _well_inside(self.valid)
        return inside * (values - blur(values * inside, _WINDOW) / (blur(inside, _WINDOW) + 1e-6))


class DrawnPatch(Patch):
    """A batch of pictures (B, C, h, w) that are on their lattice already, as a `Patch`.

    `valid` (B, 1, h, w) is how much each sample counts. Its cues have the batch axis too.
    """

    def __init__(self, pictures: Tensor, valid: Tensor) -> None:
        self.colours, self.valid = blur(pictures, _SMOOTHING), valid

    @property
    def grey(self) -> Tensor:
        return to_grey(self.colours)[:, None]

    @cached_property
    def structure(self) -> Tensor:
        return blur(_structure(self), _SMOOTHING)


def _structure(patch: Patch) -> Tensor:
    """Return a patch's normalised structure tensor (3, h, w): edge strength, then edge direction.

    The direction is the two components of a vector at twice the gradient's angle.
    """
    down, across = torch.gradient(patch.colours, dim=(-2, -1))
    xx, yy, xy = (across * across).sum(-3), (down * down).sum(-3), (across * down).sum(-3)
    tensor = torch.stack([xx + yy, xx - yy, 2 * xy], -3)
    if patch.valid is not None:
        tensor = tensor * _well_inside(patch.valid)
    energy = tensor[..., :1, :, :]
    # Strong edges saturate, so that faint veins count beside a black outline.
    return tensor / (energy + 0.2 * energy.mean((-2, -1), keepdim=True) + 1e-12)


def _contrast(patch: Patch) -> Tensor:
    """Return the grey level minus its local mean, divided by its local spread, as (1, h, w)."""
    detail = patch.detail(patch.grey)
    energy = detail * detail
    return detail / (blur(energy, _WINDOW) + 0.5 * energy.mean((-2, -1), True) + 1e-12).sqrt()


def _edges(patch: Patch) -> Tensor:
    """Return the edge strength minus its local mean, as (1, h, w)."""
    return patch.detail(patch.structure[..., :1, :, :])


def _direction(patch: Patch) -> Tensor:
    """Return the edge direction (2, h, w), as a vector at twice the gradient's angle."""
    return patch.structure[..., 1:, :, :]


def _outline(patch: Patch) -> Tensor:
    """Return the silhouette minus its local mean (1, h, w), which is zero far from the outline."""
    assert patch.roi.silhouette is not None
    filled = patch.on_lattice(patch.roi.silhouette)
    return filled - blur(filled, _WINDOW)


class Cue(NamedTuple):
    """One kind of feature image: the function that computes it, and its weight in the loss.

    An `invertible` cue matches even if it correlates negatively, as inverted contrast does. A
    `directed` cue holds edge directions, which must be turned with the map.
    """

    features: Callable[[Patch], Tensor]
    weight: float
    channels: int = 1
    invertible: bool = False
    directed: bool = False
    ceiling: float = 0.995  # a higher correlation gives the cue no more weight


CUES = {
    "contrast": Cue(_contrast, 1.6, invertible=True),
    "edges": Cue(_edges, 0.7),
    "direction": Cue(_direction, 2.3, channels=2, directed=True),
    "outline": Cue(_outline, 0.6, ceiling=0.85),
}


def turned(direction: Tensor, a: Tensor, b: Tensor | None) -> Tensor:
    """Return edge directions as they appear after a map with derivatives a = ∂/∂z and b = ∂/∂z̄.

    Each direction is a complex number at twice the angle of the edge's normal, and keeps its
    magnitude. `b` is None for a conformal map.
    """
    if b is None:
        return direction * (a * a).sgn()
    size = direction.abs()
    return size * (a * a * direction - 2 * a * b * size + b * b * direction.conj()).sgn()


def _well_inside(valid: Tensor) -> Tensor:
    """Return weights that rise from 0 for a sample half inside the mask to 1 for one all inside."""
    return (2 * valid - 1).clamp(min=0)
