"""Starting poses from learned features, found by voting before anything is fitted.

The network describes each cell of a lattice on each specimen. A fixed and a moving cell that are
each other's nearest neighbour in those descriptors make one vote. The descriptors change when a
picture is turned, so one specimen is shown at each quarter turn. They hardly change under a
mirror, so mirrored poses compete too: otherwise a fish that faces the other way would be matched
belly up.
"""

import cmath
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..geometry import adjoint, solve_complex, squared
from ..imaging.arrays import padded
from ..imaging.descriptors import Extractor
from ..imaging.pyramid import blur
from ..runtime.memo import get_together
from ..specimens.roi import Roi
from .hypothesis import RoiPair

_SIDE = 225  # √area, in pixels, of the pictures that the network sees
_TRIALS = 400
_AGREEING = 0.07  # of that side: a vote this near to a map agrees with it
_GROWTH = 12  # steps in which a pose is stretched and bent to reach further votes
_REACH = 1.5  # in those tolerances: a vote this far from it then has a quarter of its weight
_STIFFNESS = 0.005  # the penalty for stretching and bending, against the votes' mean square miss
_WAYS = list(itertools.product((False, True), range(4)))  # whether mirrored, and quarter turns


class Start(NamedTuple):
    """A starting map a + bz + c z̄ + dz², from the fixed disc to the moving one.

    The `score` compares it only with other starts from the same source.
    """

    score: float
    a: complex
    b: complex
    mirrored: bool = False
    c: complex = 0j
    d: complex = 0j

    def at(self, z: Any) -> Any:
        """Return where it takes a complex point, or a tensor of them."""
        return self.a + self.b * z + self.c * (z.real - 1j * z.imag) + self.d * z * z

    def reversed(self) -> "Start":
        """Return the inverse of a start that is a similarity."""
        a, b = -self.a / self.b, 1 / self.b
        if self.mirrored:
            a, b = a.conjugate(), b.conjugate()
        return Start(self.score, a, b, self.mirrored)


class View(NamedTuple):
    """A region of interest as the network saw it, turned or mirrored.

    It has the centres `z` (P,) of its cells on the disc, their descriptors (P, C) and weights (P,),
    and the `step` (1,) on the disc from one cell of the picture to the next on its right.
    """

    z: Tensor
    descriptors: Tensor
    weight: Tensor
    step: Tensor


def from_votes(rois: RoiPair, mirrors: bool = True) -> list[Start]:
    """Return the starts that `vote` gives for two ROIs, if learned features compare them."""
    return vote([rois], rois.fixed.base.values.device, mirrors)[0] if rois.learned else []


def vote(pairs: Sequence[RoiPair], device: torch.device, mirrors: bool = True) -> list[list[Start]]:
    """Return, for each pair of ROIs, the start that most votes agree with in each of eight views.

    The eight are the four quarter turns, plain and mirrored; without `mirrors` there are four. A
    start's score is the weight of the votes that agree with its similarity, as a share of what two
    identical ROIs would give. The pairs must share their `search`, and are dealt with as one batch
    on `device`.
    """
    extractor = pairs[0].search.backbone.coarse
    assert extractor is not None
    ways = _WAYS if mirrors else _WAYS[:4]
    views = views_of(pairs, device, ways)
    # Each of these has a row for each pair and view; the next have a column for each vote too.
    (z, own, own_weight, own_step), (w, other, other_weight, step) = (
        [padded(part).to(device) for part in zip(*side, strict=True)]
        for side in (views[::2], views[1::2])
    )
    mirrored = own_weight.new_tensor([way[0] for way in ways] * len(pairs))[:, None] > 0
    cosines = own @ other.mT
    best, nearest = cosines.max(2)
    mutual = best >= cosines.amax(1).gather(1, nearest)
    weight = mutual * best.clamp(min=0) * own_weight * other_weight.gather(1, nearest)
    weight /= (own_weight.sum(1, True) * other_weight.sum(1, True)).sqrt().clamp(min=1)

    count = (weight > 0).sum(1, keepdim=True)
    cast = (weight == 0).int().argsort(dim=1, stable=True)[:, : max(int(count.max()), 1)]
    z, w, weight = z.gather(1, cast), w.gather(1, nearest.gather(1, cast)), weight.gather(1, cast)
    w, step = (torch.where(mirrored, part.conj_physical(), part) for part in (w, step))
    tolerance = _AGREEING * _SIDE / extractor.patch * step.abs()
    agreeing = _consensus(z, w, weight, count, step / own_step, tolerance)
    score = agreeing.sum(1, keepdim=True) * (count > 2)
    rows = torch.cat([score + 0j, _robust_fit(z, w, weight, agreeing, tolerance)], 1)
    return [
        [
            Start(score.real, a, b, way[0], c, d)
            for way, (score, a, b, c, d) in zip(ways, one, strict=True)
            if score and b and cmath.isfinite(b)
        ]
        for one in rows.view(len(pairs), -1, 5).tolist()
    ]


def through_points(z: Tensor, w: Tensor, mirrored: bool) -> Start:
    """Return the start that takes points z (P,) of the fixed disc near to w, on the moving one.

    It is stretched and bent only as far as one from votes would be.
    """
    equal = torch.ones_like(z.real)[None]
    a, b, c, d = _robust_fit(z[None], w[None], equal, equal, math.inf)[0].tolist()
    return Start(1, a, b, mirrored, c, d)


def _consensus(
    z: Tensor, w: Tensor, weight: Tensor, count: Tensor, slope: Tensor, tolerance: Tensor
) -> Tensor:
    """Find by RANSAC the similarity that most votes z -> w (B, P) agree with, in each row.

    Returns each vote's `weight` (B, P) times how well it agrees, from 0 to 1. The other arguments
    are (B, 1). A row has `count` votes, which agree to within `tolerance`. Only similarities whose
    turn and scale are near `slope` are tried, as that is how the network saw the two pictures.
    """
    # Two irrational strides visit the pairs of votes evenly, with no random state.
    trials, count = torch.arange(1, _TRIALS + 1, device=z.device), count.clamp(min=1)
    p, q = ((trials * k % 1 * count).long() % count for k in (0.754877666, 0.569840291))
    z_p, w_p = z.gather(1, p), w.gather(1, p)
    b = (w_p - w.gather(1, q)) / (z_p - z.gather(1, q))
    b = torch.where((b / slope).log().abs() < 1, b, slope)
    gaps = torch.addcmul((w_p - b * z_p)[..., None] - w[:, None], b[..., None], z[:, None])
    agreeing = (squared(gaps) / (-2 * tolerance[..., None] ** 2)).clamp_(min=-20).exp_()
    best = (agreeing @ weight[..., None]).argmax(1, keepdim=True)
    return agreeing.take_along_dim(best, 1)[:, 0] * weight


def _robust_fit(
    z: Tensor, w: Tensor, weight: Tensor, trust: Tensor, tolerance: Tensor | float
) -> Tensor:
    """Fit a + bz + c z̄ + dz² to each row of votes z -> w (B, P); return a, b, c and d as (B, 4).

    It is by reweighted least squares. The first fit weighs the votes by `trust`, which picks those
    that one similarity meets. On a bent or stretched specimen that is only a part of it. Each later
    fit weighs the votes by their nearness to the last map, and so reaches a little further.
    """
    basis = torch.stack([torch.ones_like(z), z, z.conj(), z * z], 2)
    penalty, back = z.new_tensor([1e-6, 1e-6, _STIFFNESS, _STIFFNESS]).diag(), adjoint(basis)
    for _ in range(_GROWTH):
        rows = back * (trust / trust.sum(1, keepdim=True))[:, None]
        coefficients = solve_complex(rows @ basis + penalty, rows @ w[..., None])
        misses = squared((basis @ coefficients)[..., 0] - w)
        trust = weight / (1 + misses / (_REACH * tolerance) ** 2) ** 2
    return coefficients[..., 0]


def views_of(pairs: Sequence[RoiPair], device: torch.device, ways: list = _WAYS) -> list[View]:
    """Return the fixed and then the moving `View` for each pair of ROIs, in each of some `ways`.

    They are cached on the ROIs. The network sees all the new ones together, on `device`.
    """
    search, wanted = pairs[0].search, list[tuple[Roi, int, bool]]()
    for rois, (mirrored, turns) in itertools.product(pairs, ways):
        # All eight views of a fixed ROI that is matched to many serve the other matches too.
        own, other = (-turns % 4, 0) if search.one_to_many else (0, turns)
        wanted += [(rois.fixed, own, mirrored), (rois.moving, other, False)]
    extractor = search.backbone.coarse
    assert extractor is not None
    return get_together(
        [(roi.features, (extractor, *way)) for roi, *way in wanted],
        lambda indices: _views([wanted[index] for index in indices], extractor, device),
    )


def _views(
    wanted: list[tuple[Roi, int, bool]], extractor: Extractor, device: torch.device
) -> list[View]:
    """Return the `View` of each ROI, after its number of quarter turns and perhaps a mirror."""
    shown = [_shown(*one, extractor.patch) for one in wanted]
    pictures, weights = [one[0] for one in shown], [one[1] for one in shown]
    described = extractor.together(pictures, weights, device)
    return [
        View(z.flatten(), rows[: z.numel()], weight.flatten(), z[0, 1:2] - z[0, :1])
        for (_, weight, z), rows in zip(shown, described, strict=True)
    ]


def _shown(roi: Roi, turns: int, mirrored: bool, patch: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return an ROI's picture for a `View`; and its cells' weights (1, h, w) and centres (h, w)."""
    # As it was photographed, which is usually the way up that the network knows best.
    cells = roi.unturned(roi.cells((_SIDE / patch) ** 2))
    cells = (cells.flip(1) if mirrored else cells).rot90(turns)
    picture, weight = roi.pictures(cells[None], patch)
    if roi.extent is not None:
        spacing = float((cells[0, 1] - cells[0, 0]).abs()) / roi.extent.step
        near = roi.extent.with_values(blur(roi.extent.values, spacing / 2)).at(cells)
        weight = weight * (2 * near).clamp(max=1)
    return picture, weight, roi.frame.to_disc(cells)
