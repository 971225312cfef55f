"""Reading and writing JSON files that state their format and its version."""

import json
from typing import Any

import numpy as np

from ..errors import InputError
from .disk import existing_file, write_text

_MAX_BYTES = 200_000_000  # bytes


def write_document(path: Any, content: dict[str, Any], kind: str, version: int) -> None:
    """Write `content` as a JSON object, one key per line, headed by "format": `kind` and "version".

    Arrays become lists, and floats read back exactly.
    """
    content = {"format": kind, "version": version, **content}
    lines = (
        f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False, default=np.ndarray.tolist)}"
        for key, value in content.items()
    )
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def is_document(path: Any, kind: str) -> bool:
    """Return whether a file names the format `kind` near its start, as `write_document` does."""
    with existing_file(path).open("rb") as stream:
        return json.dumps(kind).encode() in stream.read(200)


def read_document(path: Any, kind: str, newest: int, *variants: str) -> dict[str, Any]:
    """Return the contents of a JSON file that `write_document` wrote.

    Raise InputError if the file is damaged, if its "format" is neither `kind` nor one of
    `variants`, or if its "version" is greater than `newest`.
    """
    file = existing_file(path)
    if file.stat().st_size > _MAX_BYTES:
        raise InputError(f"{file}: too large to be a {kind} file")
    data = file.read_bytes()
    try:
        content = json.loads(data)
    except (ValueError, RecursionError):
        cause = "it is cut short or damaged" if kind.encode() in data[:200] else "it is not JSON"
        raise InputError(f"{file}: cannot be read as a {kind} file: {cause}") from None
    found = content.get("format") if isinstance(content, dict) else None
    if found not in (kind, *variants):
        raise InputError(
            f"{file}: not a {kind} file" + (f", but a {found!s:.60} file" if found else "")
        )
    version = content.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f"{file}: damaged: its version is {version!r:.40}")
    if version > newest:
        raise InputError(
            f"{file}: format version {version} is newer than this release reads ({newest}): "
            "upgrade conformal-reg"
        )
    return content
