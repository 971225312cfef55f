"""Refining transferred points: each is moved to where the image looks most like the templates.

A match is smooth, and so cannot follow every tip and junction. Here the image and the templates are
warped onto one shape, and a small window round each template's landmarks is slid over the image.
If a template has every point, that shape is the templates' own, so their windows serve every image.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..fitting import CUES, Diffeomorphic, LandmarkTerm, Patch, fit
from ..geometry import newton_step, squared
from ..imaging.frames import Frame, lattice
from ..imaging.pyramid import Pyramid, Raster, bounds
from ..imaging.resnet import rounded_resnet
from ..runtime.memo import Memo
from ..segmentation.locate import SpecimenLocator
from ..specimens.roi import Roi

# Lengths are in radii of the set of points.
_REACH, _PLACES = 0.13, 49  # how far each way a point may move, and the places tried across that
_MARGIN = 0.3
_BENT_TO, _WAVES = 0.03, 25  # how closely an image is bent onto the shape
_AT_ONCE = 64  # points
_CELL = 8  # pixels between the places at which an image's bending is computed

# For pictures of so many pixels to the radius: the log odds for a unit of correlation, of each of
# ResNet's three stages and of some cues. They were fitted to people's landmarks.
_EVIDENCE = {
    80: ((0, 0, 65), {}),
    300: ((70, 85, 100), {"edges": 30, "direction": 35}),
}
# An image is enlarged no more than this, or a window would hold too few of its own pixels.
_MOST_ENLARGED = 1.5
_LAYER_WINDOW, _CUE_WINDOW = 1, 4  # Gaussian widths, in their own samples
_CHOOSINESS = 0.025  # a template's weight at a point is this power of its best odds there
_FIRMNESS, _SLACK = 25, 0.036  # of the Student's t prior that pulls a point to where it was
_STILL_OPEN = 0.25  # this share of a rough point's variance stays in the refined one's


@dataclass(frozen=True, eq=False)
class MarkedImage:
    """An image with its points, as complex pixels (P,) that are NaN where missing.

    `mirrored` says that it is a mirror image of the template that sets the order of the points.
    """

    locator: SpecimenLocator
    points: Tensor
    mirrored: bool = False
    windows: Memo = field(default_factory=partial(Memo, 4), init=False)  # see `_windows`


class _Warped(NamedTuple):
    """An image warped onto a shape.

    `group` and `parameters` are the map from the shape's disc to the image's `frame`. `sites` (P,)
    are where the image's points then lie on the shape's disc, and `radius` is that disc's size in
    the image's pixels.
    """

    frame: Frame
    group: Diffeomorphic
    parameters: Tensor
    sites: Tensor
    radius: float

    def pixels(self, z: Tensor) -> Tensor:
        """Return the image's pixels that lie at points z of the shape's disc."""
        return self.frame.to_pixels(self.group.jet(self.parameters, z.flatten())[0].view(z.shape))


class _Feature(NamedTuple):
    """One kind of feature of a warped image, with its weight, and its window's width in samples."""

    raster: Raster
    weight: float
    sigma: int


class _Window(NamedTuple):
    """One kind of a template's features round each of its points, weighted by a Gaussian.

    `values` are (P, C, h, w), and `energy` (P,) is the weighted sum of their squares. `blank` is
    added to the energies that a correlation is divided by, so that a blank patch matches nothing.
    """

    values: Tensor
    energy: Tensor
    blank: Tensor


def refine_points(
    specimen: MarkedImage, errors: Tensor, templates: list[MarkedImage]
) -> tuple[Tensor, Tensor, Tensor]:
    """Improve a specimen's rough points by comparing the image round each with the templates.

    `errors` (P,) are the rough points' expected errors. Returns the new complex points (P,) and
    their expected errors (P,), all in pixels; and their likeness (P,), which is the log odds of the
    template that is most like the image there. A missing point is supplied by the templates that
    have it.
    """
    known = specimen.points.isfinite()
    usable = [one for one in templates if _are_apart(one.points[known & one.points.isfinite()])]
    if not usable:
        return specimen.points, errors, errors * torch.nan
    shape = _common_shape(specimen, usable)
    some, own = shape.isfinite(), _warp(shape, specimen)
    z = torch.where(known, own.sites, shape)[some]
    variance = (errors / own.radius).square().nan_to_num(_REACH**2)

    # In steps of a quarter octave, so that images of about one size share the templates' windows.
    finest = 2 ** (round(4 * math.log2(max(_MOST_ENLARGED * own.radius, min(_EVIDENCE)))) / 4)
    finest = min(finest, max(_EVIDENCE))
    key = shape.numpy(force=True).tobytes(), finest
    theirs = [one.windows.get(key, partial(_windows, one, shape, finest)) for one in usable]
    features = _features(specimen.locator, own, shape, finest)
    odds = torch.stack(
        [
            feature.weight * _correlations(feature, z, windows)
            for feature, *windows in zip(features, *theirs, strict=True)
        ]
    ).sum(0)
    has = torch.stack([one.points[some].isfinite() for one in usable])
    moves, variance[some] = _posterior(odds, has, variance[some])

    points, likeness = torch.full_like(shape, torch.nan), 0 * variance
    points[some] = own.pixels(z + moves)
    at = (_places(variance) - moves[:, None]).abs().argmin(1).expand(len(odds), -1)
    likeness[some] = odds.gather(2, at[..., None])[..., 0].masked_fill(~has, -1e9).amax(0)
    return points, torch.where(some, variance.sqrt() * own.radius, torch.nan), likeness


def _common_shape(specimen: MarkedImage, templates: list[MarkedImage]) -> Tensor:
    """Return the complex points (P,) of a disc that a specimen and its templates are warped onto.

    They are the mean shape of the templates that have all the points. If none has, they are the
    specimen's, with any that it lacks where the templates would put them. They lie as the first
    template does, which is likely the way up that ResNet knows.
    """
    has = torch.stack([one.points.isfinite() for one in (specimen, *templates)])
    whole = [one for one, own in zip(templates, has[1:], strict=True) if own.equal(has.any(0))]
    shapes = []
    for one in whole or [specimen]:
        disc = replace(Frame.round_points(one.points[one.points.isfinite()]), mirrored=one.mirrored)
        z = disc.to_disc(one.points)
        shapes.append(z * _term(z, templates[0])[0].similarity()[0, 1].sgn())
    z = torch.stack(shapes).mean(0)
    if whole:
        return z
    sites = torch.stack([_warp(z, one).sites for one in templates])
    return torch.where(has[0], z, torch.where(has[1:], sites, 0).sum(0) / has[1:].sum(0))


def _are_apart(points: Tensor) -> bool:
    """Return whether some complex pixels lie far enough apart to give a turn and a scale."""
    return len(points) > 1 and float((points - points[0]).abs().max()) > 4


def _term(z: Tensor, image: MarkedImage) -> tuple[LandmarkTerm, Frame]:
    """Return the term that takes points z (P,) to an image's points, and the disc round those."""
    both = z.isfinite() & image.points.isfinite()
    frame = replace(Frame.round_points(image.points[both]), mirrored=image.mirrored)
    w = frame.to_disc(image.points[None, both])
    return LandmarkTerm(z[both], w, torch.full_like(w.real, _BENT_TO**-2)), frame


def _warp(shape: Tensor, image: MarkedImage) -> _Warped:
    """Return an image warped so that its points lie near those of a `shape` (P,)."""
    term, frame = _term(shape, image)
    cells = _cells(shape[shape.isfinite()], _MARGIN / 4)
    group = Diffeomorphic(1.0, (complex(cells[0, 0]), complex(cells[-1, -1])))
    start = group.with_n_terms(term.similarity(), _WAVES)
    p = fit(group, start, [term], 1.0, tolerance=0.02, evaluations=30).parameters
    has, w = image.points.isfinite(), frame.to_disc(image.points)
    sites = torch.where(shape.isfinite(), shape, (w - p[0, 0]) / p[0, 1])
    for _ in range(3):  # Newton's method
        found, a, b = group.jet(p, torch.where(has, sites, 0))
        sites = sites + newton_step(w - found[0], a, b)[0]
    return _Warped(frame, group, p, sites, frame.radius * abs(complex(start[0, 1])))


def _cells(z: Tensor, step: float) -> Tensor:
    """Return a lattice (h, w) of spacing `step` that covers some points with a margin.

    Its sides are odd, so that it has a point at its centre.
    """
    low, high = bounds(z.numpy(force=True), 0)
    size = high - low + 2 * _MARGIN * (1 + 1j)
    h, w = (2 * int(side / step / 2 + 1) + 1 for side in (size.imag, size.real))
    return lattice((h, w), z, (low + high - step * complex(w - 1, h - 1)) / 2, step)


def _features(
    locator: SpecimenLocator, warped: _Warped, shape: Tensor, finest: float
) -> Iterator[_Feature]:
    """Yield each kind of feature of an image that is warped onto a shape, over the shape's disc.

    The image is drawn at each size of `_EVIDENCE`, but at most at `finest` pixels to the radius.
    """
    z = shape[shape.isfinite()]
    roi = locator.roi_around(warped.pixels(z))
    for pixels, (layers, cues) in _EVIDENCE.items():
        pixel = 1 / min(pixels, finest)
        cells = _cells(z, _CELL * pixel)
        picture = roi.pictures(warped.pixels(cells)[None], _CELL)[0]
        origin = complex(cells[0, 0]) - pixel * (_CELL - 1) / 2 * (1 + 1j)
        stages = rounded_resnet(picture) if locator.backbone.pretrained else []
        for stage, layer in enumerate(stages):
            if layers[stage]:
                values = F.normalize(layer[0] - layer[0].mean((1, 2), keepdim=True), dim=0)
                raster = Raster(values, origin, pixel * 4 * 2**stage)
                yield _Feature(raster, layers[stage], _LAYER_WINDOW)
        raster = Raster(picture[0])
        patch = Patch(Roi("frame", Frame(0, 1), raster.box, Pyramid(raster)), 2, raster.box)
        for name, weight in cues.items():
            values, first = CUES[name].features(patch), origin + pixel * patch.lattice[0]
            yield _Feature(Raster(values, first, 2 * pixel), weight, _CUE_WINDOW)


def _windows(template: MarkedImage, shape: Tensor, finest: float) -> list[_Window]:
    """Warp a template onto a shape, and return its window of each of the `_features`.

    There is a row for each point that the shape has.
    """
    warped, windows = _warp(shape, template), []
    sites = torch.where(warped.sites.isfinite(), warped.sites, shape)[shape.isfinite()]
    for raster, _, sigma in _features(template.locator, warped, shape, finest):
        values, bell = _around(raster, sites, 2 * sigma), _bell(sigma, sites)
        blank = 0.1 * bell.sum() * raster.values.square().sum(0).mean() + 1e-12
        windows.append(_Window(values * bell, (values * values * bell).sum((1, 2, 3)), blank))
    return windows


def _correlations(feature: _Feature, z: Tensor, windows: list[_Window]) -> Tensor:
    """Slide K templates' windows over one feature of an image, each round its point z (P,).

    Returns the normalised correlation (K, P, places) at each of `_places`.
    """
    raster, _, sigma = feature
    reach, bell = int(_REACH / raster.step) + 2, _bell(sigma, z)
    grid = torch.view_as_real(_places(z) / (reach * raster.step))
    blank, found = torch.stack([one.blank for one in windows])[:, None, None], []
    for first in range(0, len(z), _AT_ONCE):
        some = slice(first, first + _AT_ONCE)
        image = _around(raster, z[some], 2 * sigma + reach)
        kernels = torch.stack([one.values[some] for one in windows], 1).flatten(0, 1)
        energy = torch.stack([one.energy[some] for one in windows], 1)[..., None, None]
        stacked = image.flatten(0, 1)[None].contiguous(memory_format=torch.channels_last)
        products = F.conv2d(stacked, kernels, groups=len(image))[0]
        other = F.conv2d(image.square().sum(1, keepdim=True), bell[None, None])
        rho = products.unflatten(0, (len(image), -1)) * ((energy + blank) * (other + blank)).rsqrt()
        places = grid.expand(len(image), 1, -1, 2)
        found.append(F.grid_sample(rho, places, "bicubic", align_corners=True)[:, :, 0])
    return torch.cat(found).transpose(0, 1)


def _around(raster: Raster, z: Tensor, half: int) -> Tensor:
    """Return a raster's values (P, C, h, w) within `half` samples each way of points z (P,)."""
    return raster.at(z[:, None, None] + raster.step * _square(half, z)).transpose(0, 1)


def _bell(sigma: int, like: Tensor) -> Tensor:
    """Return a Gaussian of `sigma` samples, on a square that reaches twice that far each way."""
    return (squared(_square(2 * sigma, like)) / (-2 * sigma**2)).exp()


def _posterior(odds: Tensor, has: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Return each point's move (P,) and new variance (P,), from K templates' log odds.

    `odds` is (K, P, places), `has` (K, P) says which templates have which points, and `variance` is
    that of the rough points. The move is half way between the mean place under the pooled odds, and
    the mean of the places that the templates would each choose.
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
    """Return the grid (2 half + 1, 2 half + 1) of x + iy, for integers |x|, |y| <= `half`."""
    return lattice((2 * half + 1,) * 2, like, -half * (1 + 1j))


def _places(like: Tensor) -> Tensor:
    """Return the complex moves (places,) that are tried for a point, in radii."""
    return _square(_PLACES // 2, like).flatten() * (_REACH / (_PLACES // 2))
