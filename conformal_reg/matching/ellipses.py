"""Starting poses for two silhouettes, from their ellipses of inertia."""

import cmath
import math

from ..geometry import squared
from ..imaging.frames import Frame
from ..imaging.pyramid import Raster
from .hypothesis import RoiPair
from .pose import Start

_TURNS = 48


def from_silhouettes(rois: RoiPair) -> list[Start]:
    """Return affine starts that take the fixed silhouette's ellipse of inertia to the moving one's.

    There is one such map for every turn, and those are kept whose overlap is a local maximum. They
    are for specimens of unlike proportions, for which the best similarity would be a quarter turn
    out. The list is empty unless both silhouettes are crisp.
    """
    fixed, moving = rois.fixed, rois.moving
    if not (fixed.crisp and moving.crisp and fixed.silhouette and moving.silhouette):
        return []
    centre, p, q = _ellipse(fixed.silhouette.base, fixed.frame)
    image, r, s = _ellipse(moving.silhouette.base, moving.frame)
    turns = [cmath.exp(2j * math.pi * k / _TURNS) for k in range(_TURNS)]
    # The inverse of u -> p u + q ū, then a turn, then u -> r u + s ū.
    b = [(r * t * p - s * (t * q).conjugate()) / (p * p - abs(q) ** 2) for t in turns]
    c = [(s * t.conjugate() * p - r * t * q) / (p * p - abs(q) ** 2) for t in turns]
    z = fixed.frame.to_disc(fixed.seeds) - centre
    w = image + z.new_tensor(b)[:, None] * z + z.new_tensor(c)[:, None] * z.conj()
    inside = moving.silhouette.base.at(moving.frame.to_pixels(w))[0].mean(1).tolist()
    return [
        Start(inside[k], image - b[k] * centre - c[k] * centre.conjugate(), b[k], c=c[k])
        for k in range(_TURNS)
        if inside[k - 1] <= inside[k] >= inside[(k + 1) % _TURNS] and 0.1 < abs(c[k] / b[k]) < 0.6
    ]


def _ellipse(raster: Raster, frame: Frame) -> tuple[complex, float, complex]:
    """Return a silhouette's ellipse of inertia as (centre, p, q), on the disc `frame`.

    The map u -> centre + p u + q ū gives a round cloud of points the silhouette's second moments.
    """
    z = frame.to_disc(raster.points()[raster.values[0] > 0.5 * raster.values.max()])
    centre = complex(z.mean())
    spread, skew = float(squared(z - centre).mean()) + 1e-4, complex((z - centre).square().mean())
    p = math.sqrt((spread + math.sqrt(spread**2 - abs(skew) ** 2)) / 2)
    return centre, p, skew / (2 * p)
