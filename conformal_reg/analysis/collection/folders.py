"""Reading a folder of specimens: images, landmark files, or images with such files beside them."""

import os
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any

from ...errors import InputError, some_of, warn, warn_of_any
from ...files import (
    IMAGE_SUFFIXES,
    LANDMARK_SUFFIXES,
    LandmarkRecord,
    Source,
    comparable_name,
    contents,
    files_in,
    landmark_files,
    read_files,
)

_WORDS = "(landmarks?|lms?|points?|pts|marks|coords?|shapes?|roi(set)?|results|xy)"
_NOT_NAME = re.compile(f"[-_. ]+{_WORDS}$|^{_WORDS}[-_. ]+|#[0-9]+$")
# Files that are expected beside images, and so are not named as skipped.
_NO_SPECIMEN = {*LANDMARK_SUFFIXES, ".xml", ".html", ".md", ".db", ".ini", ".py", ".r", ""}


class ImageFolder:
    """The images in a folder, or the given `files`, to be looked up by specimens' names.

    `files` holds those of subfolders too if it is `recursive`, or once a name has led there.
    """

    def __init__(self, folder: Any, files: Sequence[Path] = (), recursive: bool = False) -> None:
        self.folder, self.files = Path(folder).absolute(), list[Path]()
        self.recursive = recursive
        self._named: dict[str, list[Path]] = {}
        self._within: dict[tuple, list[Path]] = {}  # the same, by the name of their folder too
        self._add(files or files_in(folder, IMAGE_SUFFIXES, recursive))
        self._opened = {self.folder, *(file.parent for file in self.files)}
        self._subfolders: dict[Path, dict[str, Path]] = {}

    def find(self, name: str) -> Path | None:
        """Return the path of the image that a specimen's name refers to, or None.

        The name's suffix and case are ignored, and so is a word such as "_landmarks" at either end.
        Of images in several folders, the one whose folders end most as the name's do is taken, and
        then the one that lies least deep. If that leaves two, it is None.
        """
        folders, key = _folders(name), comparable_name(name)
        for start in range(len(folders)):
            self._open(folders[start:])
        found = self._named.get(key) or self._named.get(comparable_name(_NOT_NAME.sub("", key)), [])
        found = self._within.get((key, *folders[-1:]), found)
        ranks = [(_agreement(name, file), -len(file.parts)) for file in found]
        top = max(ranks, default=None)
        best = [file for file, rank in zip(found, ranks, strict=True) if rank == top]
        if len({file.parent for file in best}) != 1:
            return None
        return next((file for file in best if file.name == PureWindowsPath(name).name), best[-1])

    def paths_for(self, names: list[str]) -> dict[str, Path]:
        """Return the image of each name: as `find` gives it, or else a path where there is none.

        Such a specimen then fails when it is loaded, and does not stop the others. If names in
        different folders lead to one image, it goes to those whose folder it is in, with a warning.
        """
        found = {name: self.find(name) for name in names}
        if not self.files:
            raise InputError(f"{self.folder} holds no PNG, JPEG or TIFF images{self.advice}")
        twins = [name for name in found if not found[name] and comparable_name(name) in self._named]
        claims: dict[Path, list[str]] = {}
        for name, file in found.items():
            if file and _folders(name):
                claims.setdefault(file, []).append(name)
        refused, shared = [], []
        for file, own in claims.items():
            depth = min(len(_folders(name)) for name in own)
            if len({tuple(_folders(name)[-depth:]) for name in own}) > 1:
                best = max(_agreement(name, file) for name in own)
                refused += [name for name in own if _agreement(name, file) < best]
                left = [name for name in own if _agreement(name, file) == best]
                shared += left * (len({tuple(_folders(name)[-depth:]) for name in left}) > 1)
        remedy = "give the folder that holds all their folders"
        notes = {
            f"{some_of(twins)}: images in several folders have that name, so give its path": twins,
            f"{some_of(refused)}: the image of that name is another folder's; {remedy}": refused,
            f"{some_of(shared)}: different paths were given one image; if they are different "
            f"photographs, {remedy}": shared,
        }
        warn_of_any(notes)
        return {
            name: file
            if file and name not in refused
            else self.folder.joinpath(*PureWindowsPath(name).parts[-1 - bool(file) :])
            for name, file in found.items()
        }

    @property
    def advice(self) -> str:
        """Words for an error message, which say how to read subfolders if there are any."""
        nested = any(path.is_dir() for path in contents(self.folder))
        return ". For those of its subfolders, pass recursive=True (--recursive)" * nested

    def warn_of_skipped(self) -> None:
        """Name, in one warning, each subfolder of images and each strange file that is not read."""
        # A raw file beside its JPEG is no loss.
        read = {file.with_suffix("") for file in self.files}
        places = [self.folder] if self.recursive else sorted(self._opened)
        listed = [path for folder in places for path in contents(folder, self.recursive)]
        folders, files = [], []
        for path in listed:
            name = os.path.relpath(path, self.folder)
            if not path.is_dir():
                quiet = path.suffix.lower() in _NO_SPECIMEN or path.with_suffix("") in read
                files += [name] * (not quiet)
            elif path not in self._opened:
                images = (
                    files_in(path, IMAGE_SUFFIXES, True) if os.access(path, os.R_OK) else [path]
                )
                count = sum(image.with_suffix("") not in read for image in images)
                folders += [f"{name}/ ({count})"] * bool(count)
        notes = []
        if folders:
            notes.append(f"the images in {', '.join(folders)}: pass recursive=True (--recursive)")
        if files:
            notes.append(f"files that are not PNG, JPEG, TIFF or HEIC: {', '.join(files)}")
        if notes:
            warn(f"{self.folder}: skipped {'; and '.join(notes)}")

    def _add(self, files: Sequence[Path]) -> None:
        """Make some more images known."""
        self.files += files
        for file in files:
            self._named.setdefault(comparable_name(file.name), []).append(file)
            place = comparable_name(file.name), _key(file.parent.name)
            self._within.setdefault(place, []).append(file)

    def _open(self, folders: list[str]) -> None:
        """Add the images of the subfolder at the end of some folders' names, if there is one."""
        here = self.folder
        for name in folders:
            if here not in self._subfolders:
                self._subfolders[here] = {_key(p.name): p for p in contents(here) if p.is_dir()}
            if name not in self._subfolders[here]:
                return
            here = self._subfolders[here][name]
        if here not in self._opened:
            self._opened.add(here)
            self._add(files_in(here, IMAGE_SUFFIXES))


def _key(name: str) -> str:
    """Return a folder's name in the form in which such names are compared."""
    return unicodedata.normalize("NFC", name).lower()


def _folders(path: Any) -> list[str]:
    """Return the names of the folders on a path from any system, ready to be compared."""
    written = PureWindowsPath(path)
    return [_key(part) for part in written.parts[bool(written.anchor) : -1] if part != ".."]


def _shared_end(own: list[str], other: list[str]) -> int:
    """Return how many items two lists share at their ends."""
    return len(os.path.commonprefix([own[::-1], other[::-1]]))


def _agreement(name: str, file: Path) -> int:
    """Return how many of the last folders of a written path are those of a `file`."""
    return _shared_end(_folders(name), _folders(file))


def read_folder(own: ImageFolder, **reading: Any) -> list[Any]:
    """Return the specimens in a folder, as landmark records or as the paths of images.

    They are records if it holds only landmark files, or if at least half of its images have such a
    file beside them. Any other images are listed as paths. `reading` goes to `read_landmarks`.
    """
    others = files_in(own.folder, LANDMARK_SUFFIXES, own.recursive)
    if not (own.files or others):
        raise InputError(
            f"{own.folder} holds no PNG, JPEG or TIFF images, and no landmark files{own.advice}"
        )
    own.warn_of_skipped()
    if not own.files:
        return _records(landmark_files(own.folder, own.recursive), own.folder, reading)
    stems = {f: str(f.relative_to(own.folder).with_name(Source.name_of(f))) for f in others}
    beside = {file: image for file, stem in stems.items() if (image := own.find(stem))}
    if len(set(beside.values())) < max(2, len(own.files) / 2):
        return own.files
    records = _records(list(beside), own.folder, reading)
    records = [replace(r, image=None) if own.find(r.name) else r for r in records]
    marked = {own.find(record.image or record.name) for record in records}
    return [*records, *(file for file in own.files if file not in marked)]


def _records(files: list[Path], top: Path, reading: dict[str, Any]) -> list[LandmarkRecord]:
    """Read landmark files, and put each one's subfolder of `top` before its specimens' names."""
    records, by_folder = [], dict[Path, list[Path]]()
    for file in files:
        by_folder.setdefault(file.parent, []).append(file)
    for folder, own in by_folder.items():
        way = "".join(f"{part}/" for part in folder.relative_to(top).parts)
        for one in read_files(own, **reading):
            records.append(replace(one, name=way + one.name, image=one.image and way + one.image))
    return records
