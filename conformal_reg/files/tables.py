"""Landmark tables: long, wide or bare x y, and the forms of ImageJ, napari and BigWarp."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .columns import Columns, in_order, read_heading
from .records import THREE_DIMENSIONS, LandmarkRecord
from .text import decimal_mark, from_text, is_missing, is_number, split_rows, to_number

_SEPARATORS = "\t;|, "
_LINES_TO_SNIFF = 200
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum|mean|average|sd|min|max", re.IGNORECASE)
_Rows = list[tuple[int, list[str]]]


class _Row(NamedTuple):
    line: int
    cells: list[str]
    points: np.ndarray


def parse_table(text: str, default_name: str, decimal: str | None) -> list[LandmarkRecord]:
    """Every specimen of a table."""
    separator = _separator(text)
    rows = split_rows(text, separator)
    start = _heading_row(rows)
    heading: list[str] = []
    if start is None:
        rows = _without_notes(rows)
        if all(len(cells) > 1 and cells[1].lower() in ("true", "false") for _, cells in rows):
            return _bigwarp(rows, decimal)
        columns = _bare_columns(rows)
    else:
        heading, rows = _under_heading(rows[start][1], rows[start + 1 :])
        columns = read_heading(heading) or _bare_columns(rows)
        rows = _data_rows(rows, columns)
    parsed = _parsed(rows, columns, decimal, dots_may_group=separator == ";")
    if columns.labels:
        return _wide(parsed, heading, columns)
    return _long(parsed, heading, columns, default_name)


def _separator(text: str) -> str:
    """The one that shows a heading, or else the most rows of numbers."""
    sample = "\n".join(text.split("\n", _LINES_TO_SNIFF)[:_LINES_TO_SNIFF])

    def merit(separator: str) -> tuple[bool, int, int]:
        rows = split_rows(sample, separator)
        numeric = [cells for _, cells in rows if sum(map(is_number, cells)) >= 2]
        # A wrong separator leaves cells such as "5 80" or "5;2".
        torn = sum(
            bool(re.fullmatch(r"[-+\d.,]+[\s;|]+[-+\d.,]+|[\d.]+[,;]", c)) and not is_number(c)
            for cells in numeric
            for c in cells
        )
        return (
            bool(numeric) and _heading_row(rows) is not None,
            len(numeric) - torn,
            _heading_row(rows) is not None,
        )

    return max(_SEPARATORS, key=merit)


def _heading_row(rows: _Rows) -> int | None:
    """The last row that names x and y before the numbers start; titles may stand above it."""
    found = None
    for i, (_, cells) in enumerate(rows[:_LINES_TO_SNIFF]):
        if sum(map(is_number, cells)) >= 2 and found is not None:
            break
        if sum(map(is_number, cells)) < len(cells) - 1 and read_heading(cells) is not None:
            found = i
    return found


def _under_heading(heading: list[str], rows: _Rows) -> tuple[list[str], _Rows]:
    """The heading and the rows at one width."""
    rows = [(line, cells) for line, cells in rows if cells != heading]
    if heading[0] == "#" and rows and len(rows[0][1]) == len(heading) - 1:  # NumPy's "# x y"
        heading = heading[1:]
    longer = rows and all(len(cells) == len(heading) + 1 and cells[-1] for _, cells in rows)
    if longer and (
        _counts_up([cells[0] for _, cells in rows]) or not any(is_number(c[0]) for _, c in rows)
    ):
        heading = ["", *heading]  # R gives its row names no heading
    width = max(i for i, cell in enumerate(heading) if cell) + 1
    for line, cells in rows:
        if any(cells[len(heading) :]) and sum(map(is_number, cells)) >= 2:
            raise InputError(
                f"line {line} has {len(cells)} cells under {width} headings: is a decimal comma or "
                "a name with a comma not in quotes?"
            )
    return heading, rows


def _data_rows(rows: _Rows, columns: Columns) -> _Rows:
    """Drop notes, a row of units and a closing total; refuse a row that stops early."""
    wanted = [i for pair in columns.pairs for i in pair]
    kept = []
    for at, (line, cells) in enumerate(rows):
        values = [cells[i] for i in wanted if i < len(cells)]
        filled = [cell for cell in cells if cell]
        lone_text = len(filled) == 1 and not is_number(filled[0]) and not is_missing(filled[0])
        labelled = columns.landmark is not None and any(
            cells[columns.landmark : columns.landmark + 1]
        )
        note = lone_text and (
            len(values) < len(wanted)
            or not labelled
            and not columns.labels
            and (columns.landmark is not None or any(values))
        )
        comment = (
            cells[0].startswith("#")
            and not any(map(is_number, values))
            and not is_missing(cells[0])
        )
        units = (
            at == 0
            and any(values)
            and all(re.fullmatch(r"\W?(px|pixels?|[mcuµ]m|-+)\W?", v) for v in values)
        )
        total = (
            at >= len(rows) - 4
            and _SUMMARY.fullmatch(filled[0])
            and (
                len(filled) < len(rows[0][1]) - rows[0][1].count("")
                or filled[0].lower().startswith("total")
            )
        )
        if note or comment or units or total:
            continue
        if len(values) < len(wanted) and (values or not labelled):
            raise InputError(
                f"line {line} stops after {len(cells)} cells: the file may be cut short"
            )
        kept.append((line, cells))
    width = max([*wanted, *(len(cells) for _, cells in kept)]) + 1
    return [(line, cells + [""] * (width - len(cells))) for line, cells in kept]


def _without_notes(rows: _Rows) -> _Rows:
    """The rows of a table with no heading, less titles above, notes below and empty columns."""
    rows = [
        (line, cells)
        for line, cells in rows
        if not cells[0].startswith("#") or is_missing(cells[0])
    ]
    data = [
        i
        for i, (_, cells) in enumerate(rows)
        if sum(is_number(c) or (is_missing(c) and c != "") for c in cells) >= 2
    ]
    if not data:
        raise InputError(
            "no landmarks were found: expected a TPS file, or a table with x and y columns"
        )
    first, last = data[0], data[-1]
    for line, cells in rows[:first] + rows[last + 1 :]:
        if (
            any(map(is_number, cells))
            and len([cell for cell in cells if cell]) <= len(rows[first][1])
            and is_number(cells[0])
        ):
            raise InputError(f"line {line} has no complete point: {' '.join(cells)[:40]!r}")
    if first and len(rows[first - 1][1]) == len(rows[first][1]) and all(rows[first - 1][1][-2:]):
        line, cells = rows[first - 1]
        raise InputError(
            f"line {line}: the headings {cells[:6]} do not say which column is x and which is y"
        )
    rows = rows[first : last + 1]
    width = max(len(cells) for _, cells in rows)
    used = [i for i in range(width) if any(any(cells[i : i + 1]) for _, cells in rows)]
    for line, cells in rows:
        if len(cells) <= used[-1]:
            raise InputError(f"line {line} has {len(cells)} cells where others have {used[-1] + 1}")
    return [(line, [cells[i] for i in used]) for line, cells in rows]


def _bare_columns(rows: _Rows) -> Columns:
    width, first = len(rows[0][1]), [cells[0] for _, cells in rows]
    if width == 2:
        return Columns([(0, 1)], [], [], [])
    labelled = _counts_up(first) or not any(map(is_number, first))
    if width == 3 and labelled:
        return Columns([(1, 2)], [], [], [], landmark=0)
    if width == 3 + labelled:
        return Columns(
            [(int(labelled), labelled + 1)], [], [labelled + 2], [], 0 if labelled else None
        )
    raise InputError(
        f"line {rows[0][0]}: {width} columns with no headings are ambiguous: add a row that names "
        "them, such as specimen,landmark,x,y or id,x1,y1,x2,y2,..."
    )


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))


def _parsed(
    rows: _Rows, columns: Columns, decimal: str | None, dots_may_group: bool = False
) -> list[_Row]:
    if not rows:
        raise InputError("the table has headings but no rows")
    wanted = [i for pair in columns.pairs for i in pair]
    mark = decimal_mark((cells[i] for _, cells in rows for i in wanted), decimal, dots_may_group)
    if len({cells[i] for _, cells in rows for i in columns.depth if not is_missing(cells[i])}) > 1:
        raise InputError(THREE_DIMENSIONS + " (a third coordinate, or slice, varies)")
    return [
        _Row(
            line, cells, np.array([to_number(cells[i], mark, line) for i in wanted]).reshape(-1, 2)
        )
        for line, cells in rows
    ]


def _bigwarp(rows: _Rows, decimal: str | None) -> list[LandmarkRecord]:
    """name, active, moving x y, fixed x y. A point not yet placed is written as Infinity."""
    if len(rows[0][1]) != 6:
        raise InputError(
            THREE_DIMENSIONS if len(rows[0][1]) == 8 else "a BigWarp table has 6 columns"
        )
    rows = [
        (
            line,
            [
                *cells[:2],
                *("" if "Infinity" in c or cells[1].lower() == "false" else c for c in cells[2:]),
            ],
        )
        for line, cells in rows
    ]
    parsed = _parsed(rows, Columns([(2, 3), (4, 5)], [], [], []), decimal)
    points, labels = np.array([row.points for row in parsed]), [row.cells[0] for row in parsed]
    return [
        LandmarkRecord(name, points[:, i].copy(), labels=labels)
        for i, name in enumerate(("moving", "fixed"))
    ]


def _record(
    name: str,
    points: np.ndarray,
    labels: list[str],
    rows: list[_Row],
    heading: list[str],
    columns: Columns,
    named_by: int | None,
) -> LandmarkRecord:
    """A record, with the other columns that hold one value for the specimen as its covariates."""
    taken = {
        named_by,
        columns.landmark,
        *columns.depth,
        *(i for pair in columns.pairs for i in pair),
    }
    values = {
        i: {row.cells[i] for row in rows if i < len(row.cells)} - {""}
        for i, title in enumerate(heading)
        if title
    }
    single = {i: from_text("".join(found)) for i, found in values.items() if len(found) <= 1}
    covariates = {from_text(heading[i]): value for i, value in single.items() if i not in taken}
    image = single.get(columns.image) if columns.image is not None else None
    return LandmarkRecord(
        from_text(name), points, image=image or None, covariates=covariates, labels=labels
    )


def _wide(rows: list[_Row], heading: list[str], columns: Columns) -> list[LandmarkRecord]:
    coordinates = {i for pair in columns.pairs for i in pair}
    others = [i for i in range(len(heading)) if i not in coordinates]
    distinct = [
        i
        for i in others
        if len({row.cells[i] for row in rows} - {""}) == len(rows)
        and not is_number(rows[0].cells[i])
    ]
    column = next(iter(columns.specimens + distinct), None)
    return [
        _record(
            (column is not None and row.cells[column]) or str(number),
            row.points,
            columns.labels,
            [row],
            heading,
            columns,
            column,
        )
        for number, row in enumerate(rows, 1)
    ]


def _long(
    rows: list[_Row], heading: list[str], columns: Columns, default_name: str
) -> list[LandmarkRecord]:
    column, columns = _naming_column(rows, heading, columns)
    groups = _grouped(rows, column, columns.landmark)
    labels = in_order(list(dict.fromkeys(label for _, group in groups for label in group)))
    counts = Counter(len(group) for _, group in groups)
    # If most specimens lack the last labels, the file holds sets of different sizes, not gaps.
    one_set = columns.landmark is not None and counts[len(labels)] == max(counts.values())
    records = []
    for number, (name, group) in enumerate(groups, 1):
        own = (
            labels
            if one_set
            else labels[: max(i for i, label in enumerate(labels) if label in group) + 1]
        )
        points = np.array(
            [group[label].points[0] if label in group else (np.nan, np.nan) for label in own]
        )
        name = name or (default_name if len(groups) == 1 else str(number))
        shown = [from_text(label) for label in own] if columns.landmark is not None else []
        records.append(_record(name, points, shown, list(group.values()), heading, columns, column))
    return records


def _naming_column(
    rows: list[_Row], heading: list[str], columns: Columns
) -> tuple[int | None, Columns]:
    """The column that names the specimen. One that differs in every row names the landmark."""

    def varies_by_row(i: int) -> bool:
        return len({row.cells[i] for row in rows} - {""}) == len(rows) > 1

    naming = [
        i
        for i in columns.specimens
        if not varies_by_row(i)
        or columns.landmark is not None
        and not varies_by_row(columns.landmark)
    ]
    if columns.landmark is None:
        per_row = [i for i in columns.specimens if i not in naming]
        return next(iter(naming), None), columns._replace(landmark=next(iter(per_row), None))
    if naming:
        return naming[0], columns
    taken = {columns.landmark, *columns.pairs[0]}
    most = max(Counter(row.cells[columns.landmark] for row in rows).values())
    fitting = (
        i
        for i in range(len(heading))
        if i not in taken and len({row.cells[i] for row in rows} - {""}) == most > 1
    )
    return next(fitting, None), columns


def _grouped(
    rows: list[_Row], column: int | None, landmark: int | None
) -> list[tuple[str, dict[str, _Row]]]:
    """Each specimen's rows by label. A blank name continues the one above."""
    groups: list[tuple[str, dict[str, _Row]]] = []
    latest: dict[str, dict[str, _Row]] = {}
    name = ""
    for row in rows:
        name = (column is not None and row.cells[column]) or name
        group = latest.get(name)
        label = (
            str(len(group or ()) + 1)
            if landmark is None
            else re.sub(r"^0*([0-9]+)([.,]0+)?$", r"\1", row.cells[landmark])
        )
        if not label:
            raise InputError(f"line {row.line} does not say which landmark it is")
        if group is None or (len(group) > 1 and label == next(iter(group))):  # it starts over
            latest[name] = group = {}
            groups.append((name, group))
        if label in group:
            raise InputError(
                f"line {row.line}: landmark {label!r} of {name!r} "
                f"is on line {group[label].line} too"
            )
        group[label] = row
    return groups
