"""The landmarks and curves of a study's specimens, brought to one layout."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...errors import InputError, warn
from ...fitting import corresponding_indices
from ...geometry import as_array
from ...specimens.curves import curve_lengths
from ...specimens.points import as_points
from ..collection import Collection, Entry


def complex_landmarks(entry: Entry) -> np.ndarray | None:
    """Return an entry's landmarks (P,) as x + iy, as they were written; None if none is usable."""
    with suppress(InputError):  # it is listed as a failure when it is registered
        if entry.landmarks is not None:
            z = (as_array(as_points(entry.landmarks, "landmarks")) @ [1, 1j]).ravel()
            return z if np.isfinite(z).any() else None
    return None


def landmark_table(
    entries: Collection, reference: Entry
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return the landmarks of each specimen that has the reference's, by name; and their labels.

    They are complex (P,), in the reference's order, with y counted down and NaN where missing.
    """
    own, shapes = complex_landmarks(reference), {}
    if own is None:
        return {}, []
    for entry in entries:
        with suppress(InputError):  # it is listed as a failure
            if (z := complex_landmarks(entry)) is not None:
                mine, theirs = corresponding_indices(
                    reference.labels, entry.labels, len(own), len(z)
                )
                shapes[entry.name] = np.full(len(own), np.nan, complex)
                shapes[entry.name][mine] = (z.conj() if entry.y_up else z)[theirs]
    return shapes, reference.labels or [str(k + 1) for k in range(len(own))]


def with_common_curves(entries: Collection) -> Collection:
    """Return the collection, with its curves only if they correspond between all the specimens.

    They do if every specimen has the same number of curves, with the same numbers of points.
    Otherwise they are dropped with a warning, since maps that were fitted to different curves could
    not be compared.
    """
    usual = Counter(curve_lengths(entry.curves) for entry in entries).most_common(1)[0][0]
    odd = [entry.name for entry in entries if curve_lengths(entry.curves) != usual]
    if not odd:
        return entries
    warn(
        f"the curves were left out, as not all specimens have the same ones: most have curves of "
        f"{list(usual)} points, but not {', '.join(odd[:3])}{', ...' * (len(odd) > 3)}"
    )
    return Collection(replace(entry, curves=()) for entry in entries)
