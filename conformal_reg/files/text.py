"""Text as people and spreadsheets save it: encodings, numbers, and cells that must stay text."""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError, warn
from .disk import replacing

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MISSING = {"", "na", "nan", "n/a", "#n/a", "null", "none", "?", "-", ".", "<na>"}
_SPACES = "[ '’\u00a0\u202f\u2009]"
_NUMBER = re.compile(rf"[+-]?(\d+({_SPACES}\d{{3}}|[.,]\d+)*\.?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_THOUSANDS = r"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+"
_FORMULA = re.compile(r"'*[\s\x00-\x1f]*[=+\-@]")


def decoded(data: bytes, encoding: str | None, file: Path) -> str:
    """A file's text with plain newlines, in the encoding that it shows or that is given."""
    shown = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    even, odd = data[:200:2].count(0), data[1:200:2].count(0)
    if shown is None and max(even, odd) > len(data[:200]) / 4:
        shown = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(shown or encoding or "utf-8")
    except (LookupError, UnicodeError) as error:
        if shown or encoding:
            raise InputError(f"cannot be decoded as {shown or encoding}: {error}") from None
        text = data.decode("cp1252", "replace")
        if "\0" not in text:
            warn(
                f"{file} is not UTF-8, and was read as Windows-1252. The numbers are safe, but if "
                "names look wrong, give its encoding (encoding=, --encoding)"
            )
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\0\x1a")
    text = unicodedata.normalize("NFC", text).replace("\u00a0", " ")
    if "\0" in text:
        raise InputError("this is not a text file")
    return re.sub(r"\r*\n|\r", "\n", text)


def is_number(cell: str) -> bool:
    """Whether a cell is a number in some locale."""
    return _NUMBER.fullmatch(_plain(cell)) is not None


def is_missing(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return cell.lower() in _MISSING


def counts_up(cells: list[str]) -> bool:
    """Whether the cells merely number their rows, from 0 or from 1."""
    return any(cells == [str(i + first) for i in range(len(cells))] for first in (0, 1))


def decimal_mark(cells: Iterable[str], given: str | None, dots_may_group: bool = False) -> str:
    """The decimal mark of a file's coordinates. Where 1,234 could be either, refuse to guess."""
    if given is not None:
        return given
    numbers = [_plain(cell) for cell in cells if is_number(cell)]
    marked = {mark: [number for number in numbers if mark in number] for mark in ".,"}
    for mark, other in (".,", ",."):
        if any(
            not re.fullmatch(_THOUSANDS.format(mark=mark), n) and n.rfind(mark) > n.rfind(other)
            for n in marked[mark]
        ):
            return mark
    for mark in ",." if dots_may_group else ",":
        if marked[mark]:
            if any(number.count(mark) > 1 for number in marked[mark]):
                return "," if mark == "." else "."
            # Pixel counts with a thousands mark have few digits before it, or smaller neighbours.
            whole = [n for n in numbers if mark not in n]
            widest = max(len(n.lstrip("+-").partition(mark)[0]) for n in marked[mark])
            if (
                widest < 3
                and all(len(n.lstrip("+-")) <= 3 for n in whole)
                and (whole or mark == ",")
            ):
                raise InputError(
                    f"{marked[mark][0]} may be a decimal or a number of thousands: say which mark "
                    'is the decimal one, with decimal="," or decimal="." (--decimal)'
                )
            return mark
    return "."


def to_number(cell: str, mark: str, line: int) -> float:
    """A coordinate, or NaN if it is missing."""
    if is_missing(cell):
        return math.nan
    text, other = _plain(cell), "," if mark == "." else "."
    whole = text.partition(mark)[0]
    grouped = other not in text or re.fullmatch(_THOUSANDS.format(mark=other), whole)
    if is_number(cell) and grouped and text.count(mark) <= 1 and other not in text[len(whole) :]:
        value = float(re.sub(_SPACES, "", text).replace(other, "").replace(mark, "."))
        if math.isfinite(value):
            return value
    hint = f", with {mark!r} as the decimal mark like the rest" if is_number(cell) else ""
    raise InputError(f"line {line}: {cell[:40]!r} is not a finite number{hint}")


def numbers_in(cells: Sequence[str]) -> list[float] | None:
    """A column's numbers, with NaN for missing ones; None if it is not one of numbers."""
    if not all(is_missing(cell) or is_number(cell) for cell in cells):
        return None
    try:
        mark = decimal_mark(cells, None)
        return [to_number(cell, mark, 0) for cell in cells]
    except InputError:
        return None


def as_text(cell: str) -> str:
    """Guard a cell that a spreadsheet would run as a formula, with a leading apostrophe."""
    return "'" + cell if _FORMULA.match(cell) and not is_number(cell) else cell


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def write_table(path: Any, rows: Iterable[Sequence[Any]]) -> None:
    """Write UTF-8 CSV for R and spreadsheets: text quoted and never a formula, NA for NaN."""

    def cells(row: Sequence[Any]) -> Iterator[str]:
        for cell in row:
            if isinstance(cell, str):
                yield '"' + as_text(cell).replace('"', '""') + '"'
            else:
                yield "NA" if cell is None or math.isnan(cell) else str(cell)

    with (
        replacing(path) as temporary,
        temporary.open("w", encoding="utf-8", errors="replace", newline="") as stream,
    ):
        stream.writelines(",".join(cells(row)) + "\n" for row in rows)


def split_rows(text: str, separator: str) -> list[tuple[int, list[str]]]:
    """The rows that hold anything, each with its line number. A space stands for any blanks."""
    if separator == " ":
        text = "\n".join(line.strip() for line in text.replace("\t", " ").split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t")
    rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
    try:
        return [(line, cells) for line, cells in rows if any(cells)]
    except csv.Error as error:
        raise InputError(
            f"line {reader.line_num}: {error}; is a quotation mark unclosed?"
        ) from None


def _plain(cell: str) -> str:
    return cell.replace("\u2212", "-").removeprefix("'")
