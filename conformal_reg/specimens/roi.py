"""A region of interest: one guess at which part of an image is the specimen."""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ..imaging.arrays import channel_signs, to_grey
from ..imaging.frames import ALIGN_CORNERS, Frame, in_image, lattice, to_square
from ..imaging.pyramid import Box, Pyramid, Raster, blur, bounds, clip, disc_box
from ..runtime.memo import Memo

_TURNS = (1, 1j, -1, -1j)
_SKETCH = 48  # samples across the small copy on which areas and means are taken
_MOST_FEATURES = 64  # images of cues and of learned features that an ROI keeps for later matches


@dataclass(frozen=True, eq=False)
class Roi:
    """A region of interest: a disc on an image, with multi-resolution copies of the pixels there.

    `kind` says where the ROI came from: "frame" (the whole image), "box", "mask", "object" or
    "landmarks". `frame` is the disc. `valid` is how much each pixel counts in matching, from 0 to
    1, or None if all count. `pixels` is None if there is only a mask. It is zero where `valid` is
    zero, and a value of 1 in it is `unit` times the image's full scale. `extent` is a mask of what
    was taken for the specimen, faint parts included, and `silhouette` a mask of its solid body.
    """

    kind: str
    frame: Frame
    image_box: Box  # the whole image, of which the pyramids may hold only a part
    pixels: Pyramid | None
    valid: Pyramid | None = None
    unit: float = 1.0
    extent: Raster | None = None
    silhouette: Pyramid | None = None
    context: Pyramid | None = None  # what the network is shown, if not just the pixels that count
    crisp: bool = False  # whether the silhouette is good enough to match
    features: Memo = field(default_factory=partial(Memo, _MOST_FEATURES), init=False)

    @property
    def base(self) -> Raster:
        """The finest copy of the pixels, or of the silhouette if there are none."""
        source = self.pixels or self.silhouette
        assert source is not None
        return source.base

    @property
    def box(self) -> Box:
        """The rectangle of the image that `base` covers, as two complex corners in pixels."""
        return self.base.box

    @property
    def step(self) -> float:
        """The spacing of the samples of `base`, in pixels of the original image."""
        return self.base.step

    @cached_property
    def area(self) -> float:
        """The ROI's area in square pixels, which is `valid_area` unless it comes from a mask.

        For a mask it is the area of the disc on the image, but at most ten times `valid_area`.
        """
        return min(self._area(1), 10 * self.valid_area) if self.kind == "mask" else self.valid_area

    @cached_property
    def valid_area(self) -> float:
        """The area, in square pixels, of the part of the disc whose pixels count in matching."""
        source = self.valid if self.pixels else self.silhouette
        return self._area(self._sketched(source) if source else 1)

    @cached_property
    def size(self) -> float:
        """The √area in pixels of the silhouette, or else of the region, to compare specimens by."""
        if self.silhouette is None:
            return self.area**0.5
        return float(self.silhouette.base.values.sum()) ** 0.5 * self.silhouette.base.step

    @property
    def share(self) -> float:
        """The ROI's `area` as a fraction of the whole image's area, at most 1."""
        size = self.image_box[1] - self.image_box[0] + self.step * (1 + 1j)
        return min(self.area / (size.real * size.imag), 1)

    @cached_property
    def bounds(self) -> Box:
        """The rectangle round the specimen with a margin, or else round the disc, within `box`."""
        box = clip(disc_box(self.frame), self.box)
        if self.extent is None:
            return box
        points = self.extent.points()[self.extent.values[0] > 0].numpy(force=True)
        return clip(bounds(points, 0.15 * self.frame.radius), box)

    @cached_property
    def seeds(self) -> Tensor:
        """Up to 400 complex pixel positions spread evenly over the specimen, or else the disc."""
        points = self._sketch.points().flatten()[self.upright_order(self._sketch)]
        on = self.frame.to_disc(points).abs() <= 1
        if self.extent is not None and (body := on & (self.extent.at(points)[0] > 0.5)).sum() > 4:
            on = body
        return points[on][:: 1 + int(on.sum()) // 400]

    @cached_property
    def upright(self) -> complex:
        """The quarter turn (1, i, -1 or -i) that shows the ROI with its brighter side up.

        The network is shown this view, because its features change when an image is turned and a
        registration should not.
        """
        source = self.pixels or self.silhouette
        assert source is not None
        grey, z = self.grey(self._sketched(source)), self.frame.to_disc(self._sketch.points())
        on = z.abs() <= 1
        down = complex((z * on * ((grey * on).sum() / on.sum() - grey)).sum())
        return max(_TURNS, key=lambda turn: (down / turn).imag)

    def grey(self, colours: Tensor) -> Tensor:
        """Convert colours (C, h, w) from this ROI to grey (h, w), letting no channels cancel."""
        return to_grey(colours, self._signs)

    def upright_order(self, raster: Raster) -> Tensor:
        """Return a raster's flat indices in the reading order of the `upright` view.

        A quarter turn of the image does not change which samples come first.
        """
        index = torch.arange(math.prod(raster.shape), device=raster.values.device)
        return index.view(raster.shape).rot90(_TURNS.index(self.upright)).flatten()

    def unturned(self, values: Tensor) -> Tensor:
        """Rotate values (..., h, w) on a lattice from `cells` back to the image's orientation."""
        return values.rot90(-_TURNS.index(self.upright), (-2, -1))

    def cells(self, count: float) -> Tensor:
        """Return the centres (h, w) of about `count` square cells that cover `bounds`.

        The centres are complex pixels, and their rows run across the `upright` view.
        """
        (low, high), turn = self.bounds, self.upright
        size = high - low + self.step * (1 + 1j)
        step = math.sqrt(size.real * size.imag / count)
        across, down = abs((size / turn).real), abs((size / turn).imag)
        h, w = (max(4, round(n / step)) for n in (down, across))
        first = -step * complex(w - 1, h - 1) / 2
        return (low + high) / 2 + turn * lattice((h, w), self.base.values, first, step)

    def pictures(self, cells: Tensor, patch: int) -> tuple[Tensor, Tensor]:
        """Draw the ROI through lattices (K, h, w) of complex pixels, which may be bent.

        Returns RGB pictures (K, 3, patch h, patch w) in [0, 1], in which each point of a lattice
        is the centre of a square of `patch` pixels; and how much each of those cells counts.
        """
        spacings = (cells[:, 1:] - cells[:, :-1]).abs().mean((1, 2)).nan_to_num(0).tolist()
        pictures = []
        for one, spacing in zip(cells, spacings, strict=True):
            source = self._filled.source(0.9 * spacing / patch, self.box)
            grid = to_square((one - source.origin) / source.step, source.shape).permute(2, 0, 1)
            # One more cell all round, in a straight line, places the outer halves of the patches.
            grid = 2 * F.pad(grid, (1,) * 4, "replicate") - F.pad(grid, (1,) * 4, "reflect")
            grid = F.interpolate(grid[None], scale_factor=patch, mode="bilinear")
            grid = grid[..., patch:-patch, patch:-patch].permute(0, 2, 3, 1)
            pictures.append(
                F.grid_sample(source.values[None], grid, "bilinear", "border", ALIGN_CORNERS)
            )
        weight = in_image((cells - self.base.origin) / self.step, self.base.shape).to(grid)
        if self.valid is not None:
            weight = weight * self.valid.base.at(cells)[0]
        return torch.cat(pictures).expand(-1, 3, -1, -1), weight

    @cached_property
    def _filled(self) -> Pyramid:
        """The pixels to show the network, as RGB or grey with their range stretched to [0, 1].

        They are `context` if there is one, or else `pixels` with ignored parts filled in smoothly.
        """
        pixels = self.context or self.pixels
        assert pixels is not None
        base = pixels.base
        values, small = base.values, self._sketched(pixels)
        if self.valid is not None and self.context is None:
            seen = self._sketched(self.valid)
            mean = small.sum((1, 2), keepdim=True) / seen.sum()
            small = (blur(small, 2) + 1e-3 * mean) / (blur(seen, 2) + 1e-3)
            fill = self._sketch.with_values(small).sampled(
                base.origin, base.step, list(base.shape), 0
            )
            values = values + (1 - self.valid.base.values) * fill.values
        values = values if len(values) == 3 else self.grey(values)[None]
        low, high = Raster(values).binned(3).values.aminmax()
        return Pyramid(base.with_values(((values - low) / (high - low + 1e-12)).clamp_(0, 1)))

    @cached_property
    def _signs(self) -> Tensor:
        """The sign to give each channel so that none cancel in grey, judged on the valid pixels."""
        step = 1 + int(math.sqrt(math.prod(self.base.shape)) / _SKETCH)
        colours = self.base.values[:, ::step, ::step]
        if self.valid is not None:
            share = self.valid.base.values[:, ::step, ::step]
            colours = torch.where(share > 0.5, colours / share, torch.nan)
        return channel_signs(colours)

    @cached_property
    def _sketch(self) -> Raster:
        """A blank, coarse raster over `base`, on whose lattice areas and means are estimated."""
        return self.base.resized(_SKETCH, values=False)

    def _sketched(self, pyramid: Pyramid) -> Tensor:
        """Return a pyramid's values (C, h, w), reduced to about 48 samples across the ROI."""
        return pyramid.on(self._sketch, 0.5 * self._sketch.step)

    def _area(self, share: Tensor | float) -> float:
        """Return the area in square pixels of the disc within `box`, weighted by `share`.

        `share` is a number, or a weight for each sample of `_sketch`. The result is at least the
        area of 16 samples of `base`.
        """
        on_disc = self.frame.to_disc(self._sketch.points()).abs() <= 1
        whole = math.prod(self.base.shape) * self.step**2
        return max(whole * float((on_disc * share).float().mean()), 16 * self.step**2)
