"""Learned descriptors of the cells of a picture, from the published networks or from a user's."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ..errors import InputError, warn
from ..runtime.threads import callers_threads
from . import dinov2, resnet
from .weights import Unreachable

WEIGHTS = dinov2.WEIGHTS, resnet.WEIGHTS
_LATE_LAYERS = 9, 12
_POSITIONAL = 12  # directions, of 384


@dataclass(frozen=True, eq=False)
class Extractor:
    """A network as a source of descriptors, one for each square cell of `patch` pixels.

    `layers` takes pictures (B, 3, H, W) in [0, 1] to feature maps that cover them. `centring` is
    the share of a picture's mean feature that is taken off. That removes what the whole picture
    shares, such as its colour and its grain.
    """

    layers: Callable[[Tensor], list[Tensor]]
    patch: int
    centring: float = 1.0

    def __call__(self, pictures: Tensor, weight: Tensor) -> Tensor:
        """Return unit descriptors (B, h w, C) of pictures whose cells have weights (B, h, w)."""
        share = weight.flatten(1)[:, None]
        share = share * (self.centring / (share.sum(2, keepdim=True) + 1e-6))
        parts = []
        for layer in self.layers(pictures):
            cells = F.interpolate(layer, weight.shape[1:], mode="bilinear").flatten(2).mT
            parts.append(F.normalize(cells - share @ cells, dim=2))
        return torch.cat(parts, 2) / len(parts) ** 0.5


def _dinov2_layers(pictures: Tensor) -> list[Tensor]:
    """Two late layers, less the part of each token that only says where in the picture it lies."""
    layers = dinov2.dinov2(pictures, _LATE_LAYERS)[0]
    return [
        torch.einsum("ck,bkhw->bchw", keep, layer)
        for keep, layer in zip(_blind_to_position(pictures.device), layers, strict=True)
    ]


@cache
def _blind_to_position(device: torch.device) -> list[Tensor]:
    """For each layer, the projection off the main ways in which a blank picture's tokens vary.

    Those ways encode a patch's position, which favours the pose that two pictures already have.
    """
    blank = torch.full((1, 3, *[13 * dinov2.PATCH] * 2), 0.5, dtype=torch.float32, device=device)
    projections = []
    for layer in dinov2.dinov2(blank, _LATE_LAYERS)[0]:
        tokens = layer[0].flatten(1).cpu()
        main = torch.linalg.svd(tokens - tokens.mean(1, True), False).U[:, :_POSITIONAL]
        projections.append((torch.eye(len(main)).to(main) - main @ main.T).to(device))
    return projections


def _resnet_layers(pictures: Tensor) -> list[Tensor]:
    """The crop moves the network's cells from the corners of ours to about their centres."""
    return resnet.resnet(pictures[..., 4:, 4:])[1:]


_COARSE, _FINE = Extractor(_dinov2_layers, dinov2.PATCH, 0.7), Extractor(_resnet_layers, 8)


@dataclass(frozen=True, eq=False)
class Backbone:
    """The learned features of one run: ours, or those of a user's `function`.

    The function takes a picture (1, 3, H, W) in [0, 1] to features (1, C, h, w).
    """

    function: Callable[[Tensor], Tensor] | None = None

    def __post_init__(self) -> None:
        if self.function is not None and not callable(self.function):
            raise InputError(f"features must be a function or a module, got {self.function!r:.80}")

    @cached_property
    def pretrained(self) -> bool:
        """Whether the published weights are at hand. Asking fetches them, or warns that it cannot.

        The answer is kept, and goes with the backbone to any worker.
        """
        try:
            for weights in WEIGHTS if self.function is None else [dinov2.WEIGHTS]:
                weights.checked()
        except Unreachable as error:
            warn(f"{error}. Until then, matching goes without them, and often fails on photographs")
            return False
        return True

    def fetch(self) -> bool:
        """Ask for the weights now, and return whether they are at hand."""
        return self.pretrained

    @property
    def went_without(self) -> bool:
        """Whether the weights were asked for, and could not be had."""
        return vars(self).get("pretrained") is False

    @property
    def coarse(self) -> Extractor | None:
        """The features that tell a specimen's parts apart, and so vote for its pose."""
        return self._users or (_COARSE if self.pretrained else None)

    @property
    def fine(self) -> Extractor | None:
        """The features that place those parts once the pose is known."""
        return self._users or (_FINE if self.pretrained else None)

    def try_out(self, device: torch.device) -> None:
        """Refuse a user's function now, and not only at the first pair that needs it."""
        if self._users is not None:
            ramp = torch.linspace(0, 1, 128, dtype=torch.float32, device=device)
            self._users.layers(ramp.expand(1, 3, 128, -1))

    @cached_property
    def _users(self) -> Extractor | None:
        if self.function is None:
            return None
        return Extractor(partial(_users_layers, self.function), _FINE.patch)


def _users_layers(function: Callable[[Tensor], Tensor], pictures: Tensor) -> list[Tensor]:
    """A user's features of each picture in turn, which is given sides that 16 divides."""
    sides = [side + -side % 16 for side in pictures.shape[2:]]
    pictures = F.interpolate(pictures, sides, mode="bilinear").clamp_(0, 1)
    return [torch.cat([_checked(function, one) for one in pictures.split(1)])]


def _checked(function: Callable[[Tensor], Tensor], picture: Tensor) -> Tensor:
    with callers_threads():
        found = _evaluated(function, picture)
    shape = tuple(found.shape) if isinstance(found, Tensor) else type(found).__name__
    if (
        not isinstance(found, Tensor)
        or found.ndim != 4
        or len(found) != 1
        or min(*found.shape[2:], 2 * found.shape[1]) < 2
    ):
        raise InputError(
            f"features must take an image {tuple(picture.shape)} to a tensor (1, C, h, w) with h "
            f"and w above 1, got {shape}"
        )
    if not found.isfinite().all():
        raise InputError("features must be finite, got NaN or infinite values")
    return found.detach().to(picture)


def _evaluated(function: Callable[[Tensor], Tensor], image: Tensor) -> Tensor:
    """A module is called in its own precision and in `eval` mode, and is left as it was."""
    if not isinstance(function, torch.nn.Module):
        return function(image)
    modes = {part: part.training for part in function.modules()}
    try:
        return function.eval()(image.to(next(function.parameters(), image).dtype))
    finally:
        for part, training in modes.items():
            part.training = training
