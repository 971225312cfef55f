"""Choosing a central specimen to register all the others to."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...errors import InputError, warn
from ...files import comparable_name, read_document, write_document
from ...registration.settings import Settings
from ..collection import Collection, Entry
from ..runner import Workers
from .procrustes import distances, procrustes
from .registrations import Registrar

_FORMAT, _VERSION = "conformal-reg study reference", 1
_NOTE = "reference.json"
_PILOT = 10  # specimens registered to find the centre of a collection of images


def choose_reference(
    entries: Collection,
    wanted: Any,
    settings: Settings,
    folder: Path | None,
    workers: Workers,
    device: Any,
) -> tuple[Entry, bool]:
    """Return the reference of a study, and whether the user named it, now or in an earlier run.

    It is the one `wanted`, or else the one that is noted in `folder`, or else a central one. A
    noted one that the user did not name is kept only while its input is unchanged.
    """
    if wanted is not None:
        return _named(entries, wanted), True
    earlier = {}
    with suppress(InputError, KeyError):
        earlier = read_document(folder and folder / _NOTE, _FORMAT, _VERSION)
        entry = _named(entries, earlier["name"])
        if earlier.get("named") or entry.fingerprint() == earlier["inputs"]:
            return entry, bool(earlier.get("named"))
    if earlier.get("named"):
        warn(f"the earlier reference {earlier.get('name')!r} is gone, so a central one is chosen")
    return _central_landmarks(entries) or _central_image(entries, settings, workers, device), False


def remember_reference(entry: Entry, named: bool, folder: Path | None) -> None:
    """Note the reference in a study's folder, if it has one, for `choose_reference` to find."""
    if folder is not None:
        content = {"name": entry.name, "inputs": entry.fingerprint(), "named": named}
        write_document(folder / _NOTE, content, _FORMAT, _VERSION)


def forget_reference(folder: Path | None) -> None:
    """Remove the note that `remember_reference` wrote."""
    if folder is not None:
        (folder / _NOTE).unlink(missing_ok=True)


def _named(entries: Collection, wanted: Any) -> Entry:
    """Return the entry with an index or a name; failing that, a name but for its suffix or case."""
    if isinstance(wanted, int | np.integer) and -len(entries) <= wanted < len(entries):
        return entries[wanted]
    found = [e for e in entries if e.name == str(wanted)] or [
        e for e in entries if comparable_name(e.name) == comparable_name(str(wanted))
    ]
    if len(found) != 1:
        names = ", ".join(repr(entry.name) for entry in entries[:5])
        raise InputError(f"reference must name one specimen ({names}, ...), got {wanted!r}")
    return found[0]


def _central_landmarks(entries: Collection) -> Entry | None:
    """Return the specimen whose landmarks are nearest to the Procrustes mean; None if none has any.

    Only those with the commonest set of landmarks are considered, and a fuller set is preferred.
    """
    sets: dict[bytes, list[tuple[Entry, np.ndarray]]] = {}
    for entry in entries:
        z = entry.points
        if len(z) < 2 and entry.curves:
            z = np.append(z, np.vstack(entry.curves) @ [1, 1j])
        present = np.isfinite(z)
        if present.sum() >= 2 and z[present].std() > 0:
            sets.setdefault(present.tobytes(), []).append((entry, z[present]))
    if not sets:
        return None
    commonest = max(sets.values(), key=lambda members: len(members) * len(members[0][1]) ** 4)
    shapes = np.array([shape for _, shape in commonest])
    mean = procrustes(shapes, shapes[0], False).mean(0)
    for i in np.argsort(distances(shapes, mean, False).round(12), kind="stable"):
        with suppress(InputError):  # its image may be unreadable
            commonest[i][0].load()
            return commonest[i][0]
    return None


def _central_image(entries: Collection, settings: Settings, workers: Workers, device: Any) -> Entry:
    """Return a central specimen among images, judged by an even sample of them.

    The sample is registered to one of its members, and the one whose map is nearest their mean is
    taken.
    """
    sample = [entries[i] for i in np.unique(np.linspace(0, len(entries) - 1, _PILOT).astype(int))]
    best: list[tuple[Entry, torch.Tensor]] = []
    settings = replace(settings, region="disc")  # where coefficients measure distance
    for pilot in sample:
        registrar, quiet = Registrar(pilot, settings, device), workers._replace(progress=False)
        outcomes = registrar.register_all(sample, registrar.cache(None), quiet)[0]
        matched = [
            (entry, o.registration.geodesic.path[-1])
            for entry, o in zip(sample, outcomes, strict=True)
            if not o.failure and o.registration and o.registration.geodesic
        ]
        best = max(best, matched, key=len)
        if len(best) > len(sample) / 2:  # otherwise the pilot itself may be the odd one out
            break
    if not best:
        reason = outcomes[0].failure and outcomes[0].failure.reason
        raise InputError(f"no specimen could be registered; {sample[0].name}: {reason}")
    maps = torch.stack([end for _, end in best])
    return best[int((maps - maps.mean(0)).norm(dim=1).argmin())][0]
