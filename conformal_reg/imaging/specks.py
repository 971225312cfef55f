"""Removing hot pixels and dust, which belong to the camera and not to what it saw."""

import functools

import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from .arrays import to_grey

_DUST_WIDTH = 4  # pixels: the widest speck of dust
_STANDS_OUT = 3.0  # dust differs from its surroundings by this many typical steps between pixels
_DUST_TOLERANCE = 0.3  # dust stands out equally in both pictures, to within this share
_MOVED = 0.3  # a scene has moved if it correlates this much less between pictures than within one


def without_hot_pixels(values: Tensor) -> Tensor:
    """Return the image (C, h, w) with lone extreme pixels replaced by their neighbours' median.

    Extreme means further from the neighbours than half the range of all the rest.
    """
    grey = to_grey(values)
    excess = _excess(grey, 1)
    low, high = (grey - excess).aminmax()
    return _filled(values, excess.abs() > (high - low) / 2, 1)


def without_dust(own: Tensor, other: Tensor) -> tuple[Tensor, Tensor] | None:
    """Return two images (C, h, w) with dust filled in: specks at the same pixels in both.

    Returns None if there are no such specks, or if the scene has not moved between the images, so
    that dust cannot be told from detail.
    """
    if min(own.shape[1:]) < 4 * _DUST_WIDTH:
        return None
    a, b = to_grey(own), to_grey(other)
    least = _STANDS_OUT * (a.diff(dim=0).abs().mean() + a.diff(dim=1).abs().mean())

    def near_specks(first: Tensor, second: Tensor, by: int) -> Tensor:
        """Return a mask of the pixels within `by` of a speck that is alike in both images.

        `first` and `second` say how far each image's pixels stand out from their surroundings.
        """
        specks = (first.abs() > least) & ((first - second).abs() < _DUST_TOLERANCE * first.abs())
        near = ndimage.maximum_filter(specks.numpy(force=True), 2 * by + 1)
        return torch.from_numpy(near).to(specks.device)

    near = near_specks(_excess(a, _DUST_WIDTH), _excess(b, _DUST_WIDTH), _DUST_WIDTH)
    if not near.any():
        return None
    # Two specks close together hide a part of each other, so look again round what was found.
    first, second = (grey - _filled(grey[None], near, _DUST_WIDTH + 1)[0] for grey in (a, b))
    dust = near_specks(first, second, 1)
    clean = [_filled(values, dust, _DUST_WIDTH + 1) for values in (own, other)]
    # Noise is like neither its neighbour nor the other picture, and a still scene is like both.
    a, b = map(to_grey, clean)
    a, b = (grey - sum(_ring(grey, _DUST_WIDTH)) / 8 for grey in (a, b))
    itself = ((a[1:] * a[:-1]).mean() + (a[:, 1:] * a[:, :-1]).mean()) / 2
    if itself - (a * b).mean() < _MOVED * a.square().mean():
        return None
    return clean[0], clean[1]


def _ring(values: Tensor, radius: int) -> list[Tensor]:
    """Return eight shifted copies of images (..., h, w): each pixel's neighbours `radius` away."""
    height, width = values.shape[-2:]
    padded = F.pad(values[None], (radius,) * 4, "reflect")[0]
    starts = [(i * radius, j * radius) for i in range(3) for j in range(3) if (i, j) != (1, 1)]
    return [padded[..., i : i + height, j : j + width] for i, j in starts]


def _excess(grey: Tensor, radius: int) -> Tensor:
    """Return how far each pixel lies outside the range of its eight neighbours `radius` away.

    The result is positive above that range, negative below it, and 0 within it.
    """
    ring = _ring(grey, radius)
    return grey - grey.clamp(*(functools.reduce(f, ring) for f in (torch.minimum, torch.maximum)))


def _filled(values: Tensor, specks: Tensor, radius: int) -> Tensor:
    """Return the image (C, h, w) with each pixel of the mask `specks` (h, w) filled in.

    The new value is the median of the pixel's eight neighbours `radius` away.
    """
    if not specks.any():
        return values
    around = torch.stack([near[:, specks] for near in _ring(values, radius)])
    return values.masked_scatter(specks, around.quantile(0.5, 0, interpolation="lower"))
