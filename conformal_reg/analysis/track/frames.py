"""The frames of a series and their times, from what the user gave. Pixels are read on demand."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ...errors import InputError, some_of, warn
from ...files import (
    IMAGE_SUFFIXES,
    LandmarkRecord,
    Stack,
    existing_file,
    files_in,
    is_path,
    landmark_files,
    numbers_in,
    read_landmarks,
    read_stack,
)
from ...geometry import as_array
from ...specimens.specimen import FileFacts, Specimen, as_specimen
from ..collection import ReadOptions

_TIME_COLUMN = re.compile(
    r"(time|timepoint|t|date|datetime|age|days?|hours?|minutes?|seconds?)([^a-z].*)?"
)


@dataclass(frozen=True, eq=False)
class Frames:
    """The frames of one series, in the order of their `times`.

    `source` is a stack, or a sequence of anything that `register` takes as a specimen. The units
    are names to print. The scale in `options` is that of any frame that has none of its own.
    """

    source: Any
    names: list[str]
    times: np.ndarray
    time_unit: str
    options: ReadOptions
    files: list[Any]  # all that the frames are read from
    length_unit: str = ""

    def __len__(self) -> int:
        return len(self.names)

    @contextmanager
    def reader(self) -> Iterator[Callable[[int], Specimen]]:
        """Yield a function that reads the frame at an index. A stack is opened only once."""
        if not isinstance(self.source, Stack):
            yield lambda index: self._specimen(self.source[index], index)
            return
        with self.source.reader(self.options.exif) as read:

            def from_stack(index: int) -> Specimen:
                picture = read(index)
                specimen = self._specimen(picture.colours(), index)
                return specimen.replaced(file=FileFacts(picture.opaque), exif=self.options.exif)

            yield from_stack

    def _specimen(self, item: Any, index: int) -> Specimen:
        """Return one item of the source as a `Specimen`, with the series' scale if it has none."""
        if is_path(item):
            item = Specimen(path := item, exif=self.options.exif)
            if item.file.pixel_size and not self.options.scale:
                item = item.replaced(scale=read_stack(path).pixel_size)
        elif isinstance(item, LandmarkRecord):
            item = Specimen(landmarks=item, y_up=self.options.y_up)
        elif not isinstance(item, Specimen) and np.ndim(item) == 2 and np.shape(item)[1] == 2:
            item = Specimen(landmarks=item)
        item = as_specimen(item, self.names[index])
        return item.replaced(scale=item.scale or self.options.scale)


def gather(frames: Any, times: Any, options: ReadOptions, besides: Iterable[Any] = ()) -> Frames:
    """Check the arguments `frames` and `times` of `track`, and return them as `Frames`.

    `besides` are files, such as a mask, that are no frames even if they lie in the frames' folder.
    """
    source, files = _source(frames, options, list(besides))
    count = source.length if isinstance(source, Stack) else len(source)
    if count < 2:
        raise InputError(f"a series needs at least 2 frames, got {count}")
    found = Frames(source, [], np.arange(count, dtype=float), "frame", options, files)
    if isinstance(source, Stack):
        options = replace(options, scale=options.scale or source.pixel_size)
        unit = source.length_unit * (options.scale == source.pixel_size)
        found = replace(found, options=options, length_unit=unit)
        if times is None and source.times:
            found = replace(found, times=_checked(source.times, count), time_unit=source.time_unit)
    elif isinstance(source[0], LandmarkRecord) and (times is None or isinstance(times, str)):
        found, times = _in_order_of_time(found, times), None
    if times is not None:
        found = replace(found, times=_checked(times, count), time_unit="")
    listed = found.source if isinstance(found.source, list) else [None] * count
    return replace(found, names=[_name(item) or f"frame {k}" for k, item in enumerate(listed)])


def _source(frames: Any, options: ReadOptions, besides: list[Any]) -> tuple[Any, list[Any]]:
    """Return a stack or a sequence of frames, and the files that they are in."""
    if is_path(frames) and os.path.isdir(frames):
        others = {Path(path).resolve() for path in besides if is_path(path)}
        images = [path for path in files_in(frames, IMAGE_SUFFIXES) if path.resolve() not in others]
        if images:
            _warn_of_decimals(images)
            return images, images
        try:
            return read_landmarks(frames, **options.of_text), landmark_files(frames)
        except InputError as error:
            raise InputError(f"{frames} holds no images; {error}") from None
    if is_path(frames):
        if existing_file(frames).suffix.lower() in IMAGE_SUFFIXES:
            return read_stack(frames), [frames]
        return read_landmarks(frames, **options.of_text), [frames]
    if isinstance(frames, np.ndarray | Tensor):
        one_image = frames.ndim == 3 and frames.shape[-1] in (3, 4)
        if frames.ndim not in (3, 4) or one_image:
            raise InputError(
                "frames must be images (T, H, W), with any channels as for register, or landmarks "
                f"(T, P, 2); got shape {tuple(frames.shape)}"
            )
        return frames, []
    if not isinstance(frames, Iterable):
        raise InputError(f"frames must be a list, a folder or a file, got {frames!r:.80}")
    if isinstance(frames, Sequence) and not isinstance(frames, list | tuple):
        return frames, []  # it may read each frame when asked
    frames = list(frames)
    own = (one.files if isinstance(one, Specimen) else [one] for one in frames)
    return frames, [file for parts in own for file in parts if is_path(file)]


def _warn_of_decimals(images: list[Path]) -> None:
    """Warn if some files' names hold decimal numbers, such as 1.25, that are out of order."""
    keys = [[float(part) for part in re.findall(r"\d+(?:\.\d+)?", path.stem)] for path in images]
    if any(re.search(r"\d\.\d", path.stem) for path in images) and keys != sorted(keys):
        warn(
            f"the frames are read in the order {some_of((path.name for path in images), 8)}, as "
            "1.5 comes before 1.25: if that is wrong, list them in their order"
        )


def _name(item: Any) -> str | None:
    """Return the name of a frame that is a file, a record or a named `Specimen`; else None."""
    return os.path.basename(item) if is_path(item) else getattr(item, "name", None)


def _checked(times: Any, count: int) -> np.ndarray:
    """Return times as an array (count,); raise `InputError` unless they are numbers that rise."""
    try:
        values = as_array(times)
        if values.dtype.kind not in "iuf":
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(
            "times must be numbers, such as hours from the start, or name a column of a landmark "
            f"table; got {times!r:.80}"
        ) from None
    if values.shape != (count,):
        raise InputError(f"times must be {count} numbers, one for each frame; got {values.size}")
    values = values.astype(float)
    if not np.isfinite(values).all():
        raise InputError("times must be finite, got NaN or an infinite value")
    if (falls := np.flatnonzero(np.diff(values) <= 0)).size:
        k = falls[0] + 1
        raise InputError(
            f"times must rise from frame to frame, but frame {k} has {values[k]:g}, after "
            f"{values[k - 1]:g}"
        )
    return values


def _in_order_of_time(frames: Frames, column: str | None) -> Frames:
    """Return landmark records sorted by their column of times, which is guessed if not named.

    A table whose only other column is the time has it as its specimens' names. With no times at
    all, the records stay as they are.
    """
    records = frames.source
    columns = list(records[0].covariates)
    if column is None:
        likely = [name for name in columns if _TIME_COLUMN.fullmatch(name.lower())]
        if len(likely) > 1:
            raise InputError(f"say which column has the times, with times= (--times): {likely}")
        column = likely[0] if likely else None
    if column in columns:
        cells = [record.covariates.get(str(column), "") for record in records]
    else:
        cells = [record.name for record in records]
    times, unit = numbers_in(cells), str(column) if column in columns else ""
    if (times is None or unit.lower().startswith("date")) and (days := _days(cells)):
        times, unit = days, "day"  # 20240331 is a date too
    if column is not None and column not in columns and (columns or times is None):
        raise InputError(f"times: there is no column {column!r}, only {columns}")
    if times is None and column is None:
        return frames
    if times is None or np.isnan(times).any():
        raise InputError(
            f"the column {column!r} must hold a number, or a date such as 2024-03-31, for each "
            f"frame; it has {some_of(cells, 5)}"
        )
    order = np.argsort(times, kind="stable")
    rising = np.array(times)[order]
    if (repeats := rising[1:][np.diff(rising) == 0]).size:
        raise InputError(
            f"several records have the time {repeats[0]:g}: a series is of one individual, so "
            "give only its records"
        )
    return replace(frames, source=[records[k] for k in order], times=rising, time_unit=unit)


def _days(cells: list[str]) -> list[float] | None:
    """Return ISO dates, with any times of day, as days from the earliest; or else None."""
    try:
        dates = [datetime.fromisoformat(cell) for cell in cells]
        return [(date - min(dates)).total_seconds() / 86400 for date in dates]
    except (TypeError, ValueError):
        return None
