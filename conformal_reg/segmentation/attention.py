"""Finding a picture's subject by DINOv2's attention: the specimen, and not the ruler or card."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from ..imaging import dinov2
from ..imaging.pyramid import Raster
from ..runtime.memo import get_together
from ..specimens.roi import Roi

_PATCHES = 450  # about how many patches the picture is divided into
_SPIKES = 0.98  # attention is clipped at this quantile, as a few background patches spike
_TEMPERATURE = 0.1  # a cosine higher by this makes a patch share e times as much attention
_STANDS_OUT = 6  # a subject has this many times the attention of the rest, patch for patch


class Attention(NamedTuple):
    """Where the DINOv2 network attends in a picture, on a lattice of patches.

    `weight` (1, h, w) is each patch's attention, and `tokens` (384, h, w) its feature vector.
    `pieces` are masks (h, w) of the connected groups of patches with most attention. `stand_out`
    says whether they draw far more than the rest; if not, the subject is more likely the whole
    picture.
    """

    weight: Raster
    tokens: Raster
    pieces: list[np.ndarray]
    stand_out: bool


def attend(frames: Sequence[Roi], device: torch.device) -> list[Attention]:
    """Run DINOv2 on some ROIs, and return its attention and features for each patch of each.

    The network runs on `device`, and sees them together. Each answer is on its ROI's own device,
    and is cached on the ROI.
    """

    def computed(indices: list[int]) -> list[Attention]:
        new = [frames[index] for index in indices]
        cells = [frame.cells(_PATCHES) for frame in new]
        drawn = [
            frame.pictures(at[None], dinov2.PATCH) for frame, at in zip(new, cells, strict=True)
        ]
        # A study's maps must share one disc, on whichever machines they are found.
        (tokens,), attention = dinov2.dinov2_together(
            [one[0] for one in drawn], (12,), device, True
        )
        found = (part.to(cells[0].device) for part in (tokens, attention))
        return list(map(_attention, new, cells, (one[1][0] for one in drawn), *found))

    return get_together([(frame.features, attend) for frame in frames], computed)


def _attention(
    frame: Roi, cells: Tensor, counts: Tensor, tokens: Tensor, attention: Tensor
) -> Attention:
    """Return the `Attention` of an ROI, from the padded `tokens` and `attention` of its patches.

    Those have centres `cells` and weights `counts`, both (h, w). The class token attends only to a
    subject's most distinctive parts. Sharing its attention among patches that look alike spreads it
    over the whole subject.
    """
    from skimage.filters import threshold_otsu

    tokens, attention = (
        t[..., : cells.numel()].unflatten(-1, cells.shape) for t in (tokens.T, attention)
    )
    cells, tokens, attention, counts = map(frame.unturned, (cells, tokens, attention, counts))
    raw = (attention * counts).numpy(force=True)
    tamed = (ndimage.median_filter(raw, 3) + raw.clip(max=np.quantile(raw, _SPIKES))) / 2
    centred = F.normalize(tokens.flatten(1) - tokens.flatten(1).mean(1, keepdim=True), dim=0)
    shares = (centred.T @ centred / _TEMPERATURE).softmax(1)
    weight = (shares @ torch.from_numpy(tamed).to(shares).flatten()).view_as(counts) * counts

    spread = weight.numpy(force=True)
    inside = spread > threshold_otsu(spread)
    outside = ~inside & (counts.numpy(force=True) > 0.5)
    stand_out = inside.any() and outside.any()
    stand_out = stand_out and tamed[inside].mean() > _STANDS_OUT * tamed[outside].mean()
    # Drop the border patches: they show the bench or a neighbour, and would join the pieces up.
    weight = F.pad(weight[1:-1, 1:-1], (1, 1, 1, 1))
    inner = ndimage.binary_closing(np.pad(inside[1:-1, 1:-1], 1), np.ones((2, 2)))
    labels, count = ndimage.label(inner)
    grown = (ndimage.maximum_filter(labels == k, 3) for k in range(1, count + 1))
    pieces = [ndimage.binary_fill_holes(piece & (inside | inner)) for piece in grown]
    raster = Raster(weight[None], complex(cells[0, 0]), float((cells[0, 1] - cells[0, 0]).real))
    return Attention(raster, raster.with_values(tokens), pieces, bool(stand_out))
