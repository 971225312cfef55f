"""`conformal-reg track`, and `apply` on what it saves."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from problems import time_lapse

import conformal_reg as cr
from conformal_reg.cli.main import main

LAPSE = time_lapse(5)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames = np.uint8(255 * np.clip(LAPSE.frames, 0, 1))
    Path("days").mkdir()
    for name, frame in zip(("=2", "=9", "=10", "=11", "=100"), frames, strict=True):
        Image.fromarray(frame).save(f"days/{name}.png")
    Image.fromarray(LAPSE.mask).save("days/mask.png")
    metadata = {"axes": "TYX", "finterval": 2, "tunit": "h", "unit": "mm"}
    tifffile.imwrite("stack.tif", frames, imagej=True, resolution=(4, 4), metadata=metadata)
    cr.write_landmarks("points.csv", [cr.LandmarkRecord("first", LAPSE.places[0])])


def columns(path, *names):
    rows = list(csv.DictReader(Path(path).read_text().splitlines()))
    return np.array([[float(row[name]) for name in names] for row in rows]).reshape(
        5, -1, len(names)
    )


@pytest.mark.slow
def test_a_folder_with_a_damaged_frame(capsys):
    Path("days/=10.png").write_bytes(b"\x89PNG cut short")
    Path("times.txt").write_text("\n".join(["hours", *map(str, LAPSE.times)]))
    assert (
        main(
            [
                "track",
                "days",
                "--mask",
                "days/mask.png",
                "--times",
                "times.txt",
                "--points",
                "points.csv",
            ]
        )
        == 3
    )
    printed = capsys.readouterr()
    assert "4 of 5 frames converged" in printed.out and "=10.png" in printed.err
    good = [0, 1, 3, 4]
    np.testing.assert_allclose(
        columns("out/points.csv", "x", "y")[good], LAPSE.places[good], atol=0.3
    )
    np.testing.assert_allclose(
        columns("out/points.csv", "growth_rate")[..., 0], LAPSE.rates, atol=0.006
    )
    assert '"\'=9.png"' in Path("out/points.csv").read_text()
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["conformal_share"] > 0.9 and summary["frames"][2]["status"] == "poor_match"
    with Image.open("out/movie.gif") as movie:
        assert movie.n_frames == 5

    assert (
        main(
            [
                "apply",
                "out/result.json",
                "points.csv",
                "--frame",
                "4",
                "--to",
                "moving",
                "-o",
                "moved",
            ]
        )
        == 0
    )
    (moved,) = cr.read_landmarks("moved/points-in-moving.csv")
    np.testing.assert_allclose(moved.points, LAPSE.places[4], atol=0.3)
    for name, file in (("stack", "stack.tif"), ("=100", "days/=100.png")):
        assert main(f"apply out/result.json {file} --frame 4 -o moved".split()) == 0
        still, pulled = map(
            cr.read_image, ("out/stabilised/0004.png", f"moved/{name}-in-fixed.png")
        )
        assert abs(still - pulled)[LAPSE.mask].max() < 0.02
    assert main(["apply", "out/result.json", "points.csv"]) == 2
    assert "--frame N from 0 to 4" in capsys.readouterr().err


@pytest.mark.slow
def test_a_stack_gives_its_times_and_scale():
    cr.write_landmarks("axis.csv", [cr.LandmarkRecord("line", LAPSE.places[0, 3:5])])
    assert (
        main(
            [
                "track",
                "stack.tif",
                "--box",
                "20,20,110,130",
                "--axis",
                "axis.csv",
                "--format",
                "svg",
            ]
        )
        == 0
    )
    times, distance = np.moveaxis(columns("out/kymograph.csv", "time", "distance"), -1, 0)
    assert list(times[:, 0]) == [0, 2, 4, 6, 8]
    length = np.hypot(*(LAPSE.places[-1, 3] - LAPSE.places[-1, 4]))
    assert distance[-1, -1] == pytest.approx(length / 4, rel=0.01)
    assert "distance from the dot, mm" in Path("out/figure.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("days -o days", "write somewhere else"),
        ("stack.tif --points points.csv -o .", "is an input"),
        ("stack.tif --times 1,2", "5 numbers"),
        ("stack.tif --interval 0", "--interval"),
        ("stack.tif --time-unit h", "--time-unit"),
        ("stack.tif --box 1,2,x", "--box"),
        ("days/=2.png", "at least 2 frames"),
    ],
)
def test_bad_input(arguments, words, capsys):
    assert main(["track", *arguments.split()]) == 2
    assert words in capsys.readouterr().err
