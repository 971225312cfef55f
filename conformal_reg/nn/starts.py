"""Where a `RegistrationObjective` starts: coefficients, or a registration of the same images."""

from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..fitting import Conformal, LandmarkTerm, fit_to_convergence
from ..geometry import as_array, as_coefficients, from_array, with_terms
from ..imaging.frames import Frame, in_image
from ..registration.result import Registration
from ..runtime.contexts import solving

_TOLERANCE = 1e-4  # in radii: how closely the polynomial should follow a registration


def start_of(given: Any, like: Tensor, shapes: list[tuple[int, ...]]) -> Tensor:
    """Convert a user's `start` to coefficients with the shape (..., n), dtype and device of `like`.

    `given` is coefficients, a `Registration`, or a list of registrations. `shapes` holds the (H, W)
    of the fixed and the moving image. Raises `InputError` if the start does not suit them.
    """
    if isinstance(given, Registration):
        given = _nearest_polynomial(given, like.shape[-1], shapes)
    elif isinstance(given, list | tuple) and given and isinstance(given[0], Registration):
        given = torch.stack([_nearest_polynomial(one, like.shape[-1], shapes) for one in given])
    c = with_terms(as_coefficients(given, "start"), like.shape[-1], "start")
    if c.shape[:-1] not in ((), (1,), like.shape[:-1]):
        raise InputError(
            f"start must be one map, or {tuple(like.shape[:-1])} of them, got {tuple(c.shape[:-1])}"
        )
    if (c[..., 1] == 0).any():
        raise InputError("start must have a term in z that is not 0")
    return from_array(as_array(c.squeeze(0)), like).expand_as(like)


def _nearest_polynomial(
    result: Registration, n_terms: int, shapes: list[tuple[int, ...]]
) -> Tensor:
    """Return the one-to-one polynomial (n_terms,) that best follows a registration on its specimen.

    It maps between the discs through the corners of the fixed and the moving image, whose (H, W)
    are `shapes`. Raises `InputError` if `result` is mirrored, or is for images of other sizes.
    """
    mapping = result.mapping
    if result.mirrored:
        raise InputError(
            "start is a mirror image, which no conformal map is: flip the moving image"
        )
    for own, shape in zip((mapping.fixed_shape, mapping.moving_shape), shapes, strict=True):
        if own not in (None, shape):
            raise InputError(f"start was registered on an image of {own}, and this one is {shape}")
    fixed, moving = map(Frame.round_image, shapes)
    pixels = mapping.seeds
    pixels = pixels[on] if (on := in_image(pixels, shapes[0])).sum() > 2 else pixels
    with solving(small=True):
        group, w = Conformal(), moving.to_disc(mapping.forward(pixels))[None]
        weight = torch.full_like(w.real, 1 / (len(pixels) * _TOLERANCE**2))
        term = LandmarkTerm(fixed.to_disc(pixels), w, weight)
        return fit_to_convergence(
            group, group.with_n_terms(term.similarity(), n_terms), [term], 1.0, 0.01, None
        ).parameters[0]
