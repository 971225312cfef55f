"""The forward pass of DINOv2-small, used to find a picture's subject and describe its parts.

The design and the weights are those of Oquab et al., "DINOv2: Learning Robust Visual Features
without Supervision", TMLR 2024, published by Meta under Apache 2.0.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache

import torch
import torch.nn.functional as F
from torch import Tensor

from ..runtime.threads import threads_while_free
from .arrays import padded
from .weights import Weights, precision, standardised

WEIGHTS = Weights(
    "facebook/dinov2-small",
    "ed25f3a31f01632728cabb09d1542f84ab7b0056",
    "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1",
    88,
)
PATCH = 14
"""The side of a patch in pixels. A picture of h by w patches has PATCH h rows."""

_WIDTH, _HEADS, _EPSILON = 384, 6, 1e-6
_TRAINED_SIDE = 37  # in patches, of the square that the position embeddings cover
_AT_ONCE = 128  # pictures, on a device other than the CPU


def dinov2(
    pictures: Tensor, layers: tuple[int, ...], exact: bool = False
) -> tuple[list[Tensor], Tensor]:
    """Run the network on RGB pictures (B, 3, 14 h, 14 w) in [0, 1], up to the last of `layers`.

    Returns the layer-normed tokens (B, 384, h, w) of each of `layers`, counted from 1 to 12; and
    the last one's attention (B, h, w) from the class token to the patches, averaged over its heads.
    It computes in the device's `precision`, or if `exact` in float32.

    Recent results are cached, because a collection uses the same templates over and over. They
    must not be changed in place.
    """
    dtype = torch.float32 if exact else precision(pictures.device)
    values = pictures.contiguous().numpy(force=True)
    digest = hashlib.sha256(values.data).digest(), values.shape, pictures.device
    return _forward(_Shown(pictures, digest), layers, dtype)


@dataclass(frozen=True)
class _Shown:
    """A batch of pictures as a cache key, which is compared and hashed by `digest` alone."""

    pictures: Tensor = field(compare=False)
    digest: tuple


@lru_cache(maxsize=48)
@threads_while_free()
def _forward(
    shown: _Shown, layers: tuple[int, ...], dtype: torch.dtype
) -> tuple[list[Tensor], Tensor]:
    """Run DINOv2 in `dtype` on the pictures in `shown`, and cache the result.

    Returns the tokens (B, 384, h, w) of each of `layers`, and the class token's attention (B, h, w)
    in the last of them.
    """
    pictures, sides = shown.pictures, [side // PATCH for side in shown.pictures.shape[2:]]
    tokens, attention = _encode(_patches(pictures), _positions(*sides), None, layers, dtype)
    return [layer.mT.unflatten(2, sides) for layer in tokens], attention.unflatten(1, sides)


def forget() -> None:
    """Empty the cache of recent results, so that the network's time can be measured."""
    _forward.cache_clear()


def dinov2_together(
    pictures: Sequence[Tensor], layers: tuple[int, ...], device: torch.device, exact: bool = False
) -> tuple[list[Tensor], Tensor]:
    """Do as `dinov2`, on a `device`, for B pictures (1, 3, ., .) of any sizes.

    The tokens are (B, N, 384) and the attention (B, N). Each picture's patches come first, row by
    row, and the rest is padding. A CPU gains nothing from a batch, so it takes the pictures one by
    one, through the cache.
    """
    if device.type == "cpu":
        found = [dinov2(picture, layers, exact) for picture in pictures]
        tokens = [padded([one[k][0].flatten(1).T for one, _ in found]) for k in range(len(layers))]
        return tokens, padded([attention.flatten() for _, attention in found])
    positions = [_positions(*(side // PATCH for side in one.shape[2:])) for one in pictures]
    inputs = (
        padded([_patches(picture)[0] for picture in pictures]),
        padded(positions),
        padded([torch.ones(len(one), dtype=torch.bool) for one in positions])[:, None, None],
    )
    parts = zip(*(part.to(device).split(_AT_ONCE) for part in inputs), strict=True)
    each, attention = zip(
        *(_encode(a, b, c, layers, torch.float32) for a, b, c in parts), strict=True
    )
    return [torch.cat(layer) for layer in zip(*each, strict=True)], torch.cat(attention)


def _patches(pictures: Tensor) -> Tensor:
    """Return the standardised pixels (B, N, 588) of each patch of pictures (B, 3, H, W)."""
    return F.unfold(standardised(pictures), PATCH, stride=PATCH).mT


def _encode(
    patches: Tensor,
    positions: Tensor,
    real: Tensor | None,
    layers: tuple[int, ...],
    dtype: torch.dtype,
) -> tuple[list[Tensor], Tensor]:
    """Return the tokens (B, N, 384) of each of `layers`, and the last one's attention (B, N).

    `patches` and `positions` are from the functions of those names. If they are padded, `real`
    (B, 1, 1, 1 + N) is false for the padding.
    """
    weights = _weights(patches.device, dtype)

    def linear(x: Tensor, name: str) -> Tensor:
        """Apply the pretrained linear layer called `name` to x."""
        return _linear(x, weights[f"{name}.weight"], weights[f"{name}.bias"])

    def norm(x: Tensor, name: str) -> Tensor:
        """Apply the pretrained layer normalisation called `name` to x."""
        return F.layer_norm(
            x, [_WIDTH], weights[f"{name}.weight"], weights[f"{name}.bias"], _EPSILON
        )

    x = linear(patches.to(dtype), "embeddings.patch_embeddings.projection")
    x = torch.cat([weights["embeddings.cls_token"].expand(len(x), 1, -1), x], 1)
    x, tokens = x + positions.to(x), []
    for index in range(max(layers)):
        block = f"encoder.layer.{index}"
        y = norm(x, f"{block}.norm1")
        query, key, value = (
            linear(y, f"{block}.attention.attention.{part}")
            .unflatten(2, (_HEADS, -1))
            .movedim(2, 1)
            for part in ("query", "key", "value")
        )
        y = F.scaled_dot_product_attention(query, key, value, real).movedim(1, 2).flatten(2)
        y = linear(y, f"{block}.attention.output.dense")
        x = x.addcmul(y, weights[f"{block}.layer_scale1.lambda1"])
        y = linear(
            F.gelu(linear(norm(x, f"{block}.norm2"), f"{block}.mlp.fc1")), f"{block}.mlp.fc2"
        )
        x = x.addcmul(y, weights[f"{block}.layer_scale2.lambda1"])
        if index + 1 in layers:
            tokens.append(norm(x[:, 1:], "layernorm").to(patches))
    logits = query[:, :, :1].to(patches) @ key.mT.to(patches) / key.shape[-1] ** 0.5
    logits = logits if real is None else logits.where(real, -torch.inf)
    return tokens, logits.softmax(-1)[:, :, 0, 1:].mean(1)


def _linear(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Return `F.linear` of tokens x (B, N, C).

    In float32 on a CPU with AVX-512 it is done as a convolution of one pixel, by oneDNN, which on
    AMD's processors takes half the time of MKL's matrix product; with AVX2, MKL is the faster. The
    dilation changes no value, but without it PyTorch 2.13 was no faster on one thread.
    """
    if not (
        x.is_cpu
        and x.dtype == torch.float32
        and torch.backends.cpu.get_cpu_capability() == "AVX512"
    ):
        return F.linear(x, weight, bias)
    pixels = x[:, None].movedim(3, 1)
    return F.conv2d(pixels, weight[..., None, None], bias, dilation=2).movedim(1, 3)[:, 0]


@lru_cache(maxsize=16)
def _positions(h: int, w: int) -> Tensor:
    """Return the position embeddings (1 + h w, 384) of the class token and h by w patches."""
    table = _pretrained_weights()["embeddings.position_embeddings"][0]
    square = table[1:].T.reshape(1, _WIDTH, _TRAINED_SIDE, _TRAINED_SIDE)
    resized = F.interpolate(square, (h, w), mode="bicubic", align_corners=False)
    return torch.cat([table[:1], resized[0].flatten(1).T])


@cache
def _weights(device: torch.device, dtype: torch.dtype) -> dict[str, Tensor]:
    """Return the weights by name on `device` in `dtype`, with the patch convolution as a matrix."""
    return {
        name: (value.flatten(1) if value.ndim == 4 else value).to(device, dtype)
        for name, value in _pretrained_weights().items()
    }


@cache
def _pretrained_weights() -> dict[str, Tensor]:
    """Return DINOv2's pretrained weights by name, on the CPU. They are loaded only once."""
    return WEIGHTS.load()
