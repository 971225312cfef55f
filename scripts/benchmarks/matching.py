"""Photographs as they were taken: errors, statuses and uncertainties."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import conformal_reg as cr

from . import sets


def statuses(group: str = "conformal") -> None:
    """The listed pairs."""
    everything = []
    for folder in sets.folders("photographs"):
        _report(folder.name, rows := list(_rows(sets.pairs(folder), group)))
        everything += rows
    _report("all", everything)


def drawings() -> None:
    """Thompson's pairs, few of which are conformal."""
    _report("drawings", list(_rows(sets.drawings(), "diffeomorphic")))


def unlisted() -> None:
    """Other pairs of the same photographs: from each listed pair's moving one, two back."""
    pairs = []
    for folder in sets.folders("photographs"):
        listed = sets.pairs(folder)
        for one, next_one in zip(listed, listed[1:], strict=False):
            if one.moving == next_one.fixed:
                pairs.append(sets.Pair(next_one.moving, one.fixed, next_one.truth, one.points))
    _report("unlisted", list(_rows(pairs)))


def quarter_turns() -> None:
    """How far the mapped points move when one image is turned, for three pairs of each set."""
    moves = []
    for folder in sets.folders("photographs"):
        for pair in sets.pairs(folder)[:3]:
            fixed, moving = cr.read_image(pair.fixed), cr.read_image(pair.moving)
            plain = cr.register(fixed, moving).to_moving(pair.points)
            gaps = (
                cr.register(np.rot90(fixed), moving).to_moving(_turned(pair.points, fixed)) - plain,
                cr.register(fixed, np.rot90(moving)).to_moving(pair.points)
                - _turned(plain, moving),
            )
            moves.append([np.linalg.norm(gap, axis=1).mean() / pair.unit for gap in gaps])
    print(f"fixed and moving turned: median {np.median(moves, 0).round(3)} % of radius")


def _turned(points: np.ndarray, image: np.ndarray) -> np.ndarray:
    return np.c_[points[:, 1], image.shape[1] - 1 - points[:, 0]]


def _rows(pairs: Any, group: str = "conformal") -> Iterator[tuple[float, bool, float]]:
    """Each pair's error, whether it is believed, and its median of error over uncertainty."""
    for pair in pairs:
        result = cr.register(pair.fixed, pair.moving, group)
        found = result.to_moving(pair.points)
        ratios = np.linalg.norm(found - pair.truth, axis=1) / result.uncertainty(pair.points)
        yield pair.error(found), result.status == "converged", np.median(ratios)


def _report(name: str, rows: list) -> None:
    errors, believed, ratios = np.array(rows).T
    lost, believed = errors > sets.LOST, believed > 0
    print(
        f"{name} ({len(rows)}): median {np.median(errors):.2f}, lost {lost.sum()}, "
        f"silent {(lost & believed).sum()}, false alarms {(~lost & ~believed).sum()}; error over "
        f"uncertainty {np.median(ratios):.2f}, under 3 for {(ratios < 3).mean():.0%}",
        flush=True,
    )
