"""Writing landmark files."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..disk import write_text
from ..text import counts_up, write_table
from .formats.tps import format_tps
from .placeholders import placeholder_masks
from .records import BOX_COLUMN, LandmarkRecord


def write_landmarks(path: Any, records: Iterable[LandmarkRecord]) -> None:
    """Write records as TPS if `path` ends in .tps, and otherwise as a long CSV table.

    Points are written as they are: y is not flipped. A table keeps the covariates, labels and
    box, and TPS keeps the curves, image and scale.
    """
    records = [
        replace(record, points=_copied(record.points), curves=[_copied(c) for c in record.curves])
        for record in records
    ]
    if not records or any(r.points.shape[1:] != (2,) or np.isinf(r.points).any() for r in records):
        raise InputError(
            "records must be one or more, each with finite or NaN points of shape (P, 2)"
        )
    tps = Path(path).suffix.lower() == ".tps"
    blocks = [block for record in records for block in (record.points, *record.curves * tps)]
    for block, mistaken in zip(blocks, placeholder_masks(blocks, tps), strict=True):
        # A real point at (-1, -1) would be read as missing; the next float would not.
        block[mistaken] = np.nextafter(block[mistaken], 0)
    if tps:
        write_text(path, format_tps(records))
    else:
        write_table(path, _long_rows(records))


def write_wide(path: Any, names: list[str], points: np.ndarray, labels: list[str]) -> None:
    """Write points (specimens, P, 2) as a CSV table with a row per specimen, for MorphoJ and R.

    The columns are named from the landmark `labels`, or x1, y1, ... if there are none. With only
    one landmark, a long table (specimen, landmark, x, y) is written instead.
    """
    if points.shape[1] == 1:  # such a table would be read as the points of one specimen
        records = map(LandmarkRecord, names, points)
        return write_table(path, _long_rows([replace(r, labels=labels) for r in records]))
    numbered = not labels or counts_up(labels)
    titles = (
        f"{axis}{k + 1}" if numbered else f"{labels[k]}_{axis}"
        for k in range(points.shape[1])
        for axis in "xy"
    )
    rows = ([name, *own.ravel().tolist()] for name, own in zip(names, points, strict=True))
    write_table(path, chain([["specimen", *titles]], rows))


def _copied(points: Any) -> np.ndarray:
    """Return a float64 NumPy copy of an array, or of a tensor on any device.

    Tensors are recognised by their `detach` method, so that this module need not import torch.
    """
    return np.array(points.numpy(force=True) if hasattr(points, "detach") else points, float)


def _long_rows(records: list[LandmarkRecord]) -> Iterator[list[Any]]:
    """Yield the heading and then a row per point: specimen, covariates, any box, landmark, x, y."""
    titles = list(dict.fromkeys(title for record in records for title in record.covariates))
    boxed = any(record.box is not None for record in records)
    yield ["specimen", *titles, *[BOX_COLUMN] * boxed, "landmark", "x", "y"]
    for record in records:
        covariates = [record.covariates.get(title, "") for title in titles]
        covariates += [" ".join(f"{float(side):.4f}" for side in record.box or ())] * boxed
        labels = record.labels or range(1, len(record.points) + 1)
        for label, point in zip(labels, record.points.tolist(), strict=True):
            yield [record.name, *covariates, label, *point]
