"""Anchor points: the places at which a match is best known, for a group to be fitted to.

They are the corners and junctions that both images show. Along a plain line or outline, matching
does not say where a point slides to. So a group that cannot match everything is fitted mainly at
the anchors, much as it would be to landmarks, and only lightly elsewhere.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..fitting import Candidates, LandmarkTerm, RoiLevel, Shading, Silhouettes, turned
from ..geometry import Region, from_array, squared
from ..imaging.pyramid import blur
from .hypothesis import Match

_POINTS = 22_000  # of the lattice that corners are looked for on
_APART = 5  # lattice steps between two corners, at least
_CORNERS, _EDGE_POINTS = 200, 1000
_TYPICAL_RANK = 10  # corners stronger than this one all count about the same
_STRENGTH = 16_000  # of the mismatch, against the action
_SLENDER = 0.4  # width over length
_SOFT = 0.008  # in radii: a larger distance pulls no harder
# On a region, with no empty disc to hold a map back:
_REGION_STRENGTH, _REGION_SOFT = 1200, 0.012
_EVEN = 0.4  # the share of the weight that is spread evenly over it


class Anchors(LandmarkTerm):
    """A landmark term made from a match: it pulls a map towards where the match puts its anchors.

    The anchors are up to 200 corners that the two aligned images share, and about 1,000 evenly
    spread points, which count by the strength of the shared edge that they lie on.
    """

    def __init__(self, match: Match) -> None:
        loss = Silhouettes() if match.rois.outlines_alone else Shading()
        level = RoiLevel(match.fixed, match.moving, loss, match.map, _POINTS)
        warped = level.warp(match.map)
        images = level.as_images(torch.stack([level.fixed[0, 0], warped.moving[0, 0]]))
        found = _corners_and_edges(images, level.as_images(warped.weight[0]))
        corners, edges, normals = (level.at_points(image) for image in found)

        strength, strongest = corners.topk(min(_CORNERS, len(corners)))
        strength = (strength / (strength[:_TYPICAL_RANK][-1] + 1e-3 * strength[0] + 1e-12)) ** 3
        spread = torch.arange(0, len(edges), len(edges) // _EDGE_POINTS | 1, device=edges.device)
        # The less alike the images are, the less likely it is that two corners are the same one.
        trust = min(max((match.cue_score - 0.25) / 0.4, 0), 0.9)
        at_corners = strength / (1 + strength)
        at_edges = (edges**3 + 1e-5 * warped.weight[0] + 1e-12)[spread]
        parts = (trust, at_corners), (1 - trust, at_edges)
        weight = torch.cat([share * part / (part.sum() + 1e-6) for share, part in parts])

        index = torch.cat([strongest, spread])
        scale = abs(complex(match.map.parameters[0, 1]))
        # A slender specimen leaves most of its disc free for a map to swing in, so it pulls less.
        z = match.fixed.seeds - match.fixed.seeds.mean()
        skew = float(z.square().mean().abs() / squared(z).mean())
        breadth = min((1 - skew) / (1 + skew) / _SLENDER**2, 1) + 0.01
        weight = weight[None] * (breadth * _STRENGTH / scale**2)
        super().__init__(level.z[index], warped.w[:, index], weight, _SOFT * scale)
        self.match = match
        shear = None if warped.b is None else warped.b[0, index]
        self.normals = turned(normals[index], warped.a[0, index], shear)

    def misfit(self, fitted: Candidates) -> float:
        """Return how far a map puts the anchors from where the match does, on the moving disc.

        It is a weighted root mean square. Sliding along an edge is not counted.
        """
        gap = fitted.group.jet(fitted.parameters, self.z)[0] - self.target
        seen = squared(gap) + (self.normals.conj() * gap * gap).real
        return float(((seen * self.weight).sum() / self.weight.sum()).clamp(min=0).sqrt())


def anchors_on_region(anchors: Anchors, back: Match | None, region: Region) -> LandmarkTerm:
    """Return the term that holds a map of a region to a match, and to the reverse match `back`.

    Two individuals never match quite the same both ways. With both matches in the term, it hardly
    matters which specimen is the fixed one. Points off the region are dropped.
    """
    match = anchors.match
    own, other = match.fixed.frame, match.map.frames(match.moving)[0]
    parts = [_in_pixels(anchors)]
    if back is not None:
        fixed, moving, weight = _in_pixels(Anchors(back))
        parts.append((moving, fixed, weight))
    fixed, moving, weight = map(torch.cat, zip(*parts, strict=True))
    z, scale = own.to_disc(fixed), abs(complex(match.map.parameters[0, 1]))
    on = region.distance(z) < 2 * _REGION_SOFT
    # Beside landmarks it pulls harder, or those on one side of a specimen would swing the other.
    strength = _STRENGTH if match.rois.pinned else _REGION_STRENGTH
    weight = weight[None, on] * (strength / scale**2 / weight[on].sum())
    return LandmarkTerm(z[on], other.to_disc(moving)[None, on], weight, _REGION_SOFT * scale)


def _in_pixels(anchors: Anchors) -> tuple[Tensor, Tensor, Tensor]:
    """Return the anchors and an even spread of other points, as fixed and moving pixels (P,).

    The third value is their weights (P,), which sum to 1.
    """
    match, weight = anchors.match, anchors.weight[0]
    assert match.map.group.region is not None
    seeds = from_array(match.map.group.region.seeds, anchors.z)
    fixed = match.fixed.frame.to_pixels(torch.cat([anchors.z, seeds]))
    even = torch.full_like(seeds.real, _EVEN / len(seeds))
    return fixed, match.to_moving(fixed), torch.cat([weight * ((1 - _EVEN) / weight.sum()), even])


def _corners_and_edges(images: Tensor, seen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Find the corners and the edges that two aligned grey images (2, h, w) share.

    Returns three maps (h, w): the strength of a corner, which is 0 except at its peak; the strength
    of an edge; and the edge's normal, as a complex number of twice its angle. `seen` (h, w) is 1
    where both images have pixels.
    """
    down, across = torch.stack(torch.gradient(images, dim=(1, 2))) * (blur(seen, 1.0) > 0.97)
    energy = across * across + down * down
    usual = (blur(energy, 3.0) + 0.7 * energy.mean((1, 2), keepdim=True) + 1e-20).sqrt()
    across, down = across / usual, down / usual
    xx, yy, xy = blur(torch.stack([across * across, down * down, across * down]), 1.4)
    shared = blur(across[0] * across[1] + down[0] * down[1], 1.5).abs()
    # The structure tensor's smaller eigenvalue is large only where edges of two directions meet.
    weaker = (xx + yy - torch.hypot(xx - yy, 2 * xy)).clamp(min=0)
    corners = (weaker.prod(0) / ((xx + yy).prod(0) + 1e-12)).sqrt() * shared
    around = corners
    for _ in "xy":
        around = F.max_pool1d(around, 2 * _APART + 1, 1, _APART).T
    normals = torch.complex(xx - yy, 2 * xy).sum(0) / ((xx + yy).sum(0) + 1e-12)
    return corners * (corners >= around), shared, normals
