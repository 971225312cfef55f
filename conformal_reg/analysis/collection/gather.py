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
from ...files import LandmarkRecord, comparable_name, is_path, read_landmarks
from ...geometry import as_array
from ...imaging.frames import radius_of
from ...specimens.specimen import Specimen
from .entry import Entry, ReadOptions
from .folders import ImageFolder, read_folder

_APART = 0.2  # of the radius: two digitisings of one specimen have their centres nearer than this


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

    def with_distinct_names(self) -> "Collection":
        """Return the collection with each entry named apart, and with its `individual` set.

        Records of one name are replicates of one individual, and are numbered as in "fish (2)". But
        a name that is only that of the image says less: records of different photographs are then
        different individuals, and so are those at different places in one, as "scan.jpg#2".
        """
        if all(entry.individual for entry in self):
            return self
        seen_at: dict[tuple, list[np.ndarray]] = {}
        keys = []
        for entry in self:
            image = str(entry.image_path or entry.named_image or "")
            image *= comparable_name(image) == comparable_name(entry.name)
            places, own = seen_at.setdefault((entry.name, image), []), entry.points
            place = same_place(own, places) if image else 0
            keys.append((entry.name, image, place))
            places += [own] * (place == len(places))
        names = [f"{n}#{k + 1}" if len(seen_at[n, image]) > 1 else n for n, image, k in keys]
        taken, seen, first, result = set(names), Counter[str](), dict[tuple, str](), []
        for entry, key, given in zip(self, keys, names, strict=True):
            name = given
            seen[given] += 1
            while seen[given] > 1 and (name := f"{given} ({seen[given]})") in taken:
                seen[given] += 1
            result.append(replace(entry, name=name, individual=first.setdefault(key, name)))
        return Collection(result)


def same_place(own: np.ndarray, others: list[np.ndarray]) -> int:
    """Return which of some sets of complex landmarks (P,) on one image is on the specimen of `own`.

    It is the index of the first such, or `len(others)` if all lie apart from it. Two sets that
    share fewer than two landmarks cannot be told apart.
    """
    if (has := np.isfinite(own)).sum() < 2 or not others:
        return 0
    gaps = np.array([one if len(one) == len(own) else own for one in others]) - own
    shared = np.isfinite(gaps).sum(1)
    near = abs(np.nansum(gaps, 1)) <= _APART * radius_of(own[has]) * shared
    return int(np.append(near | (shared < 2), True).argmax())


def collect(specimens: Any, images: Any, options: ReadOptions) -> Collection:
    """Gather specimens, name each, and join each that has no image to its file among `images`.

    `specimens` is a folder, a landmark file, or a list or dict of `Specimen`s, landmark records,
    (P, 2) arrays, images or image paths; a `Collection` is returned as it is. `images` is a folder,
    an `ImageFolder` or None. The `options` are for all but `Specimen`s, which have been read.
    """
    if isinstance(specimens, Collection):
        return specimens
    folder = own = images
    if not isinstance(images, ImageFolder | None):
        folder = own = ImageFolder(images, recursive=options.recursive)
    if is_path(specimens) and os.path.isdir(specimens):
        own = ImageFolder(specimens, recursive=options.recursive)
        specimens = read_folder(own, **options.of_text)
        folder = folder or (own if own.files else None)
    elif is_path(specimens):
        specimens = read_landmarks(specimens, **options.of_text)
    if isinstance(specimens, Specimen | LandmarkRecord) or not hasattr(specimens, "__iter__"):
        raise InputError(
            f"specimens must be a folder, a landmark file or a list, got {specimens!r:.80}"
        )
    named = specimens.items() if isinstance(specimens, Mapping) else ((None, s) for s in specimens)
    entries, options = [], options.checked()
    for number, (key, item) in enumerate(named, 1):
        entry = replace(_entry(item, options), folder=own and own.folder)
        name = entry.image_name if is_path(item) else entry.name
        entries.append(replace(entry, name=str(name or number if key is None else key)))
    wanted = {k: e.named_image or e.name for k, e in enumerate(entries) if e.image is None}
    if folder is not None and wanted:
        paths = folder.paths_for(list(wanted.values()))
        for k, name in wanted.items():
            entries[k] = replace(entries[k], image=paths[name], file=None, folder=folder.folder)
    return Collection(entries)


def _entry(item: Any, options: ReadOptions) -> Entry:
    """Return the entry of one item of a user's list. Its name is empty if the item has none."""
    blank = Entry("", scale=options.scale, options=options)
    if isinstance(item, Specimen):
        return _entry_of_specimen(item)
    if isinstance(item, LandmarkRecord):
        return replace(blank, name=item.name).with_record(item)
    if is_path(item):
        return replace(blank, image=Path(item).absolute())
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
