"""Refining points on a specimen that may have a part broken off.

A match takes a whole template onto whatever is there. So the landmarks of a lost part either land
on bare ground, where nothing looks like them, or are squeezed onto the stump, well short of where
the rest of the specimen would have them.
"""

from dataclasses import replace

import numpy as np
from torch import Tensor

from ..geometry import as_array, from_array, procrustes_fit
from ..imaging.frames import radius_of
from .point_refinement import MarkedImage, refine_points

_UNLIKE = 0.5  # a point is suspect below this share of the likeness that the better points have
_FOUND = 0.8  # and is cleared above this one, where the other points would have it
_SHORT = 0.07  # of the radius: a point that falls short by more than this is suspect,
_OUTLYING = 4  # if that is also this many times the usual gap, since some specimens vary a lot
_DOUBTED = 0.15  # of the radius: the least error of a doubted point
_FEWEST = 5  # points, for some to be judged by the others


def refine_or_doubt(
    specimen: MarkedImage, errors: Tensor, templates: list[MarkedImage]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Refine points as `refine_points` does, and doubt those whose part seems not to be there.

    Returns the complex points (P,), their expected errors (P,), and whether each is doubted. A
    suspect point is sought again where the others would have it, and is doubted if it is not there.
    It then has a large error, and the others are placed without its pull.
    """
    points, found, likeness = map(as_array, refine_points(specimen, errors, templates))
    has = np.isfinite(points + likeness)
    if has.sum() < _FEWEST:
        return points, found, has & False
    radius = radius_of(points[has])
    short = _shortfall(points, specimen.mirrored, templates)
    suspect = (short > _SHORT * radius) | (_relative(likeness, has) < _UNLIKE)
    if not suspect.any():
        return points, found, suspect
    unknown = from_array(np.where(suspect, np.nan, 0), errors)
    without = replace(specimen, points=specimen.points + unknown)
    again, errors_again, likeness = map(
        as_array, refine_points(without, errors + unknown, templates)
    )
    doubted = suspect & (_relative(likeness, has) < _FOUND)
    if not doubted.any():
        return points, found, doubted
    least = np.maximum(found, np.maximum(short, _DOUBTED * radius))
    return np.where(doubted, points, again), np.where(doubted, least, errors_again), doubted


def _relative(likeness: np.ndarray, has: np.ndarray) -> np.ndarray:
    """Return each point's likeness (P,) over the upper quartile of those that it `has`."""
    return likeness / max(np.quantile(likeness[has], 0.75), 1e-9)


def _shortfall(points: np.ndarray, mirrored: bool, templates: list[MarkedImage]) -> np.ndarray:
    """Return how far each complex point (P,) lies inward of where every template would put it.

    Each template is laid on most of the points by a similarity. The result is in pixels, and is 0
    for a point that is not far out of line with the others.
    """
    gaps = []
    for template in templates:
        own = as_array(template.points)
        if np.isfinite(own + points).sum() >= _FEWEST:
            laid = _laid_on(own.conj() if template.mirrored != mirrored else own, points)
            outward = np.exp(1j * np.angle(laid - np.nanmean(laid)))
            gaps.append(((laid - points) * outward.conj()).real)
    if not gaps:
        return np.zeros(len(points))
    short = np.nan_to_num(np.fmin.reduce(gaps))
    return short * (short > _OUTLYING * np.nanmedian(np.abs(gaps)))


def _laid_on(own: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return complex points (P,) under the similarity that takes most of them near to `points`."""
    both = np.isfinite(own + points)
    weights = np.ones(both.sum())
    for _ in range(30):  # reweighted least squares, with the loss of Geman and McClure
        laid = procrustes_fit(own[both], points[both], weights**2)(own)
        gaps = abs(laid - points)[both]
        weights = 1 / (gaps**2 + np.median(gaps) ** 2 + 1e-6)
    return laid
