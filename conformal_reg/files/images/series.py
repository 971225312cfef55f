"""Choosing the pages of a TIFF that form one image, from tifffile's series, axes and levels."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from .decoding import chosen_page

# Slide scanners' formats. Only the largest series is read: the others are mostly slide labels.
_SLIDES = ("svs", "ndpi", "bif", "scn", "qpi", "philips")
_USUAL_CHANNELS = 4


class Planes(NamedTuple):
    """The planes of a TIFF that form the channels of one image.

    `indices` point into `series`, a tifffile series or a list of pages. `note` is a warning about
    the choice to show the user, or "".
    """

    series: Any
    indices: list[int]
    note: str = ""


def chosen_planes(tiff: Any, page: int | None, frame: int | None) -> Planes:
    """Return the planes of an open TiffFile that form the requested image, at full resolution.

    `page` selects a single plane, and `frame` a time point or slice with all its channels; both
    count from 0. Thumbnails are skipped. Raise InputError for a stack if neither is given.
    """
    if page is not None:
        return _single_plane(tiff, _full_series(tiff)[0], page)
    pictures = all_planes(tiff)
    if frame is None and len(pictures) > 1 and len(pictures[0].indices) > 1:
        raise InputError(
            f"this is a stack of {len(pictures)} pictures of {len(pictures[0].indices)} channels: "
            f"choose one from 0 to {len(pictures) - 1}, with frame=N in read_image or Specimen, or "
            "--frame N at the command line"
        )
    if frame and len(pictures) == 1 < len(pictures[0].indices):
        raise InputError(
            f"frame must be 0: the file says that it is one picture, of {len(pictures[0].indices)} "
            "channels. To take one of those, give page=N (--page N)"
        )
    return pictures[chosen_page(frame, len(pictures), "frame")]


def all_planes(tiff: Any) -> list[Planes]:
    """Return the planes of each time point or slice of an open TiffFile, in the file's order."""
    found = _full_series(tiff)
    largest = max(found, key=_area)
    if tiff.series[0].kind in _SLIDES or all(
        s is largest or _is_preview(s, largest) for s in found
    ):
        found = [largest]
    pictures = [Planes(series, row) for series in found for row in _plane_indices(series).tolist()]
    if tiff.series[0].kind == "generic":  # tifffile groups these pages by size, not file order
        pictures.sort(key=lambda planes: planes.series[planes.indices[0]].treeindex)
    return pictures


def _full_series(tiff: Any) -> list[Any]:
    """Return the series of a TIFF at their full resolution, without any marked as thumbnails."""
    found = [max(s.levels, key=lambda level: level.size) for s in tiff.series]
    return [s for s in found if not s.keyframe.is_reduced] or found[:1]


def _single_plane(tiff: Any, series: Any, page: int) -> Planes:
    """Return plane number `page` of a TIFF, not counting thumbnails and reduced copies.

    The result carries a warning if the plane is only one channel of a frame of the main `series`.
    """
    pages = [one for one in tiff.pages if not one.aspage().is_reduced]
    if series.is_truncated or not pages:
        index = chosen_page(page, _plane_indices(series).size)
        planes = Planes(series, [index])
    else:
        index = chosen_page(page, len(pages))
        planes = Planes(pages, [index])
    rows, channels = np.nonzero(_plane_indices(series) == index)
    if len(rows) and (count := _plane_indices(series).shape[1]) > 1:
        return planes._replace(
            note=f"page {index} is only channel {channels[0]} of the {count} in frame {rows[0]}: "
            "frame=N (--frame N) takes a time or slice with all its channels"
        )
    return planes


def _plane_indices(series: Any) -> np.ndarray:
    """Return the indices of a TIFF series' planes, as an array of shape (frames, channels)."""
    count = series.size // series.keyframe.size
    outer = len(series.shape) - len(series.keyframe.shape)
    axes, shape = series.axes[:outer], series.shape[:outer]
    if "C" not in axes or math.prod(shape) != count or _is_plain_stack(series, shape):
        return np.arange(count)[:, None]
    indices = np.moveaxis(np.arange(count).reshape(shape), axes.index("C"), -1)
    return indices.reshape(-1, indices.shape[-1])


def _is_plain_stack(series: Any, shape: tuple[int, ...]) -> bool:
    """Return whether the "channels" of an ImageJ series are probably the slices of a stack.

    A script that writes a stack for ImageJ and names no axis gets its planes labelled as channels.
    This is assumed for a greyscale series whose `shape`, without the axes of a single plane, is one
    axis longer than 4.
    """
    mode = series.kind == "imagej" and series.parent.imagej_metadata.get("mode", "grayscale")
    return mode == "grayscale" and len(shape) == 1 and shape[0] > _USUAL_CHANNELS


def _area(series: Any) -> int:
    """Return the number of pixels in one plane of a TIFF series."""
    return series.keyframe.imagewidth * series.keyframe.imagelength


def _is_preview(series: Any, full: Any) -> bool:
    """Return whether the TIFF series `series` looks like a thumbnail of the series `full`.

    A thumbnail is a single plane with the same aspect ratio and at most half the width.
    """
    own, other = series.keyframe, full.keyframe
    ratio = own.imagewidth / other.imagewidth
    alike = abs(own.imagelength - ratio * other.imagelength) <= 1
    return alike and ratio <= 0.51 and series.size == own.size
