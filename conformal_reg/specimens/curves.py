"""Curves as semilandmarks: points that correspond only across a curve, and slide along it.

As in Bookstein's method, the points slide to where the thin-plate spline through all the points
bends least. That would flatten a change that is really conformal. So sliding is also tried with a
lower penalty on the first conformal terms, and that result is kept if it explains the points far
better.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..files import repeats_curves
from ..geometry import as_array
from ..imaging.frames import radius_of
from .points import as_xy

_MOST_POINTS = 400  # curves with more points than this in all are thinned evenly
_CONFORMAL_VARIANCES = {2: 30.0, 3: 10.0, 4: 3.0}  # of each z^k, relative to the thin plate's
_NOISE = 1e-4  # the variance of digitising error, on the same scale
_DAMPING = 0.01  # damps a step that nothing else would limit
_DECISIVE = 1.5  # the gain in log likelihood, for each point, that the conformal terms must make
_ROUNDS = 6


def curve_lengths(curves: Sequence[np.ndarray]) -> tuple[int, ...]:
    """Return the number of points in each of a specimen's curves."""
    return tuple(map(len, curves))


def resampled(curve: np.ndarray, count: int) -> np.ndarray:
    """Return `count` points (count, 2) at even steps along a smooth curve through some (Q, 2).

    If any is missing, or fewer than two are distinct, all the new points are NaN.
    """
    z = np.asarray(curve, float).reshape(-1, 2) @ [1, 1j]
    for track in _tracks([z], 1, np.isfinite(z)) if np.isfinite(z).all() else ():
        fine = np.linspace(0, track.spline.x[-1], 10 * max(len(z), count))
        along = abs(np.diff(track.spline(fine), prepend=track.spline(0))).cumsum()
        return as_xy(track.spline(np.interp(np.linspace(0, along[-1], count), along, fine)))
    return np.full((count, 2), np.nan)


def own_landmarks(points: Any, curves: Sequence[np.ndarray]) -> np.ndarray:
    """Return the true landmarks (P, 2) among a specimen's `points`; P may be 0.

    A record with only curves repeats their points as its landmarks. Those must be free to slide, so
    they are not returned.
    """
    points = as_array(points)
    return points[:0] if repeats_curves(points, curves) else points


def slide_semilandmarks(
    z: np.ndarray, w: np.ndarray, fixed: list[np.ndarray], moving: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Slide points along the moving curves until they correspond to the fixed curves' points.

    `z` and `w` are the fixed and moving landmarks, and `fixed` and `moving` the paired curves, all
    complex. Returns the fixed curves' points, thinned if there are many, and the matching points on
    the moving curves, with NaN for missing ones. Nothing slides if there are too few points or too
    many landmarks.
    """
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
        energy[np.ix_(usable, usable)], log_volume = _bending_energy(sources[usable], freedom)
        found = _least_bending(energy, targets * usable, tracks, held)
        bending = abs(np.nan_to_num(found).conj() @ energy @ np.nan_to_num(found)) + 1e-300
        surprise = np.log(bending) + log_volume / (usable.sum() - 3) + freedom * _DECISIVE
        outcomes.append((surprise, freedom, found))
    return points, np.where(usable, min(outcomes)[2], np.nan)[: len(points)]


class _Track(NamedTuple):
    """A curve on which semilandmarks slide.

    `spline` gives the complex position at a distance along the curve. `indices` says which of all
    the points lie on this curve, and `along` gives the distances at which they start.
    """

    spline: Any
    indices: np.ndarray
    along: np.ndarray


def _tracks(curves: list[np.ndarray], stride: int, usable: np.ndarray) -> Iterator[_Track]:
    """Yield a `_Track` for each complex curve that has at least two distinct points.

    Every `stride`-th point of a curve slides, if it is `usable`. `usable` is a boolean array over
    those points of all the curves in turn.
    """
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
    """Return the complex points `w` after sliding them along `tracks` to minimise bending.

    `energy` is the bending-energy matrix (N, N). Points on no track stay where they are. A curve's
    end points slide only if `held`, which says that landmarks anchor the map, and then pass the
    curve's ends by at most about the spacing of its points.
    """
    w, places = np.nan_to_num(w), [track.along for track in tracks]
    for _ in range(_ROUNDS):
        tangents = np.zeros_like(w)
        for (spline, indices, _), along in zip(tracks, places, strict=True):
            tangents[indices] = spline(along, 1)
            tangents[indices[:: max(len(indices) - 1, 1)]] *= held
        normal = (tangents.conj()[:, None] * energy * tangents).real
        pull = (tangents.conj() * (energy @ w)).real
        steps = -np.linalg.solve(normal + _DAMPING * np.eye(len(w)), pull)
        for k, (spline, indices, _) in enumerate(tracks):
            length = spline.x[-1]
            spare = held * length / len(spline.x)
            along = places[k] + steps[indices].clip(-length / 10, length / 10)
            places[k] = np.maximum.accumulate(along.clip(-spare, length + spare))
            w[indices] = spline(places[k])
    return w


def _bending_energy(z: np.ndarray, freedom: float) -> tuple[np.ndarray, float]:
    """Return the thin-plate bending-energy matrix E of complex points `z`, and a log determinant.

    Mapping `z` to w has the energy conj(w) @ E @ w, which is 0 for an affine map. With `freedom` 1
    in place of 0, the conformal terms z², z³ and z⁴ cost less. The log determinant is that of the
    inverse of E on the non-affine maps, and is needed to compare likelihoods.
    """
    z = (z - z.mean()) / radius_of(z)
    squares = abs(z[:, None] - z) ** 2
    kernel = squares * np.log(squares + 1e-300) / 2 + _NOISE * np.eye(len(z))
    for k, variance in _CONFORMAL_VARIANCES.items():
        kernel = kernel + freedom * variance * np.outer(z**k, z.conj() ** k)
    rest = np.linalg.svd(np.stack([np.ones(len(z)), z.real, z.imag], 1))[0][:, 3:]  # not affine
    kernel = rest.T @ kernel @ rest
    return rest @ np.linalg.solve(kernel, rest.T), float(np.linalg.slogdet(kernel)[1])
