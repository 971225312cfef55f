"""``conformal-reg track``: follow growth through a time-lapse, and draw it."""

import os
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from ..analysis.track.frames import Frames, gather
from ..analysis.track.result import Series
from ..analysis.track.run import track_frames
from ..checks import real_number
from ..errors import InputError, Status
from ..files import Picture, existing_file, numbers_in, read_record, write_picture, write_table
from ..geometry import as_array
from ..imaging.arrays import as_channels, checked_shape, like_input
from ..imaging.resample import resample
from ..plots.figures import save_figure
from ..plots.series import save_movie, series_figure
from ..specimens.points import as_xy
from ..specimens.specimen import Specimen
from .inputs import box_in, prepare_output, read_options, refuse_to_mix, warn_of_stale
from .summaries import write_summary

_FILES = "result.json", "summary.json", "points.csv", "kymograph.csv", "movie.gif"
_STABILISED = "stabilised"
_SPREAD_POINTS = 30
_KNOTS = 25  # to a radius: in a stabilised frame, the map is linear between them


def run(options: Namespace) -> bool:
    """Track the series, and write the results; return whether every frame converged."""
    frames, folder, box = _frames(options), options.output, box_in(options.box, "--box")
    inputs = [
        *frames.files,
        *filter(None, [options.mask, options.points, options.axis, options.times]),
    ]
    with frames.reader() as read:
        first = read(0)
    points, axis = (_points(path, first, options) for path in (options.points, options.axis))
    for place in (folder, folder / _STABILISED):
        refuse_to_mix(place, options.frames, False)
    if any(Path(path).resolve().parent == (folder / _STABILISED).resolve() for path in inputs):
        raise InputError(f"{folder / _STABILISED} holds an input: write somewhere else")
    prepare_output(folder, [*_FILES, f"figure.{options.format}"], inputs)

    series = track_frames(frames, options.group, True, box, options.mask, options.device)
    names = write_series(series, folder, options.format, points, axis)
    converged = series.status.count(Status.CONVERGED)
    print(
        f"{converged} of {len(series)} frames converged, with {series.group} maps. {series.verdict}"
    )
    print(f"Wrote {', '.join(sorted(names))} in {folder}")
    return converged == len(series)


def write_series(
    series: Series, folder: Path, figure_format: str, marked: Specimen | None, axis: Specimen | None
) -> list[str]:
    """Write a series into a folder, with its tables, pictures and summary; return their names.

    The landmarks of `marked` are the points to follow, and those of `axis` the kymograph's line.
    """
    assert series.first is not None
    series.save(folder / "result.json")
    first, kymograph = series.mappings[0], series.kymograph(axis and axis.landmarks)
    assert first.outline is not None
    marked = marked or series.first
    spread = as_xy(first.fixed.to_pixels(first.outline.spread(_SPREAD_POINTS)))
    points = spread if marked.landmarks is None else as_array(marked.landmarks)
    x, y = np.moveaxis(series.follow(points), -1, 0)
    rates = {"growth_rate": series.growth_rate(points), "error": series.growth_rate_error(points)}
    write_table(folder / "points.csv", _rows(series, {"x": x, "y": y, **rates}, marked.labels))
    columns = {key: getattr(kymograph, key) for key in ("distance", "rate", "error")}
    write_table(folder / "kymograph.csv", _rows(series, columns, []))
    write_summary(folder / "summary.json", _summary(series))
    save_figure(series_figure(series, kymograph), folder / f"figure.{figure_format}")
    save_movie(series, folder / "movie.gif")
    written = _write_stabilised(series, folder / _STABILISED) if series.from_images else []
    warn_of_stale(folder / _STABILISED, ["*.png", "*.tif"], written)
    return [*_FILES, f"figure.{figure_format}", *[_STABILISED + os.sep] * bool(written)]


def _frames(options: Namespace) -> Frames:
    """Return the frames that the options name, with their times."""
    given = options.frames if len(options.frames) > 1 else options.frames[0]
    frames = gather(given, _times(options.times), read_options(options).checked(), [options.mask])
    if options.interval is not None:
        interval = real_number("--interval", options.interval, positive=True)
        frames = replace(frames, times=interval * np.arange(len(frames)), time_unit="")
    if options.time_unit is None:
        return frames
    if options.times is None and options.interval is None:
        raise InputError("--time-unit names the unit of --times or --interval: give one of those")
    return replace(frames, time_unit=options.time_unit)


def _times(text: str | None) -> Any:
    """Return the numbers that --times lists, or that the file which it names does; or its text."""
    if text is None or not os.path.isfile(text):
        return text and (numbers_in(text.split(",")) or text)
    written = existing_file(text).read_text("utf-8-sig", "replace").splitlines()
    lines = [cell for line in written if (cell := line.strip('",; \t'))]
    if (times := numbers_in(lines) or numbers_in(lines[1:])) is None:
        raise InputError(f"{text} must hold one number to a line, for the time of each frame")
    return times


def _points(path: Path | None, first: Specimen, options: Namespace) -> Specimen | None:
    """Return the first frame with the points of a landmark file; None if there is no file."""
    if path is None:
        return None
    reading = read_options(options)
    record = read_record(path, None, first.name, **reading.of_text)
    record = replace(record, outline=False, box=None)
    return Specimen(first.image, record, y_up=reading.y_up)


def _rows(series: Series, columns: dict[str, np.ndarray], labels: list[str]) -> Iterator[list[Any]]:
    """Yield the headings of a table, and a row for each frame and point of its `columns` (T, P)."""
    yield ["frame", "name", "time", "status", "point", *columns]
    for k, values in enumerate(np.stack([*columns.values()], -1)):
        frame = [k, series.names[k], series.times[k], str(series.status[k])]
        for point, row in zip(labels or count(1), values.tolist(), strict=False):
            yield [*frame, point, *(float(f"{value:.7g}") for value in row)]


def _summary(series: Series) -> dict[str, Any]:
    """Return the figures of a series as plain values, as summary.json holds them."""
    keys = "group", "verdict", "conformal_share", "note", "time_unit", "length_unit"
    frames = [
        {
            "name": series.names[k],
            "time": series.times[k],
            "status": series.status[k],
            "message": series.messages[k],
            "misfit": series.misfit[k],
            "growth": series.registration(k).growth_field.whole,
        }
        for k in range(len(series))
    ]
    return {**{key: getattr(series, key) for key in keys}, "frames": frames}


def _write_stabilised(series: Series, folder: Path) -> list[str]:
    """Write each readable frame, drawn back onto the first, and return the files' names."""
    bar = tqdm(range(len(series)), "stabilising", unit="frame", delay=1, leave=False, disable=None)
    names, like = [], torch.zeros((), dtype=torch.complex128)
    for k, frame in series.read(bar):
        if frame is None or frame.image is None:
            continue
        # Unlike `pull`, this does not evaluate a bent map at every pixel, which would take seconds.
        mapping, pixels = series.mappings[k], as_channels(frame.image, "a frame")
        stride = 1 + int(mapping.fixed.radius / _KNOTS)
        still = resample(
            pixels, mapping.forward, checked_shape(mapping.fixed_shape), like, stride=stride
        )
        picture = Picture(like_input(still, frame.image), opaque=frame.file.opaque)
        names.append(write_picture(folder / f"{k:04d}", picture).name)
    return names
