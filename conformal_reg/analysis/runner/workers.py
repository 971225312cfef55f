"""Running many small jobs: here, on this machine's cores, or on any executor."""

import asyncio
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from itertools import islice
from queue import SimpleQueue
from types import ModuleType
from typing import Any, NamedTuple

import torch
from tqdm import tqdm

from ...checks import whole_number
from ...errors import Cause, ExecutorClosed, Failure, InputError
from ...runtime.contexts import solving
from ...runtime.threads import alone

_IN_FLIGHT = 256  # bounds the memory of queued jobs, and still fills a large cluster
_MOST_ON_WINDOWS = 61  # processes that a pool can wait on there
_DIED = Failure(
    Cause.WORKER_DIED, "every worker that tried this died; it may be too large for their memory"
)
_MAIN_SWAPPED = threading.Lock()


class Workers(NamedTuple):
    """Where jobs run, None being this thread; and whether to show their progress."""

    executor: Executor | None
    progress: bool

    def bar(self, title: str, total: int, unit: str = "specimen", done: int = 0) -> tqdm:
        """A progress bar, which shows only on a terminal."""
        hidden = None if self.progress else True
        return tqdm(total=total, initial=done, desc=title, unit=unit, delay=1, disable=hidden)

    def run(
        self, function: Callable[..., Any], jobs: Iterable[tuple[Any, tuple]]
    ) -> Iterator[tuple[Any, Any]]:
        """For jobs (tag, arguments), yield each tag with its answer, as they finish.

        A job that kills every Dask worker that tries it answers with a string that says so.
        """
        jobs = iter(jobs)
        if self.executor is None:
            yield from ((tag, _run_job(function, *arguments)) for tag, arguments in jobs)
            return
        pending: dict[Future, Any] = {}
        # Not concurrent.futures.wait: Ctrl-C inside it leaves futures locked, and the pool hangs.
        finished: SimpleQueue[Future] = SimpleQueue()
        try:
            while True:
                for tag, arguments in islice(jobs, _IN_FLIGHT - len(pending)):
                    future = _submitted(self.executor, function, arguments)
                    pending[future] = tag
                    future.add_done_callback(finished.put)
                if not pending:
                    return
                future = finished.get()
                yield pending.pop(future), _answer(future)
        finally:
            for future in pending:
                future.cancel()


@contextmanager
def working(
    executor: Executor | None,
    count: int | None,
    worthwhile: int,
    devices: list[torch.device | None],
    progress: bool,
) -> Iterator[Workers]:
    """The user's executor; or `count` processes, by default one a core up to `worthwhile`.

    The processes leave Ctrl-C to their parent, and do not outlive it.
    """
    on_host = all(one is None or one.type == "cpu" for one in devices)
    count = _process_count(count, worthwhile * on_host)
    with solving(), alone():
        if executor is not None or count <= 1:
            yield Workers(executor, progress)
            return
        # Forking, as torch's DataLoader does, spares each worker an import.
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        pool = _Pool(count, context, initializer=_start_worker)
        try:
            yield Workers(pool, progress)
        finally:
            pool.shutdown(cancel_futures=True)


def _process_count(wanted: int | None, worthwhile: int) -> int:
    """Return how many processes to work in: those `wanted`, as far as this system allows them."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = (
        min(cores or 1, worthwhile) if wanted is None else whole_number("workers", wanted, 1, 4096)
    )
    if (
        multiprocessing.current_process().daemon
    ):  # as a DataLoader's worker, it may have no children
        return 1
    return min(count, _MOST_ON_WINDOWS) if sys.platform == "win32" else count


class _Pool(ProcessPoolExecutor):
    """A spawned worker would first run the user's script again. Ours need nothing from it."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        with _MAIN_SWAPPED:  # workers are started here
            main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
            try:
                return super().submit(fn, *args, **kwargs)
            finally:
                sys.modules["__main__"] = main


def _run_job(function: Callable[..., Any], *arguments: Any) -> Any:
    """On one thread, workers do not fight, and all round alike, to the last bit."""
    with solving(), alone():
        try:
            return function(*arguments)
        except InputError as error:
            return Failure(Cause.BAD_INPUT, str(error))


def _submitted(executor: Executor, function: Callable[..., Any], arguments: tuple) -> Future:
    try:
        return executor.submit(_run_job, function, *arguments)
    except BrokenExecutor:
        raise
    except Exception as error:
        if isinstance(error, RuntimeError) or _is_closing(error):
            raise _closed(error) from None
        raise


def _answer(future: Future) -> Any:
    error = CancelledError() if future.cancelled() else future.exception()
    if type(error).__name__ == "KilledWorker":
        return _DIED
    if error is not None and _is_closing(error):
        raise _closed(error) from None
    return future.result()


def _is_closing(error: BaseException) -> bool:
    """Dask's errors are known by name, so that it need not be imported."""
    cancelled = isinstance(error, CancelledError | asyncio.CancelledError)
    return cancelled or type(error).__name__ in ("ClosedClientError", "CommClosedError")


def _closed(error: BaseException) -> ExecutorClosed:
    cause = str(error).partition("\n")[0] or type(error).__name__
    return ExecutorClosed(f"the cluster or executor closed before the work was done ({cause})")


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    torch.set_num_threads(1)

    def watch() -> None:
        # On Windows an orphan keeps its parent's number. After a fork, any later child of the
        # parent holds open the pipe that `is_alive` watches. So it takes both signs.
        parent, number = multiprocessing.parent_process(), os.getppid()
        while parent is not None and parent.is_alive() and os.getppid() == number:
            parent.join(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
