"""elastix's point files: an optional word ``point`` or ``index``, a count, and then the points."""

import re

from ....errors import InputError
from ..records import LandmarkRecord
from ..source import Source, to_points

_START = re.compile(r"(?:\s*(point|index)\s*)?(\d{1,9}) *\n", re.IGNORECASE)


def is_elastix(source: Source) -> bool:
    """Return whether the file starts as an elastix point file does.

    Without the word "point" or "index", the count could be a stray number above a table, so it must
    then equal the number of lines that follow.
    """
    start = _START.match(source.text)
    return bool(start and (start[1] or 0 < int(start[2]) == len(source.lines) - 1))


def read_elastix(source: Source) -> list[LandmarkRecord]:
    """Return a list of the one record in an elastix point file, checking the stated count."""
    start = _START.match(source.text)
    assert start is not None
    above = source.text.count("\n", 0, start.end())
    points = to_points([row for row in source.lines if row[0] > above], source.decimal)
    if len(points) != int(start[2]):
        raise InputError(
            f"{start[2]} points are announced, but {len(points)} follow: it may be cut short"
        )
    return [LandmarkRecord(source.name, points)]
