"""The modes that coordinates and solvers run in, whatever the caller's."""

import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch

_callers = threading.local()  # .threads: how many there were, while they are held to one
# A pool is starved of the time by which its threads run for less than this share of a call. With
# more seconds of that lately than our patience, it is left alone for a rest.
_FED, _MEMORY, _PATIENCE, _REST = 0.8, 0.8, 0.02, 10.0
_busy_until = 0.0


@contextmanager
def solving(small: bool = False) -> Iterator[None]:
    """No graph, no autocast, and exact products; and for `small` operations, one thread."""
    with torch.no_grad(), _EXACT, one_thread(small), ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps", "xpu")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """For coordinates, which half precision or TF32 would put a pixel out."""
    with no_autocast(device), nullcontext() if torch.compiler.is_compiling() else _EXACT:
        yield


def no_autocast(device: torch.device) -> Any:
    """A context that can be compiled."""
    if device.type == "meta" or not torch.is_autocast_enabled(device.type):
        return nullcontext()
    return torch.autocast(device.type, enabled=False)


@contextmanager
def one_thread(small: bool) -> Iterator[None]:
    """Small operations gain little from a pool, and wait long for one whose cores are busy."""
    if not small or torch.compiler.is_compiling() or torch.get_num_threads() == 1:
        yield
        return
    _callers.threads = before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        _callers.threads = None
        torch.set_num_threads(before)


@contextmanager
def callers_threads() -> Iterator[None]:
    """Within small work, for a user's own network: as many threads as there were."""
    inside = torch.get_num_threads()
    torch.set_num_threads(getattr(_callers, "threads", None) or inside)
    try:
        yield
    finally:
        torch.set_num_threads(inside)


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
    with solving(small=True):
        lent, _callers.threads = getattr(_callers, "threads", None), None
        try:
            yield
        finally:
            _callers.threads = lent


def products_are_rounded() -> bool:
    """Whether float32 matrix products may be done in TF32 or bfloat16."""
    return _precision() != "highest"


def _precision() -> str | None:
    """None if the backends were set one by one, when PyTorch gives no one answer."""
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:
        return None


class _ExactProducts:
    """The setting belongs to the whole process, so the last thread out puts it back."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.before: tuple[str | None, list[tuple[Any, str]]] | None = None

    def __enter__(self) -> None:
        with self.lock:
            self.users += 1
            if self.users == 1 and products_are_rounded():
                backends = (
                    torch.backends.cuda.matmul,
                    getattr(torch.backends.mkldnn, "matmul", None),
                )
                own = [(b, b.fp32_precision) for b in backends if b and _NEW_SETTINGS]
                self.before = _precision(), own
                torch.set_float32_matmul_precision("highest")

    def __exit__(self, *_: Any) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0 and self.before is not None:
                (overall, own), self.before = self.before, None
                torch.set_float32_matmul_precision(overall or "highest")
                for backend, value in own:
                    backend.fp32_precision = value


_NEW_SETTINGS = hasattr(torch.backends, "fp32_precision")  # from PyTorch 2.9
_EXACT = _ExactProducts()
