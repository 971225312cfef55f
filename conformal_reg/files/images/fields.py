"""Displacement fields for ITK, ANTs and 3D Slicer, written by SimpleITK.

Slicer reads a field only as a volume of 3-D vectors, which may be one slice thick.
"""

from typing import Any

import numpy as np

from ...errors import InputError
from ..disk import replacing

_SUFFIXES = (".nii.gz", ".nii", ".nrrd", ".mha")


def check_field_path(path: Any, volume: bool = False) -> None:
    """Raise InputError if a displacement field could not be written to `path`.

    The suffix must name a format that holds a field in one file, and SimpleITK must be installed.
    With `volume` (a 3-D field one slice thick, for Slicer), NIfTI is refused too.
    """
    if not str(path).endswith(_SUFFIXES):
        raise InputError(f"{path}: a displacement field must end in one of {', '.join(_SUFFIXES)}")
    if volume and ".nii" in str(path)[-7:]:
        raise InputError(f"{path}: NIfTI loses the third axis of a single slice; use .nrrd or .mha")
    try:
        import SimpleITK  # noqa: F401
    except ImportError:
        raise InputError(
            "writing a displacement field needs `pip install SimpleITK` (the itk extra)"
        ) from None


def itk_spacing(path: Any) -> tuple[float, float]:
    """Return the pixel (width, height) that ITK reads from an image file, or (1, 1) on failure."""
    import SimpleITK as sitk

    reader = sitk.ImageFileReader()
    reader.SetFileName(str(path))
    try:
        reader.ReadImageInformation()
    except RuntimeError:
        return 1.0, 1.0
    return reader.GetSpacing()[:2]


def write_field(path: Any, field: np.ndarray, spacing: tuple[float, float], volume: bool) -> None:
    """Write a displacement field (H, W, 2) with SimpleITK, in the format of the path's suffix.

    The field must already be in physical units, and its origin is put at 0. `spacing` is a pixel's
    (width, height). With `volume`, it is written as 3-D vectors in a volume one slice thick, as 3D
    Slicer needs.
    """
    import SimpleITK as sitk

    if volume:
        field = np.pad(field, ((0, 0), (0, 0), (0, 1)))[None]
    image = sitk.GetImageFromArray(field, isVector=True)
    image.SetSpacing([*spacing, spacing[0]][: field.shape[-1]])
    with replacing(path) as temporary:
        try:
            sitk.WriteImage(image, str(temporary))
        except RuntimeError as error:
            raise OSError(str(error).strip().splitlines()[-1]) from None
