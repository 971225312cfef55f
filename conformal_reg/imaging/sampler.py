"""Sampling several rasters at mapped points, with gradients in the points but no autograd."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .frames import ALIGN_CORNERS, Frame, square_transform
from .kernels import MODES, PADDINGS
from .pyramid import Raster

_ZEROS, _BORDER = PADDINGS["zeros"], PADDINGS["border"]


class Sampler:
    """Interpolates K rasters at complex points w (K, P), given on the disc of each one's frame.

    The last channel of each raster is its weight, which is zero off the image.
    """

    def __init__(
        self,
        rasters: Sequence[Raster],
        frames: Sequence[Frame],
        extend: bool,
        mode: str = "bilinear",
    ) -> None:
        """Stack the rasters, and work out where each frame's disc lies on its raster.

        With `extend`, edge values are repeated beyond a raster; otherwise values there are zero.
        One raster whose values are a whole batch (K, C, h, w) may stand for all K, with one frame.
        It then has no channel of weights.
        """
        self.values, self.mode = rasters[0].values, MODES[mode]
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
        """Convert disc points w (K, P) to the grid (K, 1, P, 2) that the other methods take."""
        return torch.addcmul(self.offset, torch.view_as_real(w), self.scale)[:, None]

    def sample(self, grid: Tensor) -> Tensor:
        """Return the rasters' interpolated values (K, C, P) at the points of `grid`."""
        return torch.grid_sampler_2d(self.values, grid, self.mode, self.padding, ALIGN_CORNERS)[
            :, :, 0
        ]

    def weight(self, grid: Tensor) -> Tensor:
        """Return the rasters' weights (K, P) at the points of `grid`, which are 0 off the image."""
        return F.grid_sample(self.weights, grid, align_corners=ALIGN_CORNERS)[:, 0, 0]

    def backward(self, grid: Tensor, gradient: Tensor, channels: slice = slice(None)) -> Tensor:
        """Convert a gradient (K, C, P) in the sampled values to one (K, P) in the disc points.

        `channels` says which of the rasters' channels the gradient is for.
        """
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
        """Return each channel's spatial gradient (K, C, P) at `grid`, as ∂/∂Re w + i ∂/∂Im w."""
        ones = grid.new_ones(len(grid), 1, grid.shape[2])
        channels = range(self.values.shape[1])
        return torch.stack([self.backward(grid, ones, slice(c, c + 1)) for c in channels], 1)
