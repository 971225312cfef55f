"""Running many small jobs: in this thread, on this machine's cores, or on any executor."""

import asyncio
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from itertools import islice
from queue import SimpleQueue
from types import ModuleType
from typing import Any, NamedTuple

import torch
from tqdm import tqdm

from ...checks import whole_number
from ...errors import Cause, ExecutorClosed, Failure, attempt
from ...runtime.contexts import solving
from ...runtime.devices import on_host
from ...runtime.threads import one_thread

_IN_FLIGHT = 256  # bounds the memory of queued jobs, and still fills a large cluster
_MOST_ON_WINDOWS = 61  # processes that a pool can wait on there
_DIED = Failure(
    Cause.WORKER_DIED, "every worker that tried this died; it may be too large for their memory"
)
_MAIN_SWAPPED = threading.Lock()


class Workers(NamedTuple):
    """The executor that jobs run on, or None for this thread; and whether to show progress."""

    executor: Executor | None
    progress: bool

    def bar(self, title: str, total: int, unit: str = "specimen", done: int = 0) -> tqdm:
        """Return a progress bar, which shows only on a terminal."""
        hidden = None if self.progress else True
        return tqdm(total=total, initial=done, desc=title, unit=unit, delay=1, disable=hidden)

    def each(self, function: Callable[..., Any], items: Sequence[Any], *common: Any) -> list[Any]:
        """Return `function(item, *common)` for each item, in order; None where that job failed."""
        found = dict(self.run(function, ((k, (item, *common)) for k, item in enumerate(items))))
        return [None if isinstance(found[k], Failure) else found[k] for k in range(len(items))]

    def run(
        self, function: Callable[..., Any], jobs: Iterable[tuple[Any, tuple]]
    ) -> Iterator[tuple[Any, Any]]:
        """Call `function` for each job (tag, arguments), and yield (tag, answer) as they finish.

        The answer is a `Failure` if the function raised `InputError`, or if the job killed every
        Dask worker that tried it.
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
    """Yield the `Workers` for a collection: the user's executor, or else local processes.

    There are `count` of those, by default one for each core up to `worthwhile`; but none if any of
    the `devices` is not the CPU. They leave Ctrl-C to their parent, and do not outlive it.
    """
    count = _process_count(count, worthwhile) * on_host(devices)
    with solving(), one_thread(lend=False):
        if executor is not None or count <= 1:
            yield Workers(executor, progress)
            return
        # Forking, as torch's DataLoader does, spares each worker an import. A GPU's driver does not
        # survive it.
        forks = sys.platform == "linux" and not (
            torch.cuda.is_initialized() or torch.xpu.is_initialized()
        )
        context = multiprocessing.get_context("fork" if forks else "spawn")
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
    # A daemon, such as a DataLoader's worker, may have no children.
    if multiprocessing.current_process().daemon:
        return 1
    return min(count, _MOST_ON_WINDOWS) if sys.platform == "win32" else count


class _Pool(ProcessPoolExecutor):
    """A process pool whose workers do not run the user's script again when they are spawned.

    They need nothing from it, so the script needs no `if __name__ == "__main__"`.
    """

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        """Submit a job, with a blank `__main__` in place for any worker that this starts."""
        with _MAIN_SWAPPED:  # workers are started here
            main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
            try:
                return super().submit(fn, *args, **kwargs)
            finally:
                sys.modules["__main__"] = main


def _run_job(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a worker, and return its answer, or a `Failure` if it refuses its input.

    It runs on one thread, so that workers do not compete for cores, and round alike to the last
    bit.
    """
    with solving(), one_thread(lend=False):
        return attempt(function, *arguments)


def _submitted(executor: Executor, function: Callable[..., Any], arguments: tuple) -> Future:
    """Submit one job, and return its future. Raises `ExecutorClosed` if the executor has closed."""
    try:
        return executor.submit(_run_job, function, *arguments)
    except BrokenExecutor:
        raise
    except Exception as error:
        if isinstance(error, RuntimeError) or _is_closing(error):
            raise _closed(error) from None
        raise


def _answer(future: Future) -> Any:
    """Return the answer of a finished job, or a `Failure` if it killed its workers."""
    error = CancelledError() if future.cancelled() else future.exception()
    if type(error).__name__ == "KilledWorker":
        return _DIED
    if error is not None and _is_closing(error):
        raise _closed(error) from None
    return future.result()


def _is_closing(error: BaseException) -> bool:
    """Return whether an error means that the executor has closed.

    Dask's errors are known by their names, so that it need not be imported.
    """
    cancelled = isinstance(error, CancelledError | asyncio.CancelledError)
    return cancelled or type(error).__name__ in ("ClosedClientError", "CommClosedError")


def _closed(error: BaseException) -> ExecutorClosed:
    """Return the error to raise in place of one that means that the executor has closed."""
    cause = str(error).partition("\n")[0] or type(error).__name__
    return ExecutorClosed(f"the cluster or executor closed before the work was done ({cause})")


def _start_worker() -> None:
    """Set up a local worker process: to ignore Ctrl-C, use one thread, and end with its parent."""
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
