"""Resampling an image of any size and type through any map, a tile at a time."""

import math
from collections.abc import Callable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from .arrays import restore_type, working_type
from .frames import ALIGN_CORNERS, in_image, lattice, to_square
from .pyramid import Box, Raster

PointMap = Callable[[Tensor], Tensor]
"""A function from complex output pixels (P,) to source pixels, which are NaN where undefined."""

_TILE = 1024


def tiles(
    where: PointMap, shape: tuple[int, int], like: Tensor, stride: int
) -> Iterator[tuple[tuple[slice, slice], Tensor]]:
    """Split an output of `shape` into tiles, and yield each tile's two slices and its knots.

    The knots (h, w) are the map `where` at every `stride`-th pixel, up to the tile's edges or past
    them. They are computed in the precision and on the device of `like`.
    """
    for top in range(0, shape[0], _TILE):
        for left in range(0, shape[1], _TILE):
            bottom, right = min(top + _TILE, shape[0]), min(left + _TILE, shape[1])
            knots = [math.ceil((size - 1) / stride) + 1 for size in (bottom - top, right - left)]
            points = lattice(tuple(knots), like, complex(left, top), stride)
            yield (slice(top, bottom), slice(left, right)), where(points.flatten()).view(knots)


def between_knots(knots: Tensor, part: tuple[slice, slice], stride: int) -> Tensor:
    """Interpolate coordinates (h, w, 2), known at every `stride`-th pixel, to all of a tile.

    `part` is the tile's row and column slices. Returns (rows, columns, 2).
    """
    if stride == 1:
        return knots
    size = [(n - 1) * stride + 1 for n in knots.shape[:2]]
    dense = F.interpolate(knots.permute(2, 0, 1)[None], size, mode="bilinear", align_corners=True)
    return dense[0, :, : part[0].stop - part[0].start, : part[1].stop - part[1].start].permute(
        1, 2, 0
    )


def resample(
    image: Tensor,
    where: PointMap,
    shape: tuple[int, int],
    like: Tensor,
    *,
    stride: int = 1,
    nearest: bool = False,
    fill: float = 0,
) -> Tensor:
    """Return the image (C, H, W) sampled at `where(pixel)` for each pixel of an output `shape`.

    The result has the image's dtype, and is bilinear unless `nearest`. The map is evaluated in the
    precision of `like` at every `stride`-th pixel, and is linear between. The image reaches to the
    edges of its outer pixels; beyond them the value is `fill`.
    """
    size = tuple(image.shape[1:])
    blank = restore_type(like.real.new_tensor(float(fill)), image.dtype)
    result = image.new_empty(len(image), *shape)
    for part, knots in tiles(where, shape, like, stride):
        seen = in_image(knots, size)
        pairs = torch.view_as_real(knots)
        low, high = (
            pairs.nan_to_num(math.inf).amin((0, 1)),
            pairs.nan_to_num(-math.inf).amax((0, 1)),
        )
        (left, top), (right, bottom) = torch.stack([low, high]).clamp(-2, max(size) + 1).tolist()
        left, top = max(math.floor(left), 0), max(math.floor(top), 0)
        source = image[:, top : max(math.ceil(bottom) + 1, 0), left : max(math.ceil(right) + 1, 0)]
        if source.numel() == 0:
            result[:, *part] = blank
            continue
        values, inside = _sample(
            source, knots - complex(left, top), part, stride, nearest, bool(seen.all())
        )
        if inside is not None:
            values = _viewed_like(source, _signed(values).where(inside, _signed(blank)))
        result[:, *part] = values
    return result


def blank_canvas(box: Box, side: int) -> Raster:
    """Return a raster of zeros over `box`, with about `side` samples along its longer edge."""
    size = box[1] - box[0]
    step = max(size.real, size.imag) / side
    return Raster(
        torch.zeros(1, int(size.imag / step) + 1, int(size.real / step) + 1, dtype=torch.float64),
        box[0],
        step,
    )


def resample_onto(picture: Raster, where: PointMap, canvas: Raster, stride: int = 2) -> Tensor:
    """Return the picture's values (C, h, w) at `where(p)`, for each point p of the canvas.

    Points are complex, and values off the picture are NaN. `where` is evaluated at every
    `stride`-th sample, and interpolated between.
    """

    def indices(samples: Tensor) -> Tensor:
        """Map positions in the canvas's samples to positions in the picture's samples."""
        return (where(canvas.origin + canvas.step * samples) - picture.origin) / picture.step

    like = torch.zeros((), dtype=torch.complex128)
    return resample(picture.values, indices, canvas.shape, like, stride=stride, fill=math.nan)


def _sample(
    source: Tensor,
    knots: Tensor,
    part: tuple[slice, slice],
    stride: int,
    nearest: bool,
    whole: bool,
) -> tuple[Tensor, Tensor | None]:
    """Return one output tile's values (C, h, w), and a mask (h, w) of those that lie on `source`.

    `knots` are complex positions on `source` for every `stride`-th pixel of the tile `part`. If
    `whole` says that all of the tile lies on the source, the mask is None.
    """
    height, width = source.shape[1:]
    real = working_type(source)
    grid = between_knots(to_square(knots, (height, width)).to(real), part, stride)
    inside = None
    if not whole:
        size = grid.abs()
        inside = torch.maximum(size[..., 0], size[..., 1]) <= 1
        grid = grid.nan_to_num(0.0)
    if nearest:  # by indexing, since labels may be too large for floating point
        x, y = (
            ((t + 1) * (n / 2)).long().clamp_(0, n - 1)
            for t, n in zip(grid.unbind(-1), (width, height), strict=True)
        )
        return _viewed_like(source, _signed(source)[:, y, x]), inside
    values = F.grid_sample(source.to(real)[None], grid[None], "bilinear", "border", ALIGN_CORNERS)[
        0
    ]
    return restore_type(values, source.dtype), inside


def _signed(values: Tensor) -> Tensor:
    """View wide unsigned integers as signed, as torch has few operations on the unsigned types.

    Other dtypes are returned unchanged.
    """
    signed = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}
    return values.view(signed[values.dtype]) if values.dtype in signed else values


def _viewed_like(source: Tensor, values: Tensor) -> Tensor:
    """View the bits of `values` as the dtype of `source`, which undoes `_signed`."""
    return values if values.dtype == source.dtype else values.view(source.dtype)
