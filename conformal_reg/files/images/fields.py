"""Displacement fields for ITK, ANTs and 3D Slicer, written by SimpleITK.

Slicer reads a field only as a volume of 3-D vectors, which may be one slice thick.
"""

from typing import Any

import numpy as np

from ...errors import InputError
from ..disk import replacing

_SUFFIXES = (".nii.gz", ".nii", ".nrrd", ".mha")


def check_field_path(path: Any, volume: bool = False) -> None:
    """Refuse a name whose format cannot hold a field in one file, or a missing SimpleITK."""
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
    """The width and height of a pixel as ITK reads them from an image file; 1 if it cannot."""
    import SimpleITK as sitk

    reader = sitk.ImageFileReader()
    reader.SetFileName(str(path))
    try:
        reader.ReadImageInformation()
    except RuntimeError:
        return 1.0, 1.0
    return reader.GetSpacing()[:2]


def write_field(path: Any, field: np.ndarray, spacing: tuple[float, float], volume: bool) -> None:
    """Write (H, W, 2) physical displacements, with origin 0; as one slice of a volume if asked."""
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
