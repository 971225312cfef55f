"""Registration beside elastix, ANTs and OpenCV. Each is timed from its input to moved points."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy.ndimage import map_coordinates

import conformal_reg as cr

from .measure import scorer


def ours(pair: Any) -> np.ndarray:
    return cr.register(pair.fixed, pair.moving).to_moving(pair.points)


def elastix(pair: Any) -> np.ndarray:
    """Its default affine and then B-spline maps, with a knot every 32 pixels."""
    import itk

    settings = itk.ParameterObject.New()
    settings.AddParameterMap(settings.GetDefaultParameterMap("affine", 4))
    settings.AddParameterMap(settings.GetDefaultParameterMap("bspline", 4, 32.0))
    fixed, moving = (itk.image_from_array(image) for image in (pair.fixed, pair.moving))
    _, found = itk.elastix_registration_method(
        fixed, moving, parameter_object=settings, log_to_console=False
    )
    with tempfile.TemporaryDirectory() as folder:
        field = itk.transformix_deformation_field(moving, found, output_directory=folder)
    return _displaced(pair.points, itk.array_from_image(field))


def ants_syn(pair: Any) -> np.ndarray:
    """Its default SyN (affine, then SyN), on grey copies reduced to at most 384 pixels."""
    import ants
    import pandas

    (fixed, own), (moving, other) = (_reduced(image) for image in (pair.fixed, pair.moving))
    with tempfile.TemporaryDirectory() as folder:
        images = (ants.from_numpy(image.T.copy()) for image in (fixed, moving))
        found = ants.registration(*images, "SyN", outprefix=f"{folder}/")
        points = pandas.DataFrame((pair.points + 0.5) * own - 0.5, columns=["x", "y"])
        moved = ants.apply_transforms_to_points(2, points, found["fwdtransforms"])
    return (moved.to_numpy() + 0.5) / other - 0.5


def dis_flow(pair: Any) -> np.ndarray:
    """OpenCV's DIS optical flow, at its medium (most accurate) preset."""
    import cv2

    fixed, moving = (np.uint8(255 * image.clip(0, 1)) for image in (pair.fixed, pair.moving))
    flow = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM).calc(fixed, moving, None)
    return _displaced(pair.points, flow)


def planted() -> None:
    """Errors in pixels."""
    if score := scorer():
        _race(score, "", list(score.planted_pairs()), [ours, elastix, ants_syn, dis_flow])


def real() -> None:
    """Errors in % of radius."""
    if score := scorer():
        for folder in sorted(score.SPECIMENS.iterdir()):
            _race(score, f"{folder.name}, ", list(score.specimen_pairs(folder)), [ours, ants_syn])


def _race(score: Any, title: str, pairs: list, methods: list[Callable]) -> None:
    for method in methods:
        try:
            method(pairs[0])  # to import and warm up
        except ImportError:
            print(f"{method.__name__}: not installed")
        else:
            score.score(title + method.__name__, pairs, method)


def _displaced(points: np.ndarray, field: np.ndarray) -> np.ndarray:
    return points + np.stack(
        [map_coordinates(field[..., k], points.T[::-1], order=1) for k in (0, 1)], 1
    )


def _reduced(image: np.ndarray | Path) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(image, np.ndarray):
        return image, np.ones(2)
    with Image.open(image) as whole:
        small = whole.convert("L")
        small.thumbnail((384, 384))
        return np.asarray(small, np.float32), np.divide(small.size, whole.size)
