"""Morphologika files: sections headed in square brackets, with all the points in [rawpoints]."""

import re

from ....errors import InputError
from ..records import THREE_DIMENSIONS, LandmarkRecord
from ..source import Source, to_points

_SECTION = re.compile(r"\[(\w+)\]\s*(.*)")


def is_morphologika(source: Source) -> bool:
    """Return whether the file has a Morphologika [individuals] or [rawpoints] section."""
    return bool(re.search(r"^\s*\[(individuals|rawpoints)\]", source.text, re.I | re.MULTILINE))


def read_morphologika(source: Source) -> list[LandmarkRecord]:
    """Return a record for each individual of a Morphologika file.

    The file's labels and groups become covariates.
    """
    sections: dict[str, list[tuple[int, str]]] = {}
    rows: list[tuple[int, str]] = []
    for line, content in source.lines:
        if match := _SECTION.fullmatch(content):
            rows, content = sections.setdefault(match[1].lower(), []), match[2]
        if content and not content.startswith(("'", '"')):
            rows.append((line, content))

    def stated(section: str) -> int:
        """Return the positive count that a section holds, or raise InputError."""
        value = "".join(content for _, content in sections.get(section, [])).strip(",;")
        if not re.fullmatch(r"[1-9][0-9]{0,8}", value):
            raise InputError(f"[{section}] must be followed by a count, got {value[:40]!r}")
        return int(value)

    def each(section: str) -> list[str]:
        """Return a section's lines, which must be one per individual; [] if it is absent."""
        values = [content for _, content in sections.get(section, [])]
        if values and len(values) != count:
            raise InputError(f"[{section}] has {len(values)} lines for {count} individuals")
        return values

    count, size = stated("individuals"), stated("landmarks")
    if stated("dimensions") != 2:
        raise InputError(THREE_DIMENSIONS)
    points = to_points(sections.get("rawpoints", []), source.decimal)
    if len(points) != count * size:
        raise InputError(
            f"{count} individuals with {size} landmarks are announced, but [rawpoints] has "
            f"{len(points)} points: the file may be cut short"
        )
    names, values = each("names") or map(str, range(1, count + 1)), each("labelvalues")
    titles, groups = (
        " ".join(content for _, content in sections.get(key, [])).split()
        for key in ("labels", "groups")
    )
    records = [
        LandmarkRecord(name, own)
        for name, own in zip(names, points.reshape(count, size, 2), strict=True)
    ]
    for record, row in zip(records, values, strict=False):
        record.covariates.update(zip(titles, row.split(), strict=False))
    first = 0
    for group, members in zip(groups[::2], groups[1::2], strict=False):
        last = first + int(members) if members.isdecimal() else first
        for record in records[first:last]:
            record.covariates.setdefault("group", group)
        first = last
    return records
