"""The input of a transfer, checked: which specimens are templates, and which are to be marked."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ...errors import InputError, warn
from ...files.disk import is_path
from ...files.landmarks.io import read_landmarks
from ...files.landmarks.records import LandmarkRecord
from ...fitting.correspondences import Correspondences, corresponding_indices
from ...geometry.tensors import as_array
from ...specimens.points import present_points
from ...specimens.specimen import Specimen
from ...specimens.working_image import working_image
from ..collection.folders import ImageFolder
from ..collection.gather import Entry, collect
from .placing import Template


def templates_and_images(
    templates: Any, images: Any, y_up: bool | None, mirror: bool, options: dict[str, Any]
) -> tuple[list[Template], list[str], list[int], list[Entry]]:
    """The templates, their landmarks' names and their images' heights; and the other images."""
    if is_path(templates):
        templates = read_landmarks(templates)
    elif isinstance(templates, Specimen | LandmarkRecord):
        templates = [templates]
    if is_path(images) and not os.path.isdir(images):
        raise InputError(f"images must be a folder or a list, and {images} is not a folder")
    given = collect(templates, None, y_up, **options)
    folder = ImageFolder(images) if is_path(images) else None
    if folder is not None:
        given = _with_own_images(given, folder)
    blank = [
        entry for entry in given if entry.record and not len(present_points(entry.record.points))
    ]
    sources = [entry for entry in given if entry not in blank]
    if not sources:
        raise InputError("templates must hold at least one specimen with landmarks, and has none")
    if folder is None:
        entries = collect(images, None, y_up, **options)
    else:
        used = {path.resolve() for entry in sources if (path := entry.image_path)}
        listed = {entry.image_path: entry.record for entry in blank}
        paths = [path for path in folder.files if path.resolve() not in used]
        entries = [
            _as_listed(e, listed.get(e.image_path)) for e in collect(paths, None, y_up, **options)
        ]
    if not entries:
        raise InputError("images must hold at least one image that is not a template, and has none")
    return *_checked(sources, mirror), entries


def _as_listed(entry: Entry, record: LandmarkRecord | None) -> Entry:
    """With what a record that has no points says of it."""
    if record is None:
        return entry
    given = {key: value for key in ("box", "scale") if (value := getattr(record, key))}
    return replace(entry, parts=given | entry.parts, covariates=record.covariates)


def _with_own_images(entries: list[Entry], images: ImageFolder) -> list[Entry]:
    return [
        replace(e, parts={**e.parts, "image": images.path_for(e.record.image or e.name)}, file=None)
        if e.record and e.parts.get("image") is None
        else e
        for e in entries
    ]


def _checked(entries: list[Entry], mirror: bool) -> tuple[list[Template], list[str], list[int]]:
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
            f"{', '.join(few)}: fewer than half of the landmarks are placed. That makes it a "
            "template, whose other points are not filled in: finish it, or remove its points"
        )
    if absent := np.flatnonzero(~np.isfinite([one.points for one in templates]).any(0)).tolist():
        lacking = ", ".join(labels[k] if labels else str(k + 1) for k in absent)
        warn(f"no template has landmark {lacking}, so it is missing everywhere")
    return templates, labels, heights
