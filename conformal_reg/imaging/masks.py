"""Masks from users' arrays, and from outlines."""

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from .arrays import split_alpha
from .pyramid import Raster

_OUTLINE_SAMPLES = 384  # across the longer side


def as_mask(pixels: Tensor, name: str) -> Tensor:
    """Convert a user's mask image (C, H, W) to a boolean mask (H, W) of the specimen.

    Transparency is used if there is any. Otherwise the mask is the nonzero pixels, or those above
    half the maximum if its edges are soft. Raises an `InputError` that calls it `name` if it is
    empty, is not finite, or looks like a photograph.
    """
    colours, mask = split_alpha(pixels)
    if mask is None and colours.dtype == torch.bool:
        mask = colours.any(0)
    elif mask is None:
        values = colours.float().amax(0)
        if not values.isfinite().all():
            raise InputError(f"{name} must be finite, got NaN or infinite values")
        top = float(values.max())
        if (values < 0.1 * top).sum() < 0.01 * values.numel() and len(values.unique()) > 64:
            raise InputError(f"{name} looks like a photograph: it must be 0 round the specimen")
        if colours.is_floating_point() and top <= 1:
            soft = True
        else:  # labels, or the many greys of anti-aliasing and JPEG, which are few in between?
            between = ((values > 0.2 * top) & (values < 0.8 * top)).sum() < 0.3 * (
                values > 0.2 * top
            ).sum()
            soft = top >= 128 and bool(between) and len(values.unique()) > 16
        mask = values > (top / 2 if soft else 0)
    if not mask.any():
        raise InputError(f"{name} is empty: it must mark the specimen with values above 0")
    return mask


def fill_outline(
    outline: np.ndarray, device: torch.device, shape: tuple[int, int] | None = None
) -> Raster:
    """Return a boolean raster of the inside of a polygon of (x, y) points (N, 2).

    With `shape`, the points are pixels of an image (H, W), which the raster covers. Without it they
    may be in any units, and the raster covers them with a margin. Raises `InputError` if the
    polygon encloses no area.
    """
    from PIL import Image, ImageDraw

    origin, step = np.zeros(2), 1.0
    if shape is None:
        size, margin = np.ptp(outline, axis=0), _OUTLINE_SAMPLES // 4
        step = float(size.max()) / _OUTLINE_SAMPLES or 1.0
        origin = outline.min(0) - margin * step
        shape = int(size[1] / step) + 2 * margin, int(size[0] / step) + 2 * margin
    corners = (outline - origin) / step
    canvas = Image.new("1", shape[::-1])
    ImageDraw.Draw(canvas).polygon(corners.round().ravel().tolist(), fill=1)
    inside = np.asarray(canvas.convert("L")) > 0
    if inside.sum() <= 2 * np.ptp(corners, axis=0).max() + 2:
        raise InputError("outline must enclose an area, on the image if there is one")
    return Raster(torch.from_numpy(inside)[None].to(device), complex(*origin), step)
