"""Reading landmark files of any kind."""

import os
import re
import unicodedata
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...checks import MAX_POINTS, one_of, within_limit
from ...errors import InputError, skipping_bad
from ..disk import existing_file, files_in, is_path
from .curve_labels import with_curves_apart
from .formats.keypoints import with_common_labels
from .formats.tps import is_tps
from .placeholders import placeholders
from .readers import LANDMARK_SUFFIXES, read_any
from .records import LandmarkRecord
from .source import Source

_ROLES = {"moving": ("moving", "source"), "fixed": ("fixed", "target")}
_NOTES = re.compile(r"(read_?me|licen[cs]e|source|notes?|credits?)\b.*")


def read_landmarks(
    path: Any, *, encoding: str | None = None, decimal: str | None = None
) -> list[LandmarkRecord]:
    """Read a landmark file of any known format, and return one record for each specimen.

    Points are as written: no scale is applied and y is not flipped. Missing points are NaN.

    Parameters
    ----------
    path : path
        A file, or a folder with one file to a specimen.
    encoding : str, optional
        Needed only for names in an old code page other than Windows-1252.
    decimal : {".", ","}, optional
        Needed only where every number could be read either way, as 1,234 can.
    """
    if decimal is not None:
        one_of("decimal", decimal, dict.fromkeys(".,"))
    if is_path(path) and os.path.isdir(path):
        return read_files(landmark_files(path), encoding=encoding, decimal=decimal)
    file = existing_file(path)
    try:
        source = Source.of(file, encoding, decimal)
        records = read_any(source)
        within_limit("points", sum(len(record.points) for record in records), MAX_POINTS)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    for block, missing in placeholders(records, not source.binary and is_tps(source)):
        block[missing | np.isnan(block).any(1)] = np.nan
    return [with_curves_apart(record) for record in records]


def landmark_files(folder: Any, recursive: bool = False) -> list[Path]:
    """Return the files in `folder` with a landmark suffix, other than READMEs, licences and notes.

    Raise InputError if there are none.
    """
    files = files_in(folder, LANDMARK_SUFFIXES, recursive)
    files = [file for file in files if not _NOTES.fullmatch(file.name.lower())]
    if not files:
        raise InputError(f"{folder} is a folder, and holds no landmark files")
    return files


def read_files(files: list[Path], **reading: Any) -> list[LandmarkRecord]:
    """Read several landmark files, passing `reading` to `read_landmarks`, and return all records.

    A specimen that is alone in its file is named after the file. LabelMe's keep the suffix of their
    images, and are given one list of labels, as each file omits the points that it lacks.
    Unreadable files are skipped with a warning; if none can be read, InputError is raised.
    """
    records: list[LandmarkRecord] = []
    of_images: list[LandmarkRecord] = []
    for file, found in skipping_bad(partial(read_landmarks, **reading), files, "files"):
        if file.suffix.lower() == ".json" and found[0].image:
            own = found[0].name.partition("#")[0]  # it is out of date if the files were renamed
            name = (
                own if comparable_name(own) == comparable_name(file.stem) else Source.name_of(file)
            )
            of_images += [replace(one, name=one.name.replace(own, name, 1)) for one in found]
        else:
            records += found if len(found) > 1 else [replace(found[0], name=Source.name_of(file))]
    return records + with_common_labels(of_images)


def read_record(
    path: Any, name: str | None, image: str | None, role: str = "", **reading: Any
) -> LandmarkRecord:
    """Read a landmark file and return one specimen's record, or raise InputError if unsure which.

    Choose the specimen called `name`; with no name, the file's only specimen, or the one that
    matches the image file name `image`. Some files hold both specimens of a pair, and `role`
    ("moving" or "fixed") says which is wanted. Without a role, any `name` is accepted for a lone
    specimen that the file does not name. `reading` is passed to `read_landmarks`.
    """
    records = read_landmarks(path, **reading)
    name = name and unicodedata.normalize("NFC", str(name))
    own = Source.name_of(Path(path))
    if len(records) == 1:
        nameless = records[0].name in (own, "0", "1") and not role
        if not name or nameless or comparable_name(name) == comparable_name(own):
            return records[0]
    found = [record for record in records if record.name == name]
    if not name and tuple(r.name for r in records) in zip(*_ROLES.values(), strict=True):
        found = [record for record in records if record.name in _ROLES.get(role, ())]
    wanted = name or image
    if not found and wanted:
        found = [
            r
            for r in records
            if comparable_name(wanted) in (comparable_name(r.name), comparable_name(r.image or ""))
        ]
    if len(found) != 1:
        names = ", ".join(repr(r.name) for r in records[:5]) + ", ..." * (len(records) > 5)
        matching = f", and {len(found)} of them match {wanted!r}" if wanted else ""
        raise InputError(
            f"{path} holds {len(records)} specimen{'s' * (len(records) > 1)} ({names}){matching}: "
            "choose one with name= (--fixed-name, --moving-name)"
        )
    return found[0]


def comparable_name(name: str) -> str:
    """Return a file name in lower case, without its folders or image suffix.

    Names are compared in this form because images are often moved and converted.
    """
    name = unicodedata.normalize("NFC", re.split(r"[\\/]", name)[-1]).lower()
    return re.sub(r"\.(png|jpe?g|tiff?|bmp|gif|webp|hei[cf])$", "", name)
