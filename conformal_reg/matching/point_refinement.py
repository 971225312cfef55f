"""Refining transferred points: each is moved to where the image looks most like the templates.

A match is smooth, and so cannot follow every tip and junction. Here each template is warped onto
the points found so far, and a small window round each of its landmarks is slid over the image.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..fitting import CUES, Diffeomorphic, LandmarkTerm, Patch, fit
from ..geometry import newton_step, squared
from ..imaging.frames import Frame, lattice
from ..imaging.pyramid import Pyramid, Raster, bounds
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
# An image is enlarged no more than this, or a window would hold too few of its own pixels.
_MOST_ENLARGED = 1.5
_LAYER_WINDOW, _CUE_WINDOW = 1, 4  # Gaussian widths, in their own samples
_CHOOSINESS = 0.025  # a template's weight at a point is this power of its best odds there
_FIRMNESS, _SLACK = 25, 0.036  # of the Student's t prior that pulls a point to where it was
_STILL_OPEN = 0.25  # this share of a rough point's variance stays in the refined one's


class MarkedImage(NamedTuple):
    """An image with its points, as complex pixels (P,) that are NaN where missing.

    `mirrored` says that it is a mirror image of the template that sets the order of the points.
    """

    locator: SpecimenLocator
    points: Tensor
    mirrored: bool = False


class _WarpedTemplate(NamedTuple):
    """A template warped onto the specimen.

    `group` and `parameters` are the map from the specimen's disc to the template's `frame`. `sites`
    (P,) are where the template's landmarks then lie on the specimen's disc.
    """

    roi: Roi
    frame: Frame
    group: Diffeomorphic
    parameters: Tensor
    sites: Tensor

    def pixels(self, z: Tensor) -> Tensor:
        """Return the template's pixels that lie at points z of the specimen's disc."""
        return self.frame.to_pixels(self.group.jet(self.parameters, z.flatten())[0].view(z.shape))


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
    frame = replace(Frame.round_points(specimen.points[known]), mirrored=specimen.mirrored)
    z = frame.to_disc(specimen.points)
    # Turn the specimen as the first template lies, which is likely the way up that ResNet knows.
    turn = _term(z, usable[0])[0].similarity()[0, 1].sgn()
    z = z * turn
    warped = [_warp_template(z, template) for template in usable]
    sites = torch.stack([one.sites for one in warped])
    has = sites.isfinite()
    z = torch.where(known, z, torch.where(has, sites, 0).sum(0) / has.sum(0))
    variance = (errors / frame.radius).square().nan_to_num(_REACH**2)

    some = z.isfinite()
    roi = specimen.locator.roi_around(frame.to_pixels(z[some] / turn))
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
                for t in warped
            ]
        )
    moves, variance[some] = _posterior(odds, has[:, some], variance[some])
    z[some] += moves
    errors, likeness = torch.where(some, variance.sqrt() * frame.radius, torch.nan), 0 * variance
    at = (_places(variance) - moves[:, None]).abs().argmin(1).expand(len(odds), -1)
    likeness[some] = odds.gather(2, at[..., None])[..., 0].masked_fill(~has[:, some], -1e9).amax(0)
    return frame.to_pixels(z / turn), errors, likeness


def _are_apart(points: Tensor) -> bool:
    """Return whether some complex pixels lie far enough apart to give a turn and a scale."""
    return len(points) > 1 and float((points - points[0]).abs().max()) > 4


def _term(z: Tensor, template: MarkedImage) -> tuple[LandmarkTerm, Frame]:
    """Return the term that takes points z (P,) to a template's landmarks, and their disc."""
    both = z.isfinite() & template.points.isfinite()
    frame = replace(Frame.round_points(template.points[both]), mirrored=template.mirrored)
    w = frame.to_disc(template.points[None, both])
    return LandmarkTerm(z[both], w, torch.full_like(w.real, _BENT_TO**-2)), frame


def _warp_template(z: Tensor, template: MarkedImage) -> _WarpedTemplate:
    """Return a template warped so that its landmarks lie near the points z (P,) of the disc."""
    term, frame = _term(z, template)
    cells = _cells(z[z.isfinite()], _MARGIN / 4)
    group = Diffeomorphic(1.0, (complex(cells[0, 0]), complex(cells[-1, -1])))
    start = group.with_n_terms(term.similarity(), _WAVES)
    p = fit(group, start, [term], 1.0, tolerance=0.02, evaluations=30).parameters
    has, w = template.points.isfinite(), frame.to_disc(template.points)
    sites = torch.where(z.isfinite(), z, (w - p[0, 0]) / p[0, 1])
    for _ in range(3):  # Newton's method
        image, a, b = group.jet(p, torch.where(has, sites, 0))
        sites = sites + newton_step(w - image[0], a, b)[0]
    return _WarpedTemplate(
        template.locator.roi_around(template.points[has]), frame, group, p, sites
    )


def _cells(z: Tensor, step: float) -> Tensor:
    """Return a lattice (h, w) of spacing `step` that covers some points with a margin.

    Its sides are odd, so that it has a point at its centre.
    """
    low, high = bounds(z.numpy(force=True), 0)
    size = high - low + 2 * _MARGIN * (1 + 1j)
    h, w = (2 * int(side / step / 2 + 1) + 1 for side in (size.imag, size.real))
    return lattice((h, w), z, (low + high - step * complex(w - 1, h - 1)) / 2, step)


def _features(
    roi: Roi, pixels: Tensor, cells: Tensor, weights: tuple
) -> Iterator[tuple[Raster, float, int]]:
    """Yield each kind of feature of an image, as a raster over the specimen's disc.

    The image is sampled so that its `pixels` (h, w) come to lie at the `cells` (h, w) of the disc.
    `weights` is an entry of `_EVIDENCE`. With each raster come its weight, and the width of its
    window in samples.
    """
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
    """Return the log odds (P, places) that each point belongs at each of the places round it.

    They are a weighted sum over the kinds of feature, of the correlation between the specimen's
    (`own`) near z and one template's (`theirs`) at its landmarks, the `sites`.
    """
    total, sites = 0 * z.real[:, None], torch.where(sites.isfinite(), sites, z)
    for (image, weight, sigma), (template, _, _) in zip(own, theirs, strict=True):
        parts = zip(z.split(_AT_ONCE), sites.split(_AT_ONCE), strict=True)
        found = torch.cat([_correlations(image, at, template, site, sigma) for at, site in parts])
        total = total + weight * found
    return total


def _correlations(image: Raster, z: Tensor, template: Raster, sites: Tensor, sigma: int) -> Tensor:
    """Slide a template's window at each of its `sites` (P,) over the image, round the point z.

    Returns the normalised correlation (P, places) at each of `_places`. The window is a Gaussian of
    `sigma` samples.
    """
    half, reach = 2 * sigma, int(_REACH / image.step) + 2

    def windows(raster: Raster, centres: Tensor, half: int) -> Tensor:
        return raster.at(centres[:, None, None] + raster.step * _square(half, z)).transpose(0, 1)

    a, b = windows(template, sites, half), windows(image, z, half + reach)
    bell = (squared(_square(half, z)) / (-2 * sigma**2)).exp()
    # This is added to each window's energy, so that a blank one matches nothing.
    blank = 0.1 * bell.sum() * template.values.square().sum(0).mean() + 1e-12
    products = F.conv2d(b.flatten(0, 1)[None], a * bell, groups=len(z))[0, :, None]
    own = (a * a * bell).sum((1, 2, 3), keepdim=True) + blank
    other = F.conv2d(b.square().sum(1, keepdim=True), bell[None, None]) + blank
    grid = torch.view_as_real(_places(z) / (reach * image.step)).expand(len(z), 1, -1, 2)
    rho = products * (own * other).rsqrt()
    return F.grid_sample(rho, grid, "bicubic", align_corners=True)[:, 0, 0]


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
