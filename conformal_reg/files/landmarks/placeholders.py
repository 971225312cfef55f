"""Telling real points from those that a program wrote in place of missing ones."""

import numpy as np

_PLACEHOLDERS = (-1, -999, -9999)
_OVERHANG = 0.25  # how far below 0 a pixel coordinate may be, as a fraction of the largest one


def placeholder_masks(blocks: list[np.ndarray], tps: bool) -> list[np.ndarray]:
    """Return a mask (P,) for each array of points (P, 2), marking placeholders for missing points.

    The placeholders are (-1, -1), (-999, -999) and (-9999, -9999). They count only if no other
    coordinate is far below zero, and the file is TPS (`tps`) or the coordinates look like pixels.
    """
    marked = [np.isin(b[:, 0], _PLACEHOLDERS) & (b[:, 0] == b[:, 1]) for b in blocks]
    others = np.concatenate([b[~m] for b, m in zip(blocks, marked, strict=True)])
    others = others[np.isfinite(others).all(1)]
    pixels = len(others) > 0 and others.max() > 20
    # A point a little off the edge of its image does not show that negative values are normal.
    negative = (others < -_OVERHANG * others.max(initial=0)).any()
    return [m & (not negative and (tps or pixels)) for m in marked]
