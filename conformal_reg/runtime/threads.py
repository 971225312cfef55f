"""How many of PyTorch's threads a piece of work runs on."""

import ctypes
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

import torch

_callers = threading.local()  # .threads: how many there were, while they are held to one
# A pool is starved of the time by which its threads run for less than this share of a call. With
# more seconds of that lately than our patience, it is left alone for a rest.
_FED, _MEMORY, _PATIENCE, _REST = 0.8, 0.8, 0.02, 10.0
_busy_until = 0.0


@contextmanager
def one_thread(small: bool) -> Iterator[None]:
    """Small operations gain little from a pool, and wait long for one whose cores are busy."""
    if not small or torch.compiler.is_compiling() or torch.get_num_threads() == 1:
        yield
        return
    _callers.threads = before = torch.get_num_threads()
    _set_own(1)
    try:
        yield
    finally:
        _callers.threads = None
        _set_own(before)


@contextmanager
def callers_threads() -> Iterator[None]:
    """Within small work, for a user's own network: as many threads as there were."""
    inside = torch.get_num_threads()
    _set_own(getattr(_callers, "threads", None) or inside)
    try:
        yield
    finally:
        _set_own(inside)


@contextmanager
def threads_while_free() -> Iterator[None]:
    """`callers_threads`, unless the pool has lately waited for cores that others are using."""
    global _busy_until
    threads, start, used = getattr(_callers, "threads", None), time.monotonic(), time.process_time()
    if not threads or start < _busy_until:
        yield
        return
    with callers_threads():
        yield
    taken = time.monotonic() - start
    _callers.starved = _MEMORY * getattr(_callers, "starved", 0) + max(
        taken - (time.process_time() - used) / threads / _FED, 0
    )
    if _callers.starved > _PATIENCE:
        _callers.starved, _busy_until = 0, start + _REST


@contextmanager
def alone() -> Iterator[None]:
    """One thread for all the work, as for one of several workers."""
    with one_thread(True):
        lent, _callers.threads = getattr(_callers, "threads", None), None
        try:
            yield
        finally:
            _callers.threads = lent


def _set_own(count: int) -> None:
    """For the calling thread alone, where that can be done.

    `torch.set_num_threads` also sets the count that any thread started meanwhile keeps for good.
    """
    for setter in _setters():
        setter(count)
    if torch.get_num_threads() != count:
        torch.set_num_threads(count)


@cache
def _setters() -> list[Callable[[int], object]]:
    """Those of the OpenMP and MKL that PyTorch is linked to. Windows does not find them so."""
    names = ["omp_set_num_threads"]
    names += ["MKL_Set_Num_Threads_Local"] if torch.backends.mkl.is_available() else []
    try:
        library = ctypes.PyDLL(torch._C.__file__)
        return [getattr(library, name) for name in names]
    except (OSError, AttributeError):
        return []
