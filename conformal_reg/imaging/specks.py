"""Removing hot pixels and dust, which belong to the camera and not to what it saw."""

import functools

import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from .arrays import to_grey

_DUST = 4  # pixels: the widest speck of dust
_STANDS_OUT = 3.0  # dust departs from its ring by this many times the usual step between pixels
_SAME = 0.3  # and by the same amount in both pictures, to within this share
_MOVED = 0.3  # the rest of the scene has moved if it is this much less like the other than itself


def without_hot_pixels(values: Tensor) -> Tensor:
    """An image (C, h, w) whose lone extreme pixels are filled in from their neighbours.

    Extreme means further from the neighbours than half the range of all the rest.
    """
    grey = to_grey(values)
    excess = _excess(grey, 1)
    low, high = (grey - excess).aminmax()
    return _filled(values, excess.abs() > (high - low) / 2, 1)


def without_dust(own: Tensor, other: Tensor) -> tuple[Tensor, Tensor] | None:
    """Two images (C, h, w) less the specks that stay put while the scene moves; None if none do."""
    if min(own.shape[1:]) < 4 * _DUST:
        return None
    a, b = to_grey(own), to_grey(other)
    least = _STANDS_OUT * (a.diff(dim=0).abs().mean() + a.diff(dim=1).abs().mean())

    def near_specks(first: Tensor, second: Tensor, by: int) -> Tensor:
        specks = (first.abs() > least) & ((first - second).abs() < _SAME * first.abs())
        near = ndimage.maximum_filter(specks.numpy(force=True), 2 * by + 1)
        return torch.from_numpy(near).to(specks.device)

    near = near_specks(_excess(a, _DUST), _excess(b, _DUST), _DUST)
    if not near.any():
        return None
    # Two specks close together hide a part of each other, so look again round what was found.
    first, second = (grey - _filled(grey[None], near, _DUST + 1)[0] for grey in (a, b))
    dust = near_specks(first, second, 1)
    clean = [_filled(values, dust, _DUST + 1) for values in (own, other)]
    # Noise is like neither its neighbour nor the other picture, and a still scene is like both.
    a, b = map(to_grey, clean)
    a, b = (grey - sum(_ring(grey, _DUST)) / 8 for grey in (a, b))
    itself = ((a[1:] * a[:-1]).mean() + (a[:, 1:] * a[:, :-1]).mean()) / 2
    if itself - (a * b).mean() < _MOVED * a.square().mean():
        return None
    return clean[0], clean[1]


def _ring(values: Tensor, radius: int) -> list[Tensor]:
    """The eight neighbours at a distance, of each pixel of (..., h, w)."""
    height, width = values.shape[-2:]
    padded = F.pad(values[None], (radius,) * 4, "reflect")[0]
    starts = [(i * radius, j * radius) for i in range(3) for j in range(3) if (i, j) != (1, 1)]
    return [padded[..., i : i + height, j : j + width] for i, j in starts]


def _excess(grey: Tensor, radius: int) -> Tensor:
    """How far each pixel lies beyond the range of its ring."""
    ring = _ring(grey, radius)
    return grey - grey.clamp(*(functools.reduce(f, ring) for f in (torch.minimum, torch.maximum)))


def _filled(values: Tensor, specks: Tensor, radius: int) -> Tensor:
    if not specks.any():
        return values
    around = torch.stack([near[:, specks] for near in _ring(values, radius)])
    return values.masked_scatter(specks, around.median(0).values)
