"""Corresponding landmarks."""

import math
import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, warn
from ..files.text import counts_up
from ..geometry.tensors import squared
from ..imaging.frames import Frame
from ..specimens.curves import curve_lengths, own_landmarks, slide_semilandmarks
from ..specimens.specimen import Specimen
from .terms import LandmarkTerm

_ROUGHEST = 0.03  # beside an image, no landmark is taken to be further out than this, in radii
_FINEST = 0.002
_NARROW = 0.2  # landmarks with less of their spread across them may have been flipped by a bend
_NUMBERED_BY_SLICER = re.compile(r".+-\d+")


@dataclass(frozen=True, eq=False)
class Correspondences:
    """The landmarks that both specimens have, as complex pixels (P,)."""

    fixed: Tensor
    moving: Tensor
    mirrored: bool = False

    def __len__(self) -> int:
        return len(self.fixed)

    def subset(self, keep: Tensor) -> "Correspondences":
        return replace(self, fixed=self.fixed[keep], moving=self.moving[keep])

    @property
    def looks_mirrored(self) -> bool:
        """Whether the mirror image fits clearly better, as it is or stretched."""
        if len(self) < 3:
            return False
        plain, mirrored = self._misfits
        if plain > 0.05 and mirrored < (0.6 if len(self) > 4 else 0.25) * plain:
            return True
        # The best affine map flips exactly when the mirror image is the more similar.
        own, other = self._widths
        return mirrored < plain and min(own, other) > _NARROW and self._unexplained < other / 3

    @property
    def in_line(self) -> bool:
        """Whether the fixed landmarks lie on one line, and so say nothing of lengths across it."""
        return self._widths[0] < _FINEST

    @property
    def affine_misfit(self) -> float:
        """What no affine map explains, as a share of the spread; 0 if there are too few to say."""
        return self._unexplained if len(self) > 4 else 0.0

    def term(self, fixed: Frame, moving: Frame, like: Tensor) -> LandmarkTerm:
        """The mismatch to add to an image's: each landmark is trusted as far as they agree."""
        z = fixed.to_disc(self.fixed).to(like)
        w = replace(moving, mirrored=self.mirrored).to_disc(self.moving).to(like)
        spread = float(squared(w - w.mean()).mean().sqrt())
        error = (
            min(max(self._misfits[self.mirrored] * spread, _FINEST), _ROUGHEST)
            if len(self) > 3
            else _ROUGHEST
        )
        return LandmarkTerm(
            z, w[None], torch.full_like(w.real[None], min(1, 30 / len(w)) / error**2)
        )

    @cached_property
    def _standard(self) -> tuple[Tensor, Tensor]:
        z, w = (points - points.mean() for points in (self.fixed, self.moving))
        return z / z.norm(), w / w.norm()

    @cached_property
    def _widths(self) -> list[float]:
        """Each set's spread across its long axis, as a share of its whole spread."""
        lengthwise = torch.stack([(z * z).sum() for z in self._standard]).abs()
        return ((1 - lengthwise) / 2).clamp(min=0).sqrt().tolist()

    @cached_property
    def _unexplained(self) -> float:
        """By any affine map, allowing for the map's freedom."""
        if len(self) < 4:
            return 0.0
        z, w = self._standard
        across = z.conj() - z * (z * z).sum().conj()  # the part of z̄ that z does not explain
        explained = squared((z.conj() * w).sum()) + squared((across.conj() * w).sum()) / (
            squared(across).sum() + 1e-6
        )
        return math.sqrt(max(1 - float(explained), 0) * (len(self) - 1) / (len(self) - 3))

    @cached_property
    def _misfits(self) -> list[float]:
        """What a similarity leaves unexplained, without a mirror and with one."""
        z, w = self._standard
        overlaps = torch.stack([(z.conj() * w).sum(), (z * w).sum()])
        return (1 - squared(overlaps)).clamp(min=0).sqrt().tolist()


def with_curves(fixed: Specimen, moving: Specimen) -> tuple[Specimen, Specimen]:
    """Two specimens with the points of their curves as further landmarks, if they share them."""
    if not (fixed.curves or moving.curves) or fixed.landmarks is None or moving.landmarks is None:
        return fixed, moving
    if curve_lengths(fixed) != curve_lengths(moving):
        warn(
            "the curves were left out, as the specimens do not have the same ones: the fixed "
            f"one's have {list(curve_lengths(fixed))} points, and the moving one's {list(curve_lengths(moving))}"
        )
        return fixed, moving
    z, w = (own_landmarks(specimen) @ [1, 1j] for specimen in (fixed, moving))
    own, other = corresponding_indices(fixed.labels, moving.labels, len(z), len(w))
    partners = np.full_like(z, np.nan)
    partners[own] = w[other]
    curves = ([curve @ [1, 1j] for curve in specimen.curves] for specimen in (fixed, moving))
    both = map(np.append, (z, partners), slide_semilandmarks(z, partners, *curves))
    fixed, moving = (
        specimen.replaced(landmarks=np.c_[points.real, points.imag], labels=[])
        for specimen, points in zip((fixed, moving), both, strict=True)
    )
    return fixed, moving


def shared_landmarks(
    fixed: Specimen, moving: Specimen, like: Tensor, allow_mirror: bool, least: int
) -> Correspondences | None:
    """The landmarks that both specimens have, `least` or more; or None if either has none."""
    if fixed.landmarks is None or moving.landmarks is None:
        return None
    z, w = (as_complex_points(specimen.landmarks, like) for specimen in (fixed, moving))
    own, other = corresponding_indices(fixed.labels, moving.labels, len(z), len(w))
    if len(z) == len(w) > len(z[own]) and all(map(_NUMBERED_BY_SLICER.fullmatch, fixed.labels)):
        warn(
            f"the landmarks were paired by their labels, of which only {len(z[own])} of {len(z)} "
            "agree: if a point was deleted and placed again, mend its label"
        )
    z, w = z[own], w[other]
    pairs = Correspondences(z, w).subset(z.isfinite() & w.isfinite())
    if len(pairs) < least:
        raise InputError(
            f"at least {least} landmark{'s' * (least > 1)} must be present in both specimens, "
            f"got {len(pairs)}"
        )
    for role, points in (("fixed", pairs.fixed), ("moving", pairs.moving)):
        if len(points) > 1 and (points == points[0]).all():
            raise InputError(f"the landmarks of the {role} specimen all lie at one point")
    return replace(pairs, mirrored=allow_mirror and pairs.looks_mirrored)


def corresponding_indices(
    own: list[str], other: list[str], count: int, others: int
) -> tuple[Any, Any]:
    """The indices of the landmarks that correspond: by their labels, or else by their order."""
    shared = _shared_labels(own, other)
    if shared is None and count != others:
        raise InputError(
            f"the fixed specimen has {count} landmarks and the moving one {others}: they must "
            "correspond one to one, with NaN for missing ones"
        )
    return shared or (slice(None), slice(None))


def _shared_labels(own: list[str], other: list[str]) -> tuple[list[int], list[int]] | None:
    """The places of the labels that both have; or None if the labels say nothing of the pairing."""

    place = {label: i for i, label in enumerate(other)}
    common = [i for i, label in enumerate(own) if label in place]
    repeats = len(place) < len(other) or len(set(own)) < len(own)
    if (
        repeats
        or (counts_up(own) and counts_up(other))
        or 2 * len(common) <= min(len(own), len(other))
    ):
        return None
    return common, [place[own[i]] for i in common]


def as_complex_points(points: Any, like: Tensor) -> Tensor:
    """(..., 2) as complex (...), in the precision and on the device of `like`."""
    if not isinstance(points, Tensor):
        points = torch.tensor(points.tolist(), dtype=like.real.dtype).view(points.shape)
    return torch.view_as_complex(points.detach().to(like.real).contiguous())
