"""Keeping a few results that are slow to make, and are likely to be wanted again."""

import threading
import uuid
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, partial
from typing import Any, TypeVar

Kept = TypeVar("Kept")


class Memo:
    """Results by their keys. It holds the `size` that were wanted last."""

    def __init__(self, size: int) -> None:
        self.size, self.results = size, dict[Hashable, Any]()

    def get(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """Return the result that is kept for `key`; if there is none, keep and return `make()`."""
        self.results[key] = found = self.results.pop(key) if key in self.results else make()
        if len(self.results) > self.size:
            del self.results[next(iter(self.results))]
        return found


def get_together(
    wanted: Sequence[tuple[Memo, Hashable]], make: Callable[[list[int]], Sequence[Kept]]
) -> list[Kept]:
    """Do as `Memo.get` for several pairs of a memo and a key, with one call for all that are new.

    `make` is given their indices in `wanted`, and returns their results.
    """
    kept = {one: one[0].results[one[1]] for one in wanted if one[1] in one[0].results}
    if new := {one: index for index, one in enumerate(wanted) if one not in kept}:
        kept |= zip(new, make(list(new.values())), strict=True)
    return [memo.get(key, partial(kept.__getitem__, (memo, key))) for memo, key in wanted]


class WorkerMemo:
    """A `Memo` for each worker, which lasts from one job of a run to the next.

    It is sent with every job, without its results, and each copy that reaches a worker finds what
    the earlier ones kept there. Threads keep theirs apart. A worker process forgets them when the
    jobs of another run reach it; in the process that made the memo, they last as long as it does.
    """

    def __init__(self, size: int, run: str | None = None) -> None:
        self.size, self.run, self._threads = size, run or uuid.uuid4().hex, threading.local()

    def get(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """Do as `Memo.get`, among the results of the calling thread."""
        return vars(self._threads).setdefault("memo", Memo(self.size)).get(key, make)

    def __reduce__(self) -> tuple:
        return _in_this_process, (self.size, self.run)


@lru_cache(maxsize=1)
def _in_this_process(size: int, run: str) -> WorkerMemo:
    """Return the one memo that this process has for a run."""
    return WorkerMemo(size, run)
