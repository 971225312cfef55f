"""The expected error of a fitted map at each point."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..geometry import Jet, as_array, squared
from ..imaging.frames import lattice
from ..imaging.pyramid import Raster
from ..matching.check import MatchedPair

_SIDE = 21  # of the table, which spans the square round the disc
# In radii of the specimen:
_EXTRAPOLATION = 0.25  # is added for each radius beyond the disc
_DOUBTED = 0.3  # is added to a match that is not to be believed
_UNTESTED = 0.15  # is the error of a left-out landmark, when there are too few to leave one out
_SPREAD = 0.25  # a match's real error, as a share of its formal one; measured on real pairs
_ONE_SCENE = 0.25  # of that, when the points are the same ones and not merely homologous
_RIVALRY = 12  # a rival's weight is its share of the best score, to this power


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """A square table of a map's expected errors over the fixed disc.

    Each is a share of the radius that the disc has on the moving image.
    """

    table: Tensor

    def at(self, z: Tensor) -> Tensor:
        """Return the expected error (P,) at complex points z (P,) in the disc's coordinates.

        It grows with distance beyond the disc, and is NaN at a point that is NaN.
        """
        raster = Raster(self.table.to(z.real)[None], -1 - 1j, 2 / (len(self.table) - 1))
        radius = z.abs().clamp(min=1)
        inside = raster.at(torch.where(z.isfinite(), z / radius, 0))[0]
        return inside + _EXTRAPOLATION * (radius - 1)


def uncertainty_of_match(matched: MatchedPair, fitted: Jet, doubted: bool) -> Uncertainty:
    """Return the expected errors of a map, given by `fitted`, that was fitted to two images.

    Three variances add up: that of the match itself, the square of the map's distance from the
    match, and the distance to any rival match by its odds. The first comes from the curvature of
    the match's objective, so it is large along a bare outline and on plain background. A `doubted`
    match gains a large error everywhere.
    """
    match, z = matched.match, _nodes(matched.match.map.parameters)
    family, own = match.map.group, match.map.parameters
    assert match.whitening is not None
    modes = torch.view_as_complex(match.whitening.unflatten(1, (-1, 2)).contiguous())
    w = family.jet(own, z)[0][0]
    variance = (_SPREAD * (_ONE_SCENE if match.same_scene else 1)) ** 2 * squared(
        modes @ family.basis(own, z)
    ).sum(0)
    variance += squared(fitted(z)[0] - w)
    frame, pixels = match.map.frames(match.moving)[0], match.fixed.frame.to_pixels(z)
    for rival in matched.rivals:
        odds = min(rival.score / (match.score + 1e-9), 1) ** _RIVALRY
        variance += odds / (1 + odds) * squared(frame.to_disc(rival.to_moving(pixels)) - w)
    return _tabled(variance / squared(own[0, 1]), doubted)


def remoteness(z: Tensor) -> Tensor:
    """Return how far each point of the table lies from the landmarks z (P,) on the fixed disc.

    The unit is the landmarks' usual spacing.
    """
    points = torch.view_as_real(z)
    some = points[:: 1 + len(z) // 200]
    spacing = torch.cdist(some, points).topk(2, largest=False).values[:, 1].mean() + 1e-3
    return torch.cdist(torch.view_as_real(_nodes(z)), points).amin(1) / spacing


def uncertainty_of_landmarks(
    away: Tensor, count: int, misfit: float, left_out: float, doubted: bool
) -> Uncertainty:
    """Return the expected errors of a fit to `count` landmarks, whose `remoteness` is `away`.

    `misfit` and `left_out` are the root-mean-square errors of fitted and of left-out landmarks, in
    radii. The error is the first at a landmark, and the second at the landmarks' usual spacing from
    one. The variance grows with the cube of that distance, as a spline's does.
    """
    added = max(min(left_out, max(_UNTESTED, 2 * misfit)) ** 2 - misfit**2, misfit**2 / count)
    return _tabled(misfit**2 + added * away**3, doubted)


def _nodes(like: Tensor) -> Tensor:
    """Return the table's points as a flat complex tensor, with those off the disc on its rim."""
    z = lattice((_SIDE, _SIDE), like, -1 - 1j, 2 / (_SIDE - 1)).flatten()
    return z / z.abs().clamp(min=1)


def _tabled(variance: Tensor, doubted: bool) -> Uncertainty:
    """Return the table of errors for the variances at `_nodes`."""
    errors = (variance + doubted * _DOUBTED**2).sqrt().nan_to_num(2).clamp(1e-12, 2)
    table = three_figures(errors).astype(np.float32).reshape(_SIDE, _SIDE)
    return Uncertainty(torch.from_numpy(table))


def three_figures(errors: Tensor) -> np.ndarray:
    """Return errors rounded to three significant figures, so that their saved form is short."""
    values = as_array(errors).astype(float)
    unit = 10.0 ** (2 - np.floor(np.log10(values.clip(min=1e-12))))
    return np.round(values * unit) / unit
