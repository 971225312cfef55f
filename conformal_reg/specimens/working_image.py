"""A specimen's pixels, checked, cleaned and reduced to a manageable size."""

import math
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
_FEWEST = 4  # pixels under a mask


class WorkingImage:
    """The `colours` and the `mask` within the user's box, and a reduced `overview` of them.

    A pixel counts if it is in the mask, and is not blank padding round a turned photograph.
    """

    def __init__(self, specimen: Specimen, role: str, device: torch.device) -> None:
        self.role = f"{role} ({specimen.name})" if specimen.name else role
        self.device = device
        colours, mask = colours_and_mask(specimen, self.role)
        self.colours = None if colours is None else Raster(colours)
        self.mask = None if mask is None or mask.all() else Raster(mask[None])
        if self.mask is None and specimen.outline is not None:
            outline = present_points(specimen.outline)
            if len(outline) < 3:
                raise InputError(f"the outline of {role} needs 3 points, got {len(outline)}")
            self.mask = fill_outline(outline, device, specimen.shape)
        if self.mask is not None and self.colours is not None:
            self.mask = self.mask.with_values(self.mask.values.to(self.colours.values.device))
        source = self.colours or self.mask
        self.has_pixels = source is not None
        if source is None:
            if mask is not None and specimen.landmarks is None:
                raise InputError(f"the mask of {self.role} is set everywhere, so it has no outline")
            return
        self.box, self.source = source.box, source
        if specimen.box is not None:
            self._crop((complex(*specimen.box[:2]), complex(*specimen.box[2:])))
        self._valid = self.mask
        self.overview = self._binned(self.source.box)
        self._check_contrast()
        if self.mask is None and (corners := _photograph(self.overview[0])) is not None:
            self._valid = fill_outline(corners, source.values.device, specimen.shape)
            self.overview = self._binned(self.source.box)

    def reduced(self, box: Box) -> tuple[Raster | None, Raster | None]:
        """The pixels in `box` at the working size, and the share of each that counts."""
        pixels, valid = self.overview
        if pixels is None or pixels.step != self.source.step * self._factor(box):
            return self._binned(box)
        return pixels.cropped(box), valid and valid.cropped(box)

    @property
    def unit(self) -> float:
        """`peak` as a share of the image's full scale."""
        return 1.0 if self.colours is None else self.peak / full_scale(self.colours.values.dtype)

    def _crop(self, box: Box) -> None:
        self.source = self.source.cropped(box)
        self.colours, self.mask = (r and r.cropped(box) for r in (self.colours, self.mask))
        if self.mask is not None and not self.mask.values.any():
            raise InputError(f"the box of {self.role} holds no part of its mask or outline")

    def _factor(self, box: Box) -> int:
        return max(int(math.sqrt(math.prod(self.source.cropped(box).shape)) / _WORKING_SIDE), 1)

    def _binned(self, box: Box) -> tuple[Raster | None, Raster | None]:
        pixels = self.colours and self.colours.cropped(box)
        valid = self._valid and self._valid.cropped(pixels.box if pixels else box)
        pixels = pixels and pixels.binned(self._factor(box), valid.values[0] if valid else None)
        valid = valid and valid.binned(self._factor(box))
        pixels, valid = (r and r.with_values(r.values.to(self.device)) for r in (pixels, valid))
        if pixels is not None and min(pixels.shape) >= 4:
            pixels = pixels.with_values(without_hot_pixels(pixels.values))
        return pixels, valid

    def _check_contrast(self) -> None:
        pixels, mask = self.overview
        if pixels is None:
            return
        if min(pixels.shape) < 4:
            raise InputError(f"{self.role} must be at least 4 x 4 pixels, got {pixels.shape}")
        values = pixels.values.flatten(1)
        if mask is not None:
            share = mask.values.flatten()
            values = values[:, share > 0] / share[share > 0]
        if values.shape[1] < _FEWEST:
            raise InputError(f"the mask of {self.role} marks too few pixels")
        low, high = values.amin(1), values.amax(1)
        self.peak = float(torch.maximum(low.abs(), high.abs()).max())
        if not math.isfinite(self.peak):
            raise InputError(f"{self.role} has NaN or infinite pixels: replace or mask them")
        if float((high - low).max()) <= 1e-6 * self.peak:
            if mask is None:
                raise InputError(f"{self.role} is a constant image: it has nothing to match")
            self.colours, self.overview = None, (None, mask)


def thumbnail(pixels: Raster, valid: Raster | None) -> Raster:
    """A small copy, with any padding given the colour of the nearest part of the photograph."""
    small = pixels.resized(THUMBNAIL_SIDE)
    if valid is None:
        return small
    padding = (valid.resized(THUMBNAIL_SIDE).values[0] < 0.999).numpy(force=True)
    rows, columns = ndimage.distance_transform_edt(
        padding, return_distances=False, return_indices=True
    )
    return small.with_values(small.values[:, rows, columns])


def _photograph(pixels: Raster | None) -> Any:
    """The corners, in pixels, of a photograph that lies on blank padding; or None."""
    if pixels is None:
        return None
    factor = round(math.sqrt(math.prod(pixels.shape)) / THUMBNAIL_SIDE)
    small = pixels.binned(min(factor, min(pixels.shape) // 4))
    corners = find_photograph(small.values.numpy(force=True))
    return (
        None if corners is None else corners * small.step + [small.origin.real, small.origin.imag]
    )
