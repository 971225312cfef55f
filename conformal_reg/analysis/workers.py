"""Running many small jobs: here, on this machine's cores, or on any executor."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from itertools import islice
from queue import SimpleQueue
from typing import Any

import torch

_IN_FLIGHT = 256  # bounds the memory of queued jobs, and still fills a large cluster


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold torch to one thread: workers then do not fight, and all round alike, to the last bit."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def local_pool(workers: int) -> Iterator[Executor | None]:
    """Processes that leave Ctrl-C to their parent and do not outlive it; None for one worker."""
    if workers == 1:
        yield None
        return
    # Forking, as torch's DataLoader does, spares each worker an import and scripts a main guard.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    pool = ProcessPoolExecutor(workers, context, initializer=_start_worker, initargs=(os.getpid(),))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def run(
    function: Callable[..., Any], jobs: Iterable[tuple[Any, tuple]], executor: Executor | None
) -> Iterator[tuple[Any, Future]]:
    """For jobs (tag, arguments), yield each tag with its finished future, as they finish."""
    jobs = iter(jobs)
    if executor is None:
        for tag, arguments in jobs:
            done: Future = Future()
            done.set_result(function(*arguments))
            yield tag, done
        return
    pending: dict[Future, Any] = {}
    # Not concurrent.futures.wait: Ctrl-C inside it leaves futures locked, and the pool then hangs.
    finished: SimpleQueue[Future] = SimpleQueue()
    try:
        while True:
            for tag, arguments in islice(jobs, _IN_FLIGHT - len(pending)):
                future = executor.submit(function, *arguments)
                pending[future] = tag
                future.add_done_callback(finished.put)
            if not pending:
                return
            future = finished.get()
            yield pending.pop(future), future
    finally:
        for future in pending:
            future.cancel()


def _start_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    torch.set_num_threads(1)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
