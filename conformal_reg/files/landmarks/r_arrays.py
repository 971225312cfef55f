"""The tables that R writes from an array of landmarks, as geomorph and Morpho hold them.

From a P x 2 x S array, `write.csv` gives a row for each landmark, under headings such as X.fish1,
Y.fish1 or 1.fish1, 2.fish1. From a matrix with no column names it gives a row for each specimen,
under V1, V2, V3, ..., in which x and y alternate.
"""

import re

import numpy as np

from ...errors import InputError, warn
from ..text import counts_up, from_text
from .columns import Columns, alternating, read_heading
from .grouping import Row
from .records import THREE_DIMENSIONS, LandmarkRecord

_AXIS = re.compile(r"([XxYyZz]|[XV]?[123])\.(.+)")
_THIRD = ("Z", "z", "3", "X3", "V3")
_CLEARLY = 0.5  # one reading is taken if it leaves less than this share of the other's scatter


def r_columns(heading: list[str]) -> Columns | None:
    """Return the columns under R's numbered headings, 1.name or V1; or None for other headings."""
    first = next((i for i, title in enumerate(heading) if title in ("V1", "X1")), None)
    if first is not None:
        run = [i for i in range(first, len(heading)) if heading[i]]
        if len(run) > 5 and all(heading[i] == f"{heading[first][0]}{i - first + 1}" for i in run):
            if len(run) % 2:
                raise InputError(f"{len(run)} coordinates: one is missing, or {THREE_DIMENSIONS}")
            named = read_heading([*heading[:first], "x", "y"])
            assert named is not None
            found = alternating(run, named.specimens or [0] * (first > 0))
            return found._replace(image=named.image)
    axes = _axes(heading)
    if not axes or axes[0][1][1] in "Xx":
        return None
    return alternating([i for i, _ in axes], [0])


def r_array(rows: list[Row], heading: list[str], columns: Columns) -> list[LandmarkRecord]:
    """Return the records of a wide table that is really R's array, with specimens in its columns.

    The list is empty for any other table. X.a and Y.a could equally head a landmark called a, so
    those are read in the way that makes the specimens more alike. Raises `InputError` for 3-D data.
    """
    points, axes = np.array([row.points for row in rows]), _axes(heading)
    if heading and re.fullmatch("[VX]2", heading[columns.pairs[0][1]]) and _in_triples(points):
        raise InputError(THREE_DIMENSIONS)
    if not axes:
        return []
    labels = [from_text(row.cells[0]) for row in rows] if axes[0][0] else []
    shapes = points[:, np.argsort([x for x, _ in columns.pairs])].swapaxes(0, 1)
    if axes[0][1][1] in "Xx":
        by_column, by_row = _scatter(shapes), _scatter(points)
        is_array = by_column < _CLEARLY * by_row
        if not is_array and not by_row < _CLEARLY * by_column:
            is_array = bool(labels) and counts_up(labels)
            warn(
                f"the headings {heading[axes[0][0]]}, ... may name specimens or landmarks, and "
                f"were taken for {'specimens' if is_array else 'landmarks'}. If that is wrong, "
                "save a table with the columns specimen, landmark, x, y"
            )
        if not is_array:
            return []
    return [
        LandmarkRecord(match[2], shape.copy(), labels=labels)
        for (_, match), shape in zip(axes[::2], shapes, strict=True)
    ]


def _axes(heading: list[str]) -> list[tuple[int, re.Match]]:
    """Return the index and the parts of each heading, if after any row names all are axis.name.

    Otherwise the list is empty. Raises `InputError` if there is a third axis.
    """
    matches = [(i, _AXIS.fullmatch(title)) for i, title in enumerate(heading) if title]
    axes = [(i, match) for i, match in matches if match]
    if len(axes) < max(len(matches), 4) or axes[0][1][2] != axes[1][1][2]:
        return []
    if axes[2][1][1] in _THIRD and axes[2][1][2] == axes[0][1][2]:
        raise InputError(THREE_DIMENSIONS)
    xs, ys = ([match.groups() for _, match in axes[k::2]] for k in (0, 1))
    paired = [name for _, name in xs] == [name for _, name in ys]
    in_turn = {a[-1].lower() for a, _ in xs} <= {"x", "1"} and len({a for a, _ in ys}) == 1
    return axes if paired and in_turn else []


def _scatter(shapes: np.ndarray) -> float:
    """Return the share of shapes (S, P, 2) that no one form explains; NaN for too few."""
    z = shapes @ [1, 1j]
    z = z[np.isfinite(z).all(1)]
    if min(z.shape) < 2 or z.shape[1] < 3:
        return np.nan
    z = z - z.mean(1, keepdims=True)
    powers = np.linalg.svd(z, compute_uv=False) ** 2
    return float(powers[1:].sum() / (powers.sum() + 1e-300)) / (1 - 1 / len(powers))


def _in_triples(points: np.ndarray) -> bool:
    """Return whether rows (S, P, 2) are really x, y, z, ...: values three apart are more alike.

    A specimen's position shifts all the values of one axis together, so those are what is compared.
    """
    values = points.reshape(len(points), -1)
    values = values[np.isfinite(values).all(1)]
    if values.shape[1] % 3 or not len(values):
        return False
    tried = (values, values - values.mean(0))
    return any(
        np.square(v[:, 3:] - v[:, :-3]).mean() < _CLEARLY * np.square(v[:, 2:] - v[:, :-2]).mean()
        for v in tried
    )
