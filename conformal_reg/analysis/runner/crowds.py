"""Jobs on pictures that hold several specimens: recognising those, and counting them."""

import numpy as np

from ...errors import Cause, Failure
from ...imaging.descriptors import Backbone
from ...segmentation.several import Look, ObjectFinder
from ...specimens.points import present_points
from ..collection import Entry


def example_of(entry: Entry, backbone: Backbone) -> Look | None:
    """Return the look of an entry's specimen; None if it does not stand apart on a plain ground.

    It is the object under the entry's landmarks, or without any, the one at the image's middle.
    """
    specimen = entry.load()
    finder = ObjectFinder(specimen, backbone)
    if not (finder.objects and specimen.shape):
        return None
    if specimen.landmarks is None:
        marks = np.array([complex(*specimen.shape[::-1]) / 2])
    else:
        marks = present_points(specimen.landmarks) @ [1, 1j]
    if (own := finder.under(marks)) is None:
        return None
    look = finder.look_of(own)
    return look._replace(cutout=own.cutout) if finder.like([look], crowd=True) else look


def cutouts_in(
    entry: Entry, looks: list[Look], backbone: Backbone, crowd: bool
) -> list[np.ndarray]:
    """Return a polygon round each specimen in an entry's image that has one of some `looks`.

    They are in reading order. With `crowd`, the list is empty unless two surely have such a look.
    """
    return (
        [one.cutout for one in ObjectFinder(entry.load(), backbone).like(looks, crowd)]
        if looks
        else []
    )


def crowded(count: int) -> Failure:
    """Return the failure of a picture that holds `count` specimens."""
    return Failure(
        Cause.SEVERAL_SPECIMENS,
        f"it holds {count} specimens: mark them all with transfer(several=True) (--several), or "
        "give a box round one",
    )
