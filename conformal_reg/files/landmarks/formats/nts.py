"""NTSYSpc's matrices, as tpsUtil, geomorph and IDAV Landmark write them.

The header is ``1 rows[L] columns[L] flag [missing] [DIM=2]``. Line breaks after it mean nothing.
"""

import re

import numpy as np

from ....errors import InputError
from ..records import THREE_DIMENSIONS, LandmarkRecord
from ..source import Source, to_numbers

_COMMENT = re.compile(r"^[ \t]*[\"'].*", re.MULTILINE)
_HEADER = re.compile(
    r"\s*1[ \t]+(\d{1,9})([LBE]?)[ \t]+(\d{1,9})(L?)[ \t]+([01])\b(.*)\n", re.IGNORECASE
)


def is_nts(source: Source) -> bool:
    """Return whether the file starts with an NTSYSpc header.

    A header of numbers alone could be a row of a table, so a row-label flag, "DIM", or the suffix
    .nts or .dta is needed too.
    """
    header = _HEADER.match(_COMMENT.sub("", source.text[:20_000]))
    named = source.file.suffix.lower() in (".nts", ".dta")
    return bool(header and (named or header[2] or "dim" in header[6].lower()))


def read_nts(source: Source) -> list[LandmarkRecord]:
    """Read an NTSYSpc matrix, and return a record for each row.

    A matrix of two columns is read as the points of a single specimen.
    """
    text = _COMMENT.sub("", source.text)
    header = _HEADER.match(text)
    assert header is not None
    count, width, labelled = int(header[1]), int(header[3]), header[2].upper()
    if re.search(r"dim\s*=\s*3", header[6], re.IGNORECASE) or width % 2:
        raise InputError(THREE_DIMENSIONS)
    first = text.count("\n", 0, header.end()) + 1
    lines = list(enumerate(text[header.end() :].split("\n"), first))
    cells = [(line, cell) for line, content in lines for cell in content.split()]
    expected = count * (width + bool(labelled)) + width * bool(header[4])
    if labelled == "L" and len(cells) > expected:  # one name to a line may have spaces in it
        rows = [(line, content.strip()) for line, content in lines if content.strip()]
        rest = [(line, cell) for line, content in rows[count:] for cell in content.split()]
        cells = rows[:count] + rest if count + len(rest) == expected else cells
    if len(cells) != expected or not count * width:
        raise InputError(
            f"line {first - 1} announces {count} rows of {width} numbers, which with any labels "
            f"is {expected} entries, but {len(cells)} follow: the file may be cut short"
        )
    names, cells = (cells[:count], cells[count:]) if labelled == "L" else ([], cells)
    cells = cells[width * bool(header[4]) :]
    if labelled in ("B", "E"):  # each row begins or ends with its label
        where = slice(width * (labelled == "E"), None, width + 1)
        names = cells[where]
        del cells[where]
    values = to_numbers(cells, source.decimal)
    code = re.sub(r"dim\s*=\s*\d+", "", header[6], flags=re.IGNORECASE).split()
    if header[5] == "1" and code:
        values[values == to_numbers([(first - 1, code[0])], None)] = np.nan
    labels = [name for _, name in names]
    if width == 2:
        return [LandmarkRecord(source.name, values.reshape(-1, 2), labels=labels)]
    return [
        LandmarkRecord(labels[i] if labels else str(i + 1), points)
        for i, points in enumerate(values.reshape(count, -1, 2))
    ]
