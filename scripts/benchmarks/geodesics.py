"""Geodesics: beside SciPy and geomstats, and in a batch beside a loop."""

import json
import os
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import minimize

import conformal_reg as cr
from conformal_reg.geometry.examples import EXAMPLES

from .measure import seconds, there

N, TERMS, ACCURACY = 20, 16, 1e-8


def with_scipy(end: np.ndarray, alpha: float, gtol: float, autograd: bool) -> np.ndarray:
    """L-BFGS-B on the inner maps, with the gradient from autograd or written out in NumPy."""
    path = np.linspace(np.eye(TERMS)[1], end, N + 1)
    k, area = np.arange(TERMS), np.pi / np.arange(1, 2 * TERMS + 1)

    def action(x: np.ndarray) -> tuple[float, np.ndarray]:
        path[1:-1] = x.view(complex).reshape(N - 1, TERMS)
        if autograd:
            tensor = torch.tensor(path, requires_grad=True)
            value = cr.discrete_action(tensor, alpha)
            return value.item(), torch.autograd.grad(value, tensor)[0][1:-1].numpy().ravel().view(
                float
            )
        m, v = (path[1:] + path[:-1]) / 2, N * np.diff(path, axis=0)
        a, b = np.fft.fft((k * m)[:, 1:], 2 * TERMS), np.fft.fft(v, 2 * TERMS)
        weighted = np.fft.fft(area * np.fft.ifft(a * b))
        by_v = np.fft.ifft(weighted * a.conj())[:, :TERMS] + alpha * np.pi * k * v
        by_m = k * np.roll(np.fft.ifft(weighted * b.conj()), 1, 1)[:, :TERMS]
        gradient = by_v[:-1] - by_v[1:] + (by_m[:-1] + by_m[1:]) / (2 * N)
        return np.vdot(v, by_v).real / (2 * N), gradient.ravel().view(float)

    options = {"gtol": gtol, "ftol": 0, "maxiter": 10**5, "maxfun": 10**5}
    found = minimize(
        action, path[1:-1].ravel().view(float).copy(), jac=True, method="L-BFGS-B", options=options
    )
    path[1:-1] = found.x.view(complex).reshape(N - 1, TERMS)
    return path


def beside_peers() -> None:
    """Each solver gets the loosest tolerance that puts its path within 1e-8. They take turns."""
    threads = torch.get_num_threads()
    for name, alpha in [("4", 0.1), ("4", 10), ("5", 0.1), ("5", 10)]:
        end = np.pad(np.array(EXAMPLES[name].coefficients, complex), (0, TERMS - 8))
        exact = cr.solve_geodesic(end, alpha=alpha, tolerance=1e-13).path.numpy()
        solvers = {
            "ours": lambda tolerance, end=end, alpha=alpha: cr.solve_geodesic(
                there(end), alpha=alpha, tolerance=tolerance
            ).path.numpy(force=True),
            "SciPy, autograd": partial(with_scipy, end, alpha, autograd=True),
            "SciPy, NumPy gradient": partial(with_scipy, end, alpha, autograd=False),
        }
        runs, errors = {}, {}
        torch.set_num_threads(1)  # or they fight SciPy's
        for label, solver in solvers.items():
            for tolerance in (1e-6, 1e-7, 1e-8, 1e-9):
                errors[label] = abs(solver(tolerance) - exact).max()
                if errors[label] <= ACCURACY:
                    break
            runs[label] = partial(solver, tolerance)
        times = [
            [seconds(run, 9 if k == "ours" else 1) for k, run in runs.items()] for _ in range(5)
        ]
        rows = {
            label: (t, errors[label]) for label, t in zip(runs, np.median(times, 0), strict=True)
        }
        torch.set_num_threads(threads)
        if python := os.environ.get("GEOMSTATS_PYTHON"):
            job = json.dumps([alpha, exact.view(float).tolist()])
            script = Path(__file__).with_name("geomstats_peer.py")
            rows["geomstats"] = json.loads(
                subprocess.check_output([python, script], input=job, text=True)
            )
        for label, (taken, error) in rows.items():
            ratio = taken / rows["ours"][0]
            print(
                f"example {name}, α {alpha:<4}{label:>24}{1e3 * taken:8.1f} "
                f"ms{ratio:7.1f} x   error {error:.0e}"
            )


def small_bends(count: int) -> torch.Tensor:
    """Random maps (count, 6) near the identity, on the device."""
    ends = 0.1 * torch.randn(
        count, 6, dtype=torch.complex128, generator=torch.Generator().manual_seed(0)
    )
    return there(ends / torch.arange(1, 7) + torch.eye(6)[1])


def batch() -> None:
    """1,000 geodesics together, and one by one."""
    ends = small_bends(1000)
    together = seconds(lambda: cr.solve_geodesic(ends), 3)
    loop = seconds(lambda: [cr.solve_geodesic(end) for end in ends], 1)
    print(
        f"each of 1,000: {together:.3f} ms in a batch, {loop:.3f} "
        f"ms in a loop, {loop / together:.1f} x"
    )
