"""Gradients through a solved registration, by the implicit function theorem.

At a solution ∇E(p, images) = 0. So a gradient g in p becomes -∂(v · ∇E)/∂images, where H v = g.

`grid_sample` has no second derivative, and a user's loss need not have one. So both H and the mixed
derivative are central differences of first derivatives. In double precision the step is short, and
they are exact. In single precision it is long enough to average over bilinear sampling's kinks.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..runtime.contexts import solving

_STEPS = {torch.float32: 0.07, torch.float64: 1e-5}  # difference steps; 1 is about 0.7 pixels

Slopes = Callable[[Tensor], Tensor]


class Implicit(torch.autograd.Function):
    """An autograd function that makes solved coefficients (B, n) depend on the images and weights.

    `mismatch(p, *inputs)` (B,) is the part of the objective E that depends on those inputs,
    and `prior(p)` is the gradient of the rest. The rows of `whitening` (B, 2n, 2n) are
    moves of p along which E has about unit curvature.
    """

    @staticmethod
    def forward(
        ctx: Any,
        p: Tensor,
        whitening: Tensor,
        mismatch: Callable[..., Tensor],
        prior: Slopes,
        *inputs: Tensor,
    ) -> Tensor:
        """Return a copy of the solved coefficients p, and save the arguments for `backward`."""
        ctx.save_for_backward(p, whitening, *inputs)
        ctx.mismatch, ctx.prior = mismatch, prior
        return p.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        """Convert a gradient in the solved coefficients to gradients in the images and weights.

        Returns one entry for each argument of `forward`, which is None where no gradient is needed.
        """
        p, whitening, *inputs = (tensor.detach() for tensor in ctx.saved_tensors)

        needed, step = ctx.needs_input_grad[4:], _STEPS[whitening.dtype]

        def slopes(wanted: list[Tensor], at: Tensor) -> list[Tensor]:
            """Return E's gradients at the maps `at`: in the `wanted` inputs, or if none, in p."""
            with torch.enable_grad():
                total = ctx.mismatch(at.requires_grad_(), *inputs).sum()
                found = torch.autograd.grad(total, wanted or at, materialize_grads=True)
            return list(found) if wanted else [found[0] + ctx.prior(at.detach())]

        def change(wanted: list[Tensor], move: Tensor) -> list[Tensor]:
            """Return the derivative of `slopes` along `move` (B, 2n), by central differences."""
            move = torch.view_as_complex(step * move.unflatten(1, (-1, 2)).contiguous())
            both = zip(slopes(wanted, p + move), slopes(wanted, p - move), strict=True)
            return [(ahead - behind) / (2 * step) for ahead, behind in both]

        with solving():
            rows = [change([], move)[0] for move in whitening.unbind(1)]
            hessian = torch.view_as_real(torch.stack(rows, 1)).flatten(2) @ whitening.mT
            right = whitening @ torch.view_as_real(gradient.resolve_conj()).flatten(1)[..., None]
            x = torch.linalg.solve_ex((hessian + hessian.mT) / 2, right)[0].nan_to_num(0, 0, 0)
            size = x.norm(dim=1, keepdim=True)
            v = ((x / size.clamp(min=1e-30)).mT @ whitening)[:, 0]
            wanted = [t.requires_grad_() for t, need in zip(inputs, needed, strict=True) if need]
            found = iter(change(wanted, v))
            results = [_times(-size, next(found)) if need else None for need in needed]
        return None, None, None, None, *results


def _times(factor: Tensor, values: Tensor) -> Tensor:
    """Return each item of values (B, ...) times its factor; 0 where that is, whatever it holds."""
    factor = factor.view(-1, *[1] * (values.ndim - 1))
    return torch.where(factor != 0, values * factor, 0)
