"""Keeping a few results that are slow to make, and are likely to be wanted again."""

import threading
import uuid
from collections.abc import Callable, Hashable
from functools import lru_cache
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
