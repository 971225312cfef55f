"""TIFF through tifffile, with Pillow for the compressions that tifffile alone cannot undo."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..checks import MAX_PIXELS, within_limit
from ..errors import InputError
from .decoding import ORIENTATION, Picture, chosen_page, decode_page, upright

_MIN_IS_WHITE, _MIN_IS_BLACK, _RGB, _PALETTE, _CMYK = 0, 1, 2, 3, 5
_PREMULTIPLIED = 1


def decode_tiff(file: Path, page: int | None) -> Picture:
    """One page, upright. Thumbnails and reduced copies do not count as pages."""
    with tifffile.TiffFile(file) as tiff:
        pages: list[Any] = [p for p in tiff.pages if not p.aspage().is_reduced] or [tiff.pages[0]]
        # ImageJ describes only the first page of a large stack, and lays the rest out after it.
        packed = len(tiff.pages) == 1 and tiff.series[0].is_truncated
        index = chosen_page(page, tiff.series[0].size // pages[0].size if packed else len(pages))
        one = pages[0 if packed else index].aspage()
        within_limit("pixels", one.imagewidth * one.imagelength, MAX_PIXELS)
        within_limit("samples", one.size, 4 * MAX_PIXELS)
        if one.imagedepth > 1:
            raise InputError("this is a volume, and only 2-D images are read: save one slice")
        if packed:
            tiff.filehandle.seek(one.dataoffsets[0] + index * one.nbytes)
            values = tiff.filehandle.read_array(tiff.byteorder + one.dtype.char, one.size)
            return _interpret(one, values.reshape(one.shape))
        if one.photometric in (_MIN_IS_WHITE, _MIN_IS_BLACK, _RGB, _PALETTE, _CMYK):
            try:
                return _interpret(one, one.asarray())
            except (ValueError, ImportError, NotImplementedError, AttributeError) as error:
                if "imagecodecs" not in str(error):
                    raise
        return _through_pillow(file, one)


def encode_tiff(file: Path, pixels: np.ndarray) -> None:
    """Write (H, W) or (H, W, C) of any number type."""
    colour = pixels.ndim == 3 and pixels.shape[2] in (3, 4)
    tifffile.imwrite(
        file,
        pixels,
        photometric="rgb" if colour else "minisblack",
        planarconfig="contig" if pixels.ndim == 3 else None,
        metadata=None,
    )


def _interpret(page: Any, pixels: np.ndarray) -> Picture:
    if page.axes.startswith("S"):
        pixels = np.moveaxis(pixels, 0, -1)
    pixels = upright(pixels, page.tags.valueof(ORIENTATION))
    if page.photometric == _PALETTE:
        palette = page.colormap.T
        palette = (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)
        if pixels.dtype.itemsize > 1:  # a look-up table over measurements; keep the measurements
            return Picture(pixels)
        return Picture(pixels.astype(np.uint8), palette)
    if pixels.dtype == bool:
        pixels = pixels * np.uint8(255)
    elif pixels.dtype.kind == "u" and page.bitspersample < 8:
        pixels = pixels * np.uint8(255 // (2**page.bitspersample - 1))
    elif pixels.dtype.kind == "c":
        raise InputError("the pixels are complex numbers: save their modulus")
    white = np.iinfo(pixels.dtype).max if pixels.dtype.kind == "u" else 1
    if page.photometric == _MIN_IS_WHITE:
        grey = np.atleast_3d(pixels)[..., 0]
        grey[...] = white - grey if pixels.dtype.kind != "i" else ~grey
    elif page.photometric == _CMYK:
        light = 1 - pixels[..., :4].astype(np.float32) / white
        rgb = light[..., :3] * light[..., 3:] * white
        rgb = rgb if pixels.dtype.kind == "f" else rgb.round()
        pixels = np.dstack([rgb.astype(pixels.dtype), pixels[..., 4:]])
    elif tuple(page.extrasamples) == (_PREMULTIPLIED,):
        share = np.maximum(pixels[..., -1:].astype(np.float32) / white, 1e-6)
        pixels[..., :-1] = np.minimum(pixels[..., :-1] / share, white)
    return Picture(pixels)


def _through_pillow(file: Path, page: Any) -> Picture:
    """Pillow has libtiff's decoders, but mishandles some deep layouts without saying so."""
    deep = page.bitspersample > 8
    planar = page.planarconfig == 2 and page.samplesperpixel > 1
    swapped = page.parent.byteorder == ">" and page.dtype != np.uint16
    if deep and (planar or swapped or page.photometric == _CMYK):
        raise InputError(_needs_codecs(page))
    try:
        picture = decode_page(file, page.index)
    except OSError as error:
        raise InputError(f"damaged ({error}), or {_needs_codecs(page)}") from None
    if not deep:
        return picture
    pixels = picture.pixels.astype(page.dtype)
    if page.photometric == _MIN_IS_WHITE:  # Pillow inverts only up to 8 bits
        pixels = 1 - pixels if pixels.dtype.kind == "f" else ~pixels
    return Picture(pixels)


def _needs_codecs(page: Any) -> str:
    name = getattr(page.compression, "name", page.compression)
    return f"this {page.bitspersample}-bit {name} TIFF needs `pip install imagecodecs`"
