"""Reading and writing PNG, JPEG and TIFF images."""

from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, ignoring, warn
from ..disk import existing_file, replacing
from .decoding import Choice, Picture, decode

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp"}
_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_image(
    path: Any, *, page: int | None = None, frame: int | None = None, exif: bool = True
) -> np.ndarray:
    """Read an image as a float32 array, (H, W) or (H, W, C), turned upright by its EXIF tag.

    8- and 16-bit values are divided by the largest that their type holds; others are kept. Palettes
    and CMYK become RGB, white is always high, and transparency becomes a last channel.

    Parameters
    ----------
    path : path
    page : int, optional
        Which single plane of a stack, counting from 0.
    frame : int, optional
        Which time or slice of a stack, counting from 0, with all its channels. A stack is refused
        without this or `page`.
    exif : bool
        False leaves the pixels as they are stored, as ImageJ and ITK do.
    """
    return to_float(read_picture(path, page, frame, exif).colours())


def to_float(pixels: np.ndarray) -> np.ndarray:
    """Pixels as float32, on the scale that `read_image` uses."""
    values = pixels.astype(np.float32)
    if pixels.dtype in (np.uint8, np.uint16, np.int16):
        values /= np.iinfo(pixels.dtype).max
    return values


def read_picture(
    path: Any,
    page: int | None = None,
    frame: int | None = None,
    exif: bool = True,
    stored: bool = False,
) -> Picture:
    """Read an image in its own depth and with its palette; see `Choice`."""
    file = existing_file(path)
    if page is not None and frame is not None:
        raise InputError(f"{file}: give page or frame, and not both")
    picture = _decoded(file, Choice(page, frame, exif, stored))
    if picture.note:
        warn(f"{file}: {picture.note}")
    return picture


def read_mask(path: Any, page: int | None, frame: int | None, exif: bool) -> np.ndarray:
    """A mask's stored values, whatever colours show them. One mask serves a whole stack."""
    try:
        picture = read_picture(path, exif=exif, stored=True)
    except InputError:
        picture = read_picture(path, page, frame, exif, stored=True)
    pixels, palette = picture.pixels, picture.palette
    if palette is None:
        return pixels
    # A palette that was made to save space has its few colours in any order, so they decide.
    shuffled = 0 < pixels[0, 0] <= pixels.max() < 255 and not palette[pixels[0, 0]].any()
    return picture.colours() if shuffled or palette.shape[1] == 4 else pixels


def _decoded(file: Path, choice: Choice) -> Picture:
    try:
        # Decoders warn of damaged metadata that we do not use.
        with ignoring(module="PIL|tifffile|numpy|conformal_reg"), file.open("rb") as stream:
            if stream.read(4) not in _TIFF_MAGIC:
                return decode(file, choice)
            from .tiff import decode_tiff

            return decode_tiff(file, choice)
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

            encode_tiff(temporary, picture)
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
    held = pixels.shape[2] == 3 if picture.opaque else pixels.shape[2] <= 4
    return ".png" if pixels.dtype == np.uint8 and held else ".tif"
