import csv
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from PIL import Image
from problems import SAMPLES, drawings, staged, texture, xy
from scipy.stats import spearmanr

import conformal_reg as cr

RING = np.exp(2j * np.pi * np.arange(32) / 32) * np.tile([1, 0.6], 16)


def collection(count, seed=0):
    """Forms z + s z² + t i z³ in random poses, the first being z, and their (s, t)."""
    random = np.random.default_rng(seed)
    weights = np.linalg.qr(np.c_[np.ones(count - 1), random.normal(size=(count - 1, 2))])[0][:, 1:]
    weights = np.vstack([(0, 0), weights * count**0.5 * (0.025, 0.01)])
    poses = random.uniform(50, 200, count) * np.exp(2j * np.pi * random.uniform(size=count))
    forms = [
        xy(b * (RING + s * RING**2 + 1j * t * RING**3) + 300)
        for b, (s, t) in zip(poses, weights, strict=True)
    ]
    forms[0] = xy(RING)
    return [
        cr.LandmarkRecord(f"s{i}", form, covariates={"side": "ab"[i % 2]})
        for i, form in enumerate(forms)
    ], weights


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture(scope="module")
def planted():
    records, weights = collection(24)
    return records, weights, cr.study(records, reference="s0")


def test_planted_modes_and_mean_come_back(planted):
    records, weights, study = planted
    for k, (term, unit) in enumerate([(2, 1), (3, 1j)]):
        length = np.sqrt(np.pi * (1 / (term + 1) + term))  # of z^term at the identity, for α = 1
        np.testing.assert_allclose(
            abs(study.scores[:, k]), length * abs(weights[:, k]), rtol=0.02, atol=1e-3
        )  # to first order
        assert abs((study.modes[k, term] / unit).real) == pytest.approx(1 / length, rel=0.01)
    assert study.variances[:2].sum() > 0.999 * study.variances.sum()
    assert (study.mean.coefficients - torch.eye(16)[1]).abs().max() < 2e-3
    assert abs(study.along(0, 2).coefficients[2]) == pytest.approx(
        2 * weights[:, 0].std(ddof=1), rel=0.02
    )
    np.testing.assert_allclose(
        study.sizes, [np.linalg.norm(r.points - r.points.mean(0)) for r in records]
    )


def test_the_mean_minimises_the_squared_distances(planted):
    study = planted[2]
    mean = study.mean.coefficients.clone().requires_grad_()
    maps = torch.stack([r.map.coefficients for r in study.registrations])
    cr.geodesic_distance(mean, maps).square().mean().backward()
    assert mean.grad.abs().max() < 1e-6


def test_distances_are_a_metric(planted):
    study = planted[2]
    d = study.distances
    assert (d == d.T).all()
    assert (np.diag(d) == 0).all()
    assert (d[:, None, :] <= d[:, :, None] + d[None] + 1e-9).all()
    assert d[3, 17] == pytest.approx(
        cr.geodesic_distance(study.registrations[3].map, study.registrations[17].map).item(),
        rel=1e-8,
    )


def test_a_central_reference_is_chosen(planted):
    assert cr.study(planted[0][::-1], distances=False).reference.name == "s0"


def test_serial_parallel_and_threaded_runs_agree(planted):
    records, _, study = planted
    with ThreadPoolExecutor(2) as threads:
        np.testing.assert_array_equal(
            cr.study(records, reference="s0", executor=threads).scores, study.scores
        )
    np.testing.assert_array_equal(
        cr.study(records, reference="s0", workers=2).distances, study.distances
    )


def test_only_what_changed_is_redone(tmp_path):
    records = collection(8)[0]
    first = cr.study(records, folder=tmp_path)
    again = cr.study(records, folder=tmp_path)
    assert (first.reused, again.reused) == (0, 8)
    np.testing.assert_array_equal(again.scores, first.scores)
    records[3].points[0] += 5
    next((tmp_path / "registrations").glob("s5-*")).write_text("{")
    changed = cr.study(records, folder=tmp_path)
    assert changed.reused == 6
    np.testing.assert_array_equal(changed.distances, cr.study(records).distances)
    assert cr.study(records, folder=tmp_path, alpha=2).reused == 0


@pytest.mark.slow
def test_a_folder_with_a_broken_and_an_unrelated_image(tmp_path, command):
    (tmp_path / "in").mkdir()
    for i, drawing in enumerate(drawings()["leaf"] * 2):
        image = staged(drawing, (200, 200), 0.25 + 0.02 * i, i, 100 + 100j)[0]
        Image.fromarray(np.uint8(255 * image)).save(tmp_path / "in" / f"leaf{i}.png")
    (tmp_path / "in" / "a-broken.png").write_text("no")
    Image.fromarray(np.uint8(255 * texture().clip(0, 1))).save(tmp_path / "in" / "b-noise.png")
    code, printed = command("study", tmp_path / "in", "-o", tmp_path / "out", "--workers", 1)
    assert code == 3
    assert "a-broken.png: " in printed
    assert "b-noise.png: poor_match" in printed
    distances = np.loadtxt(
        tmp_path / "out" / "distances.csv", delimiter=",", skiprows=1, usecols=range(1, 5)
    )
    assert max(distances[0, 2], distances[1, 3]) < 0.2 * distances[0, 1]
    assert command("study", tmp_path / "in", "-o", tmp_path / "in")[0] == 2


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_command_resumes(tmp_path, command, stop):
    records = collection(300)[0]
    records[1].name = "=1+1"
    cr.write_landmarks(tmp_path / "all.csv", records)
    arguments = [
        "study",
        tmp_path / "all.csv",
        "-o",
        tmp_path / "out",
        "--no-distances",
        "--workers",
        "2",
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "conformal_reg", *arguments],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            wait_for(lambda: len(list(tmp_path.glob("out/registrations/s*"))) >= 5)
            process.send_signal(stop)
            # The pipe closes with the last worker.
            assert b"Traceback" not in process.communicate(timeout=60)[1]
        finally:
            process.kill()
    kept = len(list(tmp_path.glob("out/registrations/[!.]*")))
    assert kept < 300
    code, printed = command(*arguments)
    assert (code, f"({kept} kept" in printed) == (0, True)
    rows = list(csv.DictReader((tmp_path / "out" / "specimens.csv").read_text().splitlines()))
    assert (rows[1]["specimen"], rows[1]["side"]) == ("'=1+1", "b")
    np.testing.assert_array_equal(
        [float(row["mode1"]) for row in rows], cr.study(records, distances=False).scores[:, 0]
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_dask_with_a_worker_killed_midway(tmp_path, command):
    distributed = pytest.importorskip("distributed")
    records = collection(120)[0]
    cr.write_landmarks(tmp_path / "all.csv", records)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        victim, done_then = next(iter(client.run(os.getpid).values())), []

        def kill():
            wait_for(lambda: len(list(tmp_path.glob("out/registrations/s*"))) >= 5)
            os.kill(victim, signal.SIGKILL)
            done_then.append(len(list(tmp_path.glob("out/registrations/s*"))))

        killer = threading.Thread(target=kill)
        killer.start()
        code, _ = command(
            "study",
            tmp_path / "all.csv",
            "-o",
            tmp_path / "out",
            "--scheduler",
            cluster.scheduler_address,
            "--no-distances",
        )
        killer.join()
    assert code == 0
    assert done_then[0] < 120
    found = np.loadtxt(tmp_path / "out" / "specimens.csv", delimiter=",", skiprows=1, usecols=4)
    np.testing.assert_array_equal(found, cr.study(records, distances=False, workers=1).scores[:, 0])


def test_bad_input(tmp_path):
    with pytest.raises(cr.InputError, match="at least 2"):
        cr.study([xy(RING)])
    with pytest.raises(cr.InputError, match="no PNG"):
        cr.study(tmp_path)
    with pytest.raises(cr.InputError, match="reference must"):
        cr.study(collection(4)[0], reference="absent")
    with pytest.warns(cr.ConformalWarning, match="1 of 5"):
        assert "one to one" in cr.study([*collection(4)[0], xy(RING[:5])]).failures["5"]


def test_rats_grow_along_the_first_mode(shared):
    study = cr.study(shared / "data/landmarks/vilmann-rats.csv", distances=False)
    assert abs(spearmanr(study.scores[:, 0], np.float64(study.covariates["age_days"]))[0]) >= 0.9


@pytest.mark.slow
def test_apes_lie_beside_their_own_genus(shared):
    study = cr.study(shared / "data/landmarks/ape-skulls.csv")
    genus = np.array([group[:-1] for group in study.covariates["group"]])
    assert (genus[(study.distances + 1e9 * np.eye(167)).argmin(1)] == genus).mean() >= 0.9


def test_a_folder_of_the_first_release_is_resumed(tmp_path):
    shutil.copytree(SAMPLES / "study-v1", tmp_path / "old")
    forms = [[(0, 0), (8, 0), (8, 4 + t), (0, 4), (3, 6), (5, -2)] for t in (0, 0.5, 1)]
    resumed, fresh = (cr.study(forms, folder=tmp_path / name) for name in ("old", "new"))
    assert (resumed.reused, fresh.reused) == (3, 0)
    np.testing.assert_allclose(resumed.distances, fresh.distances, atol=1e-6)
