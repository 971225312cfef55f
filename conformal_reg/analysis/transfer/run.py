"""Carrying the landmarks of a few templates to every other image."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ...aliases import RenamedAttributes
from ...errors import InputError, Status, warn
from ...files.disk import is_path, refuse_to_overwrite
from ...files.documents import read_document, write_document
from ...files.landmarks.io import write_landmarks, write_wide
from ...files.landmarks.records import LandmarkRecord
from ...imaging.descriptors import Backbone
from ...imaging.frames import radius_of
from ...registration.settings import checked_device
from ...specimens.points import as_xy
from ..collection.gather import Entry, first_few, on_host, reading_options
from ..runner.cache import ResultCache, for_each, method, set_aside
from ..runner.neighbours import global_descriptors, through_neighbours
from ..runner.workers import working
from .placing import MOST_VOTERS, Placed, Placer, Template
from .templates import templates_and_images

_FORMAT, _VERSION = "conformal-reg transferred points", 1
_MOST_LEFT_OUT = 10
_POOR = 0.15  # of the radius: templates that predict each other no better are likely at odds


@dataclass(frozen=True, eq=False, repr=False)
class Transfer(RenamedAttributes):
    """What `transfer` finds. Lists and arrays follow `names`: the S images that were to be marked.

    Attributes
    ----------
    names : list of str
    points : (S, P, 2) array
        (x, y) in each image's pixels; NaN for a specimen that failed, or a point off its image.
    uncertainties : (S, P) array
        Each point's expected error, in pixels.
    status : list of Status
        ``converged`` or ``poor_match``.
    failures : dict of str
        The reason for each specimen that failed.
    through : dict of str
        For each that matched no template, the neighbour that led to it.
    labels : list of str
        The landmarks' names, if the templates have any.
    left_out : dict of float
        For each template (of up to 10), the mean error of its landmarks when the others place them,
        as a share of its radius; NaN if they fail to.
    reused : int
        How many specimens were read back from `folder`.
    mirrored : list of bool
        Whether each was matched as a mirror image of the templates, as `allow_mirror` lets it be.
    """

    names: list[str]
    points: np.ndarray
    uncertainties: np.ndarray
    status: list[Status]
    failures: dict[str, str]
    through: dict[str, str]
    labels: list[str]
    left_out: dict[str, float]
    reused: int
    templates: list[Template]
    entries: list[Entry]
    _heights: list[int]  # of the templates' images, and then the others'
    _inputs: list[Any]
    mirrored: Sequence[bool] = ()  # older pickles have none

    @property
    def expected_error(self) -> float:
        """The mean of `left_out`; NaN with a single template."""
        errors = [error for error in self.left_out.values() if np.isfinite(error)]
        return float(np.mean(errors)) if errors else np.nan

    def save(self, path: Any) -> None:
        """Write the templates' landmarks, and then the others'.

        A .tps file counts y up, as that format does. A .csv file is in pixels, with a row for
        each specimen.
        """
        if not is_path(path) or Path(path).suffix.lower() not in (".tps", ".csv"):
            raise InputError(f"path must end in .tps or .csv, got {path!r:.80}")
        refuse_to_overwrite(path, self._inputs)
        entries = [template.entry for template in self.templates] + self.entries
        own = np.array([template.points for template in self.templates])
        points = np.concatenate([as_xy(own), self.points])
        points[np.isnan(points).any(2)] = np.nan
        if Path(path).suffix.lower() != ".tps":
            return write_wide(path, [entry.name for entry in entries], points, self.labels)
        points[..., 1] = np.array(self._heights)[:, None] - 1 - points[..., 1]
        scaled = all(entry.scale for entry in entries)  # geomorph uses all the scales or none
        records = (
            LandmarkRecord(
                e.name, p.round(6), image=e.image_name, scale=e.scale if scaled else None
            )
            for e, p in zip(entries, points, strict=True)
        )
        write_landmarks(path, records)

    def __repr__(self) -> str:
        return (
            f"Transfer({len(self.names)} specimens from {len(self.templates)} templates, "
            f"{len(self.failures)} failed)"
        )


def transfer(
    templates: Any,
    images: Any,
    *,
    folder: Any = None,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool = True,
    allow_mirror: bool = False,
    y_up: bool | None = None,
    scale: float | None = None,
    units: str | None = None,
    exif: bool = True,
    device: Any = None,
) -> Transfer:
    """Place the landmarks of a few templates on other images, with no training.

    Each template is matched to each image, and their votes are combined and refined. A specimen
    that cannot be read or matched has NaN points and a reason, with one warning for all.

    Parameters
    ----------
    templates : list of Specimen, or a landmark file or its records
        Each has an image and landmarks, of which some may be missing. Three is a good number.
        A file's images are found in the folder `images`; a record with no points may give a box.
    images : folder, or list or dict of images, paths or `Specimen`s
        Of a folder, all but the templates' own. A `Specimen` may have a box or a mask.
    folder : path, optional
        Where each specimen's points are saved as they are found, for a later call to go on from.
    executor, workers, progress, allow_mirror, y_up, scale, units, exif, device
        As for `study`.
    """
    options = reading_options(exif, scale, units)
    marked, labels, heights, entries = templates_and_images(
        templates, images, y_up, allow_mirror, options
    )
    sources = [template.entry for template in marked]
    parts = (part for entry in sources + entries for part in entry.parts.values())
    device = checked_device(
        device or next((p.device for p in parts if isinstance(p, Tensor)), "cpu")
    )
    backbone = Backbone()
    backbone.fetch()  # before the workers start, or each would
    made_by = method(backbone)
    common = f"{made_by} allow_mirror={bool(allow_mirror)} "
    common += " ".join(entry.fingerprint() for entry in sources)
    folder = None if folder is None else Path(folder)
    read = partial(read_document, kind=_FORMAT, newest=_VERSION)
    left_out, points = (
        ResultCache(folder and folder / name, common, made_by, read, _write, Placed.parse)
        for name in ("left-out", "points")
    )
    tested = [t.entry for t in marked if np.isfinite(t.points).sum() > 1 and len(marked) > 1]
    tested = tested[:: 1 + (len(tested) - 1) // _MOST_LEFT_OUT or 1]
    set_aside(folder, left_out.outdated(tested) + points.outdated(entries))
    worthwhile = (len(entries) + len(tested)) // 2 * on_host(sources + entries, device)
    with working(executor, workers, worthwhile, progress) as pool:
        if len(marked) > MOST_VOTERS:
            seen = global_descriptors(sources, pool, backbone)
            marked = [one._replace(look=look) for one, look in zip(marked, seen, strict=True)]
        placer = Placer(marked, bool(allow_mirror), device, backbone)
        trials = for_each(placer.leave_out, tested, left_out, pool, "checking")[0]
        found, reused = for_each(placer.place, entries, points, pool, "placing")
        through_neighbours(placer.place_through, entries, found, points, pool, backbone)

    blank, names = np.full(len(marked[0].points), np.nan), [entry.name for entry in entries]
    z = np.array([blank if one.points is None else one.points for one in found])
    truth = {template.entry.name: template.points for template in marked}
    result = Transfer(
        names,
        as_xy(z),
        np.array([blank if one.errors is None else one.errors for one in found]),
        [Status.POOR_MATCH if one.failure else Status.CONVERGED for one in found],
        {name: one.failure for name, one in zip(names, found, strict=True) if one.failure},
        {name: one.through for name, one in zip(names, found, strict=True) if one.through},
        labels,
        {e.name: _error(one, truth[e.name]) for e, one in zip(tested, trials, strict=True)},
        reused,
        marked,
        entries,
        heights + [one.height for one in found],
        [path for path in (templates, *(e.image_path for e in sources + entries)) if is_path(path)],
        [one.mirrored for one in found],
    )
    _warn_of(result)
    return result


def _write(path: Path, values: dict[str, Any]) -> None:
    write_document(path, _FORMAT, _VERSION, values)


def _error(placed: Placed, truth: np.ndarray) -> float:
    gaps = abs(truth - (np.nan if placed.points is None else placed.points))
    radius = radius_of(truth[np.isfinite(truth)])
    return float(np.nanmean(gaps) / radius) if np.isfinite(gaps).any() else np.nan


def _warn_of(result: Transfer) -> None:
    notes = []
    if result.failures:
        notes.append(
            f"{len(result.failures)} of {len(result.names)} specimens have no points "
            f"({first_few(result.failures)})"
        )
    if poor := {name: f"{e:.0%}" for name, e in result.left_out.items() if e > _POOR}:
        notes.append(
            f"the templates place each other's landmarks far out ({first_few(poor)} of the "
            "radius): check that they are in one order, and count y the right way (y_up, --y-axis)"
        )
    if notes:
        warn(". ".join(notes))
