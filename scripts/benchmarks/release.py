"""The time of `register` beside that of any other commit, which git supplies."""

import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from . import sets
from .planted import planted_pairs

_ROOT = Path(__file__).parents[2]
_WORKER = """
import pickle, sys, time, warnings, conformal_reg as cr
warnings.simplefilter("ignore", cr.ConformalWarning)
while sys.stdin.buffer.peek(1):
    pair, start = pickle.load(sys.stdin.buffer), time.perf_counter()
    cr.register(*pair)
    print(time.perf_counter() - start, flush=True)
"""


def beside_commit(commit: str) -> None:
    """Print the mean time of a pair in this working tree, and its ratio to that at `commit`.

    The two take turns on each pair, so that a machine whose speed drifts favours neither. Whatever
    that commit depends on must be installed.
    """
    archive = subprocess.check_output(["git", "archive", "--end-of-options", commit], cwd=_ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        with _worker(folder) as other, _worker(_ROOT) as current:

            def report(name: str, pairs: list) -> None:
                times = [[_time(w, pair) for w in (other, current)] for pair in pairs[:1] + pairs]
                before, now = np.mean(times[1:], 0)  # the first pair only warms them up
                print(f"{name}: {now:.2f} s a pair, {now / before:.2f} times that of {commit}")

            report("planted", planted_pairs() * 3)
            report(
                "photographs", [p for one in sets.folders("photographs") for p in sets.pairs(one)]
            )


def _worker(folder: str | Path) -> subprocess.Popen:
    """Start a process that registers the pairs it is sent, with the package in `folder`."""
    return subprocess.Popen(
        [sys.executable, "-c", _WORKER],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        cwd=folder,
        env={**os.environ, "PYTHONPATH": str(folder)},
    )


def _time(worker: subprocess.Popen, pair: Any) -> float:
    """Send a worker one pair, and return the seconds that it took to register it."""
    pickle.dump((pair.fixed, pair.moving), worker.stdin)
    worker.stdin.flush()
    return float(worker.stdout.readline())
