"""Guesses at which part of an image is the specimen, made without looking at the other image."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ..imaging.animals import find_animal
from ..imaging.frames import Frame
from ..imaging.morphology import dilated
from ..imaging.pyramid import Box, Pyramid, Raster, blur
from ..specimens.points import known
from ..specimens.prepared import THUMBNAIL_SIDE, Prepared, thumbnail
from ..specimens.roi import Roi
from ..specimens.specimen import Specimen
from .silhouette import Silhouette, find_nested, find_silhouette

_MARGIN = 1.1  # the disc holds some background, or the outline would lie on its rim
_WINDOW = 1.4  # pixels are kept out to this many radii, for maps that overshoot
_CLUTTER = 0.1  # with more than this share of the edges elsewhere, an object may be part of a scene
_FILLS = 0.5  # an object with this share of the radius of a user's box is what the box is for
_NEAR = 0.2  # of the radius: among clutter, only what lies this near to an object counts
_SMALL = 0.2  # an object of less radius than this share of the picture is found again, more finely
_ANIMAL_SIDES = 256, 384  # pixels, as √area, of the pictures that animals are looked for in

Finder = Callable[[np.ndarray, np.ndarray | None], Silhouette | None]


class _Object(NamedTuple):
    roi: Roi
    things: Raster
    alone: bool  # whether all else in the picture is plain ground, or things that lie on it


class Located:
    """One specimen's regions of interest. Each is made when it is first asked for.

    With `marked`, its landmarks have partners on the other specimen.
    """

    def __init__(self, specimen: Specimen, image: Prepared, marked: bool) -> None:
        self.specimen = specimen
        self.image, self.boxed, self.marked = image, specimen.box is not None, marked
        marks = np.zeros((0, 2)) if specimen.landmarks is None else known(specimen.landmarks)
        self._marks = marks @ [1, 1j]

    def holding(self, values: Tensor) -> "Located":
        """The same specimen, with other pixels in its overview."""
        return Located(self.specimen, self.image.holding(values), self.marked)

    @cached_property
    def whole(self) -> Roi:
        """All that may be specimen: the mask, or an object alone on its ground, or the frame."""
        if self.boxed and not self.masked:
            found = self.object
            fills = found and found.grown and found.frame.radius > _FILLS * self.frame.frame.radius
            return found if found and fills and not _is_cut(found) else self.frame
        if self._outer and self._outer.alone:
            return self._outer.roi
        return self.masked or self.frame

    @cached_property
    def part(self) -> Roi:
        """The likeliest specimen, which may be only a part of `whole`."""
        if self.boxed or self.whole.grown:
            return self.whole
        return self._animal() or self.object or self.whole

    @cached_property
    def closest(self) -> Roi:
        """The one guess, where there is to be no choice: with landmarks, and in a study."""
        if self.marked and not (self.masked or self.boxed or self.object):
            return self._round("landmarks", Frame.round_points(self._marks))
        return self.whole if self.boxed or self.masked else self.object or self.frame

    @cached_property
    def object(self) -> Roi | None:
        """The chief object on a plain ground; or the one within it, if that is a box or a slide."""
        outer = self._outer
        if self.masked or (outer and outer.alone and outer.roi.grown):
            return outer and outer.roi
        found = self._find(find_nested) or outer
        return found and found.roi

    @property
    def outlined(self) -> Roi:
        """The region with the outermost silhouette, if there is any."""
        return self.masked or (self._outer and self._outer.roi) or self.closest

    @cached_property
    def masked(self) -> Roi | None:
        """The disc round the user's mask or outline."""
        mask = self.image.overview[1]
        return self._round("mask", _disc(mask)) if mask and self.image.mask else None

    @cached_property
    def frame(self) -> Roi:
        """The disc round the frame or the user's box, less any padding."""
        pixels, valid = self.image.overview
        low, high = self.image.source.box
        frame = Frame((low + high) / 2, abs(high - low + self.image.source.step * (1 + 1j)) / 2)
        frame = _disc(valid) if valid else frame
        if self.boxed:
            return self._roi("box", self._with_marks(frame), pixels, valid)
        return self._roi("frame", frame, pixels, valid)

    def round(self, places: Tensor) -> Roi:
        """The disc round some complex pixels, with all that lies near it."""
        return self._round("landmarks", Frame.round_points(places))

    def around(self, places: Tensor, spacing: float) -> Roi:
        """The disc round some complex pixels of a lattice. Only what is near them counts."""
        canvas = self.frame.base.resized(THUMBNAIL_SIDE, values=False)
        drawn = _drawn(canvas, places.numpy(force=True))
        away = ndimage.distance_transform_edt(~drawn) * canvas.step / spacing
        extent, near = _raster(canvas, away < 0.85), _raster(canvas, away < 2)
        roi = self._round("patch", _disc(extent), near)
        # The edge of a patch is arbitrary, and the network would match it if it saw it.
        return replace(roi, extent=extent, context=self._round("patch", _disc(extent)).pixels)

    @cached_property
    def _outer(self) -> _Object | None:
        return None if self.image.mask else self._find(find_silhouette)

    def _animal(self) -> Roi | None:
        """The disc round a loose mask of an animal, unless that is just the object again."""
        # A small animal is seen better without the empty ground, and among made things, larger.
        within = replace(self.frame, extent=self._outer and self._outer.things)
        for side in _ANIMAL_SIDES[: 2 if self._outer and not self._outer.roi.grown else 1]:
            cells = within.cells(side, multiple=4)
            if (animal := find_animal(self.frame.pictures(cells[None])[0])) is not None:
                break
        if animal is None:
            return None
        places = cells[::2, ::2]
        roi = self.around(places[animal], float((places[0, 1] - places[0, 0]).abs()))
        found = self.object
        if found and found.crisp and found.extent and roi.extent:
            body = found.extent.at(roi.extent.points())
            # The mask is loose, and several times the size of a slender body.
            if (body * roi.extent.values).sum() > max(
                0.6 * body.sum(), 0.2 * roi.extent.values.sum()
            ):
                return None
        return roi

    def _find(self, finder: Finder) -> _Object | None:
        first = _look(finder, *self.image.overview, self._marks)
        if first is None:
            return None
        small, found = canvas, finer = first
        disc = _disc(_raster(small, found.extent))
        if finder is find_silhouette and disc.radius < _SMALL * THUMBNAIL_SIDE * small.step:
            inside = small.points().numpy(force=True)[found.body]
            canvas, finer = _look(finder, *self.image.reduced(_window(disc)), inside) or first
        extent, alone, keep = _raster(canvas, finer.extent), _alone(small, found, disc), ~found.rig
        if not alone or finder is find_nested:
            keep &= (
                ndimage.distance_transform_edt(~found.extent) * small.step
                < _NEAR * disc.radius + 2 * small.step
            )
        roi = replace(
            self._round("object", _disc(extent), None if keep.all() else _raster(small, keep)),
            extent=extent,
            silhouette=Pyramid(_raster(canvas, finer.body)),
            crisp=finer.crisp,
            grown=found.grown,
        )
        return _Object(roi, _raster(small, found.things), alone)

    def _round(self, kind: str, frame: Frame, keep: Raster | None = None) -> Roi:
        """A region round a disc and any landmarks, in which only what lies in `keep` counts."""
        frame = Frame(frame.centre, self._with_marks(frame).radius * _MARGIN)
        pixels, valid = self.image.reduced(_window(frame))
        if pixels is not None and keep is not None:
            share = keep.holding(blur(keep.values, 0.7)).at(pixels.points())
            pixels = pixels.holding(pixels.values * share)
            valid = pixels.holding(share if valid is None else share * valid.values)
        roi = self._roi(kind, frame, pixels, valid)
        if kind == "mask" and valid:
            return replace(roi, extent=valid, silhouette=Pyramid(valid), crisp=True, grown=True)
        return roi

    def _with_marks(self, frame: Frame) -> Frame:
        """The disc widened to hold the landmarks, and a few pixels at least."""
        reach = abs(self._marks - frame.centre).tolist()
        return Frame(frame.centre, max(frame.radius, 2 * self.image.source.step, *reach))

    def _roi(self, kind: str, frame: Frame, pixels: Raster | None, valid: Raster | None) -> Roi:
        if pixels is None:
            return Roi(kind, frame, self.image.box, None)
        scaled = Pyramid(pixels.holding(pixels.values / self.image.peak))
        counts = Pyramid(valid) if valid else None
        return Roi(kind, frame, self.image.box, scaled, counts, self.image.unit, boxed=self.boxed)


def _look(
    finder: Finder, pixels: Raster | None, valid: Raster | None, hints: np.ndarray
) -> tuple[Raster, Silhouette] | None:
    """A thumbnail, and the object in it that lies at any of the complex `hints`."""
    if pixels is None or min(pixels.shape) < 12:
        return None
    small = thumbnail(pixels, valid)
    values = (small.values / small.values.abs().amax()).numpy(force=True)
    found = finder(values, dilated(_drawn(small, hints), 3) if len(hints) else None)
    if found is not None and valid is not None:
        counts = valid.resized(THUMBNAIL_SIDE).values[0].numpy(force=True) > 0.5
        found = found._replace(body=found.body & counts, extent=found.extent & counts)
    return (small, found) if found and found.body.any() else None


def _alone(small: Raster, found: Silhouette, frame: Frame) -> bool:
    if not found.crisp and found.rig.sum() > found.extent.sum():
        return False  # it may be a shadow, beside a specimen that was taken for rig with its card
    energy = np.square(np.gradient(small.values.numpy(force=True), axis=(1, 2))).sum((0, 1))
    energy *= ~(found.rig | found.others)
    outside = (frame.to_disc(small.points()).abs() > _MARGIN).numpy(force=True)
    return bool(energy[outside].sum() <= _CLUTTER * energy.sum())


def _is_cut(roi: Roi) -> bool:
    assert roi.extent is not None
    return bool(roi.extent.values.sum() > roi.extent.values[:, 1:-1, 1:-1].sum())


def _drawn(canvas: Raster, points: np.ndarray) -> np.ndarray:
    """A mask of the samples that are nearest to complex points."""
    mask, z = np.zeros(canvas.shape, bool), np.round((points - canvas.origin) / canvas.step)
    mask.flat[
        np.ravel_multi_index((z.imag.astype(int), z.real.astype(int)), mask.shape, "clip")
    ] = 1
    return mask


def _raster(canvas: Raster, mask: np.ndarray) -> Raster:
    return canvas.holding(torch.from_numpy(mask)[None].to(canvas.values))


def _disc(mask: Raster) -> Frame:
    return Frame.round_points(mask.points()[mask.values[0] > 0], mask.step)


def _window(frame: Frame) -> Box:
    reach = _WINDOW * frame.radius * (1 + 1j)
    return frame.centre - reach, frame.centre + reach
