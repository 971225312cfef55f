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


def fit_ground(image: np.ndarray) -> Ground | None:
    """Fit a smooth background to a small image (C, h, w); return each pixel's distance from it.

    Returns None if the background is not plain. A quadratic surface is fitted to a ring along the
    border, and then to pixels of like colour throughout, so neither the background's colour nor
    uneven light matters.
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


def flooded_ground(image: np.ndarray) -> Ground:
    """Take the largest smooth area of an image (C, h, w) for its ground, and return the distances.

    The ground's colour is carried on under the objects from round them. Unlike `fit_ground`, this
    suits a sheet of paper that does not reach the edges of the picture, under any uneven light.
    """
    smooth = ndimage.gaussian_filter(image, (0, 1, 1))
    slope = np.sqrt(np.square(np.gradient(smooth, axis=(1, 2))).sum((0, 1)))
    floor = _LEAST_SPREAD * float(np.ptp(image)) + 1e-12
    flat = ndimage.binary_erosion(slope < _STEEP * max(np.quantile(slope, 0.25), floor / 3))
    pieces = ndimage.label(flat)[0]
    ground = pieces == np.bincount(pieces.ravel(), flat.ravel()).argmax()
    rows, columns = ndimage.distance_transform_edt(
        ~ground, return_distances=False, return_indices=True
    )
    colour = ndimage.uniform_filter(smooth[:, rows, columns], (1, 15, 15))
    departure = np.sqrt(np.square(image - colour).sum(0))
    return Ground(departure, max(float(np.median(departure[ground])), floor))
