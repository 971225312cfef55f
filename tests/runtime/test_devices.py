import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch
from problems import MAPS, ROOT, landmark_pair, planted
from torch.utils._python_dispatch import TorchDispatchMode

import conformal_reg as cr
from conformal_reg.runtime import threads
from conformal_reg.runtime.contexts import solving

PAIR = planted(lambda z: 0.95 * z + 0.05j * z**2 + 0.02, (48, 64))


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["double", "single"])
def test_every_entry_point_on_a_second_device(precision):
    file = ROOT / "tests" / "on_second_device.py"
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-W", "error", "-p", "no:cacheprovider", file],
        env={**os.environ, "SECOND_DEVICE": precision, "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout[-6000:]


@pytest.mark.slow
def test_no_product_is_given_a_lazy_conjugate():
    products = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            if any(word in str(function) for word in ("mm.", "matmul", "mv.", "_solve")):
                products.append(any(torch.is_tensor(a) and a.is_conj() for a in arguments))
            return function(*arguments, **(options or {}))

    marks = [cr.Specimen(landmarks=points) for points in landmark_pair(MAPS["mobius"], 8)]
    with Watch():
        torch.eye(2, dtype=torch.complex64).mH @ torch.eye(2, dtype=torch.complex64)
        assert products.pop()
        for region in ("disc", "specimen"):
            for group in ("mobius", "conformal", "diffeomorphic"):
                geodesic = cr.register(*marks, group, region=region).geodesic
                assert geodesic is None or cr.shoot(geodesic.velocity, region=geodesic.region)
        cr.RegistrationObjective(*PAIR[:2]).solve()
    assert len(products) > 1000
    assert not any(products)


def test_the_precision_is_put_back_by_the_last_thread_out():
    inside, leave = threading.Event(), threading.Event()

    def other():
        with solving():
            inside.set()
            leave.wait()

    torch.set_float32_matmul_precision("medium")
    try:
        thread = threading.Thread(target=other)
        with solving():
            thread.start()
            inside.wait()
        still = torch.get_float32_matmul_precision()
        leave.set()
        thread.join()
        assert (still, torch.get_float32_matmul_precision()) == ("highest", "medium")
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs PyTorch 2.9")
def test_a_precision_that_was_set_for_one_backend_is_put_back():
    program = """
import torch, conformal_reg as cr
from conformal_reg.runtime.contexts import solving
backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
backends[0].fp32_precision = "tf32"
before = [backend.fp32_precision for backend in backends]
with solving():
    assert backends[0].fp32_precision == "ieee"
cr.warp(torch.rand(4, 4), [0, 1])
assert [backend.fp32_precision for backend in backends] == before

backends[0].fp32_precision, torch.backends.fp32_precision = "none", "tf32"
cr.solve_geodesic([0, 1, 0.2])
assert [backend.fp32_precision for backend in backends] == ["tf32", "tf32"]
torch.backends.fp32_precision = "ieee"
assert [backend.fp32_precision for backend in backends] == ["ieee", "ieee"]
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("reachable", [True, False])
def test_one_thread_is_for_the_caller_alone(reachable, monkeypatch):
    if not reachable:
        monkeypatch.setattr(threads, "_setters", list)
    elif sys.platform == "win32":
        pytest.skip("only PyTorch's own setter is found")

    def in_a_new_thread(work):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(work).result()

    def solve():
        with solving(small=True):
            (torch.ones(300, 300) @ torch.ones(300, 300)).exp().sum()
            inside = torch.get_num_threads(), in_a_new_thread(torch.get_num_threads)
        return *inside, torch.get_num_threads()

    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        own, others, after = in_a_new_thread(solve)
    finally:
        torch.set_num_threads(before)
    assert (own, after) == (1, 2)
    assert others == 2 or not reachable


def test_a_starved_pool_is_left_alone_for_a_while(monkeypatch):
    """The clocks are false: each call takes 0.1 s, in which the two threads run for `fed`."""
    now, seen, before = {"wall": 0.0, "cpu": 0.0}, [], torch.get_num_threads()
    clocks = SimpleNamespace(monotonic=lambda: now["wall"], process_time=lambda: now["cpu"])
    monkeypatch.setattr(threads, "time", clocks)
    monkeypatch.setattr(threads, "_busy_until", 0.0)
    monkeypatch.setattr(threads, "_callers", threading.local())
    torch.set_num_threads(2)
    try:
        with solving(small=True):
            for pause, fed in ((0, 0.2), (0, 0.1), (0, 0.1), (60, 0.2)):
                now["wall"] += pause
                with threads.threads_while_free():
                    seen.append(torch.get_num_threads())
                    now.update(wall=now["wall"] + 0.1, cpu=now["cpu"] + fed)
        with threads.one_thread(lend=False), threads.threads_while_free():
            seen.append(torch.get_num_threads())
    finally:
        torch.set_num_threads(before)
    assert seen == [2, 2, 1, 2, 1]


def test_small_work_has_one_thread_but_a_users_network_has_them_all():
    seen, before = set(), torch.get_num_threads()

    def loss(warped, fixed):
        seen.add(("loss", torch.get_num_threads()))
        return (warped - fixed).square().mean()

    def features(image):
        seen.add(("features", torch.get_num_threads()))
        return torch.nn.functional.avg_pool2d(image, 8)

    torch.set_num_threads(2)
    try:
        cr.register(*PAIR[:2], loss=loss, features=features)
        assert (seen, torch.get_num_threads()) == ({("loss", 1), ("features", 2)}, 2)
    finally:
        torch.set_num_threads(before)


def test_deterministic_solvers_use_no_kernel_that_cuda_refuses():
    refused, watched = ("grid_sampler_2d_backward", "cumsum"), []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            if any(name in str(function) for name in refused):
                watched.extend([function] * (arguments[0].dtype != torch.int64))
            return function(*arguments, **(options or {}))

    def solve():
        with Watch():
            return cr.RegistrationObjective(*PAIR[:2], n_terms=3).solve().coefficients

    expected = solve()
    assert len(set(watched)) == 2
    watched.clear()
    torch.use_deterministic_algorithms(True)
    try:
        found, result = solve(), cr.register(*PAIR[:2])
    finally:
        torch.use_deterministic_algorithms(False)
    assert watched == []
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)
    assert abs(result.to_moving(PAIR.points) - PAIR.truth).mean() < 0.1


def test_running_out_of_memory_says_what_to_lower(monkeypatch, command, tmp_path):
    def exhaust(*arguments, **options):
        return torch.empty(2**60, dtype=torch.uint8)

    monkeypatch.setattr(torch, "grid_sampler_2d", exhaust)
    with pytest.raises(torch.OutOfMemoryError, match="^out of memory: lower the batch size[^\n]*$"):
        cr.RegistrationObjective(*PAIR[:2]).solve()
    fish = ROOT / "data" / "fish-a.png"
    code, printed = command("register", fish, fish, "-o", tmp_path)
    assert (code, printed.count("\n")) == (1, 1)
    assert "out of memory: lower the size of the images" in printed
