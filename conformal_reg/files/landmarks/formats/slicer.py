"""3D Slicer's markups, as JSON or the older .fcsv. The points must lie in an axis-aligned plane.

Slicer lays an image's x and y along its L (left) and P (posterior) axes, so LPS coordinates run in
the same directions as pixel coordinates.
"""

import re
from typing import Any

import numpy as np

from ....checks import one_of
from ....errors import InputError
from ...text import split_rows
from ..records import THREE_DIMENSIONS, LandmarkRecord
from ..source import Source, to_numbers
from ..trees import parse_json, reading

_UNITS = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "µm": 1e-3, "μm": 1e-3, "nm": 1e-6}
_FLAT = 1e-4  # the most that points may spread along the third axis, as a share of their extent
_LABEL, _STATUS, _DEFINED = 11, 14, "2"  # two column indices of an .fcsv; a placed point's status


def is_markups(source: Source) -> bool:
    """Return whether the file is JSON that mentions "markups", as 3D Slicer's .mrk.json does."""
    return source.text.lstrip().startswith("{") and '"markups"' in source.text


def read_markups(source: Source) -> list[LandmarkRecord]:
    """Return a record for each markup in a 3D Slicer JSON file, in millimetres.

    A closed curve is an outline.
    """
    records = []
    with reading("JSON of 3D Slicer"):
        markups = parse_json(source.text)["markups"]
        for number, markup in enumerate(markups, 1):
            marks = markup.get("controlPoints", [])
            points = np.array([_position(mark) for mark in marks], float).reshape(len(marks), 3)
            points *= _millimetres(markup.get("coordinateUnits", "mm"))
            name = source.name if len(markups) == 1 else str(markup.get("name") or number)
            labels = [str(mark.get("label", "")) for mark in marks]
            records.append(_record(name, points, labels, markup.get("coordinateSystem", "LPS")))
            records[-1].outline = markup.get("type") == "ClosedCurve"
    return records


def _millimetres(unit: Any) -> float:
    """Return the length in mm of a markup's unit, a code or a list that starts with one."""
    code = unit[0] if isinstance(unit, list) and unit else unit
    return one_of("coordinateUnits", code, _UNITS)


def _position(mark: dict) -> list[float]:
    """Return the [x, y, z] of a Slicer control point, or three NaNs if it has not been placed."""
    status = mark.get("positionStatus", "defined")
    if status not in ("defined", "undefined", "preview", "missing"):
        raise InputError(f"a point's positionStatus is {status!r:.40}, which Slicer does not write")
    return mark.get("position", [np.nan] * 3) if status == "defined" else [np.nan] * 3


def is_fcsv(source: Source) -> bool:
    """Return whether the file starts with the header of a 3D Slicer .fcsv file."""
    return bool(re.match(r"\s*\"?# Markups fiducial file", source.text))


def read_fcsv(source: Source) -> list[LandmarkRecord]:
    """Return a list of the one record in a 3D Slicer .fcsv file, with NaN for unplaced points.

    Older files give the coordinate system as a number: 0 is RAS, and 1 is LPS.
    """
    stated = re.search(r"# *CoordinateSystem *= *(\w+)", source.text)
    system = stated[1] if stated else "RAS"
    # Some releases put a stray line break before the last two cells.
    rows = split_rows(re.sub(r"\n(?=,\d,\d$)", "", source.text, flags=re.MULTILINE), ",")
    rows = [(line, cells) for line, cells in rows if not cells[0].startswith("#")]
    for line, cells in rows:
        if len(cells) <= _LABEL:
            raise InputError(f"line {line} stops after {len(cells)} cells, where 14 are expected")
    points = to_numbers([(line, c) for line, cells in rows for c in cells[1:4]], ".").reshape(-1, 3)
    points[[cells[_STATUS : _STATUS + 1] not in ([], [""], [_DEFINED]) for _, cells in rows]] = (
        np.nan
    )
    labels = [cells[_LABEL] for _, cells in rows]
    return [_record(source.name, points, labels, {"0": "RAS", "1": "LPS"}.get(system, system))]


def _record(name: str, points: np.ndarray, labels: list[str], system: str) -> LandmarkRecord:
    """Build a 2-D record from Slicer points (P, 3) in the coordinate `system` "LPS" or "RAS".

    The points are converted to LPS, and the axis along which they do not vary is dropped. Raise
    InputError if there is no such axis.
    """
    if system not in ("LPS", "RAS"):
        raise InputError(f"the coordinate system must be LPS or RAS, got {system!r:.40}")
    points = points * ([1, 1, 1] if system == "LPS" else [-1, -1, 1])
    placed = points[np.isfinite(points).all(1)]
    spread = np.ptp(placed, axis=0) if len(placed) else np.zeros(3)
    flat = np.flatnonzero(spread <= _FLAT * spread.max())
    if not len(flat):
        raise InputError(THREE_DIMENSIONS + " (they lie in no plane of two of Slicer's axes)")
    points = np.where(np.isfinite(points), points, np.nan)
    return LandmarkRecord(
        name, np.delete(points, flat[-1], 1), y_up=bool(flat[-1] != 2), labels=labels * all(labels)
    )
