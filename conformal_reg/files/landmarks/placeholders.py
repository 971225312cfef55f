"""Telling real points from those that a program wrote in place of missing ones."""

import numpy as np

from .records import LandmarkRecord

_PLACEHOLDERS = (-1, -999, -9999)
_OVERHANG = 0.25  # how far below 0 a pixel coordinate may be, as a fraction of the largest one


def placeholders(records: list[LandmarkRecord], tps: bool) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each array of points (P, 2) of the records, with a mask (P,) of its placeholders.

    The placeholders are (-1, -1), (-999, -999) and (-9999, -9999), and (0, 0) for a landmark that
    does not belong there. They count only if no other coordinate is far below zero, and the file is
    TPS (`tps`) or the coordinates look like pixels.
    """
    blocks = [r.points for r in records] + [curve for r in records for curve in r.curves]
    marked = [np.isin(b[:, 0], _PLACEHOLDERS) & (b[:, 0] == b[:, 1]) for b in blocks]
    for mask, zeros in zip(marked, _stray_zeros(records, tps), strict=False):
        mask |= zeros
    others = np.concatenate([b[~m] for b, m in zip(blocks, marked, strict=True)])
    others = others[np.isfinite(others).all(1)]
    pixels = len(others) > 0 and others.max() > 20
    # A point a little off the edge of its image does not show that negative values are normal.
    negative = (others < -_OVERHANG * others.max(initial=0)).any()
    counts = not negative and (tps or pixels)
    return [(block, mask & counts) for block, mask in zip(blocks, marked, strict=True)]


def _stray_zeros(records: list[LandmarkRecord], tps: bool) -> list[np.ndarray]:
    """Return a mask (P,) for each record, of the landmarks at (0, 0) that were never placed.

    A lone one may be real, since data are often aligned with one landmark at the origin. It is
    not if a specimen has two there, or, in a TPS file, if the others all have that landmark far
    from the origin. A table of one specimen or of triangles is taken at its word. So is -0.0, as
    which we write a real zero.
    """
    zeros = [((r.points == 0) & ~np.signbit(r.points)).all(1) & (not r.outline) for r in records]
    if any(own.sum() > 1 and (tps or (len(records) > 1 and len(own) > 3)) for own in zeros):
        return zeros
    if not tps or len(records) < 3 or len(set(map(len, zeros))) > 1 or not np.any(zeros):
        return [own & False for own in zeros]
    away = np.nan_to_num(np.linalg.norm([record.points for record in records], axis=2))
    nearest = np.where(away > 0, away, np.inf).min(0)
    stray = (nearest > 0.1 * away.max()) & ((away > 0).sum(0) > np.sum(zeros, 0))
    return [own & stray for own in zeros]
