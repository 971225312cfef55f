"""Is a polynomial an embedding of the closed disc, and does a path stay among them?"""

import math

import torch
from torch import Tensor

from .polynomials import degrees, differentiate, on_circle
from .tensors import squared

_COLLAPSE = 0.1
_PAIRS_AT_ONCE = 2**21  # bounds the memory of the crossing test


def is_embedding(c: Tensor) -> Tensor:
    """For coefficients (..., n): φ' has no zero on the closed disc, and the rim does not cross."""
    flat = c.detach().reshape(-1, c.shape[-1])
    result = _in_half_plane(differentiate(flat))
    doubtful = (~result).nonzero()[:, 0]
    if len(doubtful):
        doubtful = doubtful[~has_critical_point(flat[doubtful])]
        result[doubtful] = ~_rim_crosses(flat[doubtful])
    return result.reshape(c.shape[:-1])


def path_is_embedded(path: Tensor) -> Tensor:
    """For paths (..., N + 1, n): every map is an embedding, and none collapses between two steps.

    Between steps φ' moves on a straight line, so it can only pass near 0 by turning far. A quarter
    turn in one step counts as a collapse: that is the limit for the maps cz at α = 0, whose
    geodesics are straight lines in c². By the maximum principle the rim decides for the disc.

    A minimiser that shrinks through a point may also stop just short of it, wherever the time
    steps happen to fall. So shrinking to under a tenth of the smaller end counts too.
    """
    slope = differentiate(path)
    area = (squared(slope) / (degrees(slope) + 1)).sum(-1)  # the mean of |φ'|² over the disc
    # A quarter turn is a rough threshold, so single precision will do.
    unit = (slope * area.rsqrt()[..., None]).to(torch.complex64)
    rim = on_circle(unit, _samples(path.shape[-1], 4))
    gentle = (rim[..., 1:, :] * rim[..., :-1, :].conj()).real.amin((-2, -1)) > 0
    gentle &= area.amin(-1) > _COLLAPSE**2 * torch.minimum(area[..., 0], area[..., -1])
    return gentle & is_embedding(path).all(-1)


def has_critical_point(c: Tensor) -> Tensor:
    """Whether φ' vanishes on the closed disc, by the Schur-Cohn recursion."""
    p = differentiate(c)
    clear = p[..., 0].abs() > 0
    while p.shape[-1] > 1:
        p = p / p[..., :1]
        clear &= p[..., -1].abs() < 1
        p = (p - p[..., -1:] * p.flip(-1).conj())[..., :-1]
    return ~clear


def _samples(n: int, per_term: int) -> int:
    return 1 << math.ceil(math.log2(max(64, per_term * n)))


def _in_half_plane(slope: Tensor) -> Tensor:
    """Re(φ'/φ'(0)) > 0 on the disc, which is enough (Noshiro-Warschawski) and usually true."""
    ratio = slope / slope[:, :1]
    count = _samples(slope.shape[-1], 4)
    between_samples = (ratio.abs() * degrees(ratio) ** 2).sum(-1) * (math.pi / count) ** 2 / 2
    rounding = 8 * torch.finfo(between_samples.dtype).eps
    return on_circle(ratio, count).real.amin(-1) > between_samples + rounding


def _rim_crosses(c: Tensor) -> Tensor:
    """Whether two sides of a fine polygon through the image of the unit circle cross."""
    crosses = torch.zeros(len(c), dtype=torch.bool, device=c.device)
    count = max(512, _samples(c.shape[-1], 8))
    rows = max(1, _PAIRS_AT_ONCE // count)
    index = torch.arange(count, device=c.device)
    for item, one in enumerate(c):
        corner = on_circle(torch.cat([one[:1] * 0, one[1:] / one[1]]), count)
        side = corner.roll(-1) - corner
        if (side * corner.conj()).imag.amin() > 0:  # star-shaped about φ(0), so simple
            continue
        points, reach = torch.view_as_real(corner), 2 * side.abs().amax()
        for first in range(0, count, rows):
            near = torch.cdist(points[first : first + rows], points) <= 1.5 * reach
            gap = index - index[first : first + rows, None]
            i, j = (near & (gap > 1) & (gap < count - 1)).nonzero().T
            i = i + first
            apart, turn = corner[j] - corner[i], (side[i].conj() * side[j]).imag
            s, t = ((apart.conj() * side[k]).imag / turn for k in (j, i))
            slack = 1e-4  # symmetric maps cross exactly at corners
            crosses[item] |= (
                ((s - 0.5).abs() < 0.5 + slack) & ((t - 0.5).abs() < 0.5 + slack)
            ).any()
    return crosses
