"""Placing the templates' landmarks on one image: each template votes, and the vote is refined."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import Cause, Failure, InputError, attempt
from ...geometry import from_array
from ...imaging.descriptors import Backbone
from ...matching.broken import refine_or_doubt
from ...matching.hypothesis import Search
from ...matching.point_refinement import MarkedImage
from ...matching.subjects import look_together
from ...registration.settings import Settings
from ...runtime.memo import WorkerMemo
from ...segmentation.locate import SpecimenLocator, locator_of
from ...segmentation.several import Look, ObjectFinder
from ...specimens.specimen import Specimen
from ..collection import Entry
from ..runner import Values, crowded, descriptor_of, nearest
from .casting import cast_votes
from .templates import Template, without_points
from .votes import elect, robust_mean

MOST_VOTERS = 5
"""Of more templates than this, those vote that look most like the image."""

_OFF_IMAGE = 3  # a point that is this many errors off the image is missing


class Placed(NamedTuple):
    """One image's landmarks as complex pixels (P,), and their expected errors; or its `failure`."""

    points: np.ndarray | None = None
    errors: np.ndarray | None = None
    failure: Failure | None = None
    height: int = 0  # of the image, or 0 if it was refused
    mirrored: bool = False
    through: str = ""  # the neighbour that led to it
    tried: tuple[str, ...] = ()  # the fingerprints of the neighbours that did not
    doubted: tuple[int, ...] = ()  # the indices of the points whose part seems not to be there
    specimens: int = 1  # how many the picture seems to hold

    @property
    def route(self) -> "Placed | None":
        """Itself, to be a template for a neighbour; None if it has no points."""
        return None if self.points is None else self

    def values(self) -> Values:
        """Return it as the plain values that are saved."""
        values: Values = self._asdict() | {"failure": self.failure.reason if self.failure else ""}
        if self.points is not None and self.errors is not None:
            rows = np.c_[self.points.real, self.points.imag, self.errors]
            values["points"] = [row.tolist() if np.isfinite(row).all() else None for row in rows]
        del values["errors"]
        return values | ({"cause": self.failure.cause} if self.failure else {})

    @classmethod
    def parse(cls, values: Values | Failure) -> "Placed":
        """Return what some saved values, or a job's failure, stand for."""
        if isinstance(values, Failure):
            return cls(failure=values)
        found = cls(
            height=int(values["height"]),
            mirrored=bool(values["mirrored"]),
            through=str(values["through"]),
            tried=tuple(values["tried"]),
            doubted=tuple(map(int, values["doubted"])),
            specimens=int(values["specimens"]),
        )
        if values["points"] is None:
            return found._replace(failure=Failure(Cause(values["cause"]), str(values["failure"])))
        x, y, errors = np.array([row or [np.nan] * 3 for row in values["points"]], float).T
        return found._replace(points=x + 1j * y, errors=errors)


class Placer(NamedTuple):
    """The jobs that place some templates' landmarks on other images. It is sent to the workers."""

    templates: list[Template]
    allow_mirror: bool
    device: torch.device
    backbone: Backbone
    looks: list[Look]  # of the templates, by which to count the specimens in a picture
    kept: WorkerMemo  # the templates that have been read and described, by name

    @torch.inference_mode()  # spares each of its many small operations some bookkeeping
    def place(self, entries: Sequence[Entry]) -> list[Values | Failure]:
        """Place the landmarks on each entry's image, and return the values of each `Placed`.

        DINOv2 sees the images together.
        """
        images = [attempt(self._image, entry) for entry in entries]
        if len(entries) > 1 and self.backbone.pretrained:
            first = self._kept(self.templates[0]).locator
            pairs = [(first, image) for image in images if not isinstance(image, Failure)]
            attempt(look_together, pairs, self._search._replace(one_to_many=True), self.device)
        found = (
            one if isinstance(one, Failure) else attempt(self._placed, one, []) for one in images
        )
        return [one if isinstance(one, Failure) else one.values() for one in found]

    def leave_out(self, entries: Sequence[Entry]) -> list[Values | Failure]:
        """Return what `place` does for entries that are templates, from the other templates."""
        others = [one for one in self.templates if one.entry.name not in {e.name for e in entries}]
        return self._replace(templates=others).place(entries)

    @torch.inference_mode()
    def place_through(self, entry: Entry, routes: list[tuple[Entry, Placed]]) -> Values | None:
        """Place an entry's landmarks with finished neighbours as its templates.

        Returns the values of its `Placed`, or None if that fails too.
        """
        neighbours = [
            Template(neighbour, route.points, route.mirrored, errors=route.errors)
            for neighbour, route in routes
            if route.points is not None
        ]
        found = self._placed(self._image(entry), neighbours)
        return None if found.points is None else found.values()

    @property
    def _search(self) -> Search:
        """How a template is matched to an image."""
        return Settings(allow_mirror=self.allow_mirror, backbone=self.backbone).search

    def _image(self, entry: Entry) -> SpecimenLocator:
        """Read an entry, and return the locator of its image."""
        specimen = without_points(entry)
        if specimen.image is None:
            raise InputError("it has no image")
        return self._located(specimen, "moving")

    def _kept(self, template: Template) -> MarkedImage:
        """Return a template's image with its points, which each worker reads once."""
        return self.kept.get(template.entry.name, partial(self._marked, template))

    def _placed(self, image: SpecimenLocator, neighbours: list[Template]) -> Placed:
        """Return an image's landmarks, as voted by any `neighbours`, or else by the templates."""
        specimen = image.specimen
        assert specimen.shape is not None
        templates = [(one, self._kept(one)) for one in self._voters(image)]
        near = [(one, self._marked(one)) for one in neighbours]
        votes = cast_votes(near or templates, image, self._search._replace(one_to_many=not near))
        agreeing, count = elect(votes), 1
        # One object that matches no template may be a sheet with many specimens on it.
        alone = image.shows_one_object and not isinstance(agreeing, Failure)
        if specimen.box is None and self.looks and not alone:
            count = len(ObjectFinder(specimen, self.backbone).like(self.looks, crowd=True)) or 1
        if isinstance(agreeing, Failure):
            failure = crowded(count) if count > 1 else agreeing
            return Placed(failure=failure, height=specimen.shape[0], specimens=count)

        leader, (rough, errors) = agreeing[0], robust_mean(agreeing)
        points, errors, doubted = refine_or_doubt(
            MarkedImage(image, self._tensor(rough), leader.mirrored),
            self._tensor(errors),
            [marked for _, marked in templates + near],
        )
        points, errors = _on_image(points, errors, specimen.shape)
        through = leader.voter if neighbours else ""
        placed = Placed(points, errors, None, specimen.shape[0], leader.mirrored, through)
        return placed._replace(doubted=tuple(np.flatnonzero(doubted).tolist()), specimens=count)

    def _located(self, specimen: Specimen, role: str) -> SpecimenLocator:
        """Return the locator of a specimen that has an image. `role` names it in errors."""
        locator = locator_of(specimen, role, self.device, self.backbone)
        assert locator is not None
        return locator

    def _marked(self, template: Template) -> MarkedImage:
        """Read a template, and return its image with its points."""
        locator = self._located(template.load(), "fixed")
        return MarkedImage(locator, self._tensor(template.points), template.mirrored)

    def _tensor(self, values: np.ndarray) -> Tensor:
        """Return a real or complex array in single precision, on the device."""
        return from_array(values, torch.zeros((), dtype=torch.float32, device=self.device))

    def _voters(self, image: SpecimenLocator) -> list[Template]:
        """Return the few templates most like an image, and any with a point that those lack."""
        if len(self.templates) <= MOST_VOTERS:
            return self.templates
        chosen: list[Template] = []
        descriptors = [one.descriptor for one in self.templates]
        for k in nearest(descriptor_of(image), descriptors, range(len(descriptors))):
            covered = np.isfinite([one.points for one in chosen]).any(0)
            if len(chosen) < MOST_VOTERS or (np.isfinite(self.templates[k].points) > covered).any():
                chosen.append(self.templates[k])
        return chosen


def _on_image(
    points: np.ndarray, errors: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return complex points and their errors, to a hundredth of a pixel, on an image of `shape`.

    A point just off the image is brought onto its edge, and one that is well off becomes NaN.
    """
    points, errors = points.astype(complex), errors.astype(float)
    on = points.real.clip(0, shape[1] - 1) + 1j * points.imag.clip(0, shape[0] - 1)
    kept = abs(on - points) <= _OFF_IMAGE * errors
    errors = np.hypot(errors, abs(on - points)).round(2).clip(min=0.01)
    return np.where(kept, on.round(2), np.nan), np.where(kept, errors, np.nan)
