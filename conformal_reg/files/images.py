"""Reading and writing PNG, JPEG and TIFF images."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .decoding import Picture, decode
from .disk import existing_file, replacing

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp"}
_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_image(path: Any, *, page: int | None = None) -> np.ndarray:
    """Read an image as a float32 array, (H, W) or (H, W, C), turned upright by its EXIF tag.

    8- and 16-bit values are divided by the largest that their type holds; others are kept. Palettes
    and CMYK become RGB, white is always high, and transparency becomes a last channel.

    Parameters
    ----------
    path : path
    page : int, optional
        Which image of a stack, counting from 0. A stack is refused without it.
    """
    return to_float(read_picture(path, page).colours())


def to_float(pixels: np.ndarray) -> np.ndarray:
    """Pixels as float32, on the scale that `read_image` uses."""
    values = pixels.astype(np.float32)
    if pixels.dtype in (np.uint8, np.uint16, np.int16):
        values /= np.iinfo(pixels.dtype).max
    return values


def read_picture(path: Any, page: int | None = None) -> Picture:
    """Read an image upright, in its own depth and with its palette."""
    file = existing_file(path)
    try:
        with warnings.catch_warnings(), file.open("rb") as stream:
            warnings.simplefilter("ignore")  # about damaged metadata that we do not use
            if stream.read(4) not in _TIFF_MAGIC:
                return decode(file, page)
            from .tiff import decode_tiff

            return decode_tiff(file, page)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    except Exception as error:  # decoders raise nearly every kind of error on a damaged file
        raise InputError(f"{file}: not a readable PNG, JPEG or TIFF image ({error})") from None


def write_picture(stem: Path, picture: Picture) -> Path:
    """Write without loss, as `stem` plus the suffix that `suffix_for` gives."""
    pixels, path = picture.pixels, stem.with_name(stem.name + suffix_for(picture))
    with replacing(path) as temporary:
        if path.suffix == ".tif":
            from .tiff import encode_tiff

            encode_tiff(temporary, pixels)
        else:
            from PIL import Image

            image = Image.fromarray(np.ascontiguousarray(pixels))
            if picture.palette is not None:
                image.putpalette(picture.palette.tobytes(), "RGBA"[: picture.palette.shape[1]])
            image.save(temporary, "PNG", compress_level=3)
    return path


def suffix_for(picture: Picture) -> str:
    """PNG for what it can hold (8 bits, or 16-bit grey), and TIFF for the rest."""
    pixels = picture.pixels
    if pixels.ndim == 2:
        return ".png" if pixels.dtype in (np.uint8, np.uint16) else ".tif"
    return ".png" if pixels.dtype == np.uint8 and pixels.shape[2] <= 4 else ".tif"
