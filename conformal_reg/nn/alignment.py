"""Solving a `RegistrationObjective`, and its result."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import Status
from ..fitting import Conformal, Fit, PathCost
from ..geometry import (
    ADVICE,
    MAX_EVALUATIONS,
    Geodesic,
    connect,
    identity,
    lagrangian_on,
    shortest_paths,
    warn_of_statuses,
)
from ..imaging.warp import warp
from ..runtime.contexts import solving
from .dense import Descent, Images, descend
from .implicit import Implicit

_SETTLED = 1e-3  # a converged objective can fall by less than this; a shift of one pixel costs 1
_LEAST_OVERLAP = 0.1
_LEAST_CORRELATION = 0.6
_ADVICE = {
    **ADVICE,
    Status.NON_FINITE: "a pixel that is not masked out, or the loss, is NaN or infinite",
    Status.MAX_ITERATIONS: "the fit did not settle; try fewer terms, or a smoother loss",
    Status.POOR_MATCH: "the images do not match near the start; give start=register(fixed, moving)",
}


@dataclass(frozen=True, eq=False, repr=False)
class Alignment:
    """What `RegistrationObjective.solve` finds, for one pair or each of a batch.

    Attributes
    ----------
    coefficients : (..., n) complex tensor
        The fitted map ψ. It is differentiable, once, in the images and weights that the module was
        built from. A pair that is ``non_finite`` passes no gradient.
    status : Status, or a list of them
        How the solve ended, for each pair.
    geodesic : Geodesic
        The shortest path from the identity to ψ, or to ψ without its pose if the pose is free.
    weights : (..., 1, H, W) tensor
        The fixed pixels' weights in the fit: the module's, but 0 for any sent off the moving image.
    """

    coefficients: Tensor
    status: Any
    geodesic: Geodesic
    weights: Tensor

    def __repr__(self) -> str:
        if isinstance(self.status, Status):
            return f"Alignment(status='{self.status}')"
        return f"Alignment({self.status.count(Status.CONVERGED)} of {len(self.status)} converged)"


def warped(images: Images, p: Tensor, mode: str = "bilinear") -> Tensor:
    """Return the moving images resampled onto the fixed ones' pixels by polynomials p (B, n).

    Beyond a moving image, its edge values are repeated.
    """
    height, width = images.fixed.shape[2:]
    return warp(images.moving, p, shape=(height, width), mode=mode, padding_mode="border")


def align(
    images: Images,
    blur: float,
    start: Tensor,
    alpha: float,
    sigma: float,
    path: PathCost,
    levels: int | None,
) -> Alignment:
    """Fit a conformal map to each pair of images, and return a result that gradients pass through.

    `start` holds the coefficients to start from: (B, n), or (n,) for one pair whose result is to
    have no batch axis. The images are first blurred by `blur` fixed pixels. The objective is the
    action, with the metric's weight `alpha` and the geodesic that `path` describes, plus the
    mismatch divided by `sigma`². `levels` limits the depth of the pyramid, unless it is None. Warns
    once if any pair does not converge.
    """
    finite = images.fixed.isfinite().flatten(1).all(1) & images.moving.isfinite().flatten(1).all(1)
    keep = finite[:, None, None, None]
    images = images._replace(
        fixed=torch.where(keep, images.fixed, 0), moving=torch.where(keep, images.moving, 0)
    )
    images = images._replace(fixed=images.blurred_fixed(blur), moving=images.blurred_moving(blur))
    weights = None if images.weights is None else images.weights.detach()
    plain = Images(images.fixed.detach(), images.moving.detach(), weights, images.loss)
    first = start.view(len(finite), -1)
    with solving():
        found = descend(plain, first, alpha, sigma, path, levels)
        finite = finite & found.fit.remaining.isfinite()
        p = torch.where(finite[:, None], found.fit.parameters, first)
        end = path.end(p).view_as(start)
        geodesic = connect(identity(p.shape[1], p).expand_as(end), end, alpha, path.n_steps)[0]
        used = plain.within(found.overlap).all_weights
        statuses = _statuses(plain, used, p, found.fit, finite, geodesic)
    warn_of_statuses(statuses, "pairs" if start.ndim > 1 else "", "the solve", _ADVICE)
    whitening = torch.where(finite[:, None, None], found.fit.whitening, 0)
    found = found._replace(fit=found.fit._replace(whitening=whitening))
    p = _differentiable(images, p, found, alpha, sigma, path)
    if start.ndim > 1:
        return Alignment(p, statuses, geodesic, used)
    return Alignment(p[0], statuses[0], geodesic, used[0])


def _statuses(
    images: Images, used: Tensor, p: Tensor, fit: Fit, finite: Tensor, geodesic: Geodesic
) -> list[Status]:
    """Return the status of each pair's fitted map in p (B, n).

    `used` holds the pixel weights of the last solve, and `finite` (B,) says which pairs had no NaN
    or infinity. A match is poor if the images overlap little or, without a user's loss, correlate
    weakly.
    """
    total = used.sum((1, 2, 3), keepdim=True)
    matched = total.flatten() > _LEAST_OVERLAP * images.all_weights.sum((1, 2, 3))
    if images.loss is None:  # a user's loss may be for images that do not correlate
        share = used / total
        a, b = (t - (t * share).sum((2, 3), True) for t in (images.fixed, warped(images, p)))
        ab, aa, bb = ((x * y * share).sum((1, 2, 3)) for x, y in ((a, b), (a, a), (b, b)))
        matched &= ab > _LEAST_CORRELATION * (aa * bb).sqrt() + 1e-12 * images.fixed.square().mean(
            (1, 2, 3)
        )
    checks = torch.stack([finite, matched, fit.remaining < _SETTLED], 1).tolist()
    paths = geodesic.status if isinstance(geodesic.status, list) else [geodesic.status]
    return [_status(path, *check) for path, check in zip(paths, checks, strict=True)]


def _status(path: Status, finite: bool, matched: bool, settled: bool) -> Status:
    """Return one pair's status: the worst of its failures, or else its geodesic's status `path`.

    In order, these are: not `finite`, not `matched`, a failed geodesic, and a fit not `settled`.
    """
    if not finite:
        return Status.NON_FINITE
    if not matched:
        return Status.POOR_MATCH
    return Status.MAX_ITERATIONS if path == Status.CONVERGED and not settled else path


def _differentiable(
    images: Images, p: Tensor, found: Descent, alpha: float, sigma: float, path: PathCost
) -> Tensor:
    """Return the solved coefficients p (B, n), joined to the images' and weights' autograd graph.

    The backward pass differentiates the solution implicitly, and does not retrace the solver's
    steps.
    """
    scale, group, weights = found.scale, Conformal(alpha), images.within(found.overlap).all_weights

    def mismatch(p: Tensor, fixed: Tensor, moving: Tensor, weights: Tensor) -> Tensor:
        """Return the image part (B,) of the objective at the maps p, scaled as in the solve."""
        own = Images(fixed, moving, weights, images.loss)
        return own.mismatch(warped(own, p, own.mode)) * scale / sigma**2

    def prior(p: Tensor) -> Tensor:
        """Return the gradient (B, n) in p of the scaled action plus the barrier.

        The action's gradient is the momentum at the end of the geodesic.
        """
        end = path.end(p)
        start = identity(end.shape[1], end).expand_as(end)
        paths = shortest_paths(start, end, alpha, path.n_steps, None, None, MAX_EVALUATIONS, None)
        by_end = lagrangian_on(None, end, alpha).end_gradients(paths.path)[1]
        return path.backward(p, end, by_end) * scale[:, None] + group.prior(p, 0)[1]

    return Implicit.apply(p, found.fit.whitening, mismatch, prior, *images[:2], weights)
