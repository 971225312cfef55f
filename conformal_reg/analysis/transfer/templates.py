"""The input of a transfer, checked: which specimens are templates, and which are to be marked."""

import os
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from ...errors import InputError, warn
from ...files import LandmarkRecord, is_path, read_landmarks
from ...fitting import Correspondences, corresponding_indices
from ...geometry import as_array
from ...specimens.points import present_points
from ...specimens.specimen import Specimen
from ...specimens.working_image import working_image
from ..collection import Collection, Entry, ImageFolder, ReadOptions, collect


class Template(NamedTuple):
    """An image whose landmarks are known, as complex pixels (P,) in the order that all share."""

    entry: Entry
    points: np.ndarray
    mirrored: bool = False  # whether it is a mirror image of the template that sets that order
    descriptor: np.ndarray | None = None  # see `global_descriptor`
    errors: Any = 0  # of the points, in pixels, if they were placed by a match

    def load(self) -> Specimen:
        """Read the image, and return it as a specimen with these landmarks."""
        return without_points(self.entry).replaced(
            landmarks=np.c_[self.points.real, self.points.imag]
        )


def without_points(entry: Entry) -> Specimen:
    """Read an entry, and return its specimen with only its image and any mask, outline or box."""
    return entry.load().replaced(
        landmarks=None, labels=[], curves=(), scale=None, may_be_real=False
    )


def templates_and_images(
    templates: Any, images: Any, options: ReadOptions
) -> tuple[Collection, Collection]:
    """Gather the arguments of `transfer`, and return the templates and the images to be marked.

    A record with no points is no template. It gives its box, scale and covariates to its image.
    """
    if is_path(templates):
        templates = read_landmarks(templates)
    elif isinstance(templates, Specimen | LandmarkRecord):
        templates = [templates]
    if is_path(images) and not os.path.isdir(images):
        raise InputError(f"images must be a folder or a list, and {images} is not a folder")
    folder = ImageFolder(images) if is_path(images) else None
    given = collect(templates, folder, options).with_distinct_names()
    sources = Collection(entry for entry in given if not _is_blank(entry))
    if not sources:
        raise InputError("templates must hold at least one specimen with landmarks, and has none")
    if folder is not None:
        used = {path.resolve() for entry in sources if (path := entry.image_path)}
        images = [path for path in folder.files if path.resolve() not in used]
    listed = {entry.image_path: entry for entry in given if folder and _is_blank(entry)}
    entries = Collection(
        replace(e, box=own.box or None, scale=own.scale, covariates=own.covariates)
        if (own := listed.get(e.image_path))
        else e
        for e in collect(images, None, options)
    )
    if not entries:
        raise InputError("images must hold at least one image that is not a template, and has none")
    return sources, entries.with_distinct_names()


def _is_blank(entry: Entry) -> bool:
    """Return whether an entry comes from a landmark record in which no point has been placed."""
    points = entry.outline if entry.landmarks is None else entry.landmarks
    return entry.given_as == "record" and not len(present_points(points))


def checked_templates(
    entries: Collection, mirror: bool
) -> tuple[list[Template], list[str], list[int]]:
    """Read and check the templates; return them, their landmarks' names and their images' heights.

    The landmarks are put in the order of the template that has the most. Unless `mirror` allows it,
    one that is a mirror image of that template is refused.
    """
    marks, heights, curves = [], [], False
    for entry in entries:
        try:
            specimen = entry.load()
            if specimen.image is None or specimen.shape is None:
                raise InputError("it has no image; give a Specimen one, or images as a folder")
            if specimen.landmarks is None or not len(present_points(specimen.landmarks)):
                raise InputError("it has no landmarks")
            working_image(specimen, "it", torch.device("cpu"))
        except InputError as error:
            raise InputError(f"template {entry.name!r}: {error}") from None
        marks.append((as_array(specimen.landmarks).astype(float) @ [1, 1j], specimen.labels))
        heights.append(specimen.shape[0])
        curves |= bool(specimen.curves)
    if curves:
        warn("the templates' curves are not transferred, only their landmarks")
    fullest = max(
        range(len(marks)), key=lambda k: (len(marks[k][0]), np.isfinite(marks[k][0]).sum())
    )
    (first, labels), templates = marks[fullest], []
    for entry, (z, own) in zip(entries, marks, strict=True):
        names = f"templates {entries[fullest].name!r} and {entry.name!r}"
        try:
            theirs, mine = corresponding_indices(labels, own, len(first), len(z))
        except InputError:
            raise InputError(
                f"{names} have {len(first)} and {len(z)} landmarks: they must correspond one to "
                "one, with NaN or -1 -1 for missing ones"
            ) from None
        points = np.full_like(first, np.nan)
        points[theirs] = z[mine]
        both = torch.from_numpy(np.isfinite(first + points))
        pairs = Correspondences(torch.from_numpy(first), torch.from_numpy(points)).subset(both)
        if pairs.looks_mirrored and not mirror:
            raise InputError(
                f"{names} look like mirror images: check the order of their landmarks, or pass "
                "allow_mirror=True (--allow-mirror)"
            )
        templates.append(Template(entry, points, pairs.looks_mirrored))
    if few := [t.entry.name for t in templates if 2 * np.isfinite(t.points).sum() < len(first)]:
        warn(
            f"{', '.join(few)}: fewer than half of the landmarks are placed. A specimen with any "
            "point is a template, and gets no more: finish it, or remove its points"
        )
    if absent := np.flatnonzero(~np.isfinite([one.points for one in templates]).any(0)).tolist():
        lacking = ", ".join(labels[k] if labels else str(k + 1) for k in absent)
        warn(f"no template has landmark {lacking}, so it is missing everywhere")
    return templates, labels, heights
