"""Twelve pairs with known conformal maps, made from scikit-image's own pictures."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage import color, data, transform, util

SIDE, _CANVAS, _NOISE = 256, 358, 0.01
_CENTRE, _RADIUS = (SIDE - 1) * (0.5 + 0.5j), SIDE / 2**0.5
_PICTURES = data.camera, data.immunohistochemistry, data.chelsea
_MAPS = (
    lambda z: 0.03 + 0.9 * z / (1 - 0.25 * np.exp(0.7j) * z),
    lambda z: 1.8 * np.expm1(z / 2) - 0.05j,
    lambda z: 0.04 + 0.92 * np.exp(0.15j) * z * (1 + 0.12j * z - 0.05 * z * z),
    lambda z: (0.9 * 1.6 / 1.7) * ((1 + z / 1.6) ** 1.7 - 1),
)


class Pair(NamedTuple):
    """The images, and fixed points (P, 2) with their true places."""

    fixed: np.ndarray
    moving: np.ndarray
    points: np.ndarray
    truth: np.ndarray

    def error(self, found: np.ndarray) -> float:
        return float(np.hypot(*(found - self.truth).T).mean())

    def under(self, phi: Callable) -> np.ndarray:
        """The points under a map of the disc through the corners."""
        return _moved(self.points @ [1, 1j], phi).view(float).reshape(-1, 2)


@cache
def planted_pairs() -> list[Pair]:
    return [plant(picture, phi) for picture in range(len(_PICTURES)) for phi in _MAPS]


def plant(picture: int, phi: Callable) -> Pair:
    """Both images are cut from one larger canvas, so each shows some that the other does not."""
    canvas, random = _canvas(picture), np.random.default_rng(0)
    here = np.arange(SIDE) + 1j * np.arange(SIDE)[:, None]
    there = _moved(here, phi)
    images = []
    for at in (there, here):
        rows_and_columns = np.array([at.imag, at.real]) + (_CANVAS - SIDE) / 2
        values = ndimage.map_coordinates(canvas, rows_and_columns, mode="reflect")
        images.append(np.float32(random.normal(values, _NOISE)))
    both = np.array([here, there]) - _CENTRE
    inside = (np.maximum(abs(both.real), abs(both.imag)) < _CENTRE.real - SIDE / 16).all(0)
    return Pair(*images, *(z[inside].view(float).reshape(-1, 2) for z in (here, there)))


def _moved(pixels: np.ndarray, phi: Callable) -> np.ndarray:
    return _CENTRE + _RADIUS * np.asarray(phi((pixels - _CENTRE) / _RADIUS), complex)


def _canvas(picture: int) -> np.ndarray:
    whole = _PICTURES[picture]()
    grey = util.img_as_float(whole) if whole.ndim == 2 else color.rgb2gray(whole)
    spare = [side - min(grey.shape) for side in grey.shape]
    square = util.crop(grey, [(n // 2, n - n // 2) for n in spare])
    return ndimage.gaussian_filter(transform.resize(square, (_CANVAS,) * 2, order=3), 0.7)
