"""Choosing a central specimen to register all the others to."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...errors import InputError
from ...files.documents import read_document, write_document
from ...files.landmarks.io import stem
from ...geometry.tensors import as_array
from ...registration.settings import Settings
from ...specimens.points import as_points
from ..collection.gather import Entry
from ..runner.workers import Workers
from .registrations import Batch

_FORMAT, _VERSION = "conformal-reg study reference", 1
_NOTE = "reference.json"
_PILOT = 10  # specimens registered to find the centre of a collection of images


def choose_reference(
    entries: list[Entry],
    wanted: Any,
    settings: Settings,
    folder: Path | None,
    workers: Workers,
    device: Any,
) -> Entry:
    """The one named, or the one that an earlier run chose if it is unchanged, or a central one."""
    if wanted is not None:
        return _named(entries, wanted)
    with suppress(InputError, KeyError):
        earlier = read_document(folder and folder / _NOTE, _FORMAT, _VERSION)
        if (entry := _named(entries, earlier["name"])).fingerprint() == earlier["inputs"]:
            return entry
    return _central_landmarks(entries) or _central_image(entries, settings, workers, device)


def remember_reference(entry: Entry, folder: Path) -> None:
    """Note the reference in a study's folder, for `choose_reference` to find in a later run."""
    content = {"name": entry.name, "inputs": entry.fingerprint()}
    write_document(folder / _NOTE, _FORMAT, _VERSION, content)


def _named(entries: list[Entry], wanted: Any) -> Entry:
    if isinstance(wanted, int | np.integer) and -len(entries) <= wanted < len(entries):
        return entries[wanted]
    found = [e for e in entries if e.name == str(wanted)] or [
        e for e in entries if stem(e.name) == stem(str(wanted))
    ]
    if len(found) != 1:
        names = ", ".join(repr(entry.name) for entry in entries[:5])
        raise InputError(f"reference must name one specimen ({names}, ...), got {wanted!r}")
    return found[0]


def _central_landmarks(entries: list[Entry]) -> Entry | None:
    """Of those with the commonest set of landmarks, the nearest to their Procrustes mean."""
    sets: dict[bytes, list[tuple[Entry, np.ndarray]]] = {}
    for entry in entries:
        part = entry.parts.get("landmarks")
        if part is None or getattr(part, "outline", False):
            continue
        try:
            points = as_points(getattr(part, "points", part), "landmarks")
        except InputError:  # it is listed as a failure later
            continue
        z = as_array(points) @ [1, 1j]
        present = np.isfinite(z)
        if (
            present.sum() >= 2
            and (size := np.linalg.norm(centred := z[present] - z[present].mean())) > 0
        ):
            sets.setdefault(present.tobytes(), []).append((entry, centred / size))
    if not sets:
        return None
    commonest = max(sets.values(), key=lambda members: len(members) * len(members[0][1]) ** 4)
    shapes = np.array([shape for _, shape in commonest])
    mean = np.linalg.svd(shapes, full_matrices=False)[2][0]
    for i in np.argsort(-abs(shapes @ mean.conj()), kind="stable"):
        with suppress(InputError):  # its image may be unreadable
            commonest[i][0].load()
            return commonest[i][0]
    return None


def _central_image(
    entries: list[Entry], settings: Settings, workers: Workers, device: Any
) -> Entry:
    """Register an even sample to one of its members, and take the nearest to their mean."""
    sample = [entries[i] for i in np.unique(np.linspace(0, len(entries) - 1, _PILOT).astype(int))]
    best: list[tuple[Entry, torch.Tensor]] = []
    settings = replace(settings, region="disc")  # where coefficients measure distance
    for pilot in sample:
        outcomes = Batch(pilot, settings, None, device).direct(
            sample, workers._replace(progress=False)
        )[0]
        matched = [
            (entry, o.registration.geodesic.path[-1])
            for entry, o in zip(sample, outcomes, strict=True)
            if not o.failure and o.registration and o.registration.geodesic
        ]
        best = max(best, matched, key=len)
        if len(best) > len(sample) / 2:  # otherwise the pilot itself may be the odd one out
            break
    if not best:
        raise InputError(
            f"no specimen could be registered; {sample[0].name}: {outcomes[0].failure}"
        )
    maps = torch.stack([end for _, end in best])
    return best[int((maps - maps.mean(0)).norm(dim=1).argmin())][0]
