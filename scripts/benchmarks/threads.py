"""Whether `threads_while_free` earns its place: `register` on an idle and on a busy machine."""

import math
import subprocess
import sys
import time
from unittest import mock

import numpy as np

import conformal_reg as cr
from conformal_reg.plots.drawings import specimens
from conformal_reg.runtime import threads

# What each fixed rule puts in place of the names that steer `threads_while_free`.
_RULES = {
    "all threads": {"_busy_until": 0.0, "_PATIENCE": math.inf},
    "one thread": {"_busy_until": math.inf},
}


def busy() -> None:
    """Print the time of each fixed rule for the networks' threads, as a ratio to that of ours."""
    random, pairs = np.random.default_rng(0), list(specimens().values())

    def seconds(pair: tuple) -> float:
        # Fresh noise, or the network's last answers would be used again.
        images = [one.image / 255 + random.normal(0, 0.003, one.image.shape) for one in pair]
        start = time.perf_counter()
        cr.register(*images)
        return time.perf_counter() - start

    def report(machine: str) -> None:
        times = dict.fromkeys(["ours", *_RULES], 0.0)
        for pair in pairs * 6:
            times["ours"] += seconds(pair)
            for name, values in _RULES.items():
                with mock.patch.multiple(threads, **values):
                    times[name] += seconds(pair)
        print(f"{machine}:", *(f"{name} {times[name] / times['ours']:.2f};" for name in _RULES))

    seconds(pairs[0])
    report("idle")
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
        try:
            report("beside one busy process")
        finally:
            other.kill()
