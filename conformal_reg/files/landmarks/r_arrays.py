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

_NUMBERED = re.compile(r"[XV]?([123])\.(.+)")
_OF_X = re.compile(r"(x|[xv]?1)\..+", re.IGNORECASE)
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
    axes = {m.groups(): i for i, title in enumerate(heading) if (m := _NUMBERED.fullmatch(title))}
    names = [name for axis, name in axes if axis == "1"]
    if len(names) < 2 or not all(("2", name) in axes for name in names):
        return None
    if read_heading(heading):  # such as geomorph's two.d.array: 1.X, 1.Y, 2.X, ...
        return None
    if ("3", names[0]) in axes:
        raise InputError(THREE_DIMENSIONS)
    return alternating([axes[axis, name] for name in names for axis in "12"], [])


def r_array(rows: list[Row], heading: list[str], columns: Columns) -> list[LandmarkRecord]:
    """Return the records of a wide table that is really R's array, with specimens in its columns.

    The list is empty for any other table. X.a and Y.a could equally head a landmark called a, so
    those are read in the way that makes the specimens more alike. Raises `InputError` for 3-D data.
    """
    if not heading:
        return []
    points, titles = np.array([row.points for row in rows]), [heading[x] for x, _ in columns.pairs]
    if re.fullmatch("[VX]2", heading[columns.pairs[0][1]]) and _in_triples(points):
        raise InputError(THREE_DIMENSIONS)
    if not all(map(_OF_X.fullmatch, titles)):
        return []
    unnamed = [i for i, title in enumerate(heading) if title in ("", "X", "...1")]
    labels = [from_text(row.cells[i]).removesuffix(".0") for i in unnamed[:1] for row in rows]
    labels = labels * all(labels)
    if not _NUMBERED.fullmatch(titles[0]):
        is_array = _more_alike(points.swapaxes(0, 1), points)
        if is_array is None and not columns.specimens:
            is_array = bool(labels) and counts_up(labels)
            warn(
                f"the headings {titles[0]}, ... may name specimens or landmarks, and were taken "
                f"for {'specimens' if is_array else 'landmarks'}. If that is wrong, save a table "
                "with the columns specimen, landmark, x, y"
            )
        if not is_array:
            return []
    if lone := [title for title in heading if _OF_X.fullmatch(title) and title not in titles]:
        raise InputError(f"the heading {lone[0]!r} has no partner for y")
    return [
        LandmarkRecord(title.partition(".")[2], points[:, k].copy(), labels=labels)
        for k, title in enumerate(titles)
    ]


def _more_alike(own: np.ndarray, other: np.ndarray) -> bool | None:
    """Return whether one reading of a table as shapes (S, P, 2) is more alike than the other.

    Real specimens are one form, turned and scaled, so the right reading leaves less unexplained. If
    both leave about as much, it is that in which this is a smaller share. None if neither is clear.
    """
    if min(own.shape[:2]) < 3:
        return None
    left, share = [], []
    for shapes in (own, other):
        z = np.ma.masked_invalid(shapes @ [1, 1j])
        z = z - z.mean(1, keepdims=True)
        z = np.ma.where(z.mask, z.mean(0), z).filled(0)
        powers = np.linalg.svd(z, compute_uv=False) ** 2
        left.append(powers[1:].sum())
        share.append(powers[1:].sum() / (powers.sum() + 1e-300))
    clear = (a < b for a, b in (left, share) if min(a, b) < _CLEARLY * max(a, b))
    return next(map(bool, clear), None)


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
