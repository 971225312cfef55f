"""Decoding images through Pillow, at their full depth."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from ...checks import MAX_PIXELS, whole_number, within_limit
from ...errors import InputError

ORIENTATION = 0x0112
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP")
_LIMIT_LOCK = threading.Lock()


class Picture(NamedTuple):
    """Pixels (H, W) or (H, W, C). With a palette (colours, 3 or 4), they are indices into it."""

    pixels: np.ndarray
    palette: np.ndarray | None = None
    opaque: bool = False  # whether the file says that no channel is alpha
    orientation: int = 1  # the EXIF turn that was applied
    pixel_size: float | None = None  # in the units that ImageJ would measure in
    note: str = ""  # a warning

    def colours(self) -> np.ndarray:
        """The pixels with any palette applied."""
        return self.pixels if self.palette is None else self.palette[self.pixels]


class Choice(NamedTuple):
    """Which picture of a file is wanted, and how."""

    page: int | None = None
    frame: int | None = None
    exif: bool = True
    stored: bool = False  # the values themselves, whichever of them is shown as white


def chosen_page(page: int | None, count: int, name: str = "page") -> int:
    """The index of the page to read; a stack needs one to be named."""
    if page is None and count > 1:
        raise InputError(
            f"this is a stack of {count} images: choose one from 0 to {count - 1}, with "
            "frame=N or page=N in read_image or Specimen, or "
            "--frame N or --page N at the command line"
        )
    page = 0 if page is None else whole_number(name, page, 0, 10**9)
    if page >= count and (count > 1 or name == "frame"):
        raise InputError(f"{name} must be from 0 to {count - 1}, got {page}")
    return page if count > 1 else 0


def upright(pixels: np.ndarray, orientation: Any) -> np.ndarray:
    """Apply an EXIF orientation, 1 to 8. Any other value means none."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))


def turned(picture: Picture, orientation: Any, exif: bool) -> Picture:
    """A picture as it is stored, or with `exif`, upright."""
    orientation = int(orientation) if exif and orientation in range(2, 9) else 1
    return picture._replace(pixels=upright(picture.pixels, orientation), orientation=orientation)


def decode(file: Path, choice: Choice) -> Picture:
    """Decode any format but TIFF."""
    with opened(file) as image:
        # A camera's JPEG may carry previews as further frames; they are not a stack.
        frames = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        name = "page" if choice.frame is None else "frame"
        page = chosen_page(getattr(choice, name), frames, name)
    return decode_page(file, page, choice.exif)


def decode_page(file: Path, page: int, exif: bool = True) -> Picture:
    """One frame."""
    with opened(file) as image:
        image.seek(page)
        layout = _layout(image)
        pixels, palette, key = _pixels(image)
        # Pillow turns a TIFF itself as it loads, and then drops the tag.
        orientation = image.getexif().get(ORIENTATION)
    if ";16" in layout and pixels.ndim == 3:
        pixels = _with_low_bytes(file, page, layout, pixels)
    if key is not None:
        key = np.multiply(key, {"L;2": 85, "L;4": 17}.get(layout, 1))
        opaque = (np.atleast_3d(pixels) != key).any(-1)
        pixels = np.dstack([pixels, (opaque * np.iinfo(pixels.dtype).max).astype(pixels.dtype)])
    return turned(Picture(pixels, palette), orientation, exif)


@contextmanager
def opened(file: Path) -> Iterator[Image.Image]:
    """Open under our limit on pixels. Pillow's own is global, and refuses real slide scans."""
    with _LIMIT_LOCK:
        before, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            with Image.open(file, formats=_FORMATS) as image:
                within_limit("pixels", image.width * image.height, MAX_PIXELS)
                yield image
        finally:
            Image.MAX_IMAGE_PIXELS = before


def _layout(image: Any) -> str:
    """Pillow's name for how samples lie in the file, such as RGB;16B."""
    arguments = image.tile[0].args if image.tile else ""
    return str(arguments[0] if isinstance(arguments, tuple) else arguments)


def _pixels(image: Image.Image) -> tuple[np.ndarray, np.ndarray | None, Any]:
    """The pixels, the palette, and the one colour that stands for clear."""
    image.load()
    key = image.info.get("transparency")
    if image.mode == "P":
        image.apply_transparency()
        mode = "RGBA" if image.has_transparency_data else "RGB"
        colours = np.array(image.getpalette(mode), np.uint8).reshape(-1, len(mode))
        return np.asarray(image), np.pad(colours, ((0, 256 - len(colours)), (0, 0))), None
    if image.mode == "1":
        image = image.convert("L")
    elif image.mode in ("CMYK", "YCbCr", "LAB", "RGBX", "PA"):
        image = image.convert("RGBA" if image.mode == "PA" else "RGB")
    return np.asarray(image), None, key


def _with_low_bytes(file: Path, page: int, layout: str, high: np.ndarray) -> np.ndarray:
    """Pillow keeps the high byte of 16-bit colour. Decoding it byte-swapped gives the rest."""
    grey = layout == "LA;16B"  # four bytes a pixel, which RGBA hands over whole
    swapped = "RGBA" if grey else layout[:-1] + ("L" if layout.endswith("B") else "B")
    with opened(file) as image:
        image.seek(page)
        source: Any = image
        source.tile = [
            tile._replace(
                args=(swapped, *tile.args[1:]) if isinstance(tile.args, tuple) else swapped
            )
            for tile in source.tile
        ]
        low = _pixels(image)[0]
    if grey:
        high, low = low[..., ::2], low[..., 1::2]
    return high.astype(np.uint16) << 8 | low
