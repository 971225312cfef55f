"""Blank rasters to draw on, and resampling a picture onto one through a map."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .pyramid import Box, Raster
from .resample import resample


def blank_canvas(box: Box, side: int) -> Raster:
    """Return a raster of zeros over `box`, with about `side` samples along its longer edge."""
    size = box[1] - box[0]
    step = max(size.real, size.imag) / side
    return Raster(
        torch.zeros(1, int(size.imag / step) + 1, int(size.real / step) + 1, dtype=torch.float64),
        box[0],
        step,
    )


def resample_onto(
    picture: Raster, where: Callable[[Tensor], Tensor], canvas: Raster, stride: int = 2
) -> Tensor:
    """Return the picture's values (C, h, w) at `where(p)`, for each point p of the canvas.

    Points are complex, and values off the picture are NaN. `where` is evaluated at every
    `stride`-th sample, and interpolated between.
    """

    def indices(samples: Tensor) -> Tensor:
        """Map positions in the canvas's samples to positions in the picture's samples."""
        return (where(canvas.origin + canvas.step * samples) - picture.origin) / picture.step

    like = torch.zeros((), dtype=torch.complex128)
    return resample(picture.values, indices, canvas.shape, like, stride=stride, fill=math.nan)
