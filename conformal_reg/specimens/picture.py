"""A specimen as a small RGB picture, placed in its own pixel coordinates."""

import math

from ..imaging.arrays import as_channels, full_scale, split_alpha, to_grey
from ..imaging.pyramid import Raster
from .specimen import Specimen

_SIDE = 700


def picture_of(specimen: Specimen | None, side: float = _SIDE) -> Raster | None:
    """Return the specimen's image, or else its mask, as a small RGB raster for display.

    Values are in [0, 1], with white where the image is transparent. The raster's √area is under
    twice `side` samples. Returns None if there is neither an image nor a mask.
    """
    if specimen is None or (specimen.image is None and specimen.mask is None):
        return None
    source = specimen.mask if specimen.image is None else specimen.image
    colours, opaque = split_alpha(as_channels(source, "image").detach().cpu(), specimen.file.opaque)
    factor = int(math.sqrt(math.prod(colours.shape[1:])) / side)
    small = Raster(colours).binned(factor, opaque)
    values = small.values.nan_to_num(0, 0, 0) / full_scale(colours.dtype)
    values = values if len(values) == 3 else to_grey(values).expand(3, -1, -1)
    low, high = float(values.min()), float(values.max())
    if low < 0 or high > 1 or high < 0.3:  # raw measurements, or e.g. 12-bit data in a 16-bit file
        values = (values - low) / (high - low or 1)
    if specimen.image is None:
        values = 1 - 0.3 * values
    if opaque is not None:
        values = (values + 1 - Raster(opaque[None]).binned(factor).values).clamp(0, 1)
    return small.with_values(values)
