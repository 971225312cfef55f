"""``conformal-reg mark``."""

from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from tqdm import tqdm

from ..analysis.collection.folders import ImageFolder
from ..errors import InputError, warn
from ..files.disk import files_in, write_text
from ..files.images.io import IMAGE_SUFFIXES
from ..files.landmarks.io import read_landmarks
from ..files.landmarks.records import LandmarkRecord
from ..files.text import counts_up
from ..plots.marking import Sheet, marking_page
from ..specimens.specimen import Specimen
from .inputs import prepare_output, reading, y_up

_PAGE = "mark.html"
_MOST_POINTS = 1000


def run(options: Namespace) -> bool:
    """Write the page."""
    listed = (files_in(p, IMAGE_SUFFIXES) if p.is_dir() else [p.absolute()] for p in options.images)
    paths = list(dict.fromkeys(path for some in listed for path in some))
    if not paths:
        raise InputError(f"{options.images[0]} holds no PNG, JPEG or TIFF images")
    name, count = Counter(path.name for path in paths).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} images are called {name}, and a landmark file knows only names")
    records = _records(options, paths)
    labels = _labels(options.points, list(records.values()))
    prepare_output(options.output, [_PAGE], [*paths, *filter(None, [options.landmarks])])
    columns = list(dict.fromkeys(title for r in records.values() for title in r.covariates))
    page = marking_page(
        "Place landmarks", "marks", _sheets(options, paths, records), len(paths), labels, columns
    )
    write_text(options.output / _PAGE, page)
    print(f"Open {options.output / _PAGE} in a browser, place the landmarks, and press Save CSV.")
    return True


def _records(options: Namespace, paths: list[Path]) -> dict[Path, LandmarkRecord]:
    if options.landmarks is None:
        return {}
    images, found, strays = ImageFolder(paths[0].parent, paths), {}, []
    for record in read_landmarks(options.landmarks, **reading(options)):
        path = images.find(record.image or record.name)
        if path is None or path in found or record.outline:
            strays.append(record.name)
        else:
            found[path] = record
    if not found:
        raise InputError(f"{options.landmarks} names none of the images: it has {strays[0]!r}")
    if strays:
        warn(
            f"{len(strays)} specimens, such as {strays[0]!r}, have no image of their own, "
            "and will not be saved"
        )
    if any(record.curves for record in found.values()):
        warn("curves are not shown on the page, and will not be saved")
    return found


def _labels(points: str | None, records: list[LandmarkRecord]) -> list[str]:
    """Empty if the user is to place as many as they like."""
    fullest = max(records, key=lambda record: len(record.points), default=None)
    own = fullest.labels if fullest else []
    if any(record.labels != own[: len(record.labels)] for record in records):
        raise InputError("the specimens of --landmarks do not all have the same landmarks")
    if points is None:
        return [] if counts_up(own) else own
    if points.isdecimal() and 0 < int(points) <= _MOST_POINTS:
        return own + [str(k + 1) for k in range(len(own), int(points))]
    labels = [label.strip() for label in points.split(",")]
    if points.lstrip("-").isdecimal() or not all(labels) or len(set(labels)) < len(labels):
        raise InputError(
            f"--points must be a number from 1 to {_MOST_POINTS}, or different names between "
            f"commas; got {points!r}"
        )
    return labels


def _sheets(
    options: Namespace, paths: list[Path], records: dict[Path, LandmarkRecord]
) -> Iterator[Sheet]:
    errors = []
    for path in tqdm(paths, "reading", unit="image", delay=1, disable=None):
        record = records.get(path)
        try:
            specimen = Specimen(
                path,
                record,
                name=record.name if record else path.name,
                page=options.page,
                frame=options.frame,
                exif=not options.ignore_exif,
                y_up=y_up(options),
            )
        except InputError as error:
            errors.append(str(error))
        else:
            yield Sheet(specimen, path.name)
    if len(errors) == len(paths):
        raise InputError(errors[0])
    if errors:
        warn(f"{len(errors)} of {len(paths)} images were left out: {'; '.join(errors[:3])}")
