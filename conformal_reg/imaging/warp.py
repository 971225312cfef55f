"""Differentiable warping of images by conformal maps."""

import math
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..checks import one_of
from ..errors import InputError
from ..geometry.polynomials import as_coefficients, evaluate, powers
from ..geometry.tensors import has_values
from ..runtime.contexts import no_autocast, products_are_rounded
from .arrays import as_channels, checked_shape, like_input, restore_type, working_type
from .frames import ALIGN_CORNERS, Frame, lattice

# Expanding (x + iy)^k cancels terms as large as 2^(k/2). Past these sizes Horner's rule is used.
_MOST_SEPARABLE_TERMS = {torch.complex64: 16, torch.complex128: 40}


def warp(
    images: Any,
    coefficients: Any,
    *,
    shape: tuple[int, int] | None = None,
    mode: str = "bilinear",
    padding_mode: str = "zeros",
) -> Any:
    """Sample images at φ(z): ``result(z) = images(φ(z))``, so φ takes output to input.

    The unit disc passes through the image's corners, with x to the right and y down.

    Parameters
    ----------
    images : tensor (H, W), (C, H, W) or (B, C, H, W), or array (H, W) or (H, W, C)
    coefficients : ConformalMap, or (n,) or (B, n)
        One map for all images, or one for each. B maps of one image give (B, C, H, W).
    shape : (H, W), optional
        Of the output, which then has a disc of its own. By default that of the input.
    mode, padding_mode : str
        As in `torch.nn.functional.grid_sample`.

    Returns
    -------
    The warped images, of the type and dtype given; differentiable in both arguments.

    Examples
    --------
    >>> warp(torch.tensor([[1, 2], [3, 4]]), [0, -1])  # half a turn
    tensor([[4, 3],
            [2, 1]])
    """
    one_of("mode", mode, dict.fromkeys(["bilinear", "nearest", "bicubic"]))
    one_of("padding_mode", padding_mode, dict.fromkeys(["zeros", "border", "reflection"]))
    batched = isinstance(images, Tensor) and images.ndim == 4
    source = images if batched else as_channels(images, "images")[None]
    if source.is_complex() or source.numel() == 0:
        raise InputError(
            f"images must be real and not empty, got {source.dtype} {tuple(source.shape)}"
        )
    real = working_type(source)
    dtype = torch.complex128 if real == torch.float64 else torch.complex64
    c = as_coefficients(coefficients, "coefficients", source.new_zeros((), dtype=dtype))
    maps = c.reshape(-1, c.shape[-1]).to(dtype).to(source.device)
    count = max(len(source), len(maps))
    if c.ndim > 2 or len(source) not in (1, count) or len(maps) not in (1, count):
        raise InputError(
            f"coefficients must be (n,) or (B, n) for B = {len(source)} "
            f"images, got {tuple(c.shape)}"
        )
    size = source.shape[-2], source.shape[-1]
    with no_autocast(source.device):
        grid = _grid(maps, size if shape is None else checked_shape(shape), size).expand(
            count, -1, -1, -1
        )
        unchecked = not has_values(maps)  # then it may be NaN, on which the backward kernel crashes
        grid = grid.nan_to_num(0, 0, 0) if unchecked else grid
        values = source.to(real).expand(count, -1, -1, -1)
        warped = F.grid_sample(values, grid, mode, padding_mode, ALIGN_CORNERS)
    if unchecked:
        warped = warped + 0 * torch.view_as_real(maps).sum((1, 2))[:, None, None, None]
    warped = restore_type(warped, source.dtype)
    if not batched and c.ndim == 1:
        return like_input(warped[0], images)
    if isinstance(images, Tensor):
        return warped
    return (warped[:, 0] if np.ndim(images) == 2 else warped.permute(0, 2, 3, 1)).numpy(force=True)


def _grid(c: Tensor, shape: tuple[int, int], source: tuple[int, int]) -> Tensor:
    """Return the `grid_sample` grid (B, H, W, 2) of the polynomials with coefficients c (B, n).

    `shape` is the output's (H, W), and `source` is that of the image to be sampled. The polynomials
    go from the unit disc through the output's corners to that through the source's.
    """
    (height, width), frame, n = shape, Frame.round_image(shape), c.shape[-1]
    diameter = 2 * Frame.round_image(source).radius
    stretch = c.real.new_tensor([diameter / source[1], diameter / source[0]])
    origin, step = frame.to_disc(0j), 1 / frame.radius
    # The caller's precision for products holds in the backward pass, and when compiled code runs.
    rounded = c.dtype == torch.complex64 and (
        torch.compiler.is_compiling() or products_are_rounded()
    )
    if rounded or n > _MOST_SEPARABLE_TERMS[c.dtype]:
        w = evaluate(c, lattice((height, width), c, origin, step).flatten())
        return torch.view_as_real(w).view(-1, height, width, 2) * stretch
    # φ(x + iy) = Σ_jk C(j + k, j) c_{j+k} i^j y^j x^k has rank n: one matrix product.
    x, y = (
        powers(torch.arange(size, dtype=c.real.dtype, device=c.device) * step + first, n)
        for size, first in ((width, origin.real), (height, origin.imag))
    )
    binomials = [[math.comb(j + k, j) * 1j ** (j % 4) for k in range(n)] for j in range(n)]
    hankel = torch.cat([c, torch.zeros_like(c[:, 1:])], 1).unfold(1, n, 1)
    table = torch.view_as_real(hankel * c.new_tensor(binomials)) * stretch
    return (y.T @ (x.T @ table).flatten(2)).view(-1, height, width, 2)
