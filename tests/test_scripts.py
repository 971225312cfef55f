"""The scripts, and the examples in the docs."""

import os
import re
import runpy
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import conformal_reg as cr

ROOT = Path(__file__).parents[1]


def script(name):
    return runpy.run_path(str(ROOT / "scripts" / f"{name}.py"))


def test_the_data_folder_is_up_to_date(tmp_path):
    script("make_data")["main"](tmp_path)
    made = list((tmp_path / "data").iterdir())
    assert len(made) == 7
    for path in made:
        kept = ROOT / "data" / path.name
        if path.suffix == ".png":
            assert abs(cr.read_image(path) - cr.read_image(kept)).mean() < 1e-3
        else:
            assert path.read_text() == kept.read_text()


@pytest.mark.slow
def test_the_papers_figures(tmp_path):
    script("paper_figures")["main"](tmp_path)
    assert [cr.read_image(path).std() > 0.02 for path in tmp_path.iterdir()] == [True] * 4


def test_transport_predicts_growth_that_is_conformal():
    example = script("example_transport")
    skull = np.exp(2j * np.pi * np.arange(9) / 9)
    young, other = skull, 3j * (skull + 0.05j * skull**2)
    adult, expected = (z + 0.15 * z**2 for z in (young, other / 3j))
    predicted = example["by_transport"]((young, adult), other)
    assert example["error"](predicted, expected) < example["error"](other, expected) / 5


@pytest.mark.slow
def test_the_hand_written_loop(capsys):
    script("example_loop")["main"]()
    assert float(capsys.readouterr().out.split()[-1]) < 0.005


@pytest.mark.slow
def test_the_network_learns(capsys):
    with torch.random.fork_rng():
        script("example_network")["main"](250, "cpu", None)
    before, after = map(float, re.findall(r"([\d.]+) px", capsys.readouterr().out))
    assert after < 0.75 * before


@pytest.mark.slow
def test_features_are_learned_through_the_solve(capsys):
    with torch.random.fork_rng():
        script("example_features")["main"]()
    before, after = map(float, re.findall(r"([\d.]+) px", capsys.readouterr().out))
    assert after < 0.25 * before


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_two_gloo_processes_average_their_gradients(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    arguments = [ROOT / "scripts" / "example_network.py", "--steps=2", f"--gradients={tmp_path}"]
    subprocess.run(
        [*torchrun, *arguments],
        env={**os.environ, "GLOO_SOCKET_IFNAME": "lo"},
        check=True,
        timeout=200,
    )
    example = script("example_network")
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = example["Predictor"]()
    pairs = [example["make_pairs"](64, torch.Generator().manual_seed(rank))[0] for rank in (0, 1)]
    example["loss_of"](model, torch.cat(pairs)).backward()
    expected = model.network[-1].weight.grad
    assert expected[1::2].abs().amax(1).min() > 1e-4  # the rows that make imaginary parts
    for rank in (0, 1):
        torch.testing.assert_close(
            torch.load(tmp_path / f"rank{rank}.pt"), expected, atol=2e-6, rtol=1e-3
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", ["README.md", "docs/guide.md", "docs/pytorch.md", "docs/conventions.md"]
)
def test_python_examples_in_the_docs(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(
        r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL
    )
    assert blocks
    names = {}
    exec("\n".join(blocks), names)
    if page == "README.md":
        fixed, moving = cr.read_landmarks("data/fish-landmarks.csv")
        np.testing.assert_allclose(names["found"].to_moving(fixed.points), moving.points, atol=3)
        np.testing.assert_allclose(names["r"].to_moving(fixed.points), moving.points, atol=2)


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in cr.__all__ if f"`{name}" not in reference] == []
