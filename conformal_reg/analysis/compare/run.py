"""Thompson's question: which is the simplest kind of map that explains this pair?"""

import math
from collections.abc import Iterable
from typing import Any

from torch import Tensor

from ...checks import one_of
from ...errors import InputError, warn
from ...registration.conclude import conclude
from ...registration.register import fit_group, match_specimens
from ...registration.settings import GROUPS, Settings
from ...runtime.contexts import solving
from ...specimens.specimen import as_specimen
from .heldout import HeldOut, left_out_blocks, left_out_landmarks
from .result import ENOUGH_LANDMARKS, Comparison

# A group is clearly worse if its error is larger by one standard error, and by this share.
_SHARE = {"landmarks": 0.15, "image blocks": 0.05}
_NEGLIGIBLE = {"landmarks": 0.01, "image blocks": 0.2}  # in % units: rounding and interpolation
_USUAL = "similarity", "affine", "mobius", "conformal", "diffeomorphic"


def compare(
    fixed: Any,
    moving: Any,
    *,
    alpha: float = 1.0,
    allow_mirror: bool = False,
    device: Any = None,
    region: str = "disc",
    groups: str | Iterable[str] | None = None,
) -> Comparison:
    """Fit several groups, and name the simplest that is not clearly worse than the best.

    The groups are judged on left-out landmarks, or on left-out blocks of the images when there are
    too few landmarks. The other arguments are those of `register`.

    Parameters
    ----------
    groups : "all", or a list of names, optional
        By default similarity, affine, mobius, conformal and diffeomorphic.

    Examples
    --------
    >>> import numpy as np
    >>> from conformal_reg import Specimen
    >>> points = np.random.default_rng(0).uniform(0, 100, (10, 2))
    >>> compare(Specimen(landmarks=points), Specimen(landmarks=points * [2, 1])).best
    'affine'
    """
    settings = Settings(alpha=alpha, allow_mirror=allow_mirror, region=region)
    names = named_groups(groups)
    with solving(small=True):
        target = match_specimens(
            as_specimen(fixed, "fixed"), as_specimen(moving, "moving"), settings, device
        )
        count = len(target.pair.landmarks or ())
        if target.matched is None and count < 3:
            raise InputError(
                f"too few landmarks to compare groups: at least 3 are needed, got {count}"
            )
        by_landmarks = target.matched is None or count >= ENOUGH_LANDMARKS
        # The shares are measured from the similarity, and from images, to the freest fit.
        wanted = {*names, "similarity"} if by_landmarks else {*names, "similarity", "diffeomorphic"}
        needed = [name for name in GROUPS if name in wanted]
        solutions = {name: fit_group(target, name) for name in needed}
        fits = {name: conclude([solutions[name]])[0] for name in names}
        held = (
            left_out_landmarks(target, target.pair.landmarks, needed)
            if by_landmarks and target.pair.landmarks
            else left_out_blocks(target, solutions)
        )
    scores = {name: float(held.errors[name].mean()) for name in names}
    least = min(scores, key=scores.__getitem__)
    adequate = [name for name in names if not _clearly_worse(held, name, least)]
    best = min(adequate, key=lambda name: (GROUPS[name].tier, scores[name]))
    uncertainties = {name: _standard_error(held.errors[name]) for name in names}
    count = len(held.errors[best])
    explained = {
        name: 0.0
        if best == "similarity"
        else max(1 - held.gaps[name] / (held.gaps["similarity"] or 1), 0.0)
        for name in names
    }
    result = Comparison(
        best, fits, scores, uncertainties, adequate, held.kind, count, held.unit, explained
    )
    if not result.conclusive:
        warn(result.verdict)
    return result


def named_groups(groups: str | Iterable[str] | None) -> list[str]:
    """Check the `groups` argument of `compare`, and return the groups' names, simplest first."""
    if groups is None or (isinstance(groups, str) and groups == "all"):
        return list(_USUAL if groups is None else GROUPS)
    given = list(groups) if isinstance(groups, Iterable) and not isinstance(groups, str) else []
    if len({one_of("groups", name, GROUPS) for name in given}) < 2:
        raise InputError(f'groups must be "all", or a list of 2 or more names, got {groups!r:.80}')
    return [name for name in GROUPS if name in given]


def _clearly_worse(held: HeldOut, name: str, least: str) -> bool:
    """Return whether one group's held-out error is clearly above that of the group `least`.

    The groups were tried on the same points, so it is the mean of the paired differences that is
    tested.
    """
    gap = held.errors[name] - held.errors[least]
    worth = _SHARE[held.kind] * float(held.errors[least].mean()) + _NEGLIGIBLE[held.kind]
    return float(gap.mean()) > max(_standard_error(gap), worth)


def _standard_error(values: Tensor) -> float:
    """Return the standard error of the mean of some values; 0 if there is only one."""
    return float(values.std()) / math.sqrt(len(values)) if len(values) > 1 else 0.0
