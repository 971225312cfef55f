"""LBFGS on a batch of independent problems.

`torch.optim.LBFGS` would couple the items through one line search and one history, and it gives no
reason for stopping. Here each item has its own, and takes the same steps as it would alone.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular, vecdot, vector_norm

from .tensors import has_values

Objective = Callable[..., tuple[Tensor, Tensor]]
"""(x (B, D), *context) -> (value (B,), gradient (B, D)). An infinite value marks a forbidden x."""

_MEMORY = 12
_SMALLEST_STEP = 1e-9
_WORTH_SHRINKING = 32  # a smaller batch costs operations, not arithmetic, so it is left whole


class Minimum(NamedTuple):
    """The best point of each item. `residual` is the norm of the gradient there."""

    x: Tensor
    value: Tensor
    residual: Tensor
    evaluations: Tensor


def minimise(
    objective: Objective,
    x: Tensor,
    context: Sequence[Tensor] = (),
    *,
    tolerance: float,
    max_evaluations: int,
) -> Minimum:
    """Minimise until the gradient's norm is at most `tolerance`.

    The caller whitens the variables, so that the Hessian is near the identity. `context` holds the
    per-item tensors of the objective; if there are any, finished items leave a large batch.
    There is one host synchronisation for each evaluation.
    """
    with torch.inference_mode():  # spares every small operation some bookkeeping
        found = _descend(objective, x, context, tolerance, max_evaluations)
    return Minimum(*(tensor.clone() for tensor in found))


def _descend(
    objective: Objective,
    x: Tensor,
    context: Sequence[Tensor],
    tolerance: float,
    max_evaluations: int,
) -> Minimum:
    value, gradient = objective(x, *context)
    noise = 64 * torch.finfo(x.dtype).eps
    count = torch.ones(len(x), dtype=torch.int64, device=x.device)
    step, scale = torch.ones_like(value), torch.ones_like(value)
    moves, changes = x.new_empty(2, len(x), min(_MEMORY, max_evaluations), x.shape[1])
    residual = vector_norm(gradient, dim=1)
    active = (residual > tolerance) & value.isfinite()
    whole, places = None, torch.arange(len(x), device=x.device)
    readable = has_values(x)

    for done in range(max_evaluations - 1):
        remaining = int(active.count_nonzero()) if readable else len(x)
        if remaining == 0:
            break
        if context and len(x) >= _WORTH_SHRINKING and remaining <= len(x) // 2:
            whole = _store(whole, places, Minimum(x, value, residual, count))
            keep = active.nonzero()[:, 0]
            x, value, gradient, residual = x[keep], value[keep], gradient[keep], residual[keep]
            step, scale, moves, changes = step[keep], scale[keep], moves[keep], changes[keep]
            count, active, places = count[keep], active[keep], places[keep]
            context = [tensor[keep] for tensor in context]
        move = _direction(gradient, moves[:, :done], changes[:, :done], scale)
        move.mul_(step.neg()[:, None])
        trial = x + move
        new_value, new_gradient = objective(trial, *context)
        change = new_gradient - gradient
        slope, curvature, rise = vecdot(move, gradient), vecdot(move, change), new_value - value
        gain, bend = rise / slope, curvature / slope  # 1/2 and -1 for an exact Newton step
        # Near the minimum the decrease is lost in rounding, and the slope along the move decides.
        level = (rise <= value.abs().mul_(noise)) & (bend >= -1.8)
        accept = ((gain >= 1e-4) | level) & (bend.abs() < torch.inf) & active
        learn = accept & (bend < -1e-3)

        if done >= _MEMORY:
            moves, changes = moves.roll(-1, 1), changes.roll(-1, 1)
        slot, forget = min(done, _MEMORY - 1), ~learn[:, None]
        # A row of zeros has no effect, and keeps the items' histories in step.
        moves[:, slot], changes[:, slot] = (
            move.masked_fill_(forget, 0),
            change.masked_fill_(forget, 0),
        )
        scale = torch.where(learn, curvature / vecdot(change, change), scale)
        # With no curvature to learn from, the function is concave along the move: go further.
        factor = gain.neg_().add_(1).reciprocal_().nan_to_num_(0.0).clamp_(0.4, 1).mul_(0.5)
        step.mul_(factor.masked_fill_(accept, 3)).masked_fill_(learn, 1)
        value, taken = torch.where(accept, new_value, value), accept[:, None]
        x, gradient = torch.where(taken, trial, x), torch.where(taken, new_gradient, gradient)
        residual = vector_norm(gradient, dim=1)
        count += active
        active &= (residual > tolerance) & (step > _SMALLEST_STEP)
    return _store(whole, places, Minimum(x, value, residual, count))


def _store(whole: Minimum | None, places: Tensor, part: Minimum) -> Minimum:
    if whole is None:
        return part
    return Minimum(*(old.index_copy(0, places, new) for old, new in zip(whole, part, strict=True)))


def _direction(gradient: Tensor, moves: Tensor, changes: Tensor, scale: Tensor) -> Tensor:
    """The two-loop recursion, as two triangular solves (Byrd, Nocedal and Schnabel, 1994)."""
    if moves.shape[1] == 0:
        return gradient.clone()
    gram = torch.bmm(moves, changes.mT)
    curvatures = gram.diagonal(dim1=1, dim2=2)
    curvatures.masked_fill_(curvatures == 0, 1)
    g = gradient[:, None]
    a = solve_triangular(gram.mT, torch.bmm(g, moves.mT), upper=False, left=False)
    r = torch.baddbmm(g, a, changes, alpha=-1).mul_(scale[:, None, None])
    rest = torch.baddbmm(a * curvatures[:, None], r, changes.mT, alpha=-1)
    return torch.baddbmm(r, solve_triangular(gram, rest, upper=True, left=False), moves)[:, 0]
