"""Decoding images with Pillow, keeping their full bit depth."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from ...checks import MAX_PIXELS, whole_number, within_limit
from ...errors import InputError

ORIENTATION = 0x0112  # the number of the EXIF and TIFF orientation tag
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP")
HEIF_SUFFIXES = (".heic", ".heif")
_LIMIT_LOCK = threading.Lock()


class Picture(NamedTuple):
    """A decoded image in its own number type, with metadata from its file.

    `pixels` is (H, W) or (H, W, C). If there is a `palette`, of shape (colours, 3 or 4), the pixels
    are indices into the palette.
    """

    pixels: np.ndarray
    palette: np.ndarray | None = None
    opaque: bool = False  # whether the file says that no channel is alpha
    orientation: int = 1  # the EXIF orientation that was applied; 1 means none
    pixel_size: float | None = None  # physical width of a pixel, in the unit ImageJ would use
    note: str = ""  # a warning to show the user, if any

    def colours(self) -> np.ndarray:
        """Return the pixels, with palette indices replaced by RGB or RGBA if there is a palette."""
        return self.pixels if self.palette is None else self.palette[self.pixels]


class Choice(NamedTuple):
    """Options that say which image of a file to read, and how to decode it."""

    page: int | None = None  # index of a single plane
    frame: int | None = None  # index of a time point or slice, with all its channels
    exif: bool = True  # whether to apply the orientation tag
    stored: bool = False  # keep raw grey values: do not rescale them, or invert them for display


def chosen_page(page: int | None, count: int, name: str = "page") -> int:
    """Check a requested index into a file of `count` images, and return the index to read.

    Raise InputError if `page` is out of range, or is None for a stack. `name` is the option being
    checked, "page" or "frame". For a single image any page gives 0, but a frame must be 0.
    """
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
    """Return `pixels` rotated and flipped as an EXIF `orientation`, 1 to 8, prescribes.

    Any other value leaves the layout alone. The result is contiguous, in native byte order.
    """
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))


def turned(picture: Picture, orientation: Any, exif: bool) -> Picture:
    """Return `picture` with its EXIF `orientation` applied and recorded, if `exif` is true."""
    orientation = int(orientation) if exif and orientation in range(2, 9) else 1
    return picture._replace(pixels=upright(picture.pixels, orientation), orientation=orientation)


def decode(file: Path, choice: Choice) -> Picture:
    """Decode the page or frame that `choice` selects from an image file other than a TIFF."""
    with opened(file) as image:
        # A camera's JPEG may carry previews as further frames; they are not a stack.
        frames = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        name = "page" if choice.frame is None else "frame"
        page = chosen_page(getattr(choice, name), frames, name)
    return decode_page(file, page, choice.exif)


def decode_page(file: Path, page: int, exif: bool = True) -> Picture:
    """Decode image number `page` (from 0) of a file with Pillow, at its full bit depth.

    A colour that the file marks as transparent becomes an alpha channel. With `exif`, the image is
    turned upright by its EXIF tag.
    """
    with opened(file) as image:
        image.seek(page)
        layout = raw_mode(image)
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
    """Open an image with Pillow and yield it, raising InputError if it exceeds MAX_PIXELS.

    Pillow's own size limit refuses real slide scans, so it is lifted meanwhile. That limit is
    global, so a lock is held.
    """
    with _LIMIT_LOCK:
        formats = (*_FORMATS, *_heif(file))
        before, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            with Image.open(file, formats=formats) as image:
                within_limit("pixels", image.width * image.height, MAX_PIXELS)
                yield image
        finally:
            Image.MAX_IMAGE_PIXELS = before


def _heif(file: Path) -> list[str]:
    """Return ["HEIF"] for a HEIC file, after teaching Pillow that format; and [] for any other."""
    with file.open("rb") as stream:
        if stream.read(12)[4:] not in (b"ftypheic", b"ftypheix", b"ftypmif1", b"ftypmsf1"):
            return []
    try:
        from pillow_heif import register_heif_opener
    except ImportError:
        raise InputError("a HEIC image needs `pip install pillow-heif` (the heic extra)") from None
    register_heif_opener()
    return ["HEIF"]


def raw_mode(image: Any) -> str:
    """Return how an unloaded image stores its samples, as a Pillow raw mode such as "RGB;16B"."""
    arguments = image.tile[0].args if image.tile else ""
    return str(arguments[0] if isinstance(arguments, tuple) else arguments)


def _pixels(image: Image.Image) -> tuple[np.ndarray, np.ndarray | None, Any]:
    """Load a Pillow image, and return (pixels, palette, the colour that means transparent).

    The last two are None if the image has none. Modes such as CMYK and LAB are converted to RGB.
    """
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
    """Return the full uint16 pixels of a 16-bit multichannel image, given its `high` bytes.

    Pillow keeps only the high byte of each sample. Decoding the page again with the byte order of
    its raw mode, `layout`, swapped gives the low byte.
    """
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
