"""A layer whose output is always an embedding."""

import torch
from torch import Tensor, nn

from ..checks import MAX_TERMS, real_number, whole_number
from ..errors import InputError

_WIDEST_LOG_SCALE = 4.0
_LARGEST_INPUT = 1e6  # keeps the sums below from overflowing


class EmbeddingLayer(nn.Module):
    """Turn any real (..., 2 n_terms) into the coefficients (..., n_terms) of an embedding.

    Σ k |c_k| < `bound` |c_1| over k >= 2 holds by construction, so φ' stays in a half plane and φ
    cannot fold. Zero gives the identity. The inputs are read in pairs: the shift; the logarithm of
    the scale, and the turn; and then the shape. The layer has no parameters.

    Parameters
    ----------
    n_terms : int
    bound : float
        Between 0 and 1. The local growth stays between 1 - `bound` and 1 + `bound` times |c_1|.

    Examples
    --------
    >>> layer = EmbeddingLayer(3)
    >>> layer(torch.zeros(layer.in_features))
    tensor([0.+0.j, 1.+0.j, 0.+0.j])
    """

    def __init__(self, n_terms: int = 8, *, bound: float = 0.95) -> None:
        super().__init__()
        self.n_terms = whole_number("n_terms", n_terms, 2, MAX_TERMS)
        self.bound = real_number("bound", bound, positive=True)
        if self.bound >= 1:
            raise InputError(f"bound must be below 1, got {bound!r}")
        self.in_features = 2 * self.n_terms

    def forward(self, x: Tensor) -> Tensor:
        """Return the maps' coefficients (..., n): complex128 for float64 input, else complex64."""
        if x.is_complex() or x.shape[-1:] != (self.in_features,):
            raise InputError(
                f"x must be real (..., {self.in_features}), got {x.dtype} {tuple(x.shape)}"
            )
        x = (x if x.dtype == torch.float64 else x.float()).clamp(-_LARGEST_INPUT, _LARGEST_INPUT)
        # In real arithmetic, as torch.compile makes no code for complex numbers.
        u = x.unflatten(-1, (-1, 2))
        shift, (log_scale, turn), shape = u[..., :1, :], u[..., 1:2, :].unbind(-1), u[..., 2:, :]
        scale = (_WIDEST_LOG_SCALE * (log_scale / _WIDEST_LOG_SCALE).tanh()).exp()
        c1 = torch.stack([scale * turn.cos(), scale * turn.sin()], -1)
        k = torch.arange(2, self.n_terms, dtype=x.dtype, device=x.device)
        squash = self.bound * (1 + shape.norm(dim=-1).sum(-1, keepdim=True) ** 2).rsqrt()
        real, imag = (shape * (squash / k)[..., None]).split(1, -1)
        rest = real * c1 + imag * torch.stack([-c1[..., 1], c1[..., 0]], -1)
        return torch.view_as_complex(torch.cat([shift, c1, rest], -2))

    def extra_repr(self) -> str:
        return f"n_terms={self.n_terms}, bound={self.bound}"
