"""A collection's specimens as entries that are cheap to hold and send, and are read on demand."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...checks import one_of, real_number
from ...errors import InputError, warn
from ...files.disk import is_path
from ...files.landmarks.io import read_landmarks
from ...files.landmarks.records import LandmarkRecord
from ...fitting.correspondences import corresponding_indices
from ...geometry.tensors import as_array
from ...specimens.curves import curve_lengths
from ...specimens.points import as_points
from ...specimens.specimen import UNITS, FileFacts, Specimen
from .folders import ImageFolder, in_folder


@dataclass(frozen=True, eq=False)
class Entry:
    """One specimen: the arguments of its `Specimen`, with images from files left as paths."""

    name: str
    parts: dict[str, Any]
    covariates: dict[str, str] = field(default_factory=dict)
    file: FileFacts | None = None  # of an image that has been read already
    read_from: Path | None = None  # that image's file

    def load(self) -> Specimen:
        specimen = Specimen(**self.parts, name=self.name)
        specimen.file = self.file or specimen.file
        return specimen

    @property
    def record(self) -> LandmarkRecord | None:
        part = self.parts.get("landmarks")
        return part if isinstance(part, LandmarkRecord) else None

    @property
    def scale(self) -> float | None:
        return self.parts.get("scale") or (self.record.scale if self.record else None)

    @property
    def image_path(self) -> Path | None:
        image = self.parts.get("image")
        return Path(image) if image is not None and is_path(image) else self.read_from

    @property
    def image_name(self) -> str | None:
        return self.image_path.name if self.image_path else None

    @property
    def has_pixels(self) -> bool:
        """Whether it has more than landmarks."""
        outlined = self.record is not None and self.record.outline
        return outlined or any(self.parts.get(k) is not None for k in ("image", "mask", "outline"))

    def fingerprint(self) -> str:
        """A hash of the content, whatever its names and dates."""
        digest = hashlib.sha256()
        for key, part in self.parts.items():
            digest.update(key.encode())
            if isinstance(part, LandmarkRecord):
                digest.update(repr((part.y_up, part.outline, part.labels)).encode())
                digest.update(b"" if part.box is None else repr(part.box).encode())
                part = part.points if part.outline else np.concatenate([part.points, *part.curves])
            if is_path(part):
                digest.update(_file_digest(part))
            else:
                array = _as_array(part)
                values = repr(part).encode() if array.dtype == object else array.tobytes()
                digest.update(repr((array.shape, array.dtype)).encode() + values)
        return digest.hexdigest()

    @property
    def file_name(self) -> str:
        """A name for its result that is safe on any system, and that no other specimen shares."""
        safe = re.sub(r"[^A-Za-z0-9_-]", "_", self.name)[:60]
        return f"{safe}-{hashlib.sha256(self.name.encode(errors='replace')).hexdigest()[:8]}.json"


def collect(specimens: Any, images: Any, y_up: bool | None, **options: Any) -> list[Entry]:
    """Entries from a folder, a landmark file, or a list or dict of specimens.

    `options` are those of `Specimen` that are not its defaults, for the entries not yet made one.
    """
    if is_path(specimens) and os.path.isdir(specimens):
        specimens, images = in_folder(specimens, images)
    elif is_path(specimens):
        specimens = read_landmarks(specimens)
    if isinstance(specimens, Specimen | LandmarkRecord) or not hasattr(specimens, "__iter__"):
        raise InputError(
            f"specimens must be a folder, a landmark file or a list, got {specimens!r:.80}"
        )
    named = specimens.items() if isinstance(specimens, Mapping) else ((None, s) for s in specimens)
    entries = [_entry(item, name, number, y_up) for number, (name, item) in enumerate(named, 1)]
    entries = [e if e.file else replace(e, parts=e.parts | options) for e in entries]
    return _distinct(entries if images is None else _with_images(entries, images))


def reading_options(exif: bool, scale: float | None, units: str | None) -> dict[str, Any]:
    """The checked `options` of `collect`."""
    options: dict[str, Any] = {} if exif else {"exif": False}
    if scale is not None:
        options["scale"] = real_number("scale", scale, positive=True)
    if units is not None:
        options["units"] = one_of("units", units, dict(zip(UNITS, UNITS, strict=True)))
    return options


def on_host(entries: list[Entry], device: torch.device | None) -> bool:
    """Whether all the work is on the CPU. A process that uses a GPU cannot be forked."""
    held = (p.device for entry in entries for p in entry.parts.values() if isinstance(p, Tensor))
    return all(one is None or one.type == "cpu" for one in (device, *held))


def first_few(reasons: Mapping[str, str]) -> str:
    """Some specimens' names, each with what is said of it, for a message."""
    some = (f"{name}: {reason}" for name, reason in list(reasons.items())[:3])
    return "; ".join(some) + "; ..." * (len(reasons) > 3)


def landmark_table(
    entries: list[Entry], reference: Entry
) -> tuple[list[str], np.ndarray, list[str]]:
    """The names, the complex landmarks (S, P) and their labels, of those like the reference."""

    def points(entry: Entry) -> tuple[np.ndarray, list[str]]:
        record, part = entry.record, entry.parts.get("landmarks")
        if part is None or (record and record.outline):
            raise InputError("it has no landmarks")
        z = as_array(as_points(record.points if record else part, "landmarks")) @ [1, 1j]
        if not np.isfinite(z).any():
            raise InputError("none of its landmarks is placed")
        return (z.conj() if record and record.y_up else z).ravel(), record.labels if record else []

    names, shapes, labels = [], [], list[str]()
    with suppress(InputError):
        own, labels = points(reference)
        for entry in entries:
            with suppress(InputError):  # it is listed as a failure
                z, others = points(entry)
                mine, theirs = corresponding_indices(labels, others, len(own), len(z))
                shapes.append(np.full(len(own), np.nan, complex))
                shapes[-1][mine] = z[theirs]
                names.append(entry.name)
        labels = labels or [str(k + 1) for k in range(len(own))]
    return names, np.reshape(shapes, (len(names), len(labels))), labels


def _entry(item: Any, name: Any, number: int, y_up: bool | None) -> Entry:
    own, covariates, file, path = None, {}, None, None
    parts: dict[str, Any] = {"image": item}
    if isinstance(item, Specimen):
        parts = {key: getattr(item, key) for key in ("image", "landmarks", "mask", "outline")}
        parts |= {key: getattr(item, key) for key in ("box", "scale") if getattr(item, key)}
        if item.scale and item.shape and not item.may_be_real:
            parts["units"] = "pixels"
        if item.landmarks is not None and (item.labels or item.y_up or item.curves):
            points, curves = as_array(item.landmarks), list(item.curves)
            parts["landmarks"] = LandmarkRecord(
                "", points, curves=curves, labels=item.labels, y_up=item.y_up
            )
        own = Path(item.path).name if item.path and item.name == str(item.path) else item.name
        covariates, file, path = (
            item.covariates,
            item.file,
            item.path and Path(item.path).absolute(),
        )
    elif isinstance(item, LandmarkRecord):
        parts, own, covariates = {"landmarks": item, "y_up": y_up}, item.name, item.covariates
    elif is_path(item):
        parts, own = {"image": Path(item).absolute()}, Path(item).name
    elif hasattr(item, "__len__") and len(item) and np.shape(item[0]) == (2,):
        parts = {"landmarks": item}
    parts = {key: _detached(part) for key, part in parts.items()}
    return Entry(str(name if name is not None else own or number), parts, covariates, file, path)


def _detached(part: Any) -> Any:
    """A tensor's graph cannot be sent to a worker."""
    if isinstance(part, LandmarkRecord) and isinstance(part.points, Tensor):
        return replace(part, points=as_array(part.points))
    return part.detach() if isinstance(part, Tensor) else part


def _with_images(entries: list[Entry], folder: Any) -> list[Entry]:
    """Give each record the image that it names."""
    images = ImageFolder(folder)
    names = ((entry.record and entry.record.image) or entry.name for entry in entries)
    return [
        replace(entry, parts={**entry.parts, "image": images.path_for(name)}, file=None)
        for entry, name in zip(entries, names, strict=True)
    ]


def with_common_curves(entries: list[Entry]) -> list[Entry]:
    """Curves count only if all have the same ones, or their maps could not be compared."""
    records = [e.record if e.record and not e.record.outline else None for e in entries]
    layouts = [curve_lengths(record) if record else () for record in records]
    usual = Counter(layouts).most_common(1)[0][0]
    odd = [entry.name for entry, own in zip(entries, layouts, strict=True) if own != usual]
    if not odd:
        return entries
    warn(
        f"the curves were left out, as not all specimens have the same ones: most have curves of "
        f"{list(usual)} points, but not {', '.join(odd[:3])}{', ...' * (len(odd) > 3)}"
    )
    return [
        replace(entry, parts={**entry.parts, "landmarks": replace(record, curves=[])})
        if record
        else entry
        for entry, record in zip(entries, records, strict=True)
    ]


def _distinct(entries: list[Entry]) -> list[Entry]:
    """Number the repeats of a name."""
    taken, seen, result = {entry.name for entry in entries}, Counter[str](), []
    for entry in entries:
        name = entry.name
        seen[entry.name] += 1
        while seen[entry.name] > 1 and (name := f"{entry.name} ({seen[entry.name]})") in taken:
            seen[entry.name] += 1
        result.append(replace(entry, name=name))
    return result


def _as_array(part: Any) -> np.ndarray:
    if isinstance(part, Tensor):
        return (part.float() if part.dtype == torch.bfloat16 else part).numpy(force=True)
    return np.asarray(part, object if isinstance(part, list | tuple) else None)


def _file_digest(path: Any) -> bytes:
    try:
        with open(path, "rb") as stream:
            return hashlib.file_digest(stream, "sha256").digest()
    except OSError:
        return b"unreadable"
