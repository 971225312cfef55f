"""Learned descriptors of the cells of a picture, from our network or a user's."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ..errors import InputError
from ..geometry.threads import callers_threads
from .network import efficientnet

CELL = 8
"""Pixels between cells. A picture of h by w cells has CELL (h - 1) + 1 rows; h and w are odd."""


@dataclass(frozen=True, eq=False)
class Backbone:
    """Our network, or a user's `function` from (1, 3, H, W) in [0, 1] to (1, C, h, w)."""

    function: Callable[[Tensor], Tensor] | None = None

    def __post_init__(self) -> None:
        if self.function is not None and not callable(self.function):
            raise InputError(f"features must be a function or a module, got {self.function!r:.80}")

    def try_out(self, device: torch.device) -> None:
        """Refuse a user's function now, and not only at the first pair that needs it."""
        if self.function is not None:
            self._users(
                torch.linspace(0, 1, 129, dtype=torch.float32, device=device).expand(1, 3, 129, -1)
            )

    def __call__(self, pictures: Tensor, weight: Tensor) -> Tensor:
        """Descriptors (B, h w, C) of pictures (B, 3, H, W), whose cells have weights (B, h, w)."""
        if self.function is None:
            return descriptors(efficientnet(pictures), weight)
        return descriptors([torch.cat([self._users(one) for one in pictures.split(1)])], weight)

    def _users(self, picture: Tensor) -> Tensor:
        """The user's features, at the corners of their cells as ours are."""
        assert self.function is not None
        even = F.avg_pool2d(picture, 2, 1).contiguous()  # sides that 16 divides
        with callers_threads():
            found = _evaluated(self.function, even)
        shape = tuple(found.shape) if isinstance(found, Tensor) else type(found).__name__
        if (
            not isinstance(found, Tensor)
            or found.ndim != 4
            or len(found) != 1
            or min(*found.shape[2:], 2 * found.shape[1]) < 2
        ):
            raise InputError(
                f"features must take an image {tuple(even.shape)} to a tensor (1, C, h, w) with h "
                f"and w above 1, got {shape}"
            )
        if not found.isfinite().all():
            raise InputError("features must be finite, got NaN or infinite values")
        return F.avg_pool2d(F.pad(found.detach().to(picture), (1, 1, 1, 1), "replicate"), 2, 1)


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


def descriptors(layers: list[Tensor], weight: Tensor) -> Tensor:
    """Layers (B, C, ., .) as unit vectors (B, h w, ΣC), each layer centred over its picture.

    Centring removes what the whole picture shares, such as its colour and its grain.
    """
    share = weight.flatten(1)[:, None]
    share = share / (share.sum(2, keepdim=True) + 1e-6)
    parts = []
    for layer in layers:
        cells = F.interpolate(layer, weight.shape[1:], mode="bilinear", align_corners=True)
        cells = cells.flatten(2).mT
        parts.append(F.normalize(cells - share @ cells, dim=2))
    return torch.cat(parts, 2) / len(parts) ** 0.5
