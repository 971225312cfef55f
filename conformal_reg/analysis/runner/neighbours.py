"""Reaching a hard specimen through a neighbour: one that looks like it, and is already matched."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np
import torch

from ...errors import Cause, Failure
from ...imaging.descriptors import Backbone
from ...segmentation.locate import SpecimenLocator, locator_of
from ..collection import Entry
from .cache import ResultCache, Values
from .workers import Workers

_NEIGHBOURS = 3  # that are tried for a specimen in each round
# The failures that a neighbour may mend. A mirror image and bad input are not among them.
_MENDABLE = Cause.NO_MATCH, Cause.SEVERAL_SPECIMENS


class Attempt(Protocol):
    """What came of one specimen of a study or a transfer."""

    @property
    def failure(self) -> Failure | None:
        """Why it has no result to be believed; None if it has one."""

    @property
    def route(self) -> Any:
        """What it can hand on as a neighbour; None if it cannot be one."""

    @property
    def tried(self) -> tuple[str, ...]:
        """The fingerprints of the neighbours that did not reach it."""

    def values(self) -> Values:
        """Return it as the plain values that are saved."""


Kind = TypeVar("Kind", bound=Attempt)


def through_neighbours(
    work: Callable[[Entry, list[tuple[Entry, Any]]], Values | None],
    entries: Sequence[Entry],
    attempts: Sequence[Kind],
    cache: ResultCache,
    workers: Workers,
    backbone: Backbone,
) -> list[Kind]:
    """Try each unmatched entry again by way of its neighbours, and return the attempts after that.

    `work` gets an entry and the matched ones that look most like it, each with its `route`. It
    returns the new values, or None. Rounds go on for as long as there are new neighbours to try.
    """
    attempts, descriptors = list(attempts), None
    while True:
        routes = {j: route for j, one in enumerate(attempts) if (route := one.route) is not None}
        lost = [i for i, a in enumerate(attempts) if a.failure and a.failure.cause in _MENDABLE]
        jobs = []
        for i in lost if routes else ():
            descriptors = descriptors or global_descriptors(entries, workers, backbone)
            near = nearest(descriptors[i], descriptors, routes)[:_NEIGHBOURS]
            keys = {entries[j].fingerprint(): j for j in near}
            if new := {key: j for key, j in keys.items() if key not in attempts[i].tried}:
                jobs.append(
                    ((i, new), (entries[i], [(entries[j], routes[j]) for j in new.values()]))
                )
        if not jobs:
            return attempts
        with workers.bar("through neighbours", len(jobs)) as bar:
            for (i, new), answer in workers.run(work, jobs):
                if not isinstance(answer, dict):
                    answer = {**attempts[i].values(), "tried": [*attempts[i].tried, *new]}
                attempts[i] = cache.save(entries[i], answer)
                bar.update()


def global_descriptors(
    entries: Sequence[Entry], workers: Workers, backbone: Backbone
) -> list[np.ndarray | None]:
    """Return the `global_descriptor` of each entry, or None for one that cannot be read."""
    return workers.each(global_descriptor, entries, backbone)


def global_descriptor(entry: Entry, backbone: Backbone) -> np.ndarray | None:
    """Return the network's mean feature over a specimen, as a unit vector.

    Specimens that look alike have vectors that are near. It is None if there is no image or no
    network.
    """
    return descriptor_of(locator_of(entry.load(), "specimen", torch.device("cpu"), backbone))


def descriptor_of(locator: SpecimenLocator | None) -> np.ndarray | None:
    """Return the `global_descriptor` of an image that has been read already."""
    descriptor = locator.descriptor() if locator and locator.image.colours else None
    return None if descriptor is None else descriptor.numpy(force=True)


def nearest(
    own: np.ndarray | None, others: list[np.ndarray | None], among: Iterable[int]
) -> list[int]:
    """Return the indices `among`, sorted by how near their descriptors in `others` are to `own`."""

    def distance(index: int) -> float:
        other = others[index]
        return np.inf if own is None or other is None else float(np.linalg.norm(own - other))

    return sorted(among, key=distance)
