"""A specimen's long axis, and the record of growth along it through time."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage

from ...geometry import Region
from ...imaging.frames import lattice
from ...specimens.curves import resampled
from ...specimens.points import as_xy

_STEM, _SLIVER = 3, 60  # a region with a length of between so many widths may be bent
_SIDE = 200  # samples across it, on which its midline is sought
_CORE = 0.4  # the midline runs between parts with at least this share of the greatest width


class Kymograph(NamedTuple):
    """Growth along a line of S material points, at T times. Made by `Series.kymograph`.

    Attributes
    ----------
    times : (T,) array
    points : (S, 2) array
        In the first frame.
    distance : (T, S) array
        How far along the line each point then is: in real units if there is a scale.
    rate, error : (T, S) arrays
        How fast the line lengthens there, as a share of its length, and the standard error of that.
    """

    times: np.ndarray
    points: np.ndarray
    distance: np.ndarray
    rate: np.ndarray
    error: np.ndarray


def long_axis(region: Region) -> np.ndarray:
    """Return complex points along a region from end to end: straight, unless it is a stem.

    It starts at the lower end in the picture, or at the left one if it runs more across than up.
    """
    z = region.lattice(2000) - region.centroid
    way = np.exp(0.5j * np.angle((z * z).sum()))
    along = (region.corners - region.centroid) / way
    line = region.centroid + way * np.linspace(along.real.min(), along.real.max(), 400)
    if _STEM < np.ptp(along.real) ** 2 / region.area < _SLIVER:
        line = _midline(region)
    line = line[region.distance(torch.from_numpy(line)).numpy() < 0.02 * region.radius]
    rise = line[-1] - line[0]
    backwards = rise.imag > 0 if abs(rise.imag) > abs(rise.real) else rise.real < 0
    return line[::-1] if backwards else line


def _midline(region: Region) -> np.ndarray:
    """Return complex points along the middle of a long region, round any bend."""
    from skimage.graph import MCP_Geometric

    step = 2 * region.radius / _SIDE
    like = torch.zeros((), dtype=torch.float64, device="cpu")
    z = lattice((_SIDE + 1,) * 2, like, region.centroid - region.radius * (1 + 1j), step)
    depth = -region.distance(z).numpy()
    inside, core = depth > -step, depth > _CORE * depth.max()
    walk, ends = MCP_Geometric(np.where(inside, 1.0, -1.0)), [depth.argmax()]
    for _ in range(2):  # the furthest place from anywhere is one end, and from that the other
        away = walk.find_costs([np.unravel_index(ends[-1], depth.shape)])[0]
        ends.append(np.where(np.isfinite(away) & core, away, 0).argmax())
    start, end = (np.unravel_index(k, depth.shape) for k in ends[1:])
    middle = MCP_Geometric(np.where(inside, depth.clip(min=step) ** -2, -1.0))
    middle.find_costs([start], [end])
    return _to_the_rim(region, z.numpy()[*np.transpose(middle.traceback(end))], depth.max())


def _to_the_rim(region: Region, line: np.ndarray, width: float) -> np.ndarray:
    """Return a line inside a region, smoothed over half of `width`, and run on to the rim."""
    line = resampled(as_xy(line), 200) @ [1, 1j]
    step = abs(np.diff(line)).mean()
    # Continued through its ends, it is not pulled in by the smoothing.
    longer = np.pad(line, 199, "reflect", reflect_type="odd")
    line = ndimage.gaussian_filter1d(longer, width / 2 / step)[199:-199]
    ends = []
    for end, inner in ((line[0], line[1]), (line[-1], line[-2])):
        ray = end + (end - inner) / abs(end - inner) * np.linspace(0, 2 * region.radius, 400)
        out = region.distance(torch.from_numpy(ray)).numpy() > -0.02 * region.radius
        ends.append(ray[out.argmax()])
    before, after = np.linspace(ends[0], line[0], 20)[:-1], np.linspace(line[-1], ends[1], 20)[1:]
    return np.r_[before, line, after]
