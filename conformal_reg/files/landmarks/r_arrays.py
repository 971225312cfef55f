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

    The list is empty for any other table. Raises `InputError` if the values under V1, V2, ... do
    not seem to be x and y in turn.
    """
    if not heading:
        return []
    points, titles = np.array([row.points for row in rows]), [heading[x] for x, _ in columns.pairs]
    if re.fullmatch("[VX]2", heading[columns.pairs[0][1]]):
        _refuse_other_orders(points)
    elif not all(map(_OF_X.fullmatch, titles)):
        return []
    if any(heading[i] for i in columns.specimens):
        return []
    unnamed = [i for i, title in enumerate(heading) if title in ("", "X", "...1")]
    labels = [from_text(row.cells[i]).removesuffix(".0") for i in unnamed[:1] for row in rows]
    labels = labels * all(labels)
    names = [title.partition(".")[2] or str(k) for k, title in enumerate(titles, 1)]
    if not _NUMBERED.fullmatch(titles[0]):
        alone = sum(map(bool, heading)) - sum(bool(heading[i]) for i in unnamed) == 2 * len(titles)
        likely = (
            alone and titles[0] != "V1" and _names_suggest_array(labels, names, titles[0][0] == "X")
        )
        if not _is_array(points, likely, titles[0]):
            return []
    if lone := [title for title in heading if _OF_X.fullmatch(title) and title not in titles]:
        raise InputError(f"the heading {lone[0]!r} has no partner for y")
    return [
        LandmarkRecord(name, points[:, k].copy(), labels=labels) for k, name in enumerate(names)
    ]


def _names_suggest_array(rows: list[str], columns: list[str], of_r: bool) -> bool:
    """Return whether the names of the `rows` are more like landmarks' than those of the `columns`.

    They are if they only count the rows, or if only the columns are numbered names, as fish1 is.
    Columns that are bare numbers are landmarks, unless the headings are spelt as those `of_r`.
    """
    if not rows or (all(map(str.isdecimal, columns)) and not of_r):
        return False
    numbered = [all(re.search(r"\d", name) for name in names) for names in (rows, columns)]
    return counts_up(rows) or (numbered == [False, True] and not columns[0].isdecimal())


def _is_array(points: np.ndarray, likely: bool, title: str) -> bool:
    """Return whether a table of points (rows, columns, 2) has its specimens in its columns.

    Real specimens are one form, turned and scaled, so the right reading leaves less unexplained. If
    neither clearly does, the one that is `likely` by its names is taken. A warning, which cites the
    heading `title`, says so unless that reading also has the more of a common form.
    """
    (left, share), (other_left, other_share) = map(_unexplained, (points.swapaxes(0, 1), points))
    if min(left, other_left) < _CLEARLY * max(left, other_left):
        return left < other_left
    own, other = (share, other_share) if likely else (other_share, share)
    if not own < _CLEARLY * other and (likely or "." in title):
        warn(
            f"the headings {title}, ... may name specimens or landmarks, and were taken for "
            f"{'specimens' if likely else 'landmarks'}. If that is wrong, save a table with the "
            "columns specimen, landmark, x, y"
        )
    return likely


def _unexplained(shapes: np.ndarray) -> tuple[float, float]:
    """Return the sum of squares of shapes (S, P, 2) that no one form explains, and its share.

    Both are NaN if there are too few to tell.
    """
    if min(shapes.shape[:2]) < 3:
        return np.nan, np.nan
    z = np.ma.masked_invalid(shapes @ [1, 1j])
    z = z - z.mean(1, keepdims=True)
    powers = np.linalg.svd(np.ma.where(z.mask, z.mean(0), z).filled(0), compute_uv=False) ** 2
    left = float(powers[1:].sum() + 1e-12 * powers[0])  # so that rounding decides nothing
    return left, left / (powers.sum() + 1e-300)


def _refuse_other_orders(points: np.ndarray) -> None:
    """Raise `InputError` if rows (S, P, 2) are really 3-D, or have all their x before their y."""
    if _in_triples(points):
        raise InputError(THREE_DIMENSIONS)
    in_halves = points.reshape(len(points), 2, -1).swapaxes(1, 2)
    as_read = min(_unexplained(points)[0], _unexplained(points.swapaxes(0, 1))[0])
    if _unexplained(in_halves)[0] < _CLEARLY**2 * as_read:
        raise InputError(
            "each row seems to have all its x before its y: head them x1, x2, ..., y1, ..."
        )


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
