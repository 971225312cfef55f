"""Modelling a plain background (the "ground") as a smooth surface in each colour channel."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

CONTRAST = 4.0
"""How far an object's colour must be from the background, in units of `Ground.spread`."""

_PLAIN = 0.6  # a background is plain if this share of the border ring fits the surface
_INLYING = 2.5  # pixels within this many spreads of the surface are used to refit it
_STEEP = 6  # an edge has this many times the slope that the flattest quarter of an image has
_LEAST_SPREAD = 0.004  # of the image's range: one grey level in 256


class Ground(NamedTuple):
    """How an image differs from its fitted plain background.

    `departure` (h, w) is each pixel's distance in colour from the background. `spread` is the
    median of that distance along the image's border, which measures the background's noise.
    """

    departure: np.ndarray
    spread: float


def fit_ground(image: np.ndarray, to_the_edge: bool = True) -> Ground | None:
    """Fit a smooth background to a small image (C, h, w); return each pixel's distance from it.

    Returns None if the background is not plain. A quadratic surface is fitted to a sample of the
    background, and then to pixels of like colour throughout, so neither its colour nor uneven light
    matters. The sample is a ring along the border. If the background need not reach `to_the_edge`,
    as a sheet of paper does not, it is the image's largest smooth area.
    """
    height, width = image.shape[1:]
    y, x = (np.linspace(-1, 1, n, dtype=np.float32) for n in (height, width))
    y, x = (t.ravel() for t in np.broadcast_arrays(y[:, None], x))
    basis = np.stack([np.ones_like(x), x, y, x * y, x * x, y * y])
    colours = image.reshape(len(image), -1)
    floor = _LEAST_SPREAD * float(np.ptp(colours, axis=1).max()) + 1e-12
    ridge = np.diag([0, 1e-4, 1e-4, 1e-4, 1e-2, 1e-2])

    def distance(at: np.ndarray | slice, model: np.ndarray) -> np.ndarray:
        """Return the colour distance from the surface `model` of the pixels at indices `at`."""
        return np.sqrt(np.square(colours[:, at] - model @ basis[:, at]).sum(0))

    rows, columns = (np.minimum(np.arange(n), np.arange(n)[::-1]) for n in (height, width))
    border = np.minimum(rows[:, None], columns) < max(1, min(height, width) // 40)
    some = rows[:, None] % 3 + columns % 3 == 0
    ring = np.flatnonzero(border if to_the_edge else _smoothest(image, floor) & some)
    everywhere = np.flatnonzero(some)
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


def _smoothest(image: np.ndarray, noise: float) -> np.ndarray:
    """Return a mask (h, w) of the largest area of an image (C, h, w) that has no edge in it."""
    smooth = ndimage.gaussian_filter(image, (0, 1, 1))
    slope = np.sqrt(np.square(np.gradient(smooth, axis=(1, 2))).sum((0, 1)))
    flat = ndimage.binary_erosion(slope < _STEEP * max(np.quantile(slope, 0.25), noise / 3))
    pieces = ndimage.label(flat)[0]
    return pieces == np.bincount(pieces.ravel(), flat.ravel()).argmax()
