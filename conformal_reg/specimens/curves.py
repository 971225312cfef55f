"""Curves as semilandmarks: points that correspond only across a curve, and slide along it.

They slide to where the map through all the points bends least, as Bookstein's do. That would
flatten a change that is really conformal. So it is also tried with the first conformal terms made
cheap, and that is kept if it explains the points far better.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..files.landmarks.records import LandmarkRecord
from ..imaging.frames import radius_of
from .specimen import Specimen

_MOST_POINTS = 400  # of more, an even sample of the curves' is used
_CONFORMAL = {2: 30.0, 3: 10.0, 4: 3.0}  # each degree's variance, beside the thin plate's
_NOISE = 1e-4  # that of digitising, likewise
_HOLDING = 0.01  # damps a step that nothing else would limit
_DECISIVE = 1.5  # the gain in log likelihood, for each point, that the conformal terms must make
_ROUNDS = 6


def curve_lengths(specimen: Specimen | LandmarkRecord) -> tuple[int, ...]:
    """How many points each curve has."""
    return tuple(map(len, specimen.curves))


def own_landmarks(specimen: Specimen) -> np.ndarray:
    """A record with curves alone gives their points as its landmarks, which is not to pin them."""
    points, curves = specimen.landmarks, np.concatenate(specimen.curves)
    return points[:0] if np.array_equal(points, curves, equal_nan=True) else points


def slide_semilandmarks(
    z: np.ndarray, w: np.ndarray, fixed: list[np.ndarray], moving: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """For complex landmarks z and w, and curves: the fixed curves' points, and their partners."""
    stride = 1 + sum(map(len, fixed)) // _MOST_POINTS
    points, partners = (np.concatenate([c[::stride] for c in side]) for side in (fixed, moving))
    sources, targets = np.append(points, z), np.append(partners, w)
    usable = np.isfinite(sources + targets)
    tracks = list(_tracks(moving, stride, usable))
    if not tracks or usable.sum() < 5 or len(z) > _MOST_POINTS:
        return points, partners
    held = np.isfinite(z + w).sum() >= 3
    outcomes = []
    for freedom in (0, 1):
        energy = np.zeros((len(usable),) * 2, complex)
        energy[np.ix_(usable, usable)], log_volume = _bending(sources[usable], freedom)
        found = _least_bending(energy, targets * usable, tracks, held)
        bending = abs(np.nan_to_num(found).conj() @ energy @ np.nan_to_num(found)) + 1e-300
        surprise = np.log(bending) + log_volume / (usable.sum() - 3) + freedom * _DECISIVE
        outcomes.append((surprise, freedom, found))
    return points, np.where(usable, min(outcomes)[2], np.nan)[: len(points)]


class _Track(NamedTuple):
    """A curve by its length; which of all the points slide on it, and where they start."""

    spline: Any
    indices: np.ndarray
    along: np.ndarray


def _tracks(curves: list[np.ndarray], stride: int, usable: np.ndarray) -> Iterator[_Track]:
    from scipy.interpolate import CubicSpline

    first = 0
    for curve in curves:
        indices = first + np.arange(len(curve[::stride]))
        first, there = first + len(indices), np.isfinite(curve)
        along = np.full(len(curve), np.nan)
        along[there] = abs(np.diff(curve[there], prepend=curve[there][:1])).cumsum()
        knots, kept = np.unique(along[there], return_index=True)
        if len(knots) > 1:
            spline = CubicSpline(knots, curve[there][kept], bc_type="natural")
            yield _Track(spline, indices[usable[indices]], along[::stride][usable[indices]])


def _least_bending(
    energy: np.ndarray, w: np.ndarray, tracks: list[_Track], held: bool
) -> np.ndarray:
    """A curve's ends slide only if the map is `held` by landmarks, and at most a step off."""
    w, places = np.nan_to_num(w), [track.along for track in tracks]
    for _ in range(_ROUNDS):
        tangents = np.zeros_like(w)
        for (spline, indices, _), along in zip(tracks, places, strict=True):
            tangents[indices] = spline(along, 1)
            tangents[indices[:: max(len(indices) - 1, 1)]] *= held
        normal = (tangents.conj()[:, None] * energy * tangents).real
        pull = (tangents.conj() * (energy @ w)).real
        steps = -np.linalg.solve(normal + _HOLDING * np.eye(len(w)), pull)
        for k, (spline, indices, _) in enumerate(tracks):
            length = spline.x[-1]
            spare = held * length / len(spline.x)
            along = places[k] + steps[indices].clip(-length / 10, length / 10)
            places[k] = np.maximum.accumulate(along.clip(-spare, length + spare))
            w[indices] = spline(places[k])
    return w


def _bending(z: np.ndarray, freedom: float) -> tuple[np.ndarray, float]:
    """The matrix of the energy of the points' images, and the log determinant of its inverse."""
    z = (z - z.mean()) / radius_of(z)
    squares = abs(z[:, None] - z) ** 2
    kernel = squares * np.log(squares + 1e-300) / 2 + _NOISE * np.eye(len(z))
    for k, variance in _CONFORMAL.items():
        kernel = kernel + freedom * variance * np.outer(z**k, z.conj() ** k)
    rest = np.linalg.svd(np.stack([np.ones(len(z)), z.real, z.imag], 1))[0][:, 3:]  # not affine
    kernel = rest.T @ kernel @ rest
    return rest @ np.linalg.solve(kernel, rest.T), float(np.linalg.slogdet(kernel)[1])
