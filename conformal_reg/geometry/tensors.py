"""Users' numbers as tensors, and small operations on complex ones."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..runtime.devices import has_double


def as_complex(value: Any, name: str, like: Tensor | None = None) -> Tensor:
    """A complex tensor. A tensor keeps its precision; the rest follow `like` or are double."""
    if isinstance(value, Tensor):
        if value.is_complex():
            return value.resolve_conj()
        if not value.is_floating_point():
            widest = torch.complex128 if has_double(value.device) else torch.complex64
            return value.to(
                like.dtype if like is not None and widest == torch.complex128 else widest
            )
        real = value if value.dtype == torch.float64 else value.float()
        return torch.complex(real, torch.zeros_like(real))
    try:
        array = np.array(value)
        if array.dtype.kind not in "biufc":
            raise TypeError
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be numbers, got {value!r:.80}") from None
    if like is None:
        return torch.from_numpy(array.astype(np.complex128))
    return from_array(array.astype(np.complex128), like)


def as_array(value: Any) -> np.ndarray:
    """A tensor on any device, or an array, as an array."""
    return value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)


def from_array(array: np.ndarray, like: Tensor) -> Tensor:
    """A real or complex array, in the precision and on the device of `like`."""
    single = like.real.dtype != torch.float64
    kinds = (np.complex128, np.complex64) if np.iscomplexobj(array) else (np.float64, np.float32)
    return torch.from_numpy(array.astype(kinds[single])).to(like.device)


def pairs(values: Tensor) -> list:
    """Complex numbers as nested lists of [real, imaginary]."""
    return torch.view_as_real(values).tolist()


def has_values(tensor: Tensor) -> bool:
    """Whether the values can be read: not while compiling, and not on meta or fake tensors."""
    return not torch.compiler.is_compiling() and not tensor.is_meta and type(tensor) in _PLAIN


_PLAIN = (Tensor, torch.nn.Parameter)


def squared(z: Tensor) -> Tensor:
    """|z|², with a finite gradient at 0 and no square root."""
    return (z * z.conj()).real


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Re <a, b> for each item of a batch (B, ...)."""
    return torch.linalg.vecdot(torch.view_as_real(a).flatten(1), torch.view_as_real(b).flatten(1))


def adjoint(matrix: Tensor) -> Tensor:
    """`mH`, worked out: some releases for Apple GPUs ignore a lazy conjugate in a product."""
    return matrix.mH.resolve_conj()


def times_adjoint(rows: Tensor, matrix: Tensor) -> Tensor:
    """rows @ `adjoint`(matrix), with no copy of the matrix."""
    return (rows.conj().resolve_conj().to(matrix.dtype) @ matrix.mT).conj().resolve_conj()


def solve_complex(matrix: Tensor, right: Tensor) -> Tensor:
    """Solve matrix @ x = right, with no wait for a check. Apple GPUs solve only real systems."""
    matrix, right = matrix.resolve_conj(), right.resolve_conj()
    if not matrix.is_mps:
        return torch.linalg.solve_ex(matrix, right)[0]
    rows = torch.cat([matrix.real, -matrix.imag], -1), torch.cat([matrix.imag, matrix.real], -1)
    x = torch.linalg.solve_ex(torch.cat(rows, -2), torch.cat([right.real, right.imag], -2))[0]
    return torch.complex(*x.chunk(2, -2))
