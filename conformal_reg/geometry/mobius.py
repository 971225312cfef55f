"""Möbius maps a + bz/(1 - cz) as Taylor series. Their first three coefficients are a chart."""

import torch
from torch import Tensor

from ..errors import InputError
from .polynomials import pad, powers

_TOLERANCES = {torch.complex128: 1e-6, torch.complex64: 1e-4}  # of |b|


def series(chart: Tensor, n: int) -> Tensor:
    """Return the first `n` Taylor coefficients (..., n) of Möbius maps a + bz/(1 - cz).

    `chart` (..., 3) holds their first three coefficients, which are a, b and bc.
    """
    a, b, bc = chart[..., :3].split(1, -1)
    c = (bc / torch.where(b == 0, 1, b))[..., 0]
    return torch.cat([a, b * powers(c, n - 1).movedim(0, -1)], -1)


def tangents(chart: Tensor, n: int) -> Tensor:
    """Return the derivatives (..., 3, n) of `series` with respect to a, b and bc."""
    k = torch.arange(n, device=chart.device)
    c = powers(chart[..., 2] / chart[..., 1], n).movedim(0, -1)
    by_b, by_bc = (2 - k) * c.roll(1, -1) * (k > 0), (k - 1) * c.roll(2, -1) * (k > 1)
    return torch.stack([(k == 0).to(c.dtype).expand_as(c), by_b, by_bc], -2)


def check_mobius(c: Tensor, name: str) -> None:
    """Raise `InputError` unless coefficients c (..., n) are the start of a Möbius map's series."""
    c = pad(c.detach(), max(c.shape[-1], 3))
    size = c[..., 1].abs()
    off = (c - series(c, c.shape[-1])).abs().amax(-1) / size
    inside = c[..., 2].abs() < size
    wrong = ~(inside & (off <= _TOLERANCES[c.dtype]))
    if not wrong.any():
        return
    at = tuple(wrong.cpu().nonzero()[0].tolist())
    if inside[at]:
        cause = (
            f"be a, b, bc, bc², ... to all {c.shape[-1]} terms, "
            f"and are up to {float(off[at]):.2g} |b| from that"
        )
    else:
        cause = "begin a, b, bc with b ≠ 0 and |c| < 1, so that its pole lies outside the disc"
    raise InputError(
        f"{name}{list(at) or ''} is not a Möbius map of the disc: its coefficients must {cause}. "
        "ConformalMap.from_function(lambda z: a + b * z / (1 - c * z), n_terms) gives them, "
        "and so does mobius:a,b,c on the command line"
    )
