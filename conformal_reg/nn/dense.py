"""Coarse-to-fine fitting of a batch of image pairs, compared at every pixel.

Each image's unit disc passes through its corners.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..fitting import Conformal, Fit, PathCost, PixelTerm, fit, users_loss
from ..geometry import pad, powers, squared
from ..imaging.frames import Frame
from ..imaging.pyramid import Raster, blur, centred_lattice
from ..imaging.sampler import Sampler
from ..runtime.contexts import solving

_COARSEST = 12  # the least size of a level, as the square root of its number of samples
_SMOOTHING = 0.6  # the blur of a coarse level, in its own samples
_TERMS = (2, 3, 4, 6)  # terms in each of the first, coarsest solves; later ones fit all terms
_PASSES = 2  # solves on a small level, each with the overlap found afresh
_CHEAP_SAMPLES = 3000  # a level with this many samples or more gets only one solve
_SMALL = 100_000  # samples in the whole batch: fewer are not worth a pool of threads
# A mismatch is scaled to rise by 1 for a shift of one sample, so these are roughly in samples.
_COARSE_TOLERANCE = 0.02
_TOLERANCES = {torch.float32: 3e-3, torch.float64: 1e-9}


class Images(NamedTuple):
    """A batch of fixed and moving images (B, C, ., .), and how to compare them.

    `weights` (B, 1, H, W) are for the fixed pixels, or None if all are equal. `loss` is a user's
    function, or None for the mean square.
    """

    fixed: Tensor
    moving: Tensor
    weights: Tensor | None
    loss: Callable | None

    @property
    def mode(self) -> str:
        """The interpolation mode at full resolution: bicubic for float64, and else bilinear.

        A solve in double precision would stall on the kinks of bilinear interpolation.
        """
        return "bicubic" if self.fixed.dtype == torch.float64 else "bilinear"

    @property
    def all_weights(self) -> Tensor:
        """The weights (B, 1, H, W) of the fixed pixels, which are 1 if the user gave none."""
        return torch.ones_like(self.fixed[:, :1]) if self.weights is None else self.weights

    def within(self, overlap: Tensor) -> "Images":
        """Return the images with zero weight outside the mask `overlap` (B, 1, H, W)."""
        return self._replace(weights=self.all_weights * overlap)

    def blurred_fixed(self, sigma: float) -> Tensor:
        """Return the fixed images blurred by `sigma` pixels, ignoring pixels of zero weight."""
        if not sigma:
            return self.fixed
        return _weighted_smooth(lambda values: blur(values, sigma), self.fixed, self.weights)

    def blurred_moving(self, sigma: float) -> Tensor:
        """Return the moving images blurred by `sigma` fixed pixels, scaled to their own size."""
        if not sigma:
            return self.moving
        fixed, moving = (Frame.round_image(image.shape[2:]) for image in self[:2])
        return blur(self.moving, sigma * moving.radius / fixed.radius)

    def mismatch(self, warped: Tensor) -> Tensor:
        """Return the mismatch (B,) between the `warped` moving images and the fixed ones.

        It is the weighted mean of the squared differences, or the user's loss if there is one.
        """
        if self.loss is not None:
            return users_loss(self.loss, warped, self.fixed, self.all_weights)
        squares = (warped - self.fixed).square()
        return (
            squares if self.weights is None else squares * _normalised_weights(self.weights)
        ).mean((1, 2, 3))


class Descent(NamedTuple):
    """The result of `descend`: the last fit, and the overlap and scale that it used.

    `overlap` (B, 1, H, W) marks the fixed pixels that land on the moving image. `scale` (B,) is the
    factor by which each pair's objective was multiplied.
    """

    fit: Fit
    overlap: Tensor
    scale: Tensor


def descend(
    images: Images, start: Tensor, alpha: float, sigma: float, path: PathCost, levels: int | None
) -> Descent:
    """Minimise action + mismatch/σ² from coefficients `start` (B, n), from coarse to fine.

    Only pixels that land on the moving image count. `levels` limits the depth of the pyramid,
    unless it is None. `path` is used only at full resolution, whose fit is returned.
    """
    group, side = Conformal(alpha), math.sqrt(math.prod(images.fixed.shape[2:]))
    thinnest = min(*images.fixed.shape[2:], *images.moving.shape[2:])
    most = 1 + int(math.log2(max(min(side / _COARSEST, thinnest / 4), 1)))
    sizes, p, n_terms = iter(_TERMS), start, start.shape[1]
    for octave in reversed(range(min(levels or most, most))):
        with solving(small=len(p) * side**2 < _SMALL * 4**octave):
            level = _Level(images, 2**octave, n_terms)
            # A good start is not given up for a coarse level's answer.
            if octave and p is not start:
                p = torch.where((level.value(p) <= level.value(start))[:, None], p, start)
            for _ in range(_PASSES if len(level.z) < _CHEAP_SAMPLES else 1):
                n = min(next(sizes, n_terms), n_terms) if octave > 1 else n_terms
                term, overlap = level.term(p, sigma)
                found = fit(
                    group,
                    group.made_feasible(p[:, :n]),
                    [term],
                    term.scale.sqrt()[:, None],
                    tolerance=_COARSE_TOLERANCE if octave else _TOLERANCES[p.real.dtype],
                    evaluations=15 if octave else 40,
                    path=None if octave else path,
                    at_barrier=True,
                )
                p = pad(found.parameters, n_terms)
    return Descent(found, overlap, term.scale)


class _Level:
    """One level of the pyramid: both images, reduced to samples `step` fixed pixels apart."""

    def __init__(self, images: Images, step: int, n_terms: int) -> None:
        frames = [Frame.round_image(image.shape[2:]) for image in images[:2]]
        fixed, moving, weights = Raster(images.fixed), Raster(images.moving), images.all_weights
        self.reach = [side / 2 / frames[1].radius for side in moving.shape[::-1]]
        if step > 1:
            values = _weighted_smooth(
                lambda v: _reduced(v, step).values, images.fixed, images.weights
            )
            fixed = _reduced(weights, step)
            fixed, weights = fixed.with_values(values), fixed.values
            moving = _reduced(images.moving, step * frames[1].radius / frames[0].radius)
        self.images = images._replace(fixed=fixed.values, weights=weights)
        self.z, self.step = frames[0].to_disc(fixed.points()).flatten(), step / frames[0].radius
        self.basis, self.sampler = (
            powers(self.z, n_terms),
            Sampler([moving], [frames[1]], True, images.mode if step == 1 else "bilinear"),
        )

    def value(self, p: Tensor) -> Tensor:
        """Return the mismatch (B,) of maps p (B, n), on the pixels that each keeps on the image."""
        w = p @ self.basis
        warped = self.sampler.sample(self.sampler.grid(w))
        return self.images.within(self._overlap(w)).mismatch(warped.view_as(self.images.fixed))

    def term(self, p: Tensor, sigma: float) -> tuple["_Term", Tensor]:
        """Return the solver's mismatch term near the maps p (B, n), and the overlap.

        The overlap (B, 1, h, w) marks the fixed samples that count.
        """
        w = p @ self.basis
        overlap = self._overlap(w)
        return _Term(self, self.images.within(overlap), w, p[:, 1:2], sigma), overlap

    def _overlap(self, w: Tensor) -> Tensor:
        """Return a mask (B, 1, h, w) of the mapped points w (B, P) that lie on the moving image."""
        on = (w.real.abs() <= self.reach[0]) & (w.imag.abs() <= self.reach[1])
        return on.view_as(self.images.fixed[:, :1])


class _Term(PixelTerm):
    """The solver's term `scale` * `Images.mismatch`/σ², near the mapped points w (B, P) of a level.

    The `scale` (B,) makes the objective rise by about 1 for a shift of one sample, under maps whose
    turn and size are b (B, 1). A user's loss is given the curvature of the squared differences,
    scaled to rise as much as that loss does.
    """

    def __init__(self, level: _Level, images: Images, w: Tensor, b: Tensor, sigma: float) -> None:
        target, nudge = images.fixed.flatten(2), level.step * b
        super().__init__(
            level.z,
            level.sampler,
            target,
            _normalised_weights(images.all_weights).flatten(2) * (2 / target[0].numel()),
        )
        self.images, self.factor = images, torch.ones_like(target[:, :1, 0])
        self.e, self.t = super().curvature(w)
        rise = self.e.sum(1) * squared(nudge[:, 0]) / 2
        if images.loss is not None:
            around = sum(self(w + way * nudge / 2)[0] for way in (1, 1j, -1, -1j)) / 4
            own = 4 * (around - self(w)[0]).abs()
            ratio = (own / rise.clamp(min=1e-30))[:, None]
            self.e, self.t, rise = self.e * ratio, self.t * ratio, own
        self.scale = 1 / (rise / sigma**2 + level.step**2)  # the second is about the action's rise
        self.factor = (self.scale / sigma**2)[:, None]
        self.weight = self.weight * self.factor[..., None]

    def __call__(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """Return the scaled mismatch (B,) at the mapped points w (B, P), and its gradient in w."""
        if self.images.loss is None:
            return super().__call__(w)
        try:
            value, gradient = self.through_autograd(w, self._of_samples)
        except RuntimeError as error:
            size = tuple(self.images.fixed.shape[2:])
            error.add_note(
                f"The loss was given images of {size}; solve(levels=) keeps them larger."
            )
            raise
        return value * self.factor[:, 0], gradient * self.factor

    def curvature(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """Return `Term.curvature`'s e and t (B, P), scaled. They were fixed at construction."""
        return self.e * self.factor, self.t * self.factor

    def _of_samples(self, samples: Tensor) -> Tensor:
        """Return the unscaled mismatch (B,) of samples (B, C, P) of the moving images."""
        # They are copied, as a graph cannot keep tensors that were made in inference mode.
        fixed, weights = self.images.fixed.clone(), self.images.all_weights.clone()
        return self.images._replace(fixed=fixed, weights=weights).mismatch(samples.view_as(fixed))


def _normalised_weights(weights: Tensor) -> Tensor:
    """Return pixel weights (B, 1, H, W) scaled to a mean of 1 for each pair, unless all are 0."""
    return weights / weights.mean((1, 2, 3), keepdim=True).clamp(min=1e-30)


def _weighted_smooth(
    smooth: Callable[[Tensor], Tensor], values: Tensor, weights: Tensor | None
) -> Tensor:
    """Return `smooth(values)` as a weighted average, to which pixels of zero weight add nothing."""
    if weights is None:
        return smooth(values)
    weights = _normalised_weights(weights)
    return smooth(values * weights) / (smooth(weights) + 1e-12)


def _reduced(values: Tensor, step: float) -> Raster:
    """Return images (..., H, W) blurred and resampled on a centred lattice `step` pixels apart."""
    whole = Raster(values)
    origin, shape = centred_lattice(whole.box, step)
    return whole.sampled(origin, step, shape, _SMOOTHING * step)
