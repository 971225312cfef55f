"""Sampling several rasters at mapped points, with gradients in the points but no autograd."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..geometry.tensors import squared
from .frames import ALIGN_CORNERS, Frame, lattice, square_transform
from .kernels import MODES, PADDINGS
from .pyramid import Raster

_ZEROS, _BORDER = PADDINGS["zeros"], PADDINGS["border"]
_SMALL_STEP = 1e-4  # in samples


class Sampler:
    """Interpolates K rasters at complex points w (K, P), given on the disc of each one's frame.

    The last channel of each raster is its weight, which is zero off the image.
    """

    weights: Tensor | None = None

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
        if self.weights is None:
            x, y = grid[:, 0].abs().unbind(2)
            return (torch.maximum(x, y) <= 1).to(grid.dtype)
        return F.grid_sample(self.weights, grid, align_corners=ALIGN_CORNERS)[:, 0, 0]

    def backward(self, grid: Tensor, gradient: Tensor) -> Tensor:
        """Convert a gradient (K, C, P) in the sampled values to one (K, P) in the disc points."""
        if torch.are_deterministic_algorithms_enabled():  # then CUDA refuses the kernel below
            return (self.slopes(grid) * gradient).sum(1)
        if self.padding == _BORDER:  # PyTorch's kernel for it crashes on NaN
            grid = grid.nan_to_num(0, 0, 0)
        _, by_grid = torch.ops.aten.grid_sampler_2d_backward.default(
            gradient[:, :, None],
            self.values,
            grid,
            self.mode,
            self.padding,
            ALIGN_CORNERS,
            (False, True),
        )
        return self._by_point(by_grid)[:, 0]

    def slopes(self, grid: Tensor) -> Tensor:
        """Return each channel's spatial gradient (K, C, P) at `grid`, as ∂/∂Re w + i ∂/∂Im w.

        A bilinear one is exactly the difference across the point's cell. A bicubic one, which is
        for double precision, is a central difference.
        """
        unit = grid.new_tensor([2 / side for side in self.values.shape[:1:-1]])
        low, width = grid - unit * (_SMALL_STEP / 2), unit * _SMALL_STEP
        if self.mode == MODES["bilinear"]:
            low, width = (((grid + 1) / unit - 0.5).floor() + 0.5) * unit - 1, unit
        differences = [
            self.sample(torch.where(axis, low + width, grid))
            - self.sample(torch.where(axis, low, grid))
            for axis in torch.eye(2, device=grid.device).bool()
        ]
        return self._by_point(torch.stack(differences, -1) / width)

    def _by_point(self, by_grid: Tensor) -> Tensor:
        """Convert a gradient (K, C, P, 2) in the grid to a complex one (K, C, P) in the points."""
        return torch.view_as_complex(by_grid.mul_(self.scale[:, None]))


class Redrawn(Sampler):
    """Samples pictures that have been drawn through maps, for other maps that are near those.

    `pictures` (K, C, h, w) show the moving images at the points w (K, h, w), and `weights`
    (K, 1, h, w) say how much each sample counts. The points to be sampled must be near the centres
    of the cells between those samples whose flat indices are `index` (P,).
    """

    def __init__(self, pictures: Tensor, weights: Tensor, w: Tensor, index: Tensor) -> None:
        super().__init__([Raster(pictures)], [Frame(0j, 1.0)], extend=True)
        corner = w[:, :-1, :-1]
        self.cells = lattice(corner.shape[1:], w, 0.5 + 0.5j).flatten()[index]
        self.w, across, down = (
            values.flatten(1)[:, index]
            for values in (cell_means(w), w[:, :-1, 1:] - corner, w[:, 1:, :-1] - corner)
        )
        a, b = (across - 1j * down) / 2, (across + 1j * down) / 2
        area = squared(a) - squared(b)
        self.a, self.b = a.conj() / area, -b / area  # the derivatives of the inverse map
        self.weights = weights

    def grid(self, w: Tensor) -> Tensor:
        move = w - self.w
        return super().grid(self.cells + self.a * move + self.b * move.conj())

    def _by_point(self, by_grid: Tensor) -> Tensor:
        by_cell = super()._by_point(by_grid)
        return self.a[:, None].conj() * by_cell + self.b[:, None] * by_cell.conj()


def cell_means(values: Tensor) -> Tensor:
    """Return the mean (..., h - 1, w - 1) of the corners of each cell of values (..., h, w)."""
    rows = values[..., 1:, :] + values[..., :-1, :]
    return (rows[..., 1:] + rows[..., :-1]) / 4
