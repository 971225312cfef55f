"""The plain ground that objects lie on: a smooth surface in each channel."""

from typing import NamedTuple

import numpy as np

CONTRAST = 4.0
"""How far an object must stand out, in units of the ground's own spread."""

_PLAIN = 0.6  # the share of the ring that must be ground
_INLYING = 2.5  # in spreads: nearer pixels than this refit the surface
_LEAST_SPREAD = 0.004  # of the image's range: one grey level in 256


class Ground(NamedTuple):
    """Each pixel's distance in colour from the ground (h, w), and that distance on the ground."""

    departure: np.ndarray
    spread: float


def fit_ground(image: np.ndarray) -> Ground | None:
    """Return the ground of a small image (C, h, w), or None if it is not plain.

    It is fitted to a ring along the border, and then to every pixel of like colour. So neither its
    colour nor uneven light matters.
    """
    height, width = image.shape[1:]
    y, x = (np.linspace(-1, 1, n, dtype=np.float32) for n in (height, width))
    y, x = (t.ravel() for t in np.broadcast_arrays(y[:, None], x))
    basis = np.stack([np.ones_like(x), x, y, x * y, x * x, y * y])
    colours = image.reshape(len(image), -1)
    floor = _LEAST_SPREAD * float(np.ptp(colours, axis=1).max()) + 1e-12
    ridge = np.diag([0, 1e-4, 1e-4, 1e-4, 1e-2, 1e-2])

    def distance(at: np.ndarray | slice, model: np.ndarray) -> np.ndarray:
        return np.sqrt(np.square(colours[:, at] - model @ basis[:, at]).sum(0))

    rows, columns = (np.minimum(np.arange(n), np.arange(n)[::-1]) for n in (height, width))
    ring = np.flatnonzero(np.minimum(rows[:, None], columns) < max(1, min(height, width) // 40))
    everywhere = np.flatnonzero(rows[:, None] % 3 + columns % 3 == 0)
    model = np.zeros((len(image), len(basis)), np.float32)
    model[:, 0] = np.median(colours[:, ring], axis=1)
    for pool in (ring, ring, ring, everywhere, everywhere):
        spread = max(float(np.median(distance(ring, model))), floor)
        chosen = pool[distance(pool, model) <= _INLYING * spread]
        if len(chosen) > len(basis):
            b = basis[:, chosen].astype(float)
            solved = np.linalg.solve(b @ b.T + len(chosen) * ridge, b @ colours[:, chosen].T)
            model = solved.T.astype(np.float32)
    departure = distance(slice(None), model)
    spread = max(float(np.median(departure[ring])), floor)
    plain = (departure[ring] <= CONTRAST * spread).mean() >= _PLAIN
    return Ground(departure.reshape(height, width), spread) if plain else None
