"""DeepLabCut's labels and predictions: rows of headings for scorer, animal, body part and axis."""

import re

import numpy as np

from ....errors import InputError
from ...text import split_rows
from ..records import THREE_DIMENSIONS, LandmarkRecord
from ..source import Source, to_numbers

_SCORER_ROW = re.compile(r"^[ \"]*scorer[ \"]*([,;\t|])", re.MULTILINE | re.IGNORECASE)


def is_deeplabcut(source: Source) -> bool:
    """Return whether the file has DeepLabCut's heading rows: scorer, and bodyparts or coords."""
    start = source.text[:100_000]
    return bool(
        _SCORER_ROW.search(start) and re.search(r"^[ \"]*(bodyparts|coords)\b", start, re.M | re.I)
    )


def read_deeplabcut(source: Source) -> list[LandmarkRecord]:
    """Return a record for each animal marked in each image or frame of a DeepLabCut table."""
    first = _SCORER_ROW.search(source.text)
    assert first is not None
    rows = split_rows(source.text, first[1])
    keys = [cells[0].lower() for _, cells in rows]
    if "coords" not in keys or "bodyparts" not in keys[: keys.index("coords")]:
        raise InputError("DeepLabCut's rows of bodyparts and coords must stand above the points")
    start = keys.index("coords") + 1
    heading = {key: cells for key, (_, cells) in zip(keys[:start], rows, strict=False)}
    axes, rows = [axis.lower() for axis in heading["coords"]], rows[start:]
    if "z" in axes:
        raise InputError(THREE_DIMENSIONS)
    xs = [i for i in range(len(axes)) if axes[i : i + 2] == ["x", "y"]]
    if not (xs and rows):
        raise InputError("the table has no x and y columns, or no rows")
    parts, animals = heading["bodyparts"], heading.get("individuals", [""] * len(axes))
    for line, cells in [(1, parts), (1, animals), *rows]:
        if len(cells) < xs[-1] + 2 or any(cells[len(axes) :]):
            raise InputError(f"line {line} has {len(cells)} cells under {len(axes)} headings")
    cells_used = [(line, cells[i + k]) for line, cells in rows for i in xs for k in (0, 1)]
    points = to_numbers(cells_used, source.decimal).reshape(len(rows), -1, 2)
    paths = ["/".join(cells[: xs[0]]).replace("\\", "/") for _, cells in rows]
    names = [path.rpartition("/")[2] for path in paths]
    names = names if len(set(names)) == len(names) else paths
    records = []
    for name, path, row in zip(names, paths, points, strict=True):
        for animal in (kinds := dict.fromkeys(animals[i] for i in xs)):
            own = [k for k, i in enumerate(xs) if animals[i] == animal]
            if len(kinds) == 1 or np.isfinite(row[own]).any():
                records.append(
                    LandmarkRecord(
                        f"{name}:{animal}" if len(kinds) > 1 else name,
                        row[own],
                        image=None if path.isdigit() else path,
                        covariates={"individual": animal} if animal else {},
                        labels=[parts[xs[k]] for k in own],
                    )
                )
    return records
