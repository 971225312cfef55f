"""Telling a stray frame from a lasting change: the frames on either side of a stray agree."""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_APART = 2.5  # a stray differs from each neighbour by this many times their own, or the usual, gap


class Gap(NamedTuple):
    """How much two frames differ, in four ways."""

    place: float  # how far the specimen has moved, in its radii
    size: float  # the logarithm of the ratio of its sizes, made positive
    sharpness: float  # the same for the pictures' sharpness
    pattern: float  # 1 less the correlation of their details; for landmarks, Procrustes distance


_LEAST = Gap(0.25, 0.04, 0.2, 0.05)  # a smaller gap does no harm
_REASONS = (
    "the specimen lies far from where it is in the frames around it",
    "the specimen's size does not fit the frames around it: it may be out of order",
    "it is blurred, or much noisier than the frames around it",
    "it is unlike the frames around it: it may be out of order, or of another specimen",
)


class Believed(NamedTuple):
    """A frame that is believed so far, with its gaps from the last few before it, the latest first.

    `state` is whatever is needed to go on from this frame.
    """

    frame: int
    state: Any
    gaps: list[Gap]


class Recent:
    """The last few frames that are believed, of which each new one may yet expose some as strays.

    A run of up to `longest` strays is found. `reasons` has an entry for each frame of the series,
    and is given the reason for each stray.
    """

    def __init__(self, first: Any, longest: int, reasons: list[str]) -> None:
        self.frames = deque([Believed(0, first, [])], maxlen=longest + 1)
        self.reasons, self.steps = reasons, deque[Gap](maxlen=20)

    def add(self, fitted: Callable[[], Believed]) -> None:
        """Add the frame that `fitted` fits to these. If it exposes strays, it is fitted again."""
        new = fitted()
        for count in range(1, len(new.gaps)):
            found = [
                self._reason(
                    self.frames[-1 - k].gaps[count - 1 - k], new.gaps[k], new.gaps[count], count
                )
                for k in range(count)
            ]
            if all(found):
                for reason in found:
                    self.reasons[self.frames.pop().frame] = reason
                    self.steps.pop()
                new = fitted()
                break
        self.frames.append(new)
        self.steps.append(new.gaps[0])

    def close(self, times: np.ndarray) -> None:
        """Judge the last frame, which has none after it, by the largest of the steps before it.

        It is given twice the usual room, since a map that is continued is worse than one bridged.
        """
        if len(self.frames) < 3 or len(self.steps) < 3:
            return
        first, second, last = (times[one.frame] for one in list(self.frames)[-3:])
        largest = (
            2 * np.max(list(self.steps)[-6:-1], 0) * max((last - second) / (second - first), 1)
        )
        self.reasons[self.frames[-1].frame] = self._reason(
            self.steps[-1], self.steps[-1], largest, 1
        )

    def _reason(self, before: Gap, after: Gap, across: Any, count: int) -> str:
        """Return why a frame is a stray, or "" if it is not.

        It is one of `count` frames in a row that are in doubt. `before` and `after` are its gaps
        from the two frames that enclose those, and `across` is the gap between these two.
        """
        earlier = list(self.steps)[:-count]
        usual = np.median(earlier, 0) if earlier else 0
        allowed = np.maximum(_APART * np.maximum(across, usual), _LEAST)
        stray = np.minimum(before, after) > allowed
        return _REASONS[stray.argmax()] if stray.any() else ""
