"""Reaching a hard specimen through a neighbour: one that looks like it, and is already placed."""

from collections.abc import Callable, MutableSequence
from typing import Any, Protocol, TypeVar

import numpy as np
import torch

from ...errors import InputError
from ...imaging.descriptors import Backbone
from ...segmentation.locate import SpecimenLocator
from ...specimens.working_image import working_image
from ..collection.gather import Entry
from .cache import ResultCache, Values
from .workers import Workers

_NEIGHBOURS = 3  # that are tried for a specimen in each round


class Attempt(Protocol):
    """What came of one specimen."""

    @property
    def lost(self) -> bool:
        """Whether its image was read but did not match, and not for being a mirror image."""

    @property
    def route(self) -> Any:
        """What it can hand on as a neighbour; None if it cannot be one."""

    @property
    def tried(self) -> tuple[str, ...]:
        """The fingerprints of the neighbours that did not reach it."""

    def values(self) -> Values:
        """As it is saved."""


Kind = TypeVar("Kind", bound=Attempt)


def through_neighbours(
    work: Callable[[Entry, list[tuple[Entry, Any]]], Values | None],
    entries: list[Entry],
    attempts: MutableSequence[Kind],
    cache: ResultCache,
    workers: Workers,
    backbone: Backbone,
) -> None:
    """Mend the lost `attempts` in place, round after round for as long as that reaches any."""
    seen = None
    while True:
        routes = {j: route for j, one in enumerate(attempts) if (route := one.route) is not None}
        lost = [i for i, one in enumerate(attempts) if one.lost]
        if not (routes and lost):
            return
        seen, jobs = seen or global_descriptors(entries, workers, backbone), []
        for i in lost:
            near = {
                entries[j].fingerprint(): j
                for j in nearest(seen[i], seen, list(routes))[:_NEIGHBOURS]
            }
            if new := {key: j for key, j in near.items() if key not in attempts[i].tried}:
                jobs.append(
                    ((i, new), (entries[i], [(entries[j], routes[j]) for j in new.values()]))
                )
        if not jobs:
            return
        with workers.bar("through neighbours", len(jobs)) as bar:
            for (i, new), answer in workers.run(work, jobs):
                if not isinstance(answer, dict):
                    answer = {**attempts[i].values(), "tried": [*attempts[i].tried, *new]}
                attempts[i] = cache.keep(entries[i], answer)
                bar.update()


def global_descriptors(
    entries: list[Entry], workers: Workers, backbone: Backbone
) -> list[np.ndarray | None]:
    """The `look` of each."""
    found = dict(
        workers.run(global_descriptor, ((i, (entry, backbone)) for i, entry in enumerate(entries)))
    )
    return [found[i] if isinstance(found[i], np.ndarray) else None for i in range(len(entries))]


def global_descriptor(entry: Entry, backbone: Backbone) -> np.ndarray | None:
    """Return the mean of the network's features over the specimen; None if there are none."""
    try:
        specimen = entry.load()
        image = working_image(specimen, "specimen", torch.device("cpu"))
        if not (image and image.colours):
            return None
        descriptor = SpecimenLocator(specimen, image, backbone).descriptor()
    except InputError:
        return None
    return None if descriptor is None else descriptor.numpy()


def nearest(own: np.ndarray | None, others: list[np.ndarray | None], among: list[int]) -> list[int]:
    """Some indices of `others`, the nearest look first."""

    def apart(index: int) -> float:
        other = others[index]
        return np.inf if own is None or other is None else float(np.linalg.norm(own - other))

    return sorted(among, key=apart)
