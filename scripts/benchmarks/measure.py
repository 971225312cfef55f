"""Timing and peak memory."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import torch

DEVICE = "cpu"
"""Where our side of a suite runs: see --device."""


def there(array: Any) -> torch.Tensor:
    """On the device, in double precision only on the CPU."""
    tensor = torch.as_tensor(array)
    if DEVICE != "cpu":
        tensor = tensor.to(torch.complex64 if tensor.is_complex() else torch.float32)
    return tensor.to(DEVICE)


def seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The median time, after one call to warm up."""
    work()
    torch.zeros(1, device=DEVICE).item()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        torch.zeros(1, device=DEVICE).item()  # waits for the device
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def in_new_process(
    setup: str, work: str, repeats: int = 1, workers: int = 0
) -> tuple[float, float, float]:
    """The least seconds for `work`, and the peak memory in MB before and after it. Linux only.

    If it starts `workers`, the largest one's peak is added for each. That is an upper bound, since
    they share pages, and need not peak at once.
    """
    program = f"""
import resource, time, numpy as np, torch, conformal_reg as cr
def peak():
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024
{setup}
before, times = peak(), []
for _ in range({repeats}):
    start = time.perf_counter()
    {work}
    times.append(time.perf_counter() - start)
worker = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
print(min(times), before, peak() + {workers} * worker)
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    taken, before, after = map(float, printed.split()[-3:])
    return taken, before, after
