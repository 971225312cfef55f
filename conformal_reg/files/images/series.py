"""Which pages of a TIFF make up one picture, from its series, axes and levels."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from .decoding import chosen_page

_SLIDES = ("svs", "ndpi", "bif", "scn", "qpi", "philips")  # their other series are labels, mostly
_USUAL_CHANNELS = 4


class Planes(NamedTuple):
    """The indices in a series of one picture's channels, and any warning about the choice."""

    series: Any
    indices: list[int]
    note: str = ""


def chosen_planes(tiff: Any, page: int | None, frame: int | None) -> Planes:
    """`page` counts single planes, and `frame` counts pictures with all their channels."""
    found = [max(s.levels, key=lambda level: level.size) for s in tiff.series]
    found = [s for s in found if not s.keyframe.is_reduced] or found[:1]
    if page is not None:
        return _page(tiff, found, page)
    largest = max(found, key=_area)
    if tiff.series[0].kind in _SLIDES or all(
        s is largest or _is_preview(s, largest) for s in found
    ):
        found = [largest]
    pictures = [Planes(series, row) for series in found for row in _by_frame(series).tolist()]
    if tiff.series[0].kind == "generic":  # it gathers pages by their size, and not in their order
        pictures.sort(key=lambda planes: planes.series[planes.indices[0]].treeindex)
    if frame is None and len(pictures) > 1 and len(pictures[0].indices) > 1:
        raise InputError(
            f"this is a stack of {len(pictures)} pictures of {len(pictures[0].indices)} channels: "
            f"choose one from 0 to {len(pictures) - 1}, with frame=N in read_image or Specimen, or "
            "--frame N at the command line"
        )
    if frame and len(pictures) == 1 < len(pictures[0].indices):
        raise InputError(
            f"frame must be 0, as its {len(pictures[0].indices)} planes are marked as the channels "
            "of one picture: page=N (--page N) takes one of them"
        )
    return pictures[chosen_page(frame, len(pictures), "frame")]


def _page(tiff: Any, found: list[Any], page: int) -> Planes:
    """Thumbnails and reduced copies do not count as pages."""
    series = found[0]
    pages = [one for one in tiff.pages if not one.aspage().is_reduced]
    if series.is_truncated or not pages:
        index = chosen_page(page, _by_frame(series).size)
        planes = Planes(series, [index])
    else:
        index = chosen_page(page, len(pages))
        planes = Planes(pages, [index])
    rows, channels = np.nonzero(_by_frame(series) == index)
    if len(rows) and (count := _by_frame(series).shape[1]) > 1:
        return planes._replace(
            note=f"page {index} is only channel {channels[0]} of the {count} in frame {rows[0]}: "
            "frame=N (--frame N) takes a time or slice with all its channels"
        )
    return planes


def _by_frame(series: Any) -> np.ndarray:
    """The indices (frames, channels) of a series' planes."""
    count = series.size // series.keyframe.size
    outer = len(series.shape) - len(series.keyframe.shape)
    axes, shape = series.axes[:outer], series.shape[:outer]
    if "C" not in axes or math.prod(shape) != count or _is_plain_stack(series, shape):
        return np.arange(count)[:, None]
    indices = np.moveaxis(np.arange(count).reshape(shape), axes.index("C"), -1)
    return indices.reshape(-1, indices.shape[-1])


def _is_plain_stack(series: Any, shape: tuple[int, ...]) -> bool:
    """Scripts that write a stack for ImageJ, and name no axis, have its planes called channels."""
    mode = series.kind == "imagej" and series.parent.imagej_metadata.get("mode", "grayscale")
    return mode == "grayscale" and len(shape) == 1 and shape[0] > _USUAL_CHANNELS


def _area(series: Any) -> int:
    return series.keyframe.imagewidth * series.keyframe.imagelength


def _is_preview(series: Any, full: Any) -> bool:
    """Whether it is one plane with the proportions of another, at half its width or less."""
    own, other = series.keyframe, full.keyframe
    ratio = own.imagewidth / other.imagewidth
    alike = abs(own.imagelength - ratio * other.imagelength) <= 1
    return alike and ratio <= 0.51 and series.size == own.size
