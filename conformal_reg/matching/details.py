"""Comparing frames that have been drawn on one lattice, by their details.

Frames are given as `looks` (K, 2, h, w): the grey at each sample, and whether it is on the frame.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..fitting import DrawnLevel, Level
from ..imaging.pyramid import Raster, blur
from ..imaging.sampler import cell_means
from .lattice import Lattice

# In samples, by their stride: what varies more slowly than this is left out. A narrow window is
# the less misled by a pattern that changes, and a wide one finds the specimen from further away.
_WINDOWS = {1: 1.5, 2: 1.5, 4: 3.0, 8: 4.0}
_FITTED_TO = 2  # earlier frames: more would average out noise, but lag behind a changing pattern
_TINY = 1e-12


class Cells:
    """The details of the `earlier` frames, latest first, on every `stride`-th sample."""

    def __init__(self, grid: Lattice, stride: int, earlier: Tensor) -> None:
        self.stride, self.outside = stride, grid.outside[::stride, ::stride]
        # A coarse round sees a little ground, to find the edge. It would hold a fine one back.
        self.on = cell_means(self.outside) < stride - 1
        self.earlier = self._details(earlier)
        values, valid = self.earlier[:_FITTED_TO].unbind(1)
        mean = (values * valid).sum(0) / (valid.sum(0) + _TINY)
        self.target = torch.stack([mean, valid.amax(0) ** 4])[None]

    def level(self, z: Tensor, w: Tensor, look: Tensor) -> Level:
        """Return the level that compares the mean of the latest frames with one more, `look`.

        That was drawn through the map that takes the lattice's points z (h, w) to w.
        """
        z, w = (points[:: self.stride, :: self.stride] for points in (z, w))
        return DrawnLevel(z, w[None], self.target, self._details(look), self.on)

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
