"""The first two stages of matching, for a whole batch: the subjects, and the votes for a pose.

The images stay on the host, where their subjects are traced. The network and the votes run on a
device, for many pairs at once.
"""

import hashlib
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import Cause, InputError
from ..imaging.descriptors import WEIGHTS, Backbone
from ..imaging.frames import Frame, radius_of
from ..imaging.pyramid import Raster
from ..runtime.contexts import solving
from ..segmentation.locate import SpecimenLocator, locator_of
from ..specimens.specimen import Specimen
from .check import credit
from .hypothesis import DEFAULT_CUES, MIRROR_ADVANTAGE, SAME_POSE, RoiPair, Search
from .pose import Start, vote
from .subjects import look_together

_TOGETHER = 32  # pairs; this bounds the memory


class Rough(NamedTuple):
    """A fixed image's subject, and roughly where it lies in a moving image.

    The subject has a `disc`, and a mask `extent` unless it is the whole image. The pose takes its
    complex pixels `points` (P,) to `images`. `credit` is as in `check`, and `doubt` is the cause,
    if there is one, for which no fit from this pose is to be believed.
    """

    disc: Frame
    extent: Raster | None
    points: Tensor
    images: Tensor
    credit: float = 0.0
    doubt: Cause | None = None


def rough_matches(
    fixed: Tensor, moving: Tensor, masks: Tensor, device: torch.device
) -> list[Rough]:
    """Return the subject and the pose of each pair of images (B, C, ., .), which are on the host.

    `masks` (B, 1, H, W) mark the fixed pixels that count. A pair that cannot be matched, such as a
    blank one, is left as it lies with no credit. Raises `InputError` without the networks' weights.
    """
    for weights in WEIGHTS:
        weights.checked()
    search, found = Search(DEFAULT_CUES, 1.0, False, Backbone()), {}
    for first in range(0, len(fixed), _TOGETHER):
        with solving(small=True):
            known, pairs = dict[tuple, SpecimenLocator](), {}
            for k in range(first, min(first + _TOGETHER, len(fixed))):
                with suppress(InputError):
                    own = _locator(fixed[k], masks[k, 0], search, known)
                    pairs[k] = own, _locator(moving[k], None, search, known)
            chosen = look_together(list(pairs.values()), search, device)
            asked = [rois for rois in chosen if rois.learned]
            votes = iter(vote(asked, device) if asked else [])
            for k, rois in zip(pairs, chosen, strict=True):
                found[k] = _rough(rois, next(votes) if rois.learned else [Start(1, 0, 1)])
    frames = [Frame.round_image(images.shape[2:]) for images in (fixed, moving)]
    z = torch.tensor([0, 0.5, 0.5j], dtype=torch.complex64)
    as_it_lies = Rough(frames[0], None, frames[0].to_pixels(z), frames[1].to_pixels(z))
    return [found.get(k, as_it_lies) for k in range(len(fixed))]


def _locator(image: Tensor, mask: Tensor | None, search: Search, known: dict) -> SpecimenLocator:
    """Return the locator of an image; the same one as before, if the image is `known`.

    A mask of under half of the image is the subject. What a larger one leaves out is painted over.
    """
    if mask is not None and mask.float().mean() > 0.5:
        paint = image if mask.all() else image[:, ~mask].median(1).values[:, None, None]
        image, mask = image.where(mask, paint), None
    key = tuple(
        hashlib.sha256(t.contiguous().numpy().data).digest() for t in (image, mask) if t is not None
    )
    if key not in known:
        known[key] = locator_of(Specimen(image, mask=mask), "it", image.device, search.backbone)
    return known[key]


def _rough(rois: RoiPair, starts: list[Start]) -> Rough:
    """Return the pose with most votes among two ROIs' `starts`, and what speaks against it."""
    disc, seeds = rois.fixed.frame, rois.fixed.seeds
    plain = [start for start in starts if not start.mirrored] or [Start(0, 0, 1)]
    best, z = max(plain, key=lambda start: start.score), disc.to_disc(seeds)
    w = best.at(z)
    others = [s.score for s in plain if (s.at(z) - w).abs().mean() > 1.5 * SAME_POSE * radius_of(w)]
    mirrored = max(start.score for start in [best, *starts]) > MIRROR_ADVANTAGE * best.score
    doubt = Cause.MIRROR_IMAGE if mirrored else Cause.SEVERAL_SPECIMENS if rois.twins else None
    lead, images = best.score / max([1e-9, *others]), rois.moving.frame.to_pixels(w)
    return Rough(disc, rois.fixed.extent, seeds, images, credit(lead, rois.resemblance), doubt)
