"""Sampling several rasters at moving points, with the gradient in the points and no graph."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .frames import ALIGN_CORNERS, Frame, square_transform
from .pyramid import Raster

_MODES, _ZEROS, _BORDER = {"bilinear": 0, "bicubic": 2}, 0, 1


class Sampler:
    """K rasters, each seen through its own frame. Points w are (K, P) complex disc coordinates.

    The last channel of each raster is its weight, which is zero off the image.
    """

    def __init__(
        self,
        rasters: Sequence[Raster],
        frames: Sequence[Frame],
        extend: bool,
        mode: str = "bilinear",
    ) -> None:
        """With `extend`, the rasters' edge values go on beyond them; otherwise those are zero.

        One raster whose values are a whole batch (K, C, h, w) may stand for all K, with one
        frame. It has no channel of weights.
        """
        self.values, self.mode = rasters[0].values, _MODES[mode]
        if self.values.ndim == 3:
            shape = tuple(max(sizes) for sizes in zip(*(r.shape for r in rasters), strict=True))
            canvas = self.values.new_zeros(len(rasters), len(self.values), *shape)
            for layer, raster in zip(canvas, rasters, strict=True):
                layer[:, : raster.shape[0], : raster.shape[1]] = raster.values
            self.values, self.weights = canvas[:, :-1], canvas[:, -1:]
        scale, offset = square_transform(self.values.shape[2:])
        rows = []
        for raster, frame in zip(rasters, frames, strict=True):
            centre, radius = (
                (frame.centre - raster.origin) / raster.step,
                frame.radius / raster.step,
            )
            stretch = [radius * scale.real, radius * scale.imag * (-1 if frame.mirrored else 1)]
            shift = [centre.real * scale.real + offset.real, centre.imag * scale.imag + offset.imag]
            rows.append([[stretch], [shift]])
        self.scale, self.offset = self.values.new_tensor(rows).unbind(1)
        self.padding = _BORDER if extend else _ZEROS

    def grid(self, w: Tensor) -> Tensor:
        """The `grid_sample` grid (K, 1, P, 2) for the points."""
        return torch.addcmul(self.offset, torch.view_as_real(w), self.scale)[:, None]

    def sample(self, grid: Tensor) -> Tensor:
        """The values (K, C, P)."""
        return torch.grid_sampler_2d(self.values, grid, self.mode, self.padding, ALIGN_CORNERS)[
            :, :, 0
        ]

    def weight(self, grid: Tensor) -> Tensor:
        """The weights (K, P)."""
        return F.grid_sample(self.weights, grid, align_corners=ALIGN_CORNERS)[:, 0, 0]

    def backward(self, grid: Tensor, gradient: Tensor, channels: slice = slice(None)) -> Tensor:
        """Take a gradient (K, C, P) in the values to one (K, P) in the points."""
        if self.padding == _BORDER:  # PyTorch's kernel for it crashes on NaN
            grid = grid.nan_to_num(0, 0, 0)
        _, by_grid = torch.ops.aten.grid_sampler_2d_backward.default(
            gradient[:, :, None],
            self.values[:, channels],
            grid,
            self.mode,
            self.padding,
            ALIGN_CORNERS,
            (False, True),
        )
        return torch.view_as_complex(by_grid[:, 0].mul_(self.scale))

    def slopes(self, grid: Tensor) -> Tensor:
        """Each channel's gradient (K, C, P), as ∂/∂Re w + i ∂/∂Im w."""
        ones = grid.new_ones(len(grid), 1, grid.shape[2])
        channels = range(self.values.shape[1])
        return torch.stack([self.backward(grid, ones, slice(c, c + 1)) for c in channels], 1)
