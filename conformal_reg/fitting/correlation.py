"""A loss that ignores lighting and stain, by correlating cues between the two images."""

import torch
from torch import Tensor

from .cues import CUES, Patch, turned
from .level import Level, Warped
from .losses import STRENGTH, TINY, Loss
from .terms import PixelTerm

_LEAST_GAIN = 0.25  # keeps a cue pulling while it is still far from matched


class Correlation(Loss):
    """The loss Σ weight · ½ log(1 - ρ²), where ρ is a cue's correlation between the two images.

    The sum is over the cues that `names` picks from `CUES`. The logarithm makes the cues compete:
    one that matches closely outweighs those that do not.
    """

    extends = False

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names, self.name = names, "+".join(names)
        self.cues = [CUES[name] for name in names]
        self.owner = [i for i, cue in enumerate(self.cues) for _ in range(cue.channels)]
        self.weights = [cue.weight / sum(cue.weight for cue in self.cues) for cue in self.cues]
        self.direction = next(
            (self.owner.index(i) for i, c in enumerate(self.cues) if c.directed), None
        )

    def channels(self, patch: Patch) -> Tensor:
        """Return the channels (C, h, w) of all the cues on the patch, concatenated."""
        return torch.cat([cue.features(patch) for cue in self.cues], -3)

    def weight(self, patch: Patch) -> Tensor | None:
        """Return each sample's weight (1, h, w), which falls to 0 outside the patch's mask.

        Returns None, for equal weights, if there is no mask or the outline is one of the cues.
        """
        return None if "outline" in self.names or patch.valid is None else patch.valid**4

    def carried(self, fixed: Tensor, a: Tensor, b: Tensor | None, sign: Tensor) -> Tensor:
        """Return the fixed features as each of K maps should find them in the moving image.

        `fixed` is (K or 1, C, P), and the result (K, C, P). Only edge directions change: they
        follow the maps' derivatives a = ∂ψ/∂z and b = ∂ψ/∂z̄, and are mirrored where `sign` is -1.
        """
        fixed = fixed.expand(len(a), -1, -1).clone()
        if (i := self.direction) is not None:
            direction = turned(torch.complex(fixed[:, i], fixed[:, i + 1]), a, b)
            fixed[:, i], fixed[:, i + 1] = direction.real, direction.imag * sign[:, None]
        return fixed

    def by_cue(self, values: Tensor) -> Tensor:
        """Sum values (..., channels) over the channels of each cue, and return (..., cues)."""
        owner = torch.tensor(self.owner, device=values.device)
        return values.new_zeros(*values.shape[:-1], len(self.cues)).index_add_(-1, owner, values)

    def moments(self, level: Level, warped: Warped) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the fixed features, both images' norms, and each cue's correlation.

        The features (K, C, P) have their edge directions turned by the maps. The weighted norms,
        fixed then moving, and the correlations are each (K, cues).
        """
        f, m = level.fixed, warped.moving
        f = f if level.sign is None else self.carried(f, warped.a, warped.b, level.sign)
        sums = torch.stack([f * f, m * m, f * m], 1).flatten(1, 2) @ warped.weight[:, :, None]
        ff, mm, fm = self.by_cue(sums.view(len(f), 3, -1)).unbind(1)
        norm_f, norm_m = (ff + TINY).sqrt(), (mm + TINY).sqrt()
        return f, norm_f, norm_m, fm / (norm_f * norm_m)

    def strength(self, rho: Tensor) -> Tensor:
        """Return correlations (..., cues), as absolute values for cues that may be inverted."""
        invertible = torch.tensor([cue.invertible for cue in self.cues], device=rho.device)
        return torch.where(invertible, rho.abs(), rho)

    def value(self, level: Level, warped: Warped) -> Tensor:
        rho = self.strength(self.moments(level, warped)[3])
        left = (1 - rho * rho.abs()) / rho.new_tensor([1 - cue.ceiling**2 for cue in self.cues])
        return STRENGTH / 2 * left.log1p() @ rho.new_tensor(self.weights)

    def term(self, level: Level, warped: Warped) -> PixelTerm:
        """Return a weighted sum of squares that approximates the loss near the maps in `warped`."""
        f, norm_f, norm_m, rho = self.moments(level, warped)
        size = self.strength(rho)
        gain = size.clamp(_LEAST_GAIN, 1)
        noise = 1 - gain.minimum(rho.new_tensor([cue.ceiling for cue in self.cues])) ** 2
        weight = STRENGTH * rho.new_tensor(self.weights) * (gain / norm_m) ** 2 / noise
        # With the gain at ρ, the sum of squares has the same gradient as -ρ².
        gain = torch.where(size > rho, -gain, gain)
        target = f * (norm_m / (gain * norm_f))[:, self.owner, None]
        return PixelTerm(
            level.z, level.sampler, target, weight[:, self.owner, None] * warped.weight[:, None]
        )

    def unexplained(self, level: Level, warped: Warped) -> Tensor:
        """Return each point's squared residual (K, P), as a share of the fixed cues' variance.

        The residual is what is left of a fixed cue after regression on the warped moving one.
        """
        f, norm_f, norm_m, rho = self.moments(level, warped)
        residual = (
            f / norm_f[:, self.owner, None] - warped.moving * (rho / norm_m)[:, self.owner, None]
        )
        share = rho.new_tensor(self.weights)[self.owner, None]
        return (share * residual**2).sum(1) * warped.weight.sum(1, keepdim=True)
