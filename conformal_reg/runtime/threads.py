"""How many of PyTorch's threads a piece of work runs on."""

import ctypes
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch

_callers = threading.local()  # .threads: how many the caller had, while `one_thread` holds them
# Threads that run for under _FED of a call's time have waited for a core. Those seconds are summed,
# fading by _MEMORY at each call. Past _PATIENCE of them, one thread is used for _REST seconds.
_FED, _MEMORY, _PATIENCE, _REST = 0.8, 0.8, 0.02, 10.0
_busy_until = 0.0


@contextmanager
def one_thread(small: bool = True, lend: bool = True) -> Iterator[None]:
    """Run a `with` block on one of PyTorch's threads, if its operations are `small`.

    Small operations gain little from a pool of threads, and wait long for one whose cores are busy.
    With `lend`, a network inside the block may still borrow the caller's threads. A worker, which
    shares the cores with others, does not lend them.
    """
    if not small or torch.compiler.is_compiling() or torch.get_num_threads() == 1:
        yield
        return
    before = torch.get_num_threads()
    _callers.threads = before if lend else None
    _set_own(1)
    try:
        yield
    finally:
        _callers.threads = None
        _set_own(before)


@contextmanager
def callers_threads() -> Iterator[None]:
    """Inside `one_thread`, run a `with` block on as many threads as the caller had."""
    inside = torch.get_num_threads()
    _set_own(getattr(_callers, "threads", None) or inside)
    try:
        yield
    finally:
        _set_own(inside)


@contextmanager
def threads_while_free() -> Iterator[None]:
    """Do as `callers_threads`, unless other programs have lately kept those threads waiting.

    Our networks are faster on all the cores of an idle machine, but far slower if a core is busy.
    The `busy` benchmark measures this against always using all the threads, and against using one.
    """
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


def side_by_side(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Return `function` of each item, with PyTorch's threads each taking whole items.

    That is faster than having them share out each of many middling operations. The function must
    not depend on the caller's autograd mode or autocast, which other threads do not have.
    """
    threads = min(torch.get_num_threads(), len(items))
    if threads == 1:
        return [function(item) for item in items]
    with one_thread(lend=False), ThreadPoolExecutor(threads) as pool:
        try:
            answers = pool.map(one_thread(lend=False)(function), items)
        except RuntimeError:  # no pool takes work once the main thread has ended
            answers = map(function, items)
        return list(answers)


def _set_own(count: int) -> None:
    """Set how many threads PyTorch uses, for the calling thread alone if that can be done.

    `torch.set_num_threads` would also set the count that any thread started meanwhile keeps for
    good.
    """
    for setter in _setters():
        setter(count)
    if torch.get_num_threads() != count:
        torch.set_num_threads(count)


@cache
def _setters() -> list[Callable[[int], object]]:
    """Return the functions of OpenMP and MKL that set the calling thread's count of threads.

    They are those that PyTorch is linked to. The list is empty if they are not found, as on
    Windows.
    """
    names = ["omp_set_num_threads"]
    names += ["MKL_Set_Num_Threads_Local"] if torch.backends.mkl.is_available() else []
    try:
        library = ctypes.PyDLL(torch._C.__file__)
        return [getattr(library, name) for name in names]
    except (OSError, AttributeError):
        return []
