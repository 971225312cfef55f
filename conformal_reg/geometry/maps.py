"""A conformal map as an object that can be called on points."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import MAX_TERMS, whole_number
from ..errors import InputError
from ..runtime.contexts import solving
from ..runtime.devices import has_double
from .embedding import is_embedding
from .inversion import disc_seeds, invert, with_gradient
from .polynomials import as_coefficients, differentiate, evaluate
from .regions import as_region
from .tensors import as_array, as_complex


class ConformalMap:
    """The polynomial φ(z) = Σ c_k z^k on the closed unit disc.

    Points are complex. Tensors give tensors, on their device; numbers, lists and arrays give NumPy.
    A batch of maps (..., n) on points of any shape gives (..., *shape).

    Parameters
    ----------
    coefficients : (..., n) list, array or tensor
        c_0, c_1, ... Lists and arrays become complex128; a tensor keeps its precision and graph.

    Examples
    --------
    >>> phi = ConformalMap([0, 1, 0.25])
    >>> print(phi(1j), phi.derivative(1j), phi.is_embedding())
    (-0.25+1j) (1+0.5j) True
    """

    def __init__(self, coefficients: Any) -> None:
        self.coefficients = as_coefficients(coefficients, "coefficients")
        plain = not isinstance(coefficients, Tensor | ConformalMap)
        self._from_tensor: bool = not plain and getattr(coefficients, "_from_tensor", True)

    @classmethod
    def from_function(cls, f: Callable[[Any], Any], n_terms: int = 16) -> "ConformalMap":
        """The first `n_terms` Taylor coefficients of a function holomorphic on the closed disc.

        `f` may be written with NumPy, with torch, or for single numbers.

        >>> ConformalMap.from_function(np.exp, 4).coefficients.real
        tensor([1.0000, 1.0000, 0.5000, 0.1667], dtype=torch.float64)
        """
        n_terms = whole_number("n_terms", n_terms, 2, MAX_TERMS)
        count = max(4096, 8 * n_terms)
        z = np.exp(2j * np.pi * np.arange(count) / count)
        values = as_complex(_call_on(f, z), "the values of f").to(torch.complex128)
        if values.shape not in ((), (count,)) or not values.isfinite().all():
            raise InputError("f must give one finite value at each point of the unit circle")
        spectrum = torch.fft.fft(values.expand(count), norm="forward")
        negative = float(spectrum[count // 2 :].detach().abs().max())
        if negative > 1e-6 * float(spectrum.detach().abs().max()):
            raise InputError(
                "f must be holomorphic on the closed unit disc, but on the unit circle it has "
                f"negative powers of z of size {negative:.2g} (a pole, a branch cut or a conjugate)"
            )
        return cls(
            spectrum[:n_terms].clone() if spectrum.requires_grad else as_array(spectrum[:n_terms])
        )

    def __call__(self, z: Any) -> Any:
        """Return φ(z) at complex points of any shape."""
        return self._at(z, evaluate)

    def derivative(self, z: Any) -> Any:
        """Return φ'(z). Its modulus is the local growth, and its argument the local turn."""
        return self._at(z, lambda c, z: evaluate(differentiate(c), z))

    def inverse(self, w: Any) -> Any:
        """Return the z in the closed disc with φ(z) = w, or NaN where there is none.

        A polynomial has no inverse in closed form, so this is Newton's method. It is differentiable
        in `w` and in the coefficients.
        """
        return self._at(w, _preimages)

    def is_embedding(self, region: Any = None) -> Any:
        """Return whether φ is one-to-one with φ' ≠ 0: a bool, or for a batch a tensor.

        That is on the closed disc, or on the polygon with the corners `region`.
        """
        with solving():
            result = is_embedding(self.coefficients, as_region(region))
        return result if result.ndim else bool(result)

    def __repr__(self) -> str:
        return f"ConformalMap({self.coefficients!r})"

    def _at(self, points: Any, function: Callable[[Tensor, Tensor], Tensor]) -> Any:
        """Return `function`(coefficients, points), as a tensor or an array like the points."""
        c = self.coefficients
        z = as_complex(points, "points", c)
        dtype = torch.promote_types(c.dtype, z.dtype) if has_double(z.device) else z.dtype
        values = function(c.to(dtype).to(z.device), z.to(dtype).reshape(-1))
        values = values.reshape((*c.shape[:-1], *z.shape))
        return values if isinstance(points, Tensor) else values.numpy(force=True)[()]


def _call_on(f: Callable[[Any], Any], z: np.ndarray) -> Any:
    """Return a user's function at points z: called on an array, a tensor, or one at a time."""
    try:
        with np.errstate(all="ignore"):
            return f(z)
    except (TypeError, AttributeError, ValueError):
        try:
            return f(torch.from_numpy(z))
        except (TypeError, ValueError, RuntimeError):
            return [f(complex(point)) for point in z]


def _preimages(c: Tensor, w: Tensor) -> Tensor:
    """Return the points (..., P) of the disc that maps c (..., n) take to w (P,); NaN if none."""
    if c.ndim > 1:
        return torch.stack([_preimages(one, w) for one in c])
    slope = differentiate(c)

    def jet(z: Tensor) -> tuple[Tensor, Tensor, None]:
        return evaluate(c, z), evaluate(slope, z), None

    with solving():
        seeds = disc_seeds(c, spokes=min(max(48, 4 * len(c)), 256))
        z = invert(jet, w, seeds, reach=1 + 256 * torch.finfo(c.real.dtype).eps)
    return with_gradient(jet, w, z) if c.requires_grad or w.requires_grad else z
