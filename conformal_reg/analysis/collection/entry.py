"""One specimen of a collection, which is cheap to hold and to send, and is read on demand."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ...checks import one_of, real_number
from ...files import LandmarkRecord, is_path
from ...geometry import as_array
from ...specimens.specimen import UNITS, FileFacts, Specimen


@dataclass(frozen=True)
class ReadOptions:
    """How the user wants a collection's files read. See `Specimen` and `read_landmarks`."""

    y_up: bool | None = None
    exif: bool = True
    scale: float | None = None
    units: str | None = None
    page: int | None = None
    frame: int | None = None
    encoding: str | None = None
    decimal: str | None = None

    def checked(self) -> "ReadOptions":
        """Return them with the scale as a float. Raises `InputError` for a bad scale or units."""
        if self.units is not None:
            one_of("units", self.units, dict.fromkeys(UNITS))
        return replace(self, scale=_checked_scale(self.scale))

    @property
    def of_text(self) -> dict[str, Any]:
        """The keyword arguments of `read_landmarks`."""
        return {"encoding": self.encoding, "decimal": self.decimal}


@dataclass(frozen=True, eq=False)
class Entry:
    """What is known of one specimen. An image in a file is left there until `load` is called.

    The points are as they were given, and are checked only on loading, so that one bad specimen
    fails alone.
    """

    name: str
    image: Any = None  # a path, an array or a tensor
    landmarks: Any = None  # (P, 2)
    curves: Sequence[np.ndarray] = ()
    scale: float | None = None  # real units to a pixel: the user's, or else the file's
    covariates: dict[str, str] = field(default_factory=dict)
    labels: list[str] = field(default_factory=list)  # of the landmarks
    y_up: bool = False  # whether the file of the points counts y up
    mask: Any = None
    outline: Any = None
    box: tuple[float, ...] | None = None
    options: ReadOptions = ReadOptions()
    given_as: Literal["image or points", "record", "specimen"] = "image or points"
    file: FileFacts | None = None  # of an image that has been read already
    read_from: Path | None = None  # that image's file

    def with_record(self, record: LandmarkRecord) -> "Entry":
        """Return the entry with the points, and all else but the name, of a landmark record."""
        points = as_array(record.points) if isinstance(record.points, Tensor) else record.points
        shape: dict = (
            {"outline": points}
            if record.outline
            else {"landmarks": points, "curves": record.curves}
        )
        scale = self.options.scale or record.scale or None
        return replace(
            self,
            **shape,
            scale=scale,
            covariates=record.covariates,
            labels=record.labels,
            y_up=record.y_up,
            box=record.box,
            given_as="record",
        )

    def load(self) -> Specimen:
        """Read it, and return it as a checked `Specimen`. Raises `InputError` if it is unusable."""
        specimen = Specimen(**self._arguments(), name=self.name)
        file, scale = self.file or specimen.file, specimen.scale or _checked_scale(self.scale)
        return specimen.replaced(file=file, scale=scale, covariates=self.covariates)

    @property
    def image_path(self) -> Path | None:
        """The file of its image; None if it has no image, or was given one as an array."""
        return Path(self.image) if is_path(self.image) else self.read_from

    @property
    def image_name(self) -> str | None:
        """The name of its image's file, without the folder; None if there is no such file."""
        return self.image_path.name if self.image_path else None

    @property
    def has_pixels(self) -> bool:
        """Whether it has an image, a mask or an outline, and not just landmarks."""
        return any(part is not None for part in (self.image, self.mask, self.outline))

    @property
    def file_name(self) -> str:
        """A name for its result's file that is safe on any system, and is no other specimen's."""
        safe = re.sub(r"[^A-Za-z0-9_-]", "_", self.name)[:60]
        return f"{safe}-{hashlib.sha256(self.name.encode(errors='replace')).hexdigest()[:8]}.json"

    def fingerprint(self) -> str:
        """Return a hash of all that a fit sees of it. Names, dates and covariates play no part.

        Saved results hold these hashes, so any change to how they are made has them all redone.
        """
        digest = hashlib.sha256()
        for key, part in self._arguments().items():
            digest.update(key.encode())
            if isinstance(part, LandmarkRecord):
                digest.update(repr((part.y_up, part.outline, part.labels)).encode())
                digest.update(b"" if part.box is None else repr(part.box).encode())
                part = part.points if part.outline else np.concatenate([part.points, *part.curves])
            digest.update(_file_digest(part) if is_path(part) else _array_bytes(part))
        return digest.hexdigest()

    def _arguments(self) -> dict[str, Any]:
        """Return the arguments of its `Specimen`, in the order that `fingerprint` hashes them."""
        options, outlined = self.options, self.landmarks is None
        record = LandmarkRecord(
            self.name,
            self.outline if outlined else self.landmarks,
            curves=list(self.curves),
            outline=outlined,
            y_up=self.y_up,
            labels=self.labels,
        )
        given: dict[str, Any] = {"image": self.image} if outlined else {"landmarks": self.landmarks}
        if self.given_as == "record":
            given = {
                "landmarks": replace(record, scale=self.scale, box=self.box),
                "y_up": options.y_up,
            }
        elif self.given_as == "specimen":
            points = (
                record
                if not outlined and (self.labels or self.y_up or self.curves)
                else self.landmarks
            )
            given = {
                "image": self.image,
                "landmarks": points,
                "mask": self.mask,
                "outline": self.outline,
            }
        rest = {
            "box": None if self.given_as == "record" else self.box,
            "exif": None if options.exif else False,
            **{key: getattr(options, key) for key in ("scale", "units", "page", "frame")},
            "image": self.image,
        }
        return given | {key: value for key, value in rest.items() if value is not None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle. In older ones, the arguments of the `Specimen` are a dict of `parts`."""
        if parts := state.pop("parts", None):
            read = {
                key: parts.pop(key) for key in ("y_up", "exif", "scale", "units") if key in parts
            }
            entry = Entry(
                **state,
                **parts,
                scale=read.get("scale"),
                options=ReadOptions(**read),
                given_as="specimen",
            )
            if isinstance(record := entry.landmarks, LandmarkRecord):
                kept = {
                    key: getattr(entry, key)
                    for key in ("covariates", "box", "given_as")
                    if "mask" in parts
                }
                entry = replace(replace(entry, landmarks=None).with_record(record), **kept)
            state = vars(entry)
        vars(self).update(state)


def _checked_scale(scale: Any) -> float | None:
    """Return a scale as a float, or None for None. Raises `InputError` unless it is above 0."""
    return None if scale is None else real_number("scale", scale, positive=True)


def _array_bytes(value: Any) -> bytes:
    """Return the shape, dtype and values of a tensor, an array or a plain value, as bytes."""
    if isinstance(value, Tensor):
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    array = np.asarray(value, object if isinstance(value, list | tuple) else None)
    values = repr(value).encode() if array.dtype == object else array.tobytes()
    return repr((array.shape, array.dtype)).encode() + values


def _file_digest(path: Any) -> bytes:
    """Return the SHA-256 hash of a file's content, or a fixed word if it cannot be read."""
    try:
        with open(path, "rb") as stream:
            return hashlib.file_digest(stream, "sha256").digest()
    except OSError:
        return b"unreadable"
