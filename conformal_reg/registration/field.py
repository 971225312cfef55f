"""A map as a displacement at each pixel, in the physical units that ITK and its relatives use."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import real_number
from ..errors import InputError, warn
from ..files import itk_spacing
from ..imaging.arrays import checked_shape
from ..imaging.resample import PointMap, between_knots, tiles
from ..specimens.specimen import Specimen
from .mapping import Mapping

UNIT_SPACING = (1.0, 1.0)


def pixel_sizes(spacing: Any, specimens: tuple[Specimen | None, Specimen | None]) -> np.ndarray:
    """Return the (width, height) of a fixed pixel and of a moving one, as an array (2, 2).

    `spacing` is the argument of `Registration.save_field`. It warns if ITK would read either image
    otherwise than we did: with another pixel size, or not turned upright.
    """
    in_files = np.array([itk_spacing(s.path) if s and s.path else (1, 1) for s in specimens])
    if turned := [str(s.path) for s in specimens if s and s.file.orientation > 1]:
        warn(
            f"{' and '.join(turned)}: turned upright by an EXIF tag, which ITK ignores, so the "
            "field does not fit the file; register with exif=False (--ignore-exif)"
        )
    if isinstance(spacing, str) and spacing == "files":
        if specimens[0] is None:
            raise InputError('spacing="files" needs the specimens, and a loaded result has none')
        return in_files.astype(float)
    if np.shape(spacing) != (2,):
        raise InputError(f'spacing must be (fixed, moving) or "files", got {spacing!r}')
    if spacing is UNIT_SPACING and (in_files != 1).any():
        warn(
            "ITK gives these images pixels of another size than 1, so the field will not fit "
            'them: pass spacing="files"'
        )
    return np.array([[real_number("spacing", size, positive=True)] * 2 for size in spacing])


def displacements(mapping: Mapping, shape: Any, moving_shape: Any, sizes: np.ndarray) -> np.ndarray:
    """Return (dx, dy) at each fixed pixel, as an array (H, W, 2), for the pixel `sizes` (2, 2).

    `shape` and `moving_shape` are as for `Registration.displacement_field`.
    """
    shape = checked_shape(mapping.fixed_shape if shape is None else shape)
    heights = shape[0], checked_shape(shape if moving_shape is None else moving_shape)[0]
    where = on_images(mapping.forward, mapping.y_up, heights)
    field, stride = torch.empty(*shape, 2, dtype=torch.float64), mapping.strides[0]
    fixed, moving = torch.from_numpy(sizes)

    def displacement(pixels: Tensor) -> Tensor:
        there, here = torch.view_as_real(where(pixels)), torch.view_as_real(pixels)
        return torch.view_as_complex(there * moving - here * fixed)

    for part, knots in tiles(displacement, shape, field, stride):
        field[part] = between_knots(torch.view_as_real(knots), part, stride)
    return field.numpy()


def on_images(move: PointMap, y_up: tuple[bool, bool], heights: tuple[int, int]) -> PointMap:
    """Return `move`, a map between points that may count y up, as one between pixels of two images.

    `y_up` says of its input and of its output whether they count y up, and `heights` are those two
    images' heights.
    """

    def where(points: Tensor) -> Tensor:
        points = move(points.conj() + 1j * (heights[0] - 1) if y_up[0] else points)
        return points.conj() + 1j * (heights[1] - 1) if y_up[1] else points

    return where
