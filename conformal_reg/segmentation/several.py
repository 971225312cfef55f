"""Finding every specimen in a picture that holds several, and showing one of them alone."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage

from ..imaging import dinov2
from ..imaging.arrays import as_channels, like_input
from ..imaging.descriptors import Backbone
from ..imaging.frames import lattice
from ..imaging.pyramid import Pyramid, Raster
from ..specimens.points import as_xy
from ..specimens.specimen import LEAST_BOX, Specimen
from ..specimens.working_image import working_image
from .ground import flooded_ground
from .silhouette import clearly_not_ground

_LEAST_AREA = 25  # of an object, in samples of the reduced image
_MARGIN = 0.4  # of its radius: how much ground is kept round an object
_PATCHES = 8  # across the picture of one object that the network is shown
_ALIKE, _SURELY_ALIKE = 0.6, 0.7  # cosines between the descriptors of two specimens of one kind
_SIZES = 4.0  # a specimen may be this many times as large as an example, or as small


class Look(NamedTuple):
    """What a specimen looks like, for others of its kind to be recognised by.

    `size` is the root of its area in pixels, and `share` that over the root of its picture's.
    `descriptor` is a unit vector of the network's, or None if there is no network.
    """

    size: float
    share: float
    descriptor: np.ndarray | None
    cutout: np.ndarray | None = None  # a polygon round it, if its picture shows more like it


class Found(NamedTuple):
    """One object on a plain ground, in the pixels of its image.

    `body` is its mask, `points` (N,) the complex places of that mask's samples, and `cutout` (P, 2)
    a polygon round it that holds no other object.
    """

    body: Raster
    points: np.ndarray
    cutout: np.ndarray


class ObjectFinder:
    """The separate objects in a specimen's image, or within its box.

    They must lie on a plain ground, though that need not fill the picture. Two that touch are one.
    An image that has a mask has none.
    """

    def __init__(self, specimen: Specimen, backbone: Backbone) -> None:
        image = working_image(specimen, "it", torch.device("cpu"))
        self.backbone, self.objects = backbone, list[Found]()
        if image and (pixels := image.overview[0]) and not image.mask and specimen.shape:
            self._pixels = Pyramid(pixels.with_values(pixels.values.float() / image.peak))
            self._side = float(np.prod(specimen.shape)) ** 0.5
            self.objects = _objects(self._pixels.base)

    def under(self, marks: np.ndarray) -> Found | None:
        """Return the object that most of some complex pixels (P,) lie on or near, or None.

        The edge of a dish or of the paper holds them too, so the smallest is taken.
        """
        near = (one for one in self.objects if holds(one.cutout, marks))
        return min(near, key=lambda one: np.ptp(one.cutout, axis=0).prod(), default=None)

    def look_of(self, one: Found) -> Look:
        """Return the look of one of the objects."""
        descriptor = _descriptor(self._pixels, one) if self.backbone.pretrained else None
        return Look(_size(one), _size(one) / self._side, descriptor)

    def like(self, examples: Sequence[Look], crowd: bool = False) -> list[Found]:
        """Return the objects that are like any of some examples, row by row from the top left.

        An object's size may be like an example's in pixels, or as a share of the picture. To ask
        whether there is a `crowd` at all, the list is empty unless two are surely alike.
        """

        def fits(size: float, example: Look) -> bool:
            ratios = size / example.size, size / self._side / example.share
            return any(1 / _SIZES < ratio < _SIZES for ratio in ratios)

        def likeness(one: Found) -> float:
            own, others = self.look_of(one).descriptor, [e.descriptor for e in examples]
            return max(1.0 if own is None or o is None else float(own @ o) for o in others)

        sized = [one for one in self.objects if any(fits(_size(one), e) for e in examples)]
        if crowd and (len(sized) < 2 or not self.backbone.pretrained):
            return []
        cosines = np.array([likeness(one) for one in sized])
        if crowd and (cosines > _SURELY_ALIKE).sum() < 2:
            return []
        return _in_reading_order([sized[k] for k in np.flatnonzero(cosines > _ALIKE)])


def holds(cutout: np.ndarray, marks: np.ndarray) -> bool:
    """Return whether a polygon holds most of some complex pixels (P,), of which some may be NaN."""
    from skimage.measure import points_in_poly

    marks = marks[np.isfinite(marks)]
    return bool(2 * points_in_poly(as_xy(marks), cutout).sum() > len(marks))


def box_round(cutout: np.ndarray) -> tuple[float, ...]:
    """Return the box (x0, y0, x1, y1) round a polygon (P, 2), with a little more ground."""
    margin = 0.1 * np.ptp(cutout, axis=0).max()
    return tuple(np.r_[cutout.min(0) - margin, cutout.max(0) + margin].round().tolist())


def isolated(specimen: Specimen, cutout: np.ndarray) -> Specimen:
    """Return a specimen with a box round a polygon, and the rest of that box painted as ground."""
    from skimage.draw import polygon2mask

    pixels, box = as_channels(specimen.image, "image"), box_round(cutout)
    x0, y0, x1, y1 = (max(int(side), 0) for side in box)
    values = pixels.numpy(force=True).copy()
    window = values[:, y0 : y1 + 1, x0 : x1 + 1]
    inside = polygon2mask(window.shape[1:], (cutout - (x0, y0))[:, ::-1])
    rim = inside & ~ndimage.binary_erosion(inside)
    window[:, ~inside] = np.median(window[:, rim], axis=1, keepdims=True)
    image = like_input(torch.from_numpy(values).to(pixels.device), specimen.image)
    return specimen.replaced(image=image, box=box)


def _objects(pixels: Raster) -> list[Found]:
    """Return the objects that stand out from the ground of an image whose peak is 1."""
    from skimage.measure import find_contours

    ground = flooded_ground(pixels.values.numpy())
    solid = ndimage.binary_fill_holes(clearly_not_ground(ground, np.ones(pixels.shape, bool)))
    labels = ndimage.label(ndimage.binary_opening(solid, np.ones((2, 2))))[0]
    labels = ndimage.label((np.bincount(labels.ravel())[labels] >= _LEAST_AREA) & (labels > 0))[0]
    away, nearest = ndimage.distance_transform_edt(labels == 0, return_indices=True)
    territory, found = labels[tuple(nearest)], []
    for number, window in enumerate(ndimage.find_objects(labels), 1):
        radius = np.hypot(*labels[window].shape) / 2
        reach = int(max(_MARGIN * radius, LEAST_BOX / 2))
        near = tuple(slice(max(s.start - reach, 0), s.stop + reach) for s in window)
        origin = pixels.origin + pixels.step * complex(near[1].start, near[0].start)
        mask = labels[near] == number
        body = Raster(torch.from_numpy(mask)[None].float(), origin, pixels.step)
        own = np.pad((territory[near] == number) & (away[near] <= reach), 1)
        edge = max(find_contours(own, 0.5), key=len)[:, ::-1] - 1
        cutout = edge[:: 1 + len(edge) // 400] * pixels.step + (origin.real, origin.imag)
        found.append(Found(body, body.points().numpy()[mask], cutout))
    return found


def _size(one: Found) -> float:
    """Return the root of an object's area, in pixels."""
    return len(one.points) ** 0.5 * one.body.step


def _descriptor(pixels: Pyramid, one: Found) -> np.ndarray:
    """Return the network's mean feature over an object, shown alone with its long axis level."""
    centre, side = complex(one.points.mean()), _PATCHES * dinov2.PATCH
    axis = complex(np.exp(0.5j * np.angle(((one.points - centre) ** 2).sum())))
    radius = 1.2 * float(abs(one.points - centre).max())
    square = lattice((side, side), one.body.values, -radius * (1 + 1j), 2 * radius / side)
    places = centre + axis * square
    picture, cover = pixels.source(radius / side, one.body.box).at(places), one.body.at(places)
    picture = picture if len(picture) == 3 else picture.mean(0).expand(3, -1, -1)
    picture = picture.clamp(0, 1) * cover + 0.5 * (1 - cover)
    (tokens,), _ = dinov2.dinov2(picture[None], (12,))
    return F.normalize((tokens[0] * F.avg_pool2d(cover, dinov2.PATCH)).sum((1, 2)), dim=0).numpy()


def _in_reading_order(found: list[Found]) -> list[Found]:
    """Sort objects into rows, each from left to right. A row is those level with its top one."""
    left, result = sorted(found, key=lambda one: one.points.imag.mean()), []
    while left:
        count = sum(one.points.imag.mean() <= left[0].points.imag.max() for one in left)
        result += sorted(left[:count], key=lambda one: one.points.real.mean())
        left = left[count:]
    return result
