"""The real specimens. docs/measurements.md gives their sources, and how to lay them out."""

import csv
import os
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

import conformal_reg as cr

LOST = 25  # % of the radius: a pair with a larger error is matched wrongly altogether


class Absent(Exception):
    """A suite's data is not there."""


class Pair(NamedTuple):
    """Two images, and their landmarks (P, 2)."""

    fixed: Path
    moving: Path
    points: np.ndarray
    truth: np.ndarray

    @property
    def unit(self) -> float:
        """1% of the moving specimen's radius, in pixels."""
        return np.hypot(*(self.truth - self.truth.mean(0)).T).max() / 100

    def error(self, found: np.ndarray) -> float:
        mean = np.hypot(*(found - self.truth).T).mean() / self.unit
        return float(np.nan_to_num(mean, nan=np.inf))


def find(name: str) -> Path:
    """A file or folder of the data."""
    path = Path(os.environ.get("CONFORMAL_REG_SHARED", "$CONFORMAL_REG_SHARED")) / "data" / name
    if not path.exists():
        raise Absent(path)
    return path


def folders(kind: str) -> list[Path]:
    """Every set of "specimens" or of "photographs"."""
    return sorted(find(kind).iterdir())


def landmarks(folder: Path) -> dict[str, np.ndarray]:
    return {record.name: record.points for record in cr.read_landmarks(folder / "landmarks.csv")}


def pairs(folder: Path) -> list[Pair]:
    marks, found = landmarks(folder), []
    for fixed, moving in list(csv.reader((folder / "pairs.csv").read_text().splitlines()))[1:]:
        count = min(int(np.isfinite(marks[name][:, 0]).sum()) for name in (fixed, moving))
        found.append(
            Pair(folder / fixed, folder / moving, marks[fixed][:count], marks[moving][:count])
        )
    return found


def drawings() -> list[Pair]:
    """All of Thompson's pairs. Those in `more-pairs.csv` each have points of their own."""
    folder, rows = find("specimens/thompson"), defaultdict(list)
    for row in csv.DictReader((folder / "more-pairs.csv").read_text().splitlines()):
        places = [float(row[f"{axis}_{side}"]) for side in ("fixed", "moving") for axis in "xy"]
        rows[folder / row["fixed"], folder / row["moving"]].append(places)
    return pairs(folder) + [Pair(*both, *np.hsplit(np.array(at), 2)) for both, at in rows.items()]
