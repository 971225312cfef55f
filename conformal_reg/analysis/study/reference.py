"""Choosing a central specimen to register all the others to."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...errors import Failure, InputError, attempt, warn
from ...files import comparable_name, read_document, write_document
from ...geometry import as_array
from ...imaging.descriptors import Backbone
from ...runtime.contexts import solving
from ...runtime.threads import side_by_side
from ...segmentation.locate import locator_of
from ..collection import Collection, Entry
from ..runner import descriptor_of
from .procrustes import distances, procrustes

_FORMAT, _VERSION = "conformal-reg study reference", 1
_NOTE = "reference.json"
_SAMPLE = 10  # specimens that are looked at to find the centre of a collection of images


def choose_reference(
    entries: Collection,
    wanted: Any,
    backbone: Backbone,
    folder: Path | None,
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
    return _central_landmarks(entries) or _central_image(entries, backbone, device), False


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


def _central_image(entries: Collection, backbone: Backbone, device: Any) -> Entry:
    """Return the specimen whose looks are nearest to the mean, in an even sample of them.

    It is done in this process, so that workers which are forked later find DINOv2's answers cached.
    """
    sample = [entries[i] for i in np.unique(np.linspace(0, len(entries) - 1, _SAMPLE).astype(int))]
    answers = side_by_side(lambda entry: attempt(_looks, entry, backbone, device), sample)
    looks = {k: one for k, one in enumerate(answers) if not isinstance(one, Failure)}
    if not looks:
        raise InputError(f"no specimen could be registered; {sample[0].name}: {answers[0].reason}")
    columns = zip(*looks.values(), strict=True)  # the first that all of them have is used
    table = np.array(next(column for column in columns if all(one is not None for one in column)))
    apart = np.linalg.norm(table - table.mean(0), axis=1)
    return sample[list(looks)[int(apart.round(4).argmin())]]


@solving(small=True)
def _looks(entry: Entry, backbone: Backbone, device: Any) -> tuple[np.ndarray | None, np.ndarray]:
    """Return two vectors that are near for specimens that look alike, whatever their poses.

    The first is the network's descriptor, which needs an image and the weights. The second holds
    some moments of the specimen's shape.
    """
    locator = locator_of(entry.load(), "it", device or torch.device("cpu"), backbone)
    if locator is None:
        raise InputError("it has no image, mask or outline, and too few landmarks")
    z = as_array(locator.subjects[0].roi.seeds)
    z = (z - z.mean()) / (z.std() or 1)
    return descriptor_of(locator), abs((z[:, None] ** np.arange(2, 6)).mean(0))
