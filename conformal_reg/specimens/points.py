"""Checking and converting the points that users give, and flipping their y axis."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import MAX_POINTS, within_limit
from ..errors import InputError
from ..geometry import as_array, from_array


def as_points(points: Any, name: str) -> Any:
    """Check coordinates (..., 2), and return them as a floating tensor or a float64 array.

    A tensor stays a tensor, and NaN marks a missing point. Raises `InputError`, calling the points
    `name`, if they are not real (x, y) pairs, are infinite or are too many.
    """
    if isinstance(points, Tensor) and not points.is_complex():
        points = points if points.dtype == torch.float64 else points.float()
    elif type(points) is not np.ndarray or points.dtype != np.float64:
        try:
            if np.iscomplexobj(points):
                raise TypeError
            points = np.ma.filled(np.ma.asarray(points, np.float64), np.nan)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be real (x, y) numbers, got {points!r:.80}") from None
    if points.ndim == 0 or points.shape[-1] != 2:
        raise InputError(f"{name} must have shape (P, 2), got {tuple(points.shape)}")
    within_limit(name, math.prod(points.shape) // 2, MAX_POINTS)
    if (abs(points) == np.inf).any():
        raise InputError(f"{name} must be finite, or NaN where missing; got an infinite value")
    return points


def present_points(points: Any) -> np.ndarray:
    """Return the rows of `points` (P, 2) that have no NaN, as an array."""
    points = as_array(points)
    return points[(points == points).all(1)]


def as_complex_points(points: Any, like: Tensor) -> Tensor:
    """Return (x, y) points (..., 2) as x + iy, in the precision and on the device of `like`."""
    return from_array(as_array(points) @ [1, 1j], like)


def as_xy(z: np.ndarray) -> np.ndarray:
    """Return complex points (...) as (x, y) pairs (..., 2), with both NaN for a missing point."""
    return np.where(np.isfinite(z)[..., None], np.stack([z.real, z.imag], -1), np.nan)


def flipped(points: Any, shape: tuple[int, int] | None) -> Any:
    """Return a copy of points (P, 2) with y counted from the opposite edge of an image.

    `shape` is the image's (H, W). If it is None, the points are returned as they are.
    """
    if shape is not None:
        points = points.clone() if isinstance(points, Tensor) else points.copy()
        points[:, 1] = shape[0] - 1 - points[:, 1]
    return points
