"""geomstats' PathStraightening on our metric, at its default tolerance.

It needs numpy<2, so it runs in an environment of its own, named by GEOMSTATS_PYTHON:
``pip install geomstats autograd "numpy<2"``. It reads [alpha, exact path] from standard input.
"""

import json
import os
import sys
import time

os.environ["GEOMSTATS_BACKEND"] = "autograd"

import autograd.numpy as np
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.numerics.geodesic import PathStraightening


def main() -> None:
    alpha, exact = json.load(sys.stdin)
    exact = np.array(exact)
    n = exact.shape[1] // 2
    k, area = np.arange(n), np.pi / np.arange(1, 2 * n + 1)
    fourier = np.fft.fft(np.eye(2 * n))

    class Metric(RiemannianMetric):
        def squared_norm(self, vector: np.ndarray, base_point: np.ndarray) -> np.ndarray:
            v, m = (t[..., ::2] + 1j * t[..., 1::2] for t in (vector, base_point))
            spectrum = ((k * m)[..., 1:] @ fourier[: n - 1]) * (v @ fourier[:n])
            product = spectrum @ fourier.conj() / (2 * n)
            parts = (area, product), (alpha * np.pi * k, v)
            return sum(np.sum(w * np.real(c * np.conj(c)), -1) for w, c in parts)

    space = Euclidean(2 * n, equip=False)
    space.equip_with_metric(Metric)
    solver = PathStraightening(space, n_nodes=len(exact))
    start = time.perf_counter()
    path = solver.discrete_geodesic_bvp(exact[-1], exact[0])
    print(json.dumps([time.perf_counter() - start, float(abs(path - exact).max())]))


if __name__ == "__main__":
    main()
