"""The result of `transfer`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...aliases import RenamedAttributes
from ...errors import InputError, Status
from ...files import LandmarkRecord, is_path, refuse_to_overwrite, write_landmarks, write_wide
from ...specimens.points import as_xy
from ..collection import Entry
from .templates import Template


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
    entries: Sequence[Entry]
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
        entries = [*(template.entry for template in self.templates), *self.entries]
        own = np.array([template.points for template in self.templates])
        points = np.concatenate([as_xy(own), self.points])
        points[np.isnan(points).any(2)] = np.nan
        if Path(path).suffix.lower() != ".tps":
            return write_wide(
                path,
                [
                    LandmarkRecord(e.name, p, labels=self.labels)
                    for e, p in zip(entries, points, strict=True)
                ],
            )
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
