"""Checking that landmarks belong to their images, against a match that was made without them.

Landmarks are often read wrongly: with y the other way, in other units, or from a crop. Each such
way of taking them is called a reading here. The right one is that under which the match takes the
fixed landmarks to the moving ones.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..errors import Cause, Failure
from ..fitting import Correspondences, shared_landmarks
from ..geometry import from_array
from ..imaging.frames import radius_of
from ..imaging.pyramid import bounds
from ..specimens.specimen import REAL_UNITS, Specimen
from .hypothesis import SAME_POSE, Match

# A reading is clearly better if it leaves this share of the error; less, if it was searched for.
_NAMED, _SEARCHED = 0.6, 0.35
_PIXELS_FAVOURED = 1.2  # real units must fit by this factor better
_FAULTLESS = 0.01  # of the radius: landmarks that the match misses by less can do no harm
_LEAST_FOR_SEARCH = 5  # fewer landmarks would fit some scale or crop by chance
_BETTER_MATCH = 1.1  # a match is clearly better if its cue score is this many times another's
_NEAR = 0.06  # of the radius: a landmark this near to the specimen is on it
_TRIED = 25  # scales, and shifts each way
_LEAST_SPREAD = 0.15  # of the radius: landmarks that spread less are not tried as a crop
_MOST_POINTS = 40

_Y = (
    "the landmarks of {} fit the images far better with y counted the other way: give y_up={} "
    "(--y-axis {}, which is for both), and check that each set belongs to its image"
)
_EXIF = (
    "the landmarks of {} were placed with the image's EXIF turn ignored: give exif=False "
    "(--ignore-exif)"
)
_SCALED = (
    "the landmarks are not in the images' pixels: they fit if a pixel is about {:.3g} and {:.3g} "
    f"of their units. {REAL_UNITS}. If they were placed on a crop or a copy, give that image"
)
_CROPPED = (
    "the landmarks seem to have been placed on a crop: they fit if shifted by about "
    "({0.real:.0f}, {0.imag:.0f}) and ({1.real:.0f}, {1.imag:.0f}) pixels. Add that to them, or "
    "give the images that they were placed on; but see first that they are in pixels (scale=)"
)


class Reading(NamedTuple):
    """One way to read the landmarks: how far the match then misses them, and the advice to give."""

    error: float
    advice: str


def landmark_error(match: Match, landmarks: Correspondences) -> float:
    """Return how far a match misses corresponding landmarks, as a share of their radius."""
    return float(_errors(match, *_points(landmarks))[0])


def in_likeliest_units(
    free: Match, fixed: Specimen, moving: Specimen, like: Tensor
) -> tuple[Specimen, Specimen]:
    """Return the two specimens, with their points converted from real units if that fits better.

    Only a specimen that has a scale, and whose points could be in either unit, is in question.
    `free` is the match of their images that was made without the landmarks.
    """

    def error(both: tuple[Specimen, Specimen]) -> float:
        landmarks = shared_landmarks(*both, like, False, 1)
        assert landmarks is not None
        return landmark_error(free, landmarks) * (
            1 if both == (fixed, moving) else _PIXELS_FAVOURED
        )

    own, other = ([s, s.converted_to_pixels()] if s.may_be_real else [s] for s in (fixed, moving))
    return min(itertools.product(own, other), key=error)


def misreading(
    free: Match, held: Match, landmarks: Correspondences, specimens: list[Specimen]
) -> Failure | None:
    """Return a failure with advice if another reading of the landmarks is clearly better, or None.

    `free` is the match that was made without the landmarks, and `held` the one with them. Landmarks
    may rightly choose another of two like poses or specimens, so nothing is said if `held` is in
    another pose and is about as good.
    """
    given = landmark_error(free, landmarks)
    other_choice = (
        free.distance_to(held) > SAME_POSE and free.cue_score < _BETTER_MATCH * held.cue_score
    )
    z, w = _points(landmarks)
    if not given - _off_specimen(free, z)[0] > _FAULTLESS or other_choice:
        return None
    best = min(_flipped_or_turned(free, z, w, specimens))
    # Faint fins put a part of the right points off the specimen, which all readings pay for alike.
    shared = min(_off_specimen(free, points)[0] for points in (z, _flipped(z, specimens[0])))
    if len(landmarks) >= _LEAST_FOR_SEARCH:
        searched, cropped = _scaled(free, z, w, specimens), _cropped(free, z, w, specimens)
        # A crop has more freedom, and a small enough cluster of points fits anywhere.
        spread = radius_of(landmarks.fixed) > _LEAST_SPREAD * radius_of(free.fixed.seeds)
        searched = cropped if spread and cropped.error < _NAMED * searched.error else searched
        if searched.error / _SEARCHED < min(best.error / _NAMED, given):
            return Failure(Cause.BAD_INPUT, searched.advice)
    better = best.error - shared < _NAMED * (given - shared)
    return Failure(Cause.BAD_INPUT, best.advice) if better else None


def _points(landmarks: Correspondences) -> tuple[np.ndarray, np.ndarray]:
    """Return an even sample of the fixed and the moving landmarks, as complex arrays (1, P)."""
    z, w = (p.numpy(force=True).astype(complex) for p in (landmarks.fixed, landmarks.moving))
    return z[None, :: 1 + len(z) // _MOST_POINTS], w[None, :: 1 + len(z) // _MOST_POINTS]


def _mapped(match: Match, z: np.ndarray) -> np.ndarray:
    """Return the moving pixels that a match takes an array of complex fixed pixels to."""
    points = from_array(z.ravel(), match.map.parameters)
    return match.to_moving(points).numpy(force=True).reshape(z.shape)


def _errors(match: Match, z: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Return the error (K,) of K readings of fixed landmarks z (K, P) and moving ones w, in radii.

    It is the mean distance by which the match misses them, plus how far they lie off the specimen.
    The second part is needed as two specimens that lie alike are matched about as well by any
    points.
    """
    miss = abs(_mapped(match, z) - w).mean(1) / [radius_of(points) for points in w]
    return np.nan_to_num(miss + _off_specimen(match, z), nan=np.inf)


def _off_specimen(match: Match, z: np.ndarray) -> np.ndarray:
    """Return the mean distance (K,) of sets of fixed pixels (K, P) from the specimen, in radii."""
    from scipy.spatial import KDTree

    seeds = match.fixed.seeds.numpy(force=True)
    away = KDTree(np.c_[seeds.real, seeds.imag]).query(np.stack([z.real, z.imag], -1))[0]
    return (away / radius_of(match.fixed.seeds) - _NEAR).clip(min=0).mean(1)


def _flipped_or_turned(
    match: Match, z: np.ndarray, w: np.ndarray, specimens: list[Specimen]
) -> Iterator[Reading]:
    """Yield the readings with y counted the other way, or with an EXIF turn ignored.

    Each is tried on both specimens, and on either alone.
    """
    for sides, who in (
        ((1, 1), "both specimens"),
        ((1, 0), "the fixed specimen"),
        ((0, 1), "the moving specimen"),
    ):
        chosen = list(itertools.compress(specimens, sides))
        up = not chosen[0].flipped
        ways = [(_flipped, _Y.format(who, up, "up" if up else "down"))]
        if all(specimen.file.orientation > 1 for specimen in chosen):
            ways.append((_turned, _EXIF.format(who)))
        for way, advice in ways:
            points = (
                way(p, s) if on else p for p, s, on in zip((z, w), specimens, sides, strict=True)
            )
            yield Reading(float(_errors(match, *points)[0]), advice)


def _far_corner(specimen: Specimen) -> complex:
    """Return the bottom right pixel of a specimen's image, as x + iy."""
    assert specimen.shape is not None
    return complex(specimen.shape[1] - 1, specimen.shape[0] - 1)


def _flipped(z: np.ndarray, specimen: Specimen) -> np.ndarray:
    """Return complex pixels with y counted from the other edge of a specimen's image."""
    return z.conj() + 1j * _far_corner(specimen).imag


def _turned(z: np.ndarray, specimen: Specimen) -> np.ndarray:
    """Return complex pixels of an image as it is stored, as pixels of the upright image."""
    size, orientation = _far_corner(specimen), specimen.file.orientation
    x, y = z.real, z.imag
    if orientation > 4:
        x, y = y + specimen.flipped * (size.real - size.imag), x
    x = size.real - x if orientation in (2, 3, 6, 7) else x
    return x + 1j * (size.imag - y if orientation in (3, 4, 7, 8) else y)


def _scaled(match: Match, z: np.ndarray, w: np.ndarray, specimens: list[Specimen]) -> Reading:
    """Return the best reading in which the landmarks are in other units than the pixels.

    The fixed ones' scale is searched for, and the moving ones' follows from it by least squares.
    """
    origins = [1j * _far_corner(specimen).imag * specimen.flipped for specimen in specimens]
    z, w, size = z - origins[0], w - origins[1], _far_corner(specimens[0])
    best = 1.02 * min(size.real / (abs(z.real).max() or 1), size.imag / (abs(z.imag).max() or 1))
    for spread in (np.geomspace(1, 0.15, 2 * _TRIED), np.geomspace(0.96, 1.04, _TRIED)):
        own = best * spread[:, None]
        images = _mapped(match, origins[0] + own * z) - origins[1]
        other = abs((w.conj() * images).real.sum(1, keepdims=True) / (abs(w) ** 2).sum()) + 1e-12
        errors = _errors(match, origins[0] + own * z, origins[1] + other * w)
        best = own[k := errors.argmin(), 0]
    sizes = [
        stated if stated and abs(stated * found - 1) < 0.3 else 1 / found
        for stated, found in zip(
            (s.file.pixel_size for s in specimens), (best, other[k, 0]), strict=True
        )
    ]
    return Reading(float(errors[k]), _SCALED.format(*sizes))


def _cropped(match: Match, z: np.ndarray, w: np.ndarray, specimens: list[Specimen]) -> Reading:
    """Return the best reading in which the landmarks were placed on crops of the images.

    The fixed ones' shift is searched for, and the moving ones' follows from it by least squares.
    """
    low, high = bounds(z, 0)
    room = _far_corner(specimens[0]) - (high - low)
    best, line = room / 2 - low, np.linspace(-0.5, 0.5, _TRIED)
    for zoom in (1, 2 / _TRIED):
        own = (best + zoom * (room.real * line + 1j * room.imag * line[:, None])).reshape(-1, 1)
        other = (_mapped(match, z + own) - w).mean(1, keepdims=True)
        errors = _errors(match, z + own, w + other)
        best = own[k := errors.argmin(), 0]
    return Reading(float(errors[k]), _CROPPED.format(best, other[k, 0]))
