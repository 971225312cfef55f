"""A time-lapse in one file: how many frames it has, when they were taken, and their pixels."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from ...errors import InputError, warn
from ..disk import existing_file
from .decoding import Choice, Picture, opened
from .io import decoding, is_tiff

_OME_SIZES = r'PhysicalSize[XY]="([^"]+)"'
_SECONDS = {"ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


class Stack(NamedTuple):
    """What a stack's header says. Each of the last four is None or empty if it does not say."""

    file: Path
    length: int
    times: list[float] | None = None
    time_unit: str = ""
    pixel_size: float | None = None
    length_unit: str = ""

    @contextmanager
    def reader(self, exif: bool = True) -> Iterator[Any]:
        """Open the file once, and yield a function from a frame's index to its `Picture`."""

        def read(decode: Any, what: Any) -> Any:
            with decoding(self.file):
                return decode(what)

        if not is_tiff(self.file):
            with read(Image.open, self.file) as image:
                yield partial(read, partial(_next_frame, image))
            return
        from tifffile import TiffFile

        from .series import all_planes
        from .tiff import decode_planes

        with TiffFile(self.file) as tiff:
            planes, choice = read(all_planes, tiff), Choice(exif=exif)
            yield partial(read, lambda k: decode_planes(self.file, tiff, planes[k], choice))


def read_stack(path: Any) -> Stack:
    """Return the header of an ImageJ, OME or plain TIFF stack, or of an animated GIF or PNG.

    Raises `InputError` if it holds several depths, or several positions, at each time.
    """
    file = existing_file(path)
    with decoding(file):
        if not is_tiff(file):
            with opened(file) as image:
                return Stack(file, 1 if image.format == "MPO" else getattr(image, "n_frames", 1))
        from tifffile import TiffFile

        from .series import all_planes
        from .tiff import pixel_size

        with TiffFile(file) as tiff:
            planes = all_planes(tiff)
            series, count = planes[0].series, len(planes)
            sides = zip(series.axes, series.shape, strict=True)
            if sum(size > 1 and axis not in "CYXS" for axis, size in sides) > 1:
                raise InputError(
                    "this stack has several slices or positions at each time: save one, or a "
                    "projection (in Fiji, Image > Stacks > Z Project)"
                )
            size, square = pixel_size(tiff, series.keyframe), _has_square_pixels(tiff)
            if tiff.ome_metadata:
                times, time_unit, unit = _of_ome(tiff.ome_metadata, count)
            else:
                times, time_unit, unit = _of_imagej(tiff.imagej_metadata or {}, count)
    if not square:
        warn(f"{file}: its pixels are not square, but are taken to be: resample it first")
    # A resolution without a unit of length is that of a printer.
    real = bool(size) and unit not in ("", "pixel", "pixels")
    return Stack(file, count, times, time_unit, size if real else None, unit * real)


def _has_square_pixels(tiff: Any) -> bool:
    """Return False if an open TiffFile says that its pixels' width and height differ by over 1%."""
    sides = [float(side) for side in re.findall(_OME_SIZES, tiff.ome_metadata or "")[:2]]
    if len(sides) < 2:
        (a, b), (c, d) = (tiff.pages.first.tags.valueof(f"{k}Resolution", (0, 0)) for k in "XY")
        sides = [a * d, b * c]
    return math.isclose(*sides, rel_tol=0.01)


def _next_frame(image: Image.Image, index: int) -> Picture:
    """Return a frame of an open animation. Reading them in order decodes each only once."""
    image.seek(index)
    if image.mode in ("P", "1"):
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    return Picture(np.array(image))


def _of_imagej(notes: dict[str, Any], count: int) -> tuple[list[float] | None, str, str]:
    """Return the times, their unit and the unit of length that ImageJ's metadata give."""
    unit, tunit = (
        re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), str(text))
        for text in (notes.get("unit", ""), notes.get("tunit", "s"))
    )
    if not (interval := float(notes.get("finterval", 0))) > 0:
        return None, "", unit
    return [k * interval for k in range(count)], tunit, unit


def _of_ome(xml: str, count: int) -> tuple[list[float] | None, str, str]:
    """Return the times, their unit and the unit of length that OME-XML gives.

    The time of each plane is used if all have one and they rise, and otherwise the stated interval.
    """
    from xml.etree import ElementTree

    pixels = ElementTree.fromstring(xml).find(".//{*}Pixels")
    if pixels is None:
        return None, "", ""
    unit = pixels.get("PhysicalSizeXUnit", "µm") * ("PhysicalSizeX" in pixels.attrib)
    timed = {
        int(plane.attrib["TheT"]): (float(plane.attrib["DeltaT"]), plane.get("DeltaTUnit", "s"))
        for plane in reversed(pixels.findall("{*}Plane[@DeltaT]"))
    }
    if sorted(timed) == list(range(count)):
        own = timed[count - 1][1]
        in_own = (
            t if u == own else t * _SECONDS[u] / _SECONDS[own]
            for t, u in map(timed.__getitem__, range(count))
        )
        if (np.diff(times := list(in_own)) > 0).all():
            return times, own, unit
    if not (interval := float(pixels.get("TimeIncrement", 0))) > 0:
        return None, "", unit
    return [k * interval for k in range(count)], pixels.get("TimeIncrementUnit", "s"), unit
