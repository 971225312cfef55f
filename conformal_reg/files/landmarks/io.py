"""Reading and writing landmark files of any kind."""

import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ...checks import MAX_POINTS, one_of, within_limit
from ...errors import InputError, skipping_bad
from ..disk import existing_file, files_in, is_path, write_text
from ..text import counts_up, write_table
from .formats.tps import format_tps, is_tps
from .readers import LANDMARK_SUFFIXES, read_any
from .records import BOX_COLUMN, LandmarkRecord
from .source import Source

_PLACEHOLDERS = (-1, -999, -9999)
_OVERHANG = 0.25  # how far below 0 a pixel coordinate may be, as a fraction of the largest one
_ROLES = {"moving": ("moving", "source"), "fixed": ("fixed", "target")}
_NOTES = re.compile(r"(read_?me|licen[cs]e|source|notes?|credits?)\b.*")


def read_landmarks(
    path: Any, *, encoding: str | None = None, decimal: str | None = None
) -> list[LandmarkRecord]:
    """Read a landmark file of any known format, and return one record for each specimen.

    Points are as written: no scale is applied and y is not flipped. Missing points are NaN.

    Parameters
    ----------
    path : path
        A file, or a folder with one file to a specimen.
    encoding : str, optional
        Needed only for names in an old code page other than Windows-1252.
    decimal : {".", ","}, optional
        Needed only where every number could be read either way, as 1,234 can.
    """
    if decimal is not None:
        one_of("decimal", decimal, dict.fromkeys(".,"))
    if is_path(path) and os.path.isdir(path):
        return read_files(landmark_files(path), encoding=encoding, decimal=decimal)
    file = existing_file(path)
    try:
        source = Source.of(file, encoding, decimal)
        records = read_any(source)
        within_limit("points", sum(len(record.points) for record in records), MAX_POINTS)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    blocks = [block for record in records for block in (record.points, *record.curves)]
    tps = not source.binary and is_tps(source)
    for block, missing in zip(blocks, _placeholder_masks(blocks, tps), strict=True):
        block[missing | np.isnan(block).any(1)] = np.nan
    return records


def landmark_files(folder: Any) -> list[Path]:
    """Return the files in `folder` with a landmark suffix, other than READMEs, licences and notes.

    Raise InputError if there are none.
    """
    files = [f for f in files_in(folder, LANDMARK_SUFFIXES) if not _NOTES.fullmatch(f.name.lower())]
    if not files:
        raise InputError(f"{folder} is a folder, and holds no landmark files")
    return files


def read_files(files: list[Path], **reading: Any) -> list[LandmarkRecord]:
    """Read several landmark files, passing `reading` to `read_landmarks`, and return all records.

    A specimen that is alone in its file is named after the file. Unreadable files are skipped with
    a warning; if none can be read, InputError is raised.
    """
    records: list[LandmarkRecord] = []
    for file, found in skipping_bad(partial(read_landmarks, **reading), files, "files"):
        records += found if len(found) > 1 else [replace(found[0], name=Source.name_of(file))]
    return records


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
    for block, mistaken in zip(blocks, _placeholder_masks(blocks, tps), strict=True):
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


def read_record(
    path: Any, name: str | None, image: str | None, role: str = "", **reading: Any
) -> LandmarkRecord:
    """Read a landmark file and return one specimen's record, or raise InputError if unsure which.

    Choose the specimen called `name`; with no name, the file's only specimen, or the one that
    matches the image file name `image`. Some files hold both specimens of a pair, and `role`
    ("moving" or "fixed") says which is wanted. Without a role, any `name` is accepted for a lone
    specimen that the file does not name. `reading` is passed to `read_landmarks`.
    """
    records = read_landmarks(path, **reading)
    name = name and unicodedata.normalize("NFC", str(name))
    own = Source.name_of(Path(path))
    if len(records) == 1:
        nameless = records[0].name in (own, "0", "1") and not role
        if not name or nameless or comparable_name(name) == comparable_name(own):
            return records[0]
    found = [record for record in records if record.name == name]
    if not name and tuple(r.name for r in records) in zip(*_ROLES.values(), strict=True):
        found = [record for record in records if record.name in _ROLES.get(role, ())]
    wanted = name or image
    if not found and wanted:
        found = [
            r
            for r in records
            if comparable_name(wanted) in (comparable_name(r.name), comparable_name(r.image or ""))
        ]
    if len(found) != 1:
        names = ", ".join(repr(r.name) for r in records[:5]) + ", ..." * (len(records) > 5)
        matching = f", and {len(found)} of them match {wanted!r}" if wanted else ""
        raise InputError(
            f"{path} holds {len(records)} specimen{'s' * (len(records) > 1)} ({names}){matching}: "
            "choose one with name= (--fixed-name, --moving-name)"
        )
    return found[0]


def comparable_name(name: str) -> str:
    """Return a file name in lower case, without its folders or image suffix.

    Names are compared in this form because images are often moved and converted.
    """
    name = unicodedata.normalize("NFC", re.split(r"[\\/]", name)[-1]).lower()
    return re.sub(r"\.(png|jpe?g|tiff?|bmp|gif|webp)$", "", name)


def _copied(points: Any) -> np.ndarray:
    """Return a float64 NumPy copy of an array, or of a tensor on any device.

    Tensors are recognised by their `detach` method, so that this module need not import torch.
    """
    return np.array(points.numpy(force=True) if hasattr(points, "detach") else points, float)


def _placeholder_masks(blocks: list[np.ndarray], tps: bool) -> list[np.ndarray]:
    """Return a mask (P,) for each array of points (P, 2), marking placeholders for missing points.

    The placeholders are (-1, -1), (-999, -999) and (-9999, -9999). They count only if no other
    coordinate is far below zero, and the file is TPS (`tps`) or the coordinates look like pixels.
    """
    marked = [np.isin(b[:, 0], _PLACEHOLDERS) & (b[:, 0] == b[:, 1]) for b in blocks]
    others = np.concatenate([b[~m] for b, m in zip(blocks, marked, strict=True)])
    others = others[np.isfinite(others).all(1)]
    pixels = len(others) > 0 and others.max() > 20
    # A point a little off the edge of its image does not show that negative values are normal.
    negative = (others < -_OVERHANG * others.max(initial=0)).any()
    return [m & (not negative and (tps or pixels)) for m in marked]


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
