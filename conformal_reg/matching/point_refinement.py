"""Refining single points: each is moved to where the image looks most like the templates there.

A match is smooth, and so cannot follow every tip and junction. Here each template is bent onto the
points found so far, and a small window round each of its landmarks is slid over the image.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..fitting.cues import CUES, Patch
from ..fitting.diffeomorphic import Diffeomorphic
from ..fitting.solve import fit
from ..fitting.terms import LandmarkTerm
from ..geometry.tensors import squared
from ..imaging.frames import Frame, lattice
from ..imaging.pyramid import Pyramid, Raster
from ..imaging.resnet import resnet
from ..segmentation.locate import SpecimenLocator
from ..specimens.roi import Roi

# Lengths are in radii of the set of points.
_REACH, _PLACES = 0.13, 49  # how far each way a point may move, and the places tried across that
_MARGIN = 0.3
_BENT_TO, _WAVES = 0.03, 25  # how closely a template is bent onto the points
_AT_ONCE = 64  # points
_CELL = 8  # pixels between the places at which a template's bending is computed

# For pictures of so many pixels to the radius: the log odds for a unit of correlation, of each of
# ResNet's three stages and of some cues. They were fitted to people's landmarks.
_EVIDENCE = {
    80: ((0, 0, 65), {}),
    300: ((70, 85, 100), {"edges": 30, "direction": 35}),
}
_MOST_ENLARGED = (
    1.5  # or a window would hold too few of the image's own pixels to tell places apart
)
_LAYER_WINDOW, _CUE_WINDOW = 1, 4  # Gaussian widths, in their own samples
_CHOOSINESS = 0.025  # a template's say at a point grows as this power of its best odds there
_FIRMNESS, _SLACK = 25, 0.036  # of the pull to where a point was, which is Student's t
_STILL_OPEN = 0.25  # the share of a rough point's variance that no window can vouch for


class MarkedImage(NamedTuple):
    """A specimen with complex pixels (P,), NaN where missing; and whether it is a mirror image."""

    locator: SpecimenLocator
    points: Tensor
    mirrored: bool = False


class _Bent(NamedTuple):
    """A template, the map to its `frame` from the specimen's disc, and its points on that disc."""

    roi: Roi
    frame: Frame
    group: Diffeomorphic
    parameters: Tensor
    sites: Tensor

    def pixels(self, z: Tensor) -> Tensor:
        return self.frame.to_pixels(self.group.jet(self.parameters, z.flatten())[0].view(z.shape))


def refine_points(
    specimen: MarkedImage, errors: Tensor, templates: list[MarkedImage]
) -> tuple[Tensor, Tensor]:
    """Better points, and their expected errors, from rough ones; both in pixels.

    A missing point is supplied by the templates that have it.
    """
    known = specimen.points.isfinite()
    usable = [one for one in templates if _spread(one.points[known & one.points.isfinite()])]
    if not usable:
        return specimen.points, errors
    frame = replace(Frame.round_points(specimen.points[known]), mirrored=specimen.mirrored)
    z = frame.to_disc(specimen.points)
    turn = _term(z, usable[0])[0].similarity()[0, 1].sgn()  # the network sees it as it is usual
    z = z * turn
    bent = [_bent(z, template) for template in usable]
    sites = torch.stack([one.sites for one in bent])
    has = sites.isfinite()
    z = torch.where(known, z, torch.where(has, sites, 0).sum(0) / has.sum(0))
    variance = (errors / frame.radius).square().nan_to_num(_REACH**2)

    some = z.isfinite()
    roi = specimen.locator.round(frame.to_pixels(z[some] / turn))
    odds = 0 * variance[some, None]
    finest = max(_MOST_ENLARGED * frame.radius, min(_EVIDENCE))
    for pixels, (layers, cues) in _EVIDENCE.items():
        weights = layers if specimen.locator.backbone.pretrained else (), cues
        cells = _cells(z[some], _CELL / min(pixels, finest))
        own = list(_features(roi, frame.to_pixels(cells / turn), cells, weights))
        odds = odds + torch.stack(
            [
                _log_odds(
                    own, z[some], _features(t.roi, t.pixels(cells), cells, weights), t.sites[some]
                )
                for t in bent
            ]
        )
    moves, variance[some] = _posterior(odds, has[:, some], variance[some])
    z[some] += moves
    return frame.to_pixels(z / turn), torch.where(some, variance.sqrt() * frame.radius, torch.nan)


def _spread(points: Tensor) -> bool:
    return len(points) > 1 and float((points - points[0]).abs().max()) > 4


def _term(z: Tensor, template: MarkedImage) -> tuple[LandmarkTerm, Frame]:
    both = z.isfinite() & template.points.isfinite()
    frame = replace(Frame.round_points(template.points[both]), mirrored=template.mirrored)
    w = frame.to_disc(template.points[None, both])
    return LandmarkTerm(z[both], w, torch.full_like(w.real, _BENT_TO**-2)), frame


def _bent(z: Tensor, template: MarkedImage) -> _Bent:
    term, frame = _term(z, template)
    cells = _cells(z[z.isfinite()], _MARGIN / 4)
    group = Diffeomorphic(1.0, (complex(cells[0, 0]), complex(cells[-1, -1])))
    start = group.with_n_terms(term.similarity(), _WAVES)
    p = fit(group, start, [term], 1.0, tolerance=0.02, evaluations=30).parameters
    has, w = template.points.isfinite(), frame.to_disc(template.points)
    sites = torch.where(z.isfinite(), z, (w - p[0, 0]) / p[0, 1])
    for _ in range(3):  # Newton's method
        image, a, b = group.jet(p, torch.where(has, sites, 0))
        assert b is not None
        gap = w - image[0]
        sites = sites + ((a.conj() * gap - b * gap.conj()) / (squared(a) - squared(b)))[0]
    return _Bent(template.locator.round(template.points[has]), frame, group, p, sites)


def _cells(z: Tensor, step: float) -> Tensor:
    """A lattice of odd sides round some points."""
    low, high = (
        complex(*end) for end in torch.stack(torch.view_as_real(z).aminmax(dim=0)).tolist()
    )
    size = high - low + 2 * _MARGIN * (1 + 1j)
    h, w = (2 * int(side / step / 2 + 1) + 1 for side in (size.imag, size.real))
    return lattice((h, w), z, (low + high - step * complex(w - 1, h - 1)) / 2, step)


def _features(
    roi: Roi, pixels: Tensor, cells: Tensor, weights: tuple
) -> Iterator[tuple[Raster, float, int]]:
    """Each kind of feature on the disc, with its weight and the width of its window in samples."""
    picture, (layers, cues) = roi.pictures(pixels[None], _CELL)[0], weights
    pixel = float((cells[0, 1] - cells[0, 0]).real) / _CELL
    origin = complex(cells[0, 0]) - pixel * (_CELL - 1) / 2 * (1 + 1j)
    for stage, layer in enumerate(resnet(picture, len(layers)) if layers else ()):
        if layers[stage]:
            values = F.normalize(layer[0] - layer[0].mean((1, 2), keepdim=True), dim=0)
            yield Raster(values, origin, pixel * 4 * 2**stage), layers[stage], _LAYER_WINDOW
    raster = Raster(picture[0])
    patch = Patch(Roi("frame", Frame(0, 1), raster.box, Pyramid(raster)), 2, raster.box)
    for name, weight in cues.items():
        values = CUES[name].features(patch)
        yield Raster(values, origin + pixel * patch.lattice[0], 2 * pixel), weight, _CUE_WINDOW


def _log_odds(own: list, z: Tensor, theirs: Iterator, sites: Tensor) -> Tensor:
    """For each point (P, places²): how well a template's window round it fits at each place."""
    total, sites = 0 * z.real[:, None], torch.where(sites.isfinite(), sites, z)
    for (image, weight, sigma), (template, _, _) in zip(own, theirs, strict=True):
        parts = zip(z.split(_AT_ONCE), sites.split(_AT_ONCE), strict=True)
        found = torch.cat([_correlations(image, at, template, site, sigma) for at, site in parts])
        total = total + weight * found
    return total


def _correlations(image: Raster, z: Tensor, template: Raster, sites: Tensor, sigma: int) -> Tensor:
    half, reach = 2 * sigma, int(_REACH / image.step) + 2

    def windows(raster: Raster, centres: Tensor, half: int) -> Tensor:
        return raster.at(centres[:, None, None] + raster.step * _square(half, z)).transpose(0, 1)

    a, b = windows(template, sites, half), windows(image, z, half + reach)
    bell = (squared(_square(half, z)) / (-2 * sigma**2)).exp()
    blank = 0.1 * bell.sum() * template.values.square().sum(0).mean() + 1e-12  # matches nothing
    products = F.conv2d(b.flatten(0, 1)[None], a * bell, groups=len(z))[0, :, None]
    own = (a * a * bell).sum((1, 2, 3), keepdim=True) + blank
    other = F.conv2d(b.square().sum(1, keepdim=True), bell[None, None]) + blank
    grid = torch.view_as_real(_places(z) / (reach * image.step)).expand(len(z), 1, -1, 2)
    rho = products * (own * other).rsqrt()
    return F.grid_sample(rho, grid, "bicubic", align_corners=True)[:, 0, 0]


def _posterior(odds: Tensor, has: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """From K templates' odds (K, P, places²): each point's expected move, and its variance.

    The move is half way between what the pooled odds choose, and the mean of each one's own choice.
    """
    places = _places(variance)
    pull = -_FIRMNESS * (squared(places) / (4 * (variance[:, None] + _SLACK**2))).log1p()
    best = odds.amax(2).masked_fill(~has, -torch.inf)
    say = (_CHOOSINESS * best).softmax(0)
    chances = ((say[..., None] * odds).sum(0) + pull).softmax(1)
    choices = ((odds + pull).softmax(2) * places).sum(2)
    move = ((chances * places).sum(1) + (say * choices).sum(0)) / 2
    within = (chances * squared(places - move[:, None])).sum(1)
    return move, within + (say * squared(choices - move)).sum(0) + _STILL_OPEN * variance


def _square(half: int, like: Tensor) -> Tensor:
    return lattice((2 * half + 1,) * 2, like, -half * (1 + 1j))


def _places(like: Tensor) -> Tensor:
    return _square(_PLACES // 2, like).flatten() * (_REACH / (_PLACES // 2))
