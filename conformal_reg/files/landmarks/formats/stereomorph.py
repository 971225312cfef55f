"""StereoMorph's shape files. They look like XML, but their attributes have no quotes."""

import re

import numpy as np

from ....errors import InputError
from ..records import THREE_DIMENSIONS, LandmarkRecord
from ..source import Source, to_numbers, to_points

_CURVE_POINTS = 20  # a curve is saved as every pixel on it, and is read as this many, evenly spaced


def is_stereomorph(source: Source) -> bool:
    """Return whether the file starts with StereoMorph's <shapes> tag."""
    return bool(re.match(r"\s*<shapes\b", source.text))


def read_stereomorph(source: Source) -> list[LandmarkRecord]:
    """Return a list of the one record in a StereoMorph shape file, with its curves resampled.

    The pixel coordinates are read, in which y runs down. The file's scaled coordinates are the same
    points with y negated, and are not used.
    """
    text = source.text
    if "</shapes>" not in text:
        raise InputError("</shapes> is missing: the file may be cut short")

    def blocks(tag: str, start: int = 0, end: int = len(text)) -> list[re.Match]:
        """Find the elements in text[start:end] named by the regex `tag`; groups are name, body."""
        return list(re.compile(rf"<({tag}) [^>]*>(.*?)</\1>", re.DOTALL).finditer(text, start, end))

    def rows(block: re.Match) -> list[tuple[int, str]]:
        """Return the non-blank lines of an element's body, as (line number, text) pairs."""
        lines = enumerate(block[2].split("\n"), text.count("\n", 0, block.start(2)) + 1)
        return [(line, content.strip()) for line, content in lines if content.strip()]

    marks = [row for block in blocks(r"landmarks\.pixel") for row in rows(block)]
    traced = [
        curve
        for block in blocks(r"curves\.pixel")
        for curve in blocks(r"[^<>/]+?(?= type=)", *block.span(2))
    ]
    if not (marks or traced):
        solid = blocks("landmarks")  # what a stereo pair is reconstructed to
        raise InputError(
            THREE_DIMENSIONS if solid else "nothing has been digitised in this StereoMorph file"
        )
    named = [(line, *_label_and_point(content)) for line, content in marks]
    points = to_points([(line, point) for line, _, point in named], source.decimal)
    curves = [
        _resampled(to_points(rows(c), source.decimal)) for c in sorted(traced, key=lambda c: c[1])
    ]
    scale, image = (
        next((block[2].strip() for block in blocks(tag)), "") for tag in ("scaling", r"image\.name")
    )
    size = float(to_numbers([(1, scale)], None)[0])
    return [
        LandmarkRecord(
            source.name,
            points if marks else np.concatenate(curves),
            curves=curves,
            image=image or None,
            scale=size if size > 0 else None,
            labels=[label for _, label, _ in named],
        )
    ]


def _label_and_point(row: str) -> tuple[str, str]:
    """Split a line "label x y" into ("label", "x y"). The label may hold spaces, or be empty."""
    *label, x, y = row.rsplit(None, 2) if len(row.split()) > 1 else (row, "")
    return "".join(label), f"{x} {y}"


def _resampled(curve: np.ndarray) -> np.ndarray:
    """Resample a curve (Q, 2) to `_CURVE_POINTS` points, evenly spaced along its length."""
    if not len(curve):
        raise InputError("a curve in curves.pixel has no points")
    along = np.append(0, np.linalg.norm(np.diff(curve, axis=0), axis=1).cumsum())
    places = np.linspace(0, along[-1], _CURVE_POINTS)
    return np.stack([np.interp(places, along, axis) for axis in curve.T], 1)
