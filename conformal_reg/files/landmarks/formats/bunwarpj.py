"""bUnwarpJ's landmark files: each row pairs a source (moving) point with a target (fixed) one."""

import re

from ....errors import InputError
from ...text import split_rows
from ..records import LandmarkRecord
from ..source import Source, to_numbers

_HEADING = re.compile(
    r"index\"?([\t,; ])\W*xsource\W+ysource\W+xtarget\W+ytarget[^\w\n]*$", re.I | re.MULTILINE
)


def is_bunwarpj(source: Source) -> bool:
    """Return whether the file has bUnwarpJ's heading row: Index, xSource, ySource, and so on."""
    return bool(_HEADING.search(source.text[:2000]))


def read_bunwarpj(source: Source) -> list[LandmarkRecord]:
    """Return the two records of a bUnwarpJ landmark file, named "source" and "target"."""
    heading = _HEADING.search(source.text)
    assert heading is not None
    above = source.text.count("\n", 0, heading.end()) + 1
    rows = [row for row in split_rows(source.text, heading[1]) if row[0] > above]
    for line, cells in rows:
        if len(cells) < 5 or any(cells[5:]):
            raise InputError(f"line {line} has {len(cells)} cells under 5 headings")
    values = to_numbers([(line, c) for line, cells in rows for c in cells[1:5]], source.decimal)
    return [
        LandmarkRecord(name, values.reshape(-1, 2, 2)[:, i].copy())
        for i, name in enumerate(("source", "target"))
    ]
