"""Reading a folder of specimens: images, landmark files, or images with such files beside them."""

import re
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any

from ...errors import InputError
from ...files import (
    IMAGE_SUFFIXES,
    LANDMARK_SUFFIXES,
    Source,
    comparable_name,
    files_in,
    landmark_files,
    read_files,
)

_WORDS = "(landmarks?|lms?|points?|pts|marks|coords?|shapes?|roi(set)?|results|xy)"
_NOT_NAME = re.compile(f"[-_. ]+{_WORDS}$|^{_WORDS}[-_. ]+")


class ImageFolder:
    """The images in a folder, or the given `files`, to be looked up by specimens' names."""

    def __init__(self, folder: Any, files: list[Path] | None = None) -> None:
        self.folder, self.files = Path(folder).absolute(), files or files_in(folder, IMAGE_SUFFIXES)
        self._known = {comparable_name(f.name): f for f in self.files} | {
            f.name: f for f in self.files
        }

    def find(self, name: str) -> Path | None:
        """Return the path of the image that a specimen's name refers to, or None.

        The name's folder, suffix and case are ignored, and so is a word such as "_landmarks" at
        either end.
        """
        tried = (
            name,
            comparable_name(name),
            comparable_name(_NOT_NAME.sub("", comparable_name(name))),
        )
        return next((self._known[key] for key in tried if key in self._known), None)

    def path_for(self, name: str) -> Path:
        """Return the image that `find` gives, or else the path that such an image would have.

        A specimen whose image is absent then fails when it is loaded, and does not stop the others.
        """
        if not self.files:
            raise InputError(f"{self.folder} holds no PNG, JPEG or TIFF images")
        return self.find(name) or self.folder / PureWindowsPath(name).name


def read_folder(folder: Any, images: Any, **reading: Any) -> tuple[list[Any], Any]:
    """Return the specimens in a folder, and the folder in which to look for their images.

    They are landmark records if it holds only landmark files, or if at least half of its images
    have such a file beside them. Any other images are listed as paths. `images` is the user's
    folder of images, or None, and `reading` is passed to `read_landmarks`.
    """
    own, others = ImageFolder(folder), files_in(folder, LANDMARK_SUFFIXES)
    if not (own.files or others):
        raise InputError(f"{folder} holds no PNG, JPEG or TIFF images, and no landmark files")
    if not own.files:
        return read_files(landmark_files(folder), **reading), images
    beside = {file: image for file in others if (image := own.find(Source.name_of(file)))}
    if len(set(beside.values())) < max(2, len(own.files) / 2):
        return own.files, images
    records = read_files(list(beside), **reading)
    records = [replace(r, image=None) if own.find(r.name) else r for r in records]
    marked = {own.find(record.image or record.name) for record in records}
    return [*records, *(file for file in own.files if file not in marked)], images or folder
