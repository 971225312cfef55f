"""Comparing frames that have been drawn on one lattice, by their details.

Frames are given as `looks` (K, 2, h, w): the grey at each sample, and whether it is on the frame.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..fitting import STRENGTH, PixelTerm
from ..geometry import squared
from ..imaging.frames import Frame, lattice
from ..imaging.pyramid import Raster, blur
from ..imaging.sampler import Sampler
from .lattice import Lattice

# In samples, by their stride: what varies more slowly than this is left out. A narrow window is
# the less misled by a pattern that changes, and a wide one finds the specimen from further away.
_WINDOWS = {1: 1.5, 2: 1.5, 4: 3.0, 8: 4.0}
_FITTED_TO = 2  # earlier frames: more would average out noise, but lag behind a changing pattern
_TINY = 1e-12


class Cells:
    """The `earlier` frames, latest first, at the centres of cells `stride` samples wide.

    At a sample itself the slope of an interpolated picture jumps, which would hold a fit there.
    """

    def __init__(self, grid: Lattice, stride: int, earlier: Tensor) -> None:
        self.stride, self.outside = stride, grid.outside[::stride, ::stride]
        # A coarse round sees a little ground, to find the edge. It would hold a fine one back.
        self.on = _centres(self.outside) < stride - 1
        self.earlier = self._details(earlier)
        values, valid = _centres(self.earlier[:_FITTED_TO]).unbind(1)
        self.target, self.valid = (values * valid).sum(0) / (valid.sum(0) + _TINY), valid.amax(0)

    def term(self, z: Tensor, w: Tensor, look: Tensor) -> PixelTerm:
        """Return the mismatch between the mean of the latest frames and one more, `look`.

        That was drawn through the map that takes the lattice's points z (h, w) to w. A place that
        fits badly, as where a hair has grown, counts for less.
        """
        drawn = self._details(look)[0]
        own, seen = _centres(drawn)
        valid = (self.valid * seen) ** 4 * self.on
        noise = blur((own - self.target) ** 2 * valid, 2.0)[self.on]
        weight = STRENGTH / 2 * valid[self.on] / (len(noise) * (noise + noise.mean() + 1e-3))
        z, w = (points[:: self.stride, :: self.stride] for points in (z, w))
        sampler, target = _Redrawn(Raster(drawn), w, self.on), self.target[self.on]
        return PixelTerm(_centres(z)[self.on], sampler, target[None, None], weight[None, None])

    def correlations(self, look: Tensor, depths: tuple[float, ...]) -> list[Tensor]:
        """Return the correlation (K,) of `look` with each earlier frame, for each of some `depths`.

        Only samples that are so many steps of the lattice inside the specimen count.
        """
        own, seen = self._details(look)[0]
        weights = (self.earlier[:, 1] * seen * (self.outside < -depth) for depth in depths)
        return [
            F.cosine_similarity((self.earlier[:, 0] * weight).flatten(1), (own * weight).flatten(1))
            for weight in weights
        ]

    def _details(self, looks: Tensor) -> Tensor:
        """Return `looks` on these samples, with the grey less its local mean, over its spread."""
        planes = Raster(torch.stack([looks.prod(1), looks[:, 1]], 1).flatten(0, 1))
        planes = planes.sampled(0j, self.stride, [*self.outside.shape], 0.7 * self.stride)
        grey, valid = planes.values.unflatten(0, (-1, 2)).unbind(1)
        mean, around = blur(torch.stack([grey, valid]), _WINDOWS[self.stride])
        detail = grey - valid * mean / (around + 1e-6)
        if self.stride < 4:  # at the edge of a frame the mean is one-sided, and would bias the fit
            valid = (valid * around) ** 4
        energy = blur(detail * detail, 4.0)
        typical = energy[:, :-1, :-1][:, self.on].mean(1)[:, None, None]
        return torch.stack([detail * (energy + 0.3 * typical + _TINY).rsqrt(), valid], 1)


def sharpness(looks: Tensor, grid: Lattice) -> Tensor:
    """Return (K,) the strength of each frame's fine details beside its coarse ones."""
    fine, middle, coarse = (blur(looks[:, 0], sigma)[:, grid.outside < 0] for sigma in (1, 2, 8))
    return ((fine - middle).norm(dim=1) + _TINY) / ((middle - coarse).norm(dim=1) + _TINY)


class _Redrawn(Sampler):
    """Samples a frame that is already drawn through a map, for maps that are near that one.

    `drawn` shows the frame at the points w (h, w), and is sampled near the cells that are `on`.
    """

    def __init__(self, drawn: Raster, w: Tensor, on: Tensor) -> None:
        super().__init__([drawn], [Frame(0j, 1.0)], extend=True)
        self.cells, self.w = lattice(on.shape, w, 0.5 + 0.5j)[on], _centres(w)[on]
        across, down = (w[:-1, 1:] - w[:-1, :-1])[on], (w[1:, :-1] - w[:-1, :-1])[on]
        a, b = (across - 1j * down) / 2, (across + 1j * down) / 2
        area = squared(a) - squared(b)
        self.a, self.b = a.conj() / area, -b / area  # the derivatives of the inverse map

    def grid(self, w: Tensor) -> Tensor:
        move = w - self.w
        return super().grid(self.cells + self.a * move + self.b * move.conj())

    def backward(self, grid: Tensor, gradient: Tensor, channels: slice = slice(None)) -> Tensor:
        by_cell = super().backward(grid, gradient, channels)
        return self.a.conj() * by_cell + self.b * by_cell.conj()


def _centres(values: Tensor) -> Tensor:
    """Return the mean (..., h - 1, w - 1) of the corners of each cell of values (..., h, w)."""
    rows = values[..., 1:, :] + values[..., :-1, :]
    return (rows[..., 1:] + rows[..., :-1]) / 4
