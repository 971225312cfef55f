"""Starting poses by template matching of our own cues, on tiny copies of the two images.

Every turn, mirror and shift is tried, over a range of scales.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..fitting import Correlation
from ..geometry import squared
from ..imaging.frames import lattice
from ..imaging.pyramid import clip, disc_box
from ..imaging.sampler import Sampler
from ..specimens.roi import Roi
from .hypothesis import RoiPair
from .pose import Start

_TURNS = 32
_TEMPLATE_POINTS = 450
_WIDEST = 20  # the template's radius in samples, for long thin images
_MOST_PLACES = 250_000
_SCALE_STEP = 1.22


class Template:
    """A tiny copy of one ROI's cues at every turn, plain and mirrored, to slide over another."""

    def __init__(self, roi: Roi, loss: Correlation) -> None:
        self.roi, self.loss = roi, loss
        self.step = max(math.sqrt(roi.area / _TEMPLATE_POINTS), roi.frame.radius / _WIDEST)
        raster = loss.features(roi, self.step, clip(disc_box(roi.frame), roi.box))
        self.half = int(roi.frame.radius / self.step)
        unit = self.step / roi.frame.radius
        side = 2 * self.half + 1
        w = lattice((side, side), raster.values, -self.half * unit * (1 + 1j), unit).flatten()
        angles = torch.arange(_TURNS, dtype=w.real.dtype, device=w.device) * (2 * math.pi / _TURNS)
        turn = torch.polar(torch.ones_like(angles), angles)[:, None]
        sampler = Sampler([raster], [roi.frame], extend=False)
        grid = sampler.grid((w / turn).reshape(1, -1))
        weight = sampler.weight(grid).view(_TURNS, 1, -1) * (squared(w) <= 1)
        values = sampler.sample(grid)[0].unflatten(1, (_TURNS, -1)).transpose(0, 1) * weight
        both = [loss.carried(values, turn, None, angles * 0 + sign) for sign in (1, -1)]
        plain, mirrored = (t.unflatten(2, (side, side)) for t in both)
        self.kernels = torch.cat([plain, mirrored.flip(2)])
        self.norms = loss.by_cue(self.kernels.square().sum((2, 3))).sqrt() + 1e-6
        self.footprint = weight.mean(0).view(1, 1, side, side)

    def slide(self, other: Roi, scale: float) -> list[Start]:
        """Slide the template over `other`, and return a start for each turn that is a local best.

        Each start has the best shift for its turn. One pixel of the template's image is taken to be
        `scale` pixels of the other's.
        """
        step = self.step * scale
        if other.area > _MOST_PLACES * step**2:
            return []
        raster = self.loss.features(other, step, other.box)
        centres = other.frame.to_disc(
            raster.with_values(torch.empty(raster.shape, device="cpu")).points()
        )
        size = self.roi.frame.radius * scale / other.frame.radius
        # The smaller disc must lie mostly on the larger one.
        allowed = centres.abs() <= abs(1 - size) + 0.4 * min(size, 1) + step / other.frame.radius
        rows, columns = (allowed.any(axis).nonzero()[:, 0].tolist() for axis in (1, 0))
        if not rows:
            return []
        down, across = slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
        centres, allowed = centres[down, across].flatten(), allowed[down, across].flatten()
        padded, side = F.pad(raster.values[:-1], (self.half,) * 4), 2 * self.half
        scores = self._scores(
            padded[:, down.start : down.stop + side, across.start : across.stop + side]
        )
        best, place = scores.masked_fill_(~allowed.to(scores.device), -1).max(1)
        ring = best.view(2, _TURNS)
        peak = (ring >= ring.roll(1, 1)) & (ring >= ring.roll(-1, 1))
        starts = []
        for i, (score, is_peak, at) in enumerate(
            torch.stack([best, peak.flatten(), place], 1).tolist()
        ):
            if is_peak:
                angle, mirrored = 2 * math.pi * i / _TURNS, i >= _TURNS
                b = size * complex(math.cos(angle), math.sin(angle))
                a = complex(centres[int(at)])
                starts.append(Start(score, a.conjugate() if mirrored else a, b, mirrored))
        return starts

    def _scores(self, window: Tensor) -> Tensor:
        """Return the correlation (turns, places) of the template with each part of some cues.

        `window` (C, h, w) holds the other ROI's cues. The correlation is a weighted mean over
        them.
        """
        cues, footprint = self.loss.cues, self.footprint
        energy = self.loss.by_cue(F.conv2d(window.square()[:, None], footprint).flatten(1).T).T
        # With no floor, a blank patch could match anything.
        energy += 0.1 * energy.mean(1, keepdim=True) + 1e-12
        channels = [cue.channels for cue in cues]
        images, kernels = window[None].split(channels, 1), self.kernels.split(channels, 1)
        scores = window.new_zeros(len(self.kernels), energy.shape[1])
        for i, cue in enumerate(cues):
            product = F.conv2d(images[i], kernels[i])[0].flatten(1)
            factor = self.loss.weights[i] / self.norms[:, i, None] * energy[i].rsqrt()
            scores.addcmul_(product.abs_() if cue.invertible else product, factor)
        return scores


def from_sliding(rois: RoiPair) -> list[Start]:
    """Return the best starts by template matching, with the two ROIs at about one size.

    If only one has a user's box, that box is also looked for at smaller sizes in the other image,
    down to the size that it has in its own.
    """
    fixed, moving = rois.fixed, rois.moving
    if (fixed.kind == "box") == (moving.kind == "box"):
        return _slide_at_scales(rois, True, range(-1, 2))
    own, other = (fixed, moving) if fixed.kind == "box" else (moving, fixed)
    smallest = math.log(max(other.share / own.share, 4), _SCALE_STEP) / 2
    return _slide_at_scales(rois, own is fixed, range(-1 - int(smallest), 2))


def from_parts(rois: RoiPair) -> list[Start]:
    """Return the best starts for each ROI as a part of the other, down to 1/3.3 of its size."""
    return [
        start
        for forward in (True, False)
        for start in _slide_at_scales(rois, forward, range(-6, -1))
    ]


def _slide_at_scales(rois: RoiPair, forward: bool, powers: range) -> list[Start]:
    """Slide one ROI over the other at some scales; return starts from the fixed to the moving.

    The fixed ROI is the template if `forward`. The scales are those `powers` of the scale step,
    times the scale at which the two are of one size.
    """
    own, other = (rois.fixed, rois.moving)[:: 1 if forward else -1]
    even = other.size / own.size if own.crisp and other.crisp else math.sqrt(other.area / own.area)
    template = Template(own, rois.loss)
    starts = [start for k in powers for start in template.slide(other, even * _SCALE_STEP**k)]
    return starts if forward else [start.reversed() for start in starts]
