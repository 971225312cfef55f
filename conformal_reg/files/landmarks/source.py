"""The contents of a landmark file, and the parsing helpers that the format readers share."""

import io
import re
import unicodedata
import zipfile
import zlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ...checks import MAX_TEXT_BYTES, within_limit
from ...errors import InputError
from ..text import decoded, to_number
from .records import THREE_DIMENSIONS

_BINARY_SIGNATURES = (b"PK\3\4", b"Iout")
_ZIP_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    NotImplementedError,
    RuntimeError,
    EOFError,
    ValueError,
)


@dataclass(frozen=True)
class Source:
    """The contents of a landmark file, with the options for reading it.

    `data` holds the bytes, and `text` decodes them unless the file is `binary`. `name` is given to
    a specimen that the file does not name. `encoding` and `decimal` (the decimal mark) are detected
    if None.
    """

    file: Path
    name: str
    data: bytes
    encoding: str | None
    decimal: str | None

    @classmethod
    def of(cls, file: Path, encoding: str | None, decimal: str | None) -> "Source":
        """Read `file` into a Source, or raise InputError if the file is too large."""
        within_limit("bytes", file.stat().st_size, MAX_TEXT_BYTES)
        return cls(file, cls.name_of(file), file.read_bytes(), encoding, decimal)

    @staticmethod
    def name_of(file: Path) -> str:
        """Return a file's default specimen name: its name without the suffix or Slicer's ".mrk"."""
        return unicodedata.normalize("NFC", file.stem.removesuffix(".mrk"))

    @property
    def binary(self) -> bool:
        """Whether the file is a zip archive (such as a workbook) or an ImageJ ROI, and not text."""
        return self.data.startswith(_BINARY_SIGNATURES)

    @cached_property
    def text(self) -> str:
        """The file's decoded text, with line endings normalised."""
        return decoded(self.data, self.encoding, self.file)

    @cached_property
    def lines(self) -> list[tuple[int, str]]:
        """The non-blank lines of the text, as (line number from 1, stripped line) pairs."""
        numbered = enumerate(map(str.strip, self.text.split("\n")), 1)
        return [(line, content) for line, content in numbered if content]

    @cached_property
    def members(self) -> list[str]:
        """The names of the files in the zip archive; empty if this is not a readable archive."""
        if not self.data.startswith(b"PK"):
            return []
        try:
            listed = self._archive.infolist()
        except _ZIP_ERRORS:
            return []
        within_limit("bytes", sum(member.file_size for member in listed), MAX_TEXT_BYTES)
        return [member.filename for member in listed]

    def member(self, name: str) -> bytes:
        """Return the unpacked bytes of the file `name` in the zip archive."""
        try:
            return self._archive.read(name)
        except _ZIP_ERRORS as error:
            raise InputError(f"{name} cannot be unpacked: {error}") from None

    @cached_property
    def _archive(self) -> zipfile.ZipFile:
        """The file's bytes, opened as a zip archive."""
        return zipfile.ZipFile(io.BytesIO(self.data))


def to_numbers(cells: list[tuple[int, str]], decimal: str | None) -> np.ndarray:
    """Parse (line number, cell) pairs as a 1-D float array, with NaN for missing values.

    The cells are assumed to be written by a program, so a comma is a decimal mark and not a
    thousands separator, unless `decimal` is ".".
    """
    return np.array(
        [to_number(cell, (decimal or ",") if "," in cell else ".", line) for line, cell in cells]
    )


def to_points(rows: list[tuple[int, str]], decimal: str | None) -> np.ndarray:
    """Parse (line number, "x y") pairs as points (P, 2). `decimal` is the decimal mark or None."""
    cells = [(line, cell) for line, content in rows for cell in point_cells(line, content)]
    return to_numbers(cells, decimal).reshape(-1, 2)


def point_cells(line: int, content: str) -> list[str]:
    """Split the text of a line into [x, y] at blanks, a semicolon or a comma.

    Raise InputError, citing the line number `line`, unless there are exactly two values.
    """
    row = re.sub(r";|, ", " ", content).split()
    row = row[0].split(",") if len(row) == 1 else row
    if len(row) != 2:
        cause = THREE_DIMENSIONS if len(row) == 3 else f"expected x and y, got {content[:40]!r}"
        raise InputError(f"line {line}: {cause}")
    return row
