"""The first three stages of ResNet-18, whose features are finer and cheaper than DINOv2's.

The design is that of He et al., "Deep Residual Learning for Image Recognition", CVPR 2016. The
weights are those of Wightman et al., "ResNet strikes back", 2021, published under Apache 2.0.
"""

from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor

from ..runtime.threads import threads_while_free
from .weights import Weights, precision, standardised

WEIGHTS = Weights(
    "timm/resnet18.a1_in1k",
    "491b427b45c94c7fb0e78b5474cc919aff584bbf",
    "80c49dee3da4822c009c5a7fe591e9223c5a2cfcf95a4067ca4dfb5a7b89c612",
    47,
)
_EPSILON = 1e-5  # of the batch normalisations


def resnet(pictures: Tensor, stages: int = 3) -> list[Tensor]:
    """Return the outputs of the first stages for RGB pictures (B, 3, H, W) in [0, 1].

    Their strides are 4, 8 and 16, and the first cell of each lies on the first pixel.
    """
    return _forward(pictures, stages, torch.float32)


def rounded_resnet(pictures: Tensor) -> list[Tensor]:
    """Return the three stages of `resnet`, in bfloat16 on a CPU that is faster at that."""
    return _forward(pictures, 3, precision(pictures.device))


@threads_while_free()
def _forward(pictures: Tensor, stages: int, dtype: torch.dtype) -> list[Tensor]:
    """Run the first stages in `dtype`, and return their outputs in that of the pictures."""
    layers = _convolutions(pictures.device, dtype)

    def convolved(x: Tensor, name: str, stride: int = 1) -> Tensor:
        """Apply the pretrained convolution called `name`, with its batch normalisation, to x."""
        weight, bias = layers[name]
        return F.conv2d(x, weight, bias, stride, weight.shape[2] // 2)

    x = standardised(pictures).to(dtype).contiguous(memory_format=torch.channels_last)
    x, outputs = F.max_pool2d(convolved(x, "conv1", 2), 3, 2, 1).relu_(), []
    for stage in range(1, stages + 1):
        for block in (f"layer{stage}.0", f"layer{stage}.1"):
            halves = f"{block}.downsample.0" in layers
            y = convolved(convolved(x, f"{block}.conv1", 1 + halves).relu_(), f"{block}.conv2")
            x = y.add_(convolved(x, f"{block}.downsample.0", 2) if halves else x).relu_()
        outputs.append(x.to(pictures.dtype))
    return outputs


@cache
@torch.inference_mode(False)  # they may be used again where gradients are taken
def _convolutions(device: torch.device, dtype: torch.dtype) -> dict[str, tuple[Tensor, Tensor]]:
    """Return each convolution's weight and bias by name, with its batch normalisation folded in."""
    saved, layers = WEIGHTS.load(), {}
    for key, weight in saved.items():
        if weight.ndim == 4 and not key.startswith("layer4"):
            name = key.removesuffix(".weight")
            norm = name.replace("conv", "bn").replace("downsample.0", "downsample.1")
            gain = saved[f"{norm}.weight"] / (saved[f"{norm}.running_var"] + _EPSILON).sqrt()
            bias = saved[f"{norm}.bias"] - gain * saved[f"{norm}.running_mean"]
            weight = (weight * gain[:, None, None, None]).to(memory_format=torch.channels_last)
            layers[name] = weight.to(device, dtype), bias.to(device, dtype)
    return layers
