"""Gathering specimens into a `Collection`, from any of the forms in which users give them."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError
from ...files import LandmarkRecord, is_path, read_landmarks
from ...geometry import as_array
from ...specimens.specimen import Specimen
from .entry import Entry, ReadOptions
from .folders import ImageFolder, read_folder


class Collection(tuple[Entry, ...]):
    """The specimens of a study, a transfer or a marking page, in order. Made by `collect`."""

    @property
    def names(self) -> list[str]:
        """The name of each specimen."""
        return [entry.name for entry in self]

    @property
    def columns(self) -> list[str]:
        """The titles of the covariates that any specimen has, in the order first met."""
        return list(dict.fromkeys(title for entry in self for title in entry.covariates))

    @property
    def devices(self) -> list[torch.device]:
        """The device of each tensor that the specimens hold."""
        parts = (part for e in self for part in (e.image, e.landmarks, e.mask, e.outline))
        return [part.device for part in parts if isinstance(part, Tensor)]

    def by_image(self) -> dict[Path | None, Entry]:
        """Return, for the path of each image, the first specimen that has it."""
        first = {entry.image_path: entry for entry in reversed(self)}
        return {entry.image_path: first[entry.image_path] for entry in self}

    def with_distinct_names(self) -> "Collection":
        """Return the collection with the repeats of a name numbered, as in "fish (2)"."""
        taken, seen, result = set(self.names), Counter[str](), []
        for entry in self:
            name = entry.name
            seen[entry.name] += 1
            while seen[entry.name] > 1 and (name := f"{entry.name} ({seen[entry.name]})") in taken:
                seen[entry.name] += 1
            result.append(replace(entry, name=name))
        return Collection(result)


def collect(specimens: Any, images: Any, options: ReadOptions) -> Collection:
    """Gather specimens, name each, and join each that has no image to its file among `images`.

    `specimens` is a folder, a landmark file, or a list or dict of `Specimen`s, landmark records,
    (P, 2) arrays, images or image paths; a `Collection` is returned as it is. `images` is a folder,
    an `ImageFolder` or None. The `options` are for all but `Specimen`s, which have been read.
    """
    if isinstance(specimens, Collection):
        return specimens
    if is_path(specimens) and os.path.isdir(specimens):
        specimens, images = read_folder(specimens, images, **options.of_text)
    elif is_path(specimens):
        specimens = read_landmarks(specimens, **options.of_text)
    if isinstance(specimens, Specimen | LandmarkRecord) or not hasattr(specimens, "__iter__"):
        raise InputError(
            f"specimens must be a folder, a landmark file or a list, got {specimens!r:.80}"
        )
    folder = images if isinstance(images, ImageFolder | None) else ImageFolder(images)
    named = specimens.items() if isinstance(specimens, Mapping) else ((None, s) for s in specimens)
    entries, options = [], options.checked()
    for number, (key, item) in enumerate(named, 1):
        entry = _entry(item, options)
        entry = replace(entry, name=str(entry.name or number if key is None else key))
        if folder is not None and entry.image is None:
            wanted = item.image if isinstance(item, LandmarkRecord) else None
            entry = replace(entry, image=folder.path_for(wanted or entry.name), file=None)
        entries.append(entry)
    return Collection(entries)


def _entry(item: Any, options: ReadOptions) -> Entry:
    """Return the entry of one item of a user's list. Its name is empty if the item has none."""
    blank = Entry("", scale=options.scale, options=options)
    if isinstance(item, Specimen):
        return _entry_of_specimen(item)
    if isinstance(item, LandmarkRecord):
        return replace(blank, name=item.name).with_record(item)
    if is_path(item):
        return replace(blank, name=Path(item).name, image=Path(item).absolute())
    is_points = hasattr(item, "__len__") and len(item) and np.shape(item[0]) == (2,)
    return replace(blank, **{"landmarks" if is_points else "image": _detached(item)})


def _entry_of_specimen(specimen: Specimen) -> Entry:
    """Return the entry of a `Specimen`, whose points are already in its image's pixels."""
    path, landmarks = specimen.path and Path(specimen.path), _detached(specimen.landmarks)
    if landmarks is not None and (specimen.labels or specimen.y_up or specimen.curves):
        landmarks = as_array(landmarks)
    in_pixels = specimen.scale and specimen.shape and not specimen.may_be_real
    return Entry(
        path.name if path and specimen.name == str(specimen.path) else specimen.name or "",
        _detached(specimen.image),
        landmarks,
        specimen.curves,
        specimen.scale,
        specimen.covariates,
        specimen.labels,
        specimen.y_up,
        _detached(specimen.mask),
        _detached(specimen.outline),
        specimen.box,
        ReadOptions(scale=specimen.scale, units="pixels" if in_pixels else None),
        "specimen",
        specimen.file,
        path and path.absolute(),
    )


def _detached(value: Any) -> Any:
    """Return a tensor without its graph, which no worker can be sent; anything else as it is."""
    return value.detach() if isinstance(value, Tensor) else value
