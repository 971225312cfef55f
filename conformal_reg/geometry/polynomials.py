"""Polynomials as tensors of Taylor coefficients, (..., n), lowest power first."""

from typing import Any

import torch
from torch import Tensor

from ..checks import MAX_TERMS, within_limit
from ..errors import InputError
from .tensors import as_array, as_complex, has_values


def as_coefficients(value: Any, name: str, like: Tensor | None = None) -> Tensor:
    """Check a map or its coefficients, and return them as a complex tensor (..., n), n >= 2."""
    c = as_complex(getattr(value, "coefficients", value), name, like)
    if c.ndim == 0 or c.numel() == 0:
        raise InputError(f"{name} must hold coefficients (..., n), got shape {tuple(c.shape)}")
    within_limit(f"terms of {name}", c.shape[-1], MAX_TERMS)
    if has_values(c) and not torch.view_as_real(c).isfinite().all():
        raise InputError(f"{name} must be finite, got NaN or infinite coefficients")
    return pad(c, max(2, c.shape[-1]))


def as_pair(first: Any, second: Any, names: tuple[str, str]) -> tuple[Tensor, Tensor]:
    """Check two maps, and return their coefficients with one dtype, device and batch shape.

    A `second` of None is the identity. `names` are what error messages call the two.
    """
    # A map that was made from plain numbers follows a tensor, as the numbers themselves would.
    if any(isinstance(v, Tensor) or getattr(v, "_from_tensor", False) for v in (first, second)):
        first, second = (
            v if getattr(v, "_from_tensor", True) else as_array(v.coefficients)
            for v in (first, second)
        )
    held = [getattr(v, "coefficients", v) for v in (first, second)]
    tensors = [v for v in held if isinstance(v, Tensor)]
    tensors.sort(key=lambda v: not (v.is_floating_point() or v.is_complex()))
    like = as_complex(tensors[0], "") if tensors else None
    a = as_coefficients(first, names[0], like)
    if second is None:
        return a, identity(a.shape[-1], a).expand_as(a)
    b = as_coefficients(second, names[1], like)
    if (a.dtype, a.device) != (b.dtype, b.device):
        raise InputError(
            f"{names[0]} and {names[1]} must have one dtype and device, "
            f"got {a.dtype} on {a.device} and {b.dtype} on {b.device}"
        )
    try:
        batch = torch.broadcast_tensors(a[..., 0], b[..., 0])[0].shape
    except RuntimeError:
        raise InputError(
            f"the batch axes of {names[0]} and {names[1]} must broadcast, "
            f"got shapes {tuple(a.shape)} and {tuple(b.shape)}"
        ) from None
    return a.expand(*batch, -1), b.expand(*batch, -1)


def with_terms(c: Tensor, n_terms: int, name: str) -> Tensor:
    """Return coefficients padded or cut to `n_terms`. Cutting any that is not 0 is an error."""
    if c.shape[-1] > n_terms and has_values(c) and c[..., n_terms:].ne(0).any():
        needed = int(c.reshape(-1, c.shape[-1]).ne(0).any(0).nonzero().max()) + 1
        raise InputError(
            f"{name} has {needed} terms, more than n_terms={n_terms}: "
            f"pass n_terms={needed} or more, or cut the coefficients yourself"
        )
    return pad(c, n_terms)


def pad(c: Tensor, n: int) -> Tensor:
    """Return coefficients (..., n), with zeros appended or with the highest terms cut off."""
    missing = n - c.shape[-1]
    return c[..., :n] if missing <= 0 else torch.cat([c, c.new_zeros(*c.shape[:-1], missing)], -1)


def identity(n: int, like: Tensor) -> Tensor:
    """Return the `n` coefficients of the map z, in the dtype and on the device of `like`."""
    return (torch.arange(n, device=like.device) == 1).to(like.dtype)


def degrees(c: Tensor) -> Tensor:
    """Return 0, 1, ..., n - 1 for coefficients c (..., n), in their real dtype."""
    return torch.arange(c.shape[-1], dtype=c.real.dtype, device=c.device)


def differentiate(c: Tensor) -> Tensor:
    """Return the coefficients (..., n - 1) of the derivatives of polynomials c (..., n)."""
    return (c * degrees(c))[..., 1:]


def evaluate(c: Tensor, z: Tensor) -> Tensor:
    """Return the values (..., P) of polynomials c (..., n) at z (..., P), by Horner's rule."""
    terms = c.unsqueeze(-2).unbind(-1)
    value = terms[-1] + torch.zeros_like(z)
    for term in reversed(terms[:-1]):
        value = torch.addcmul(term, value, z)
    return value


def powers(z: Tensor, n: int) -> Tensor:
    """Return z^k for k < n, stacked on a new first axis."""
    rows = [torch.ones_like(z)]
    for _ in range(n - 1):
        rows.append(rows[-1] * z)
    return torch.stack(rows)


def on_circle(c: Tensor, count: int) -> Tensor:
    """Return the values (..., count) of polynomials c (..., n) round the unit circle.

    The points are evenly spaced and start at 1. `count` must be at least n.
    """
    return torch.fft.ifft(c, n=count, norm="forward")
