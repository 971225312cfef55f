"""Excel workbooks, through openpyxl: each sheet becomes the text of a table."""

import csv
import io
from collections.abc import Iterator

from ....checks import MAX_POINTS, within_limit
from ....errors import InputError, ignoring
from ...text import is_number
from ..source import Source


def is_workbook(source: Source) -> bool:
    """Return whether the file is an Excel .xlsx workbook."""
    return "xl/workbook.xml" in source.members


def sheets(source: Source) -> Iterator[tuple[str, str]]:
    """Yield (title, tab-separated text) for each sheet that has a row with two or more numbers.

    Raise InputError if a formula has no saved value.
    """
    values, formulas = (_cells(source, computed) for computed in (True, False))
    for title, rows in values.items():
        for line, (row, written) in enumerate(zip(rows, formulas[title], strict=True), 1):
            if any(
                a == "" and b[:1] == "=" and '""' not in b
                for a, b in zip(row, written, strict=False)
            ):
                raise InputError(
                    f"sheet {title!r}, line {line}: a formula has no saved value; open the "
                    "workbook in a spreadsheet program, and save it"
                )
        if any(sum(map(is_number, row)) >= 2 for row in rows):
            yield title, _as_text(rows)


def first_sheet(source: Source) -> str:
    """Return the first sheet that is not empty, as tab-separated text."""
    return _as_text(next(filter(None, _cells(source, True).values()), []))


def _as_text(rows: list[list[str]]) -> str:
    """Return rows of cells as tab-separated text."""
    csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n").writerows(rows)
    return text.getvalue()


def _cells(source: Source, computed: bool) -> dict[str, list[list[str]]]:
    """Return the cells of a workbook as {sheet title: rows of strings, padded to equal width}.

    A formula gives its saved value if `computed`, and otherwise its own text.
    """
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise InputError(
            "a workbook needs `pip install openpyxl` (the formats extra); or save the sheet as CSV"
        ) from None
    found: dict[str, list[list[str]]] = {}
    try:
        with ignoring(module="openpyxl"):  # about styles that we do not use
            book = load_workbook(io.BytesIO(source.data), read_only=True, data_only=computed)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs state them wrongly
                rows = [["" if c is None else str(c) for c in row] for row in sheet.values]
                width = max(map(len, rows), default=0)
                within_limit("cells of a sheet", width * len(rows), 10 * MAX_POINTS)
                found[sheet.title] = [row + [""] * (width - len(row)) for row in rows]
    except InputError:
        raise
    except Exception as error:  # openpyxl raises nearly every kind of error on a damaged file
        raise InputError(f"the workbook is damaged ({error}): save the sheet as CSV") from None
    return found
