"""Extending a map smoothly beyond the disc or the region that it was fitted on.

A polynomial grows fast out there, and would paint copies of the specimen on the background.
"""

import torch
from torch import Tensor

from ..geometry import Jet, Region, from_array, squared

_FADE = 0.3  # beyond the disc, the map's slope fades to that of its pose over this many radii
_BAND = 0.06  # in radii: beyond a region, the map itself fades out over this distance
_SAMPLES = 160  # of a region's rim
_POINTS_AT_ONCE = 2**12


def beyond_disc(jet: Jet, pose: complex | Tensor, z: Tensor) -> Tensor:
    """Return the extended map's values at points z (P,) outside the unit disc.

    `jet` gives the fitted map and its derivatives. The extension runs straight out from the rim,
    with the same value and slope there, and its slope fades to that of the similarity `pose`.
    """
    radius = z.abs()
    rim = z / radius
    w, a, b = jet(rim)
    slope, plain = a * rim if b is None else a * rim + b * rim.conj(), pose * rim
    return w + plain * (radius - 1) + (slope - plain) * _FADE * ((radius - 1) / _FADE).tanh()


def beyond_region(jet: Jet, region: Region, z: Tensor) -> Tensor:
    """Return the extended map's values at points z (P,) outside a region.

    `jet` gives the fitted map and its derivatives. The extension is a mean of the map's affine
    approximations along the rim, weighted by the inverse fourth power of distance. That is smooth
    even between two arms of a region, where the nearest point of the rim jumps. Close to the rim it
    is blended with the map itself.
    """
    rim = from_array(region.rim(_SAMPLES), z)
    w, a, b = jet(rim)
    b = torch.zeros_like(a) if b is None else b
    linear = torch.stack([w - a * rim - b * rim.conj(), a, b], 1)
    lengths, parts = (rim.roll(1) - rim.roll(-1)).abs(), []
    for part in z.split(_POINTS_AT_ONCE):
        apart = (part.real[:, None] - rim.real) ** 2 + (part.imag[:, None] - rim.imag) ** 2 + 1e-6
        weight = lengths / apart.square()
        mean = weight @ torch.view_as_real(linear).flatten(1) / weight.sum(1, keepdim=True)
        parts.append(torch.view_as_complex(mean.view(-1, 3, 2)))
    shift, by_z, by_bar = torch.cat(parts).unbind(1)
    far = shift + by_z * z + by_bar * z.conj()
    t = region.distance(z) / (_BAND * region.radius)
    near = t < 1
    share = 1 - (t := t[near].clamp(min=0)) ** 2 * (3 - 2 * t)
    return far.masked_scatter(near, far[near] + share * (jet(z[near])[0] - far[near]))


def is_beyond(region: Region | None, z: Tensor) -> Tensor:
    """Return which points z lie outside a region, or outside the unit disc if there is none."""
    return squared(z) > 1 + 1e-12 if region is None else region.distance(z) > 0
