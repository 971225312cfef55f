"""Registration beside elastix, ANTs and OpenCV. Each is timed from its input to moved points."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy.ndimage import map_coordinates

import conformal_reg as cr

from . import measure, sets
from .measure import seconds, there
from .planted import planted_pairs


def ours(pair: Any) -> np.ndarray:
    return cr.register(pair.fixed, pair.moving, device=measure.DEVICE).to_moving(pair.points)


def ours_diffeomorphic(pair: Any) -> np.ndarray:
    return cr.register(pair.fixed, pair.moving, "diffeomorphic", device=measure.DEVICE)(pair.points)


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
    """Errors in pixels. The methods take turns, so that a machine's drift favours none."""
    pairs, methods = (
        planted_pairs(),
        _installed([ours, elastix, ants_syn, dis_flow], planted_pairs()[0]),
    )
    rows = np.array([[_trial(method, pair) for method in methods] for pair in pairs])
    found = {method.__name__: rows[:, k].T for k, method in enumerate(methods)}
    fixed, moving = (there(np.array([[pair[k]] for pair in pairs])) for k in (0, 1))
    taken = seconds(lambda: cr.RegistrationObjective(fixed, moving).solve(), 3) / len(pairs)
    maps = cr.RegistrationObjective(fixed, moving).solve().coefficients.cpu()
    errors = [
        pair.error(pair.under(cr.ConformalMap(c))) for pair, c in zip(pairs, maps, strict=True)
    ]
    found["objective.solve"] = np.array([errors, [taken] * len(pairs)])
    for name, (errors, times) in found.items():
        line = f"{name}: median {np.median(errors):.3f}, worst {max(errors):.3f}"
        line += f", {np.median(times):.3f} s"
        if "elastix" in found:
            line += f", {np.median(found['elastix'][1]) / np.median(times):.1f} times elastix"
        print(line)


def real() -> None:
    """Errors in % of radius."""
    for folder in sets.folders("specimens"):
        pairs = sets.pairs(folder)
        for method in _installed([ours, ours_diffeomorphic, ants_syn], pairs[0]):
            errors, times = np.array([_trial(method, pair) for pair in pairs]).T
            print(
                f"{folder.name}, {method.__name__}: median {np.median(errors):.2f}, lost "
                f"{(errors > sets.LOST).sum()} of {len(pairs)}, {np.median(times):.2f} s",
                flush=True,
            )


def _installed(methods: list[Callable], pair: Any) -> list[Callable]:
    found = []
    for method in methods:
        try:
            method(pair)  # to import and warm up
            found.append(method)
        except ImportError:
            print(f"{method.__name__}: not installed")
    return found


def _trial(method: Callable, pair: Any) -> tuple[float, float]:
    start = time.perf_counter()
    found = method(pair)
    taken = time.perf_counter() - start
    return pair.error(found), taken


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
