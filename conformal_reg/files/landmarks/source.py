"""A landmark file as its reader gets it, and what readers share."""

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

_BINARY = (b"PK\3\4", b"Iout")
_DAMAGED = (zipfile.BadZipFile, zlib.error, NotImplementedError, RuntimeError, EOFError, ValueError)


@dataclass(frozen=True)
class Source:
    """A file's bytes; and unless it is `binary`, its text. `name` is for a specimen with none."""

    file: Path
    name: str
    data: bytes
    encoding: str | None
    decimal: str | None

    @classmethod
    def of(cls, file: Path, encoding: str | None, decimal: str | None) -> "Source":
        within_limit("bytes", file.stat().st_size, MAX_TEXT_BYTES)
        return cls(file, cls.name_of(file), file.read_bytes(), encoding, decimal)

    @staticmethod
    def name_of(file: Path) -> str:
        return unicodedata.normalize("NFC", file.stem.removesuffix(".mrk"))

    @property
    def binary(self) -> bool:
        return self.data.startswith(_BINARY)

    @cached_property
    def text(self) -> str:
        return decoded(self.data, self.encoding, self.file)

    @cached_property
    def lines(self) -> list[tuple[int, str]]:
        """Those that are not blank, stripped, each with its number."""
        numbered = enumerate(map(str.strip, self.text.split("\n")), 1)
        return [(line, content) for line, content in numbered if content]

    @cached_property
    def members(self) -> list[str]:
        """The names in a zip archive; none if it is not a sound one."""
        if not self.data.startswith(b"PK"):
            return []
        try:
            listed = self._archive.infolist()
        except _DAMAGED:
            return []
        within_limit("bytes", sum(member.file_size for member in listed), MAX_TEXT_BYTES)
        return [member.filename for member in listed]

    def member(self, name: str) -> bytes:
        try:
            return self._archive.read(name)
        except _DAMAGED as error:
            raise InputError(f"{name} cannot be unpacked: {error}") from None

    @cached_property
    def _archive(self) -> zipfile.ZipFile:
        return zipfile.ZipFile(io.BytesIO(self.data))


def to_numbers(cells: list[tuple[int, str]], decimal: str | None) -> np.ndarray:
    """Cells, each with its line, that a program wrote: so any comma in one is a decimal mark."""
    return np.array(
        [to_number(cell, (decimal or ",") if "," in cell else ".", line) for line, cell in cells]
    )


def to_points(rows: list[tuple[int, str]], decimal: str | None) -> np.ndarray:
    """Numbered lines of x and y, as (P, 2)."""
    cells = [(line, cell) for line, content in rows for cell in point_cells(line, content)]
    return to_numbers(cells, decimal).reshape(-1, 2)


def point_cells(line: int, content: str) -> list[str]:
    """The x and the y of a line, parted by blanks, a semicolon or a comma."""
    row = re.sub(r";|, ", " ", content).split()
    row = row[0].split(",") if len(row) == 1 else row
    if len(row) != 2:
        cause = THREE_DIMENSIONS if len(row) == 3 else f"expected x and y, got {content[:40]!r}"
        raise InputError(f"line {line}: {cause}")
    return row
