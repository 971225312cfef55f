"""LBFGS on a batch of independent problems.

`torch.optim.LBFGS` would couple the items through one line search and one history, and it gives no
reason for stopping. Here each item has its own, and takes the same steps as it would alone.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular, vector_norm

from .tensors import has_values

Objective = Callable[..., tuple[Tensor, Tensor]]
"""(x (B, D), *context) -> (value (B,), gradient (B, D)). An infinite value marks a forbidden x."""

_MEMORY = 12
_WORTH_SHRINKING = 32  # a smaller batch costs operations, not arithmetic, so it is left whole

# The step rule. A move's gain is the fall in the value, and its bend the change in the slope along
# it, both over the fall that the first slope promised. An exact Newton step has 1/2 and 1.
_LEAST_GAIN = 1e-4  # Armijo's condition
_ROUNDING = 64  # a rise of this many units in the last place of the value may be none
_MOST_BEND = 1.8  # when the fall is lost in rounding, a move with less bend has still gone downhill
_LEAST_BEND = 1e-3  # with less, there is no curvature to learn from
_LONGER = 3  # the next step, after a move along which the function was straight or concave
_SHORTEST, _LONGEST = 0.2, 0.5  # the next step after a refused move; within these, a parabola's
_SMALLEST_STEP = 1e-9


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
    polish: bool = False,
) -> Minimum:
    """Minimise until the gradient's norm is at most `tolerance`.

    The caller whitens the variables, so that the Hessian is near the identity. `context` holds the
    per-item tensors of the objective; if there are any, finished items leave a large batch.
    There is one host synchronisation for each evaluation. To `polish`, each item that has
    converged takes one more step down its gradient, which is not evaluated.
    """
    with torch.inference_mode():  # spares every small operation some bookkeeping
        found = _descend(objective, x, context, tolerance, max_evaluations)
    x, value, residual, count, slope = found
    x = torch.where(residual <= tolerance, x - slope, x) if polish else x.clone()
    return Minimum(x, *(column[:, 0].clone() for column in (value, residual, count)))


def _descend(
    objective: Objective,
    x: Tensor,
    context: Sequence[Tensor],
    tolerance: float,
    max_evaluations: int,
) -> list[Tensor]:
    """Run LBFGS for `minimise`; return each item's point, value, residual, count and last step.

    The count is of evaluations, and the step is the gradient times the estimated inverse curvature.
    """
    value, gradient = objective(x, *context)
    value, residual = value[:, None], vector_norm(gradient, dim=1, keepdim=True)
    # As tensors, since each operation with a Python number would first make one of it.
    numbers = -_ROUNDING * torch.finfo(x.dtype).eps, _LEAST_GAIN, _LEAST_BEND, _MOST_BEND, torch.inf
    rounding, least_gain, least_bend, most_bend, infinity, enough = x.new_tensor(
        [*numbers, tolerance]
    )
    count = torch.ones_like(value, dtype=torch.int64)
    step, scale = torch.ones_like(value), torch.ones_like(value)
    moves, changes = x.new_empty(2, len(x), min(_MEMORY, max_evaluations), x.shape[1])
    active = (residual > tolerance) & value.isfinite()
    whole, places = None, torch.arange(len(x), device=x.device)
    readable, size = has_values(x), len(x)
    remaining, full_steps = int(active.count_nonzero()) if readable else len(x), True

    for done in range(max_evaluations - 1):
        if remaining == 0:
            break
        if context and size >= _WORTH_SHRINKING and remaining <= size // 2:
            whole = _store(whole, places, [x, value, residual, count, scale * gradient])
            keep = active.nonzero()[:, 0]
            x, value, gradient, residual = x[keep], value[keep], gradient[keep], residual[keep]
            step, scale, moves, changes = step[keep], scale[keep], moves[keep], changes[keep]
            count, active, places = count[keep], active[keep], places[keep]
            context, size = [tensor[keep] for tensor in context], len(keep)
        # Each move, and the change of the gradient over it, is kept with its sign reversed.
        move = _direction(gradient, moves[:, :done], changes[:, :done], scale)
        move = move if full_steps else move.mul_(step)
        trial = x - move
        new_value, new_gradient = objective(trial, *context)
        new_value, change = new_value[:, None], gradient - new_gradient
        new_residual = vector_norm(new_gradient, dim=1, keepdim=True)
        promised, curvature, fall = _dot(move, gradient), _dot(move, change), value - new_value
        gain, bend = fall / promised, curvature / promised
        lost_in_rounding = (fall >= value.abs().mul_(rounding)) & (bend <= most_bend)
        accept = ((gain >= least_gain) | lost_in_rounding) & (new_residual < infinity) & active
        learn = accept & (bend > least_bend)
        count += active
        active = active ^ (accept & (new_residual <= enough))
        # The one wait tells both how many go on, and whether all have done as well as hoped.
        counts = (
            int(torch.add(active.count_nonzero(), learn.count_nonzero(), alpha=size + 1))
            if readable
            else size
        )
        learned, remaining = divmod(counts, size + 1)

        if done >= _MEMORY:
            moves, changes = moves.roll(-1, 1), changes.roll(-1, 1)
        slot, new_scale = min(done, _MEMORY - 1), curvature / _dot(change, change)
        if learned == size:
            step = step if full_steps else torch.ones_like(step)
            x, value, gradient, residual = trial, new_value, new_gradient, new_residual
            moves[:, slot], changes[:, slot], scale, full_steps = move, change, new_scale, True
            continue
        # A row of zeros has no effect, and keeps the items' histories in step.
        moves[:, slot], changes[:, slot] = (
            torch.where(learn, move, 0),
            torch.where(learn, change, 0),
        )
        shorter = (0.5 / (1 - gain)).nan_to_num_(0.0).clamp_(_SHORTEST, _LONGEST)
        step, full_steps = (
            (step * shorter.masked_fill_(accept, _LONGER)).masked_fill_(learn, 1),
            False,
        )
        scale, value = torch.where(learn, new_scale, scale), torch.where(accept, new_value, value)
        x, gradient = torch.where(accept, trial, x), torch.where(accept, new_gradient, gradient)
        residual, active = (
            torch.where(accept, new_residual, residual),
            active & (step > _SMALLEST_STEP),
        )
    return _store(whole, places, [x, value, residual, count, scale * gradient])


def _dot(a: Tensor, b: Tensor) -> Tensor:
    """Return the dot product (B, 1) of each pair of rows."""
    return (a * b).sum(1, keepdim=True)


def _store(whole: list[Tensor] | None, places: Tensor, part: list[Tensor]) -> list[Tensor]:
    """Return the tensors of the `whole` batch, with those of its `part` put in at rows `places`."""
    if whole is None:
        return part
    return [old.index_copy(0, places, new) for old, new in zip(whole, part, strict=True)]


def _direction(gradient: Tensor, moves: Tensor, changes: Tensor, scale: Tensor) -> Tensor:
    """Return the LBFGS estimate of the inverse Hessian times each `gradient` (B, D).

    `moves` and `changes` (B, memory, D) are the last steps and their changes of gradient. It is the
    two-loop recursion, done as two triangular solves (Byrd, Nocedal and Schnabel, 1994).
    """
    if moves.shape[1] == 0:
        return gradient.clone()
    gram = torch.bmm(moves, changes.mT)
    curvatures = gram.diagonal(dim1=1, dim2=2)
    curvatures.add_(curvatures.logical_not())  # 1 for a row of zeros
    g = gradient[:, None]
    a = solve_triangular(gram.mT, torch.bmm(g, moves.mT), upper=False, left=False)
    r = torch.baddbmm(g, a, changes, alpha=-1).mul_(scale[:, None])
    rest = torch.baddbmm(a * curvatures[:, None], r, changes.mT, alpha=-1)
    return torch.baddbmm(r, solve_triangular(gram, rest, upper=True, left=False), moves)[:, 0]
