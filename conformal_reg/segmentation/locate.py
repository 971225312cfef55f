"""The subjects of one image: what may be the specimen, found without looking at another image."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from ..geometry.regions import Region
from ..imaging.descriptors import Backbone
from ..imaging.frames import Frame
from ..imaging.pyramid import Box, Pyramid, Raster, blur, bounds
from ..specimens.points import present_points
from ..specimens.roi import Roi
from ..specimens.specimen import Specimen
from ..specimens.working_image import WorkingImage, thumbnail, working_image
from .attention import Attention, attend
from .silhouette import find_objects, find_silhouettes

# In radii of a subject:
_MARGIN = 1.1  # its disc holds some background, or the outline would lie on the rim
_WINDOW = 1.4  # pixels are kept out to this distance, for maps that overshoot
_NEAR = 0.2  # only pixels this near to it count
_ROUGH = 0.12  # a rough mask may be out by this much, or by a patch if that is more

_WORTH_A_LOOK = 0.2  # a subject has at least this share of the chief one's attention
_MOST_SUBJECTS = 4
_UNLIKELY = 0.05  # the odds of the frame against parts that stand out, and of others against it
_TWINS = 0.85  # the cosine between the descriptors of two specimens of one kind
_TRACED = 1.5  # a mask traces the specimen if the image's edges are this much stronger on its rim


class Subject(NamedTuple):
    """A region that may be the specimen.

    `weight` rates it against the image's other subjects, by attention or else by area. `descriptor`
    is a unit vector that is alike for things of one kind, or None with no network.
    """

    roi: Roi
    weight: float = 1.0
    descriptor: Tensor | None = None


@dataclass(frozen=True, eq=False)
class SpecimenLocator:
    """Finds the subjects of one specimen's image, when they are first asked for.

    A user's box has already cropped the image. A mask or an outline is the only subject. Landmarks
    choose among the subjects, and if they are `paired` with another specimen's they stand in for
    one that has no silhouette. With `single`, there is one subject and no scene, so that the disc
    is the same whatever the image is matched to.
    """

    specimen: Specimen
    image: WorkingImage
    backbone: Backbone
    paired: bool = False
    single: bool = False
    _found: list[Subject] = field(default_factory=list)  # shared with copies that `replace` makes

    def without_landmarks(self) -> "SpecimenLocator":
        """Return the locator of the same image with no landmarks."""
        return replace(
            self, specimen=self.specimen.replaced(landmarks=None), paired=False, single=False
        )

    def with_points(
        self, specimen: Specimen, paired: bool, single: bool = False
    ) -> "SpecimenLocator":
        """Return the locator of a copy of the specimen that has other landmarks or another outline.

        The image is not searched again.
        """
        image = self.image
        if specimen.outline is not self.specimen.outline:
            image = working_image(specimen, image.role, image.device) or image
        return replace(self, specimen=specimen, image=image, paired=paired, single=single)

    @cached_property
    def frame(self) -> Roi:
        """The disc round the whole image or the user's box, less any padding."""
        pixels, valid = self.image.overview
        low, high = self.image.source.box
        frame = Frame((low + high) / 2, abs(high - low + self.image.source.step * (1 + 1j)) / 2)
        frame = _disc(valid) if valid else frame
        if self.specimen.box is None:
            return self._roi("frame", frame, pixels, valid)
        return self._roi("box", self._with_marks(frame), pixels, valid)

    @property
    def scene(self) -> Roi | None:
        """All that the image shows, to compare with another view of the same scene.

        None if a mask traces the specimen, or if the `single` subject is only a part of the image.
        """
        if self.image.mask or self.single:
            only = self.subjects[0].roi
            loose = not only.crisp if self.image.mask else only.extent is None
            return only if loose else None
        return self.frame

    @property
    def shows_objects(self) -> bool:
        """Whether the image shows a few objects on a plain ground, and has no mask."""
        return not self.image.mask and bool(self._objects)

    @cached_property
    def subjects(self) -> list[Subject]:
        """What may be the specimen, likeliest first. The frame is always among them."""
        if self.image.mask:
            return [Subject(self._masked())]
        if not self._found:
            self._found.extend(self._search())
        found, marks = self._found, self.marks
        if len(marks):
            found = [one for one in found if _holds(one.roi, marks)]
        if self.paired and self.specimen.box is None:
            found = [one for one in found if one.roi.silhouette] or [Subject(self.round(marks))]
        found = [one._replace(roi=self._widened(one.roi)) for one in found]
        return found[:1] if self.single else found

    def descriptor(self) -> Tensor | None:
        """Return the `descriptor` of the likeliest subject, even if that is the user's mask."""
        chief = self.subjects[0]
        if chief.descriptor is None and self.backbone.pretrained:
            return _descriptor(chief.roi.extent, attend(chief.roi))
        return chief.descriptor

    def has_twin(self, subject: Subject) -> bool:
        """Whether the image holds another subject that is much like this one of its `subjects`."""
        if subject.descriptor is None or subject.roi.extent is None:
            return False
        return any(
            other is not subject
            and other.descriptor is not None
            and other.roi.extent is not None
            and other.weight > subject.weight / 2
            and float(other.descriptor @ subject.descriptor) > _TWINS
            for other in self.subjects
        )

    def round(self, places: Tensor | np.ndarray) -> Roi:
        """Return the disc round some complex pixels, in which all pixels count."""
        return self._round("landmarks", Frame.round_points(places))

    @cached_property
    def marks(self) -> np.ndarray:
        """The specimen's landmarks as complex pixels, less the missing ones."""
        landmarks = self.specimen.landmarks
        return np.zeros(0, complex) if landmarks is None else present_points(landmarks) @ [1, 1j]

    @cached_property
    def _objects(self) -> list[Raster]:
        small = _small(*self.image.overview)
        masks = find_objects(small.values.numpy(force=True)) if small else []
        return [_raster(small, mask) for mask in masks if small]

    def _search(self) -> list[Subject]:
        """What the network attends to, or else the objects on a plain ground; and the frame."""
        attention = attend(self.frame) if self.backbone.pretrained else None
        stand_out = attention is not None and attention.stand_out
        masks = [] if stand_out else self._objects
        sure = stand_out or bool(masks)
        if attention and not masks:
            masks = [_raster(attention.weight, piece) for piece in attention.pieces]
        rough = _chief([(_weight(mask, attention), mask) for mask in masks])
        rois = [roi for _, mask in rough for roi in self._traced(mask)]
        chief = _chief([(_weight(roi.extent, attention), roi) for roi in rois if roi.extent])
        total = sum(weight for weight, _ in chief) or 1.0
        chief.append((total * (_UNLIKELY if sure else 1 / _UNLIKELY), self.frame))
        return [
            Subject(roi, weight, attention and _descriptor(roi.extent, attention))
            for weight, roi in sorted(chief, key=lambda pair: -pair[0])
        ]

    def _traced(self, rough: Raster) -> list[Roi]:
        """The regions of the objects that a rough mask holds; or if it has none, its own."""
        error = max(rough.step, _ROUGH * _disc(rough).radius)
        points = rough.points()[rough.values[0] > 0].numpy(force=True)
        small = _small(*self.image.reduced(bounds(points, 3 * error)))
        if small is None:
            return []
        inside = rough.at(small.points())[0].numpy(force=True) > 0.5
        found = find_silhouettes(small.values.numpy(force=True), inside, error / small.step)
        if not found:
            extent, away = _raster(small, inside), ndimage.distance_transform_edt(~inside)
            return [self._object(extent, away * small.step < _NEAR * _disc(extent).radius)]
        rois = []
        for one in found:
            # Faint parts may have been missed, such as a wing's trailing edge, so take the hull.
            extent = _raster(small, one.extent)
            z = _disc(extent).to_disc(small.points())
            hull = Region.hull(z.numpy(force=True)[one.extent].astype(complex), _NEAR)
            roi = self._object(extent, (hull.distance(z) < 0).numpy(force=True) & ~one.others)
            rois.append(replace(roi, silhouette=Pyramid(_raster(small, one.body)), crisp=one.crisp))
        return rois

    def _object(self, extent: Raster, counts: np.ndarray) -> Roi:
        """The region round a mask, in which only the pixels of another mask count."""
        disc, keep = _disc(extent), _raster(extent, counts)
        # The edge of what counts is arbitrary, and a network would match it if it saw it.
        whole = self._round("object", disc)
        context = None if whole.valid else whole.pixels
        return replace(self._round("object", disc, keep), extent=extent, context=context)

    def _masked(self) -> Roi:
        """The region of the user's mask. Its edge is matched only if it shows in the image."""
        mask = self.image.overview[1]
        assert mask is not None
        frame = _disc(mask)
        roi = self._round("mask", self._with_marks(frame))
        valid = self.image.reduced(_square(roi.frame.centre, _WINDOW * roi.frame.radius))[1]
        assert valid is not None
        traced = _edge_is_visible(self.image, roi)
        return replace(roi, extent=valid, silhouette=Pyramid(valid), crisp=traced)

    def _widened(self, roi: Roi) -> Roi:
        """A subject's region, with its disc widened if need be to hold the landmarks."""
        frame = self._with_marks(roi.frame)
        if frame == roi.frame or roi.extent is None:
            return roi
        wider = self._round(roi.kind, frame)
        return replace(wider, extent=roi.extent, silhouette=roi.silhouette, crisp=roi.crisp)

    def _round(self, kind: str, frame: Frame, keep: Raster | None = None) -> Roi:
        """The region round a disc, in which only what lies in `keep` counts."""
        frame = Frame(frame.centre, max(frame.radius, 2 * self.image.source.step) * _MARGIN)
        pixels, valid = self.image.reduced(_square(frame.centre, _WINDOW * frame.radius))
        if pixels is not None and keep is not None:
            share = keep.with_values(blur(keep.values, 0.7)).at(pixels.points())
            pixels = pixels.with_values(pixels.values * share)
            valid = pixels.with_values(share if valid is None else share * valid.values)
        return self._roi(kind, frame, pixels, valid)

    def _with_marks(self, frame: Frame) -> Frame:
        return Frame(frame.centre, max([frame.radius, *abs(self.marks - frame.centre).tolist()]))

    def _roi(self, kind: str, frame: Frame, pixels: Raster | None, valid: Raster | None) -> Roi:
        if pixels is None:
            return Roi(kind, frame, self.image.box, None)
        scaled = Pyramid(pixels.with_values(pixels.values / self.image.peak))
        counts = Pyramid(valid) if valid else None
        return Roi(kind, frame, self.image.box, scaled, counts, self.image.unit)


def locator_of(
    specimen: Specimen, role: str, device: torch.device, backbone: Backbone
) -> SpecimenLocator | None:
    """Check a specimen's pixels and return their locator; or None if it has only landmarks.

    `role`, such as "fixed", names the specimen in error messages.
    """
    image = working_image(specimen, role, device)
    return None if image is None else SpecimenLocator(specimen, image, backbone)


def _chief(weighed: list) -> list:
    """Of pairs (weight, thing), the few that are worth a look, heaviest first."""
    ranked = sorted(weighed, key=lambda pair: -pair[0])[:_MOST_SUBJECTS]
    return [pair for pair in ranked if pair[0] >= _WORTH_A_LOOK * ranked[0][0]]


def _weight(mask: Raster, attention: Attention | None) -> float:
    """The attention on a mask; or with no network, its area."""
    density = attention.weight.at(mask.points()) if attention else 1
    return float((mask.values * density).sum()) * mask.step**2


def _descriptor(mask: Raster | None, attention: Attention) -> Tensor:
    """The mean of the tokens on a mask, or on the whole picture, as a unit vector."""
    tokens = attention.tokens
    if mask is None:
        return F.normalize(tokens.values.sum((1, 2)), dim=0)
    cover = mask.sampled(tokens.origin, tokens.step, list(tokens.shape), tokens.step / 2)
    return F.normalize((tokens.values * cover.values).sum((1, 2)), dim=0)


def _holds(roi: Roi, marks: np.ndarray) -> bool:
    """Whether most of some complex pixels lie on a region, or near it."""
    if roi.extent is None:
        return True
    away = abs(marks[:, None] - roi.seeds.numpy(force=True)).min(1)
    return bool(np.median(away) < _NEAR * roi.frame.radius)


def _edge_is_visible(image: WorkingImage, roi: Roi) -> bool:
    """Whether the image has an edge along the edge of its mask, or there is only the mask."""
    if image.colours is None or image.mask is None:
        return True
    factor = round(roi.area**0.5 / 100)
    colours, mask = (
        Raster(r.cropped(roi.box).values).binned(factor).values for r in (image.colours, image.mask)
    )
    down, across = torch.gradient(blur(colours.nan_to_num(0, 0, 0), 1.0), dim=(1, 2))
    edges, inside = (down**2 + across**2).sum(0).sqrt(), blur(mask[0], 1.0)
    rim, interior = inside * (1 - inside), inside**8
    on_rim, within = ((edges * where).sum() / where.sum() for where in (rim, interior))
    return bool(on_rim >= _TRACED * within)


def _small(pixels: Raster | None, valid: Raster | None) -> Raster | None:
    """A thumbnail with values of at most 1; None if there are too few pixels to hold an object."""
    if pixels is None or min(pixels.shape) < 12:
        return None
    small = thumbnail(pixels, valid)
    return small.with_values(small.values / small.values.abs().amax())


def _raster(canvas: Raster, mask: np.ndarray) -> Raster:
    return canvas.with_values(torch.from_numpy(mask)[None].to(canvas.values))


def _disc(mask: Raster) -> Frame:
    return Frame.round_points(mask.points()[mask.values[0] > 0], mask.step)


def _square(centre: complex, reach: float) -> Box:
    return centre - reach * (1 + 1j), centre + reach * (1 + 1j)
