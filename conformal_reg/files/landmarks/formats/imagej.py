"""ImageJ's ROIs and ROI sets, through roifile."""

import struct
from typing import Any

import numpy as np

from ....errors import InputError
from ..records import LandmarkRecord
from ..source import Source

_POINT, _OPEN = 10, (3, 4, 5, 9, 10)  # ROI type codes; open ones are lines, angles and points
_SPLINE_FIT = 1  # a bit of an ROI's options


def is_roi(source: Source) -> bool:
    """Return whether the file is an ImageJ ROI, or a zip archive that contains .roi files."""
    in_set = any(name.lower().endswith(".roi") for name in source.members)
    return in_set or source.data.startswith(b"Iout")


def read_roi(source: Source) -> list[LandmarkRecord]:
    """Read an ImageJ ROI or ROI set, and return a record for each ROI on each slice.

    ROIs that hold a single point are merged into one record per slice. Closed shapes are outlines.
    """
    try:
        from roifile import ImagejRoi
    except ImportError:
        raise InputError("ImageJ ROIs need `pip install roifile` (the formats extra)") from None
    names = [n for n in source.members if n.lower().endswith(".roi") and "/._" not in f"/{n}"]
    records: list[LandmarkRecord] = []
    singles: dict[str, list[tuple[str, np.ndarray]]] = {}
    for name in names or [source.name]:
        try:
            roi = ImagejRoi.frombytes(source.member(name) if names else source.data)
            points = np.array(roi.coordinates(), float).reshape(-1, 2)
        except (ValueError, TypeError, IndexError, struct.error) as error:
            raise InputError(f"the ROI {name} is damaged or cut short ({error})") from None
        _refuse_if_not_its_points(roi, name)
        name = name.removesuffix(".roi")
        slices = np.full(len(points), str(roi.position or f"{roi.t_position}.{roi.z_position}"))
        if roi.roitype == _POINT and np.any(roi.counter_positions):
            slices = np.asarray(roi.counter_positions).astype(str)
        if roi.roitype == _POINT and len(points) == 1:
            singles.setdefault(str(slices[0]), []).append((name, points[0]))
            continue
        for number in (numbers := dict.fromkeys(slices)):
            own = f"{name}:{number}" if len(numbers) > 1 else name
            closed = roi.roitype not in _OPEN
            records.append(LandmarkRecord(own, points[slices == number], outline=closed))
    for number, marks in singles.items():
        name = f"{source.name}:{number}" if len(singles) > 1 else source.name
        records.append(LandmarkRecord(name, np.array([point for _, point in marks])))
    if len(records) == 1:
        records[0].name = source.name
    return records


def _refuse_if_not_its_points(roi: Any, name: str) -> None:
    """Raise `InputError` for an ROI whose stored points are not the shape that ImageJ draws."""
    if roi.multi_coordinates is not None:
        raise InputError(
            f"the ROI {name} is a composite of several shapes, or has a hole: save it as a mask "
            "(Edit > Selection > Create Mask), or split it in the ROI Manager"
        )
    if roi.options & _SPLINE_FIT:
        raise InputError(
            f"the ROI {name} is a fitted spline, of which only the handles are stored: save it "
            "again after Edit > Selection > Interpolate"
        )
