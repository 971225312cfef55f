"""Reading and writing PNG, JPEG and TIFF images, and reading HEIC."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, ignoring, warn
from ..disk import existing_file, replacing
from .decoding import HEIF_SUFFIXES, ORIENTATION, Choice, Picture, decode, opened, raw_mode

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", *HEIF_SUFFIXES}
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
        False leaves the pixels as they are stored, as Fiji and ITK do. A HEIC is always turned.
    """
    return to_float(read_picture(path, page, frame, exif).colours())


def plain_shape(path: Any, exif: bool = True) -> tuple[int, int] | None:
    """Return the (H, W) of an image that a browser shows just as we read it, from its header.

    That is a JPEG, or a PNG of one 8-bit frame with no EXIF turn. Returns None for any other file.
    """
    with suppress(Exception), ignoring(module="PIL"), opened(Path(path)) as image:
        # For a PNG, getexif would decode the whole image in search of a late tag.
        tagged = image.format != "PNG" or "exif" in image.info
        turn = image.getexif().get(ORIENTATION) if tagged else 1
        turned = turn in range(2, 9)
        jpeg = (
            image.format in ("JPEG", "MPO") and image.mode in ("L", "RGB") and (exif or not turned)
        )
        png = image.format == "PNG" and not turned and getattr(image, "n_frames", 1) == 1
        if jpeg or (png and raw_mode(image) in ("L", "P", "RGB", "RGBA")):
            return image.size if turn in range(5, 9) else image.size[::-1]
    return None


def image_shape(path: Any, exif: bool = True) -> tuple[int, int]:
    """Return the (H, W) of an image file as `read_image` gives it, decoding it only if need be."""
    return plain_shape(path, exif) or read_picture(path, exif=exif).pixels.shape[:2]


def to_float(pixels: np.ndarray) -> np.ndarray:
    """Return `pixels` as float32, dividing uint8, uint16 and int16 by their type's maximum."""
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
    """Read an image file as a `Picture`, keeping its number type and any palette.

    `page`, `frame` and `exif` are as in `read_image`. With `stored`, a grey TIFF keeps its raw
    values, as masks and labels need: they are not rescaled, nor inverted if 0 is shown as white.
    """
    file = existing_file(path)
    if page is not None and frame is not None:
        raise InputError(f"{file}: give page or frame, and not both")
    picture = _decoded(file, Choice(page, frame, exif, stored))
    if picture.note:
        warn(f"{file}: {picture.note}")
    return picture


def read_mask(path: Any, page: int | None, frame: int | None, exif: bool) -> np.ndarray:
    """Read a mask file, and return its stored values rather than the colours that display them.

    `page` and `frame` apply only if the mask is itself a stack, so one mask can serve a whole stack
    of images. A palette's colours are returned instead of its indices if it has transparency, or if
    the top left pixel is black but its index is not 0 (a palette in arbitrary order).
    """
    try:
        picture = read_picture(path, exif=exif, stored=True)
    except InputError:
        picture = read_picture(path, page, frame, exif, stored=True)
    pixels, palette = picture.pixels, picture.palette
    if palette is None:
        return pixels
    # A palette made only to save space is in arbitrary order, so its indices mean nothing.
    shuffled = 0 < pixels[0, 0] <= pixels.max() < 255 and not palette[pixels[0, 0]].any()
    return picture.colours() if shuffled or palette.shape[1] == 4 else pixels


def _decoded(file: Path, choice: Choice) -> Picture:
    """Decode an image file: a TIFF with tifffile, and anything else with Pillow."""
    with decoding(file):
        if not is_tiff(file):
            return decode(file, choice)
        from .tiff import decode_tiff

        return decode_tiff(file, choice)


def is_tiff(file: Path) -> bool:
    """Return whether a file starts as a TIFF does."""
    with file.open("rb") as stream:
        return stream.read(4) in _TIFF_MAGIC


@contextmanager
def decoding(file: Path) -> Iterator[None]:
    """Raise any failure within a `with` block as an InputError that names an image file."""
    try:
        # Decoders warn of damaged metadata that we do not use.
        with ignoring(module="PIL|tifffile|numpy|conformal_reg"):
            yield
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    except Exception as error:  # decoders raise nearly every kind of error on a damaged file
        raise InputError(f"{file}: not a readable PNG, JPEG or TIFF image ({error})") from None


def write_picture(stem: Path, picture: Picture) -> Path:
    """Write `picture` losslessly to `stem` plus ".png" or ".tif", and return the path written."""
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
    """Return ".png" if PNG can hold `picture` (8-bit, or 16-bit grey), and otherwise ".tif"."""
    pixels = picture.pixels
    if pixels.ndim == 2:
        return ".png" if pixels.dtype in (np.uint8, np.uint16) else ".tif"
    held = pixels.shape[2] == 3 if picture.opaque else pixels.shape[2] <= 4
    return ".png" if pixels.dtype == np.uint8 and held else ".tif"
