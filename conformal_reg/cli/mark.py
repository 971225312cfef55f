"""``conformal-reg mark``: write a web page on which to place landmarks."""

from argparse import Namespace
from collections import Counter
from pathlib import Path

from tqdm import tqdm

from ..analysis.collection import Collection, Entry, ImageFolder, collect
from ..errors import InputError, skipping_bad, warn
from ..files import IMAGE_SUFFIXES, counts_up, files_in, read_landmarks, write_text
from ..plots.marking import Sheet, marking_page
from .inputs import prepare_output, read_options

_PAGE = "mark.html"
_MOST_POINTS = 1000


def run(options: Namespace) -> bool:
    """Read the images and any landmarks that they have, and write the page. Returns True."""
    listed = (files_in(p, IMAGE_SUFFIXES) if p.is_dir() else [p.absolute()] for p in options.images)
    paths = list(dict.fromkeys(path for some in listed for path in some))
    if not paths:
        raise InputError(f"{options.images[0]} holds no PNG, JPEG or TIFF images")
    name, count = Counter(path.name for path in paths).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"{count} images are called {name}, and a landmark file could not tell them apart: "
            "rename them, or mark each folder on its own"
        )
    marked = _marked(options, paths)
    entries = Collection(
        marked.get(e.image_path, e) for e in collect(paths, None, read_options(options))
    )
    labels = _labels(options.points, Collection(marked.values()))
    prepare_output(options.output, [_PAGE], [*paths, *filter(None, [options.landmarks])])
    shown = tqdm(entries, "reading", unit="image", delay=1, disable=None)
    loaded = skipping_bad(Entry.load, shown, "images")
    sheets = (Sheet(specimen, entry.image_name or entry.name) for entry, specimen in loaded)
    page = marking_page("Place landmarks", "marks", sheets, len(paths), labels, entries.columns)
    write_text(options.output / _PAGE, page)
    print(f"Open {options.output / _PAGE} in a browser, place the landmarks, and press Save CSV.")
    return True


def _marked(options: Namespace, paths: list[Path]) -> dict[Path | None, Entry]:
    """Return the specimens of --landmarks by their images' paths, and warn of any that has none."""
    if options.landmarks is None:
        return {}
    records = read_landmarks(options.landmarks, **read_options(options).of_text)
    listed, known = (
        collect(records, ImageFolder(paths[0].parent, paths), read_options(options)),
        set(paths),
    )
    found = Collection(e for e in listed if e.image_path in known and e.outline is None).by_image()
    strays = [entry.name for entry in listed if found.get(entry.image_path) is not entry]
    if not found:
        raise InputError(f"{options.landmarks} names none of the images: it has {strays[0]!r}")
    if strays:
        warn(
            f"{len(strays)} specimens, such as {strays[0]!r}, have no image of their own, "
            "and will not be saved"
        )
    if any(entry.curves for entry in found.values()):
        warn("curves are not shown on the page, and will not be saved")
    return found


def _labels(points: str | None, entries: Collection) -> list[str]:
    """Return the names of the landmarks to place, from --points or else from the marked `entries`.

    The list is empty if the user is to place as many as they like.
    """
    fullest = max(entries, key=lambda entry: len(entry.landmarks), default=None)
    own = fullest.labels if fullest else []
    if any(entry.labels != own[: len(entry.labels)] for entry in entries):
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
