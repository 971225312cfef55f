"""bUnwarpJ's landmarks: each row has a point of the source, which it warps, and of the target."""

import re

from ....errors import InputError
from ...text import split_rows
from ..records import LandmarkRecord
from ..source import Source, to_numbers

_HEADING = re.compile(
    r"index\"?([\t,; ])\W*xsource\W+ysource\W+xtarget\W+ytarget[^\w\n]*$", re.I | re.MULTILINE
)


def is_bunwarpj(source: Source) -> bool:
    return bool(_HEADING.search(source.text[:2000]))


def read_bunwarpj(source: Source) -> list[LandmarkRecord]:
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
