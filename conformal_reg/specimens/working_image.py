"""A specimen's pixels, checked, cleaned and reduced to a manageable size."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from scipy import ndimage

from ..errors import InputError
from ..imaging.arrays import full_scale
from ..imaging.masks import fill_outline
from ..imaging.padding import find_photograph
from ..imaging.pyramid import Box, Raster
from ..imaging.specks import without_hot_pixels
from .points import present_points
from .specimen import Specimen, colours_and_mask

_WORKING_SIDE = 400  # images are binned to between this and twice this, as √area
THUMBNAIL_SIDE = 150
_FEWEST_PIXELS = 4  # a mask must cover at least this many pixels

Reduced = tuple[Raster | None, Raster | None]
"""An image's colours, and how much each pixel counts. Either may be absent."""


@dataclass(frozen=True, eq=False)
class WorkingImage:
    """The pixels of one specimen that matching works on. Made by `working_image`.

    `colours` and `mask` are at full size and are cropped to the user's box. One of them may be
    None. `valid` marks the pixels that count: those in the mask, or else those that are not blank
    padding round a turned photograph. It is None if all count.
    """

    role: str  # what error messages call the specimen
    device: torch.device
    box: Box  # of the whole image, before it was cropped
    source: Raster  # the cropped colours, or the mask if there is no image
    colours: Raster | None
    mask: Raster | None
    valid: Raster | None
    overview: Reduced  # `reduced` for the whole of `source`
    peak: float  # the largest absolute value of a pixel

    def reduced(self, box: Box) -> Reduced:
        """Return the pixels in `box` at the working size, and the share of each that counts."""
        pixels, valid = self.overview
        if pixels is None or pixels.step != self.source.step * _bin_factor(self.source, box):
            return _binned(self.source, self.colours, self.valid, box, self.device)
        return pixels.cropped(box), valid and valid.cropped(box)

    @property
    def unit(self) -> float:
        """`peak` as a share of the value of white in the image's dtype."""
        return 1.0 if self.colours is None else self.peak / full_scale(self.colours.values.dtype)


def working_image(specimen: Specimen, role: str, device: torch.device) -> WorkingImage | None:
    """Check a specimen's image, mask and outline, and reduce them for matching on `device`.

    Returns None if the specimen has only landmarks. Raises `InputError` if its pixels cannot be
    matched, as when the image is blank or holds NaN. `role`, such as "fixed", names it in errors.
    """
    role = f"{role} ({specimen.name})" if specimen.name else role
    colours, mask = _colours_and_mask(specimen, role, device)
    if (whole := colours or mask) is None:
        return None
    source = whole
    if specimen.box is not None:
        box = complex(*specimen.box[:2]), complex(*specimen.box[2:])
        source, colours, mask = whole.cropped(box), *(r and r.cropped(box) for r in (colours, mask))
        if mask is not None and not mask.values.any():
            raise InputError(f"the box of {role} holds no part of its mask or outline")
    valid, overview = mask, _binned(source, colours, mask, source.box, device)
    peak, constant = _peak_and_constancy(*overview, role)
    if constant and mask is None:
        raise InputError(f"{role} is a constant image: it has nothing to match")
    if constant:  # only the mask's outline is left to match
        colours, overview = None, (None, overview[1])
    if mask is None and (corners := _photograph_corners(overview[0])) is not None:
        valid = fill_outline(corners, whole.values.device, specimen.shape)
        overview = _binned(source, colours, valid, source.box, device)
    return WorkingImage(role, device, whole.box, source, colours, mask, valid, overview, peak)


def _colours_and_mask(specimen: Specimen, role: str, device: torch.device) -> Reduced:
    """Return the image without alpha, and the mask or filled outline, both at full size."""
    values, inside = colours_and_mask(specimen, role)
    colours = None if values is None else Raster(values)
    mask = None if inside is None or inside.all() else Raster(inside[None])
    if mask is None and specimen.outline is not None:
        outline = present_points(specimen.outline)
        if len(outline) < 3:
            raise InputError(f"the outline of {role} needs 3 points, got {len(outline)}")
        mask = fill_outline(outline, device, specimen.shape)
    if not (colours or mask) and inside is not None and specimen.landmarks is None:
        raise InputError(f"the mask of {role} covers every pixel, so it has no outline")
    return colours, mask.with_values(
        mask.values.to(colours.values.device)
    ) if colours and mask else mask


def _bin_factor(source: Raster, box: Box) -> int:
    """Return how many pixels each way are averaged to bring `box` down to the working size."""
    return max(int(math.sqrt(math.prod(source.cropped(box).shape)) / _WORKING_SIDE), 1)


def _binned(
    source: Raster, colours: Raster | None, valid: Raster | None, box: Box, device: torch.device
) -> Reduced:
    """Return the colours and `valid` in `box`, at the working size and without hot pixels."""
    pixels, factor = colours and colours.cropped(box), _bin_factor(source, box)
    valid = valid and valid.cropped(pixels.box if pixels else box)
    pixels = pixels and pixels.binned(factor, valid.values[0] if valid else None)
    valid = valid and valid.binned(factor)
    pixels, valid = (r and r.with_values(r.values.to(device)) for r in (pixels, valid))
    if pixels is not None and min(pixels.shape) >= 4:
        pixels = pixels.with_values(without_hot_pixels(pixels.values))
    return pixels, valid


def _peak_and_constancy(
    pixels: Raster | None, mask: Raster | None, role: str
) -> tuple[float, bool]:
    """Return the largest absolute value under the mask, and whether all there have one colour.

    Raises `InputError` if there are too few pixels, or if any is not finite.
    """
    if pixels is None:
        return 1.0, False
    if min(pixels.shape) < 4:
        raise InputError(f"{role} must be at least 4 x 4 pixels, got {pixels.shape}")
    values = pixels.values.flatten(1)
    if mask is not None:
        share = mask.values.flatten()
        values = values[:, share > 0] / share[share > 0]
    if values.shape[1] < _FEWEST_PIXELS:
        raise InputError(f"the mask of {role} marks too few pixels")
    low, high = values.amin(1), values.amax(1)
    peak = float(torch.maximum(low.abs(), high.abs()).max())
    if not math.isfinite(peak):
        raise InputError(f"{role} has NaN or infinite pixels: replace or mask them")
    return peak, float((high - low).max()) <= 1e-6 * peak


def thumbnail(pixels: Raster, valid: Raster | None) -> Raster:
    """Return a copy of `pixels` with a √area of at most about `THUMBNAIL_SIDE` samples.

    Padding, where `valid` is below 1, takes the colour of the nearest part of the photograph.
    """
    small = pixels.resized(THUMBNAIL_SIDE)
    if valid is None:
        return small
    padding = (valid.resized(THUMBNAIL_SIDE).values[0] < 0.999).numpy(force=True)
    rows, columns = ndimage.distance_transform_edt(
        padding, return_distances=False, return_indices=True
    )
    return small.with_values(small.values[:, rows, columns])


def _photograph_corners(pixels: Raster | None) -> Any:
    """Return the (x, y) corners, in pixels, of a photograph that lies on blank padding.

    Returns None if there are no pixels, or no such padding is found.
    """
    if pixels is None:
        return None
    factor = round(math.sqrt(math.prod(pixels.shape)) / THUMBNAIL_SIDE)
    small = pixels.binned(min(factor, min(pixels.shape) // 4))
    corners = find_photograph(small.values.numpy(force=True))
    return (
        None if corners is None else corners * small.step + [small.origin.real, small.origin.imag]
    )
