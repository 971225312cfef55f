"""What to tell the user of a series whose frames were followed, but whose rates may mislead."""

import math

import numpy as np
import torch

from ...fitting import Diffeomorphic
from ...imaging.frames import in_image
from .maps import CONFORMAL, Fitted
from .sightings import Sightings

_PATTERNED = 0.25  # details inside the outline that correlate less than this are mostly noise
_NOTICED = 0.05  # a misfit, or a share of the specimen that is out of the picture, worth a word


def cautions(seen: Sightings, fitted: Fitted, share: float) -> str:
    """Return a sentence for each reason to distrust a series whose conformal share is `share`."""
    group, worst = fitted.group, np.nanmax(fitted.misfits)
    too_simple = worst > _NOTICED or (group.conformal and share < CONFORMAL)
    shapes = {k: shape for k in seen.believed if (shape := seen.shapes[k]) and seen.from_images}
    cut = [
        k
        for k, shape in shapes.items()
        if in_image(torch.from_numpy(seen.places[k]), shape).float().mean() < 1 - _NOTICED
    ]
    resized = [k for k, shape in shapes.items() if _is_rescaled(shape, shapes[0])]
    notes = {
        "no outline was found round the specimen, so any ground inside the blue line was followed "
        "too: if there is some, give a mask (--mask)": not (seen.outlined or share >= CONFORMAL),
        "the first frame shows two or more like specimens, and the likeliest was followed: a box "
        "(--box) chooses one": seen.twinned,
        "the specimen shows too little pattern, so only its outline was followed: that gives its "
        "overall growth, but not where it grows": seen.pattern is not None
        and seen.pattern < _PATTERNED,
        f"from frame {min(cut, default=0)}, part of the specimen is out of the picture: there, its "
        "points and rates are only continued from the rest": cut,
        f"frame {min(resized, default=0)} has another size than the first, and if it was rescaled, "
        "that is counted as growth: resize it, or give each frame its scale": resized
        and seen.scales[0] is None,
        f"{group.name} maps miss this growth by up to {worst:.1%} of the radius, so their rates "
        "are only the nearest of that kind: the diffeomorphic group (--group) can follow "
        "it": too_simple and not isinstance(group, Diffeomorphic),
    }
    return ". ".join(note[0].upper() + note[1:] for note, applies in notes.items() if applies)


def _is_rescaled(shape: tuple[int, int], first: tuple[int, int]) -> bool:
    """Return whether a frame has the proportions of the first, but not its size."""
    return shape != first and math.isclose(shape[0] * first[1], shape[1] * first[0], rel_tol=0.01)
