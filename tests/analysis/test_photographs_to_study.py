"""From photographs to a study, with nothing lost on the way."""

import csv
import shutil

import numpy as np
import pytest
import torch
from pages import click, download, drag, on_screen, settle, visit
from PIL import Image
from problems import drawings, staged
from test_transfer import SHAPE, fish, gaps

import conformal_reg as cr

pytestmark = pytest.mark.slow


def test_mark_transfer_review_and_study(command, tab, tmp_path):
    names, truth = ["A/1.png", "A/2.png", "A/10.png", "B/1.png"], []
    for k, name in enumerate(names):
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(fish(k)[0]).save(tmp_path / "in" / name)
        truth.append(fish(k)[1])
    (tmp_path / "table.csv").write_text("id,sex\nb/1,m\nA/10.jpg,f\nA/1,f\nA/2,m\n")
    images, out = (tmp_path / "in", "--recursive"), tmp_path / "out"

    assert command("mark", *images, "-o", tmp_path)[0] == 0
    visit(tab, tmp_path / "mark.html")
    for points in truth[:3]:
        tab.check("#point")
        click(tab, *points)
        tab.check("#ruler")
        click(tab, (20, 300), (320, 300))
        tab.fill("#length", "75")
        tab.click("#next")
    marks = shutil.copy(download(tab), tmp_path / "marks.csv")
    assert command("transfer", marks, "--images", *images, "-o", tmp_path / "in/out")[0] == 2
    code, printed = command("transfer", marks, "--images", *images, "-o", out, "--workers", 1)
    assert (code, "the templates' scale, 0.25, was given to 1 more" in printed) == (0, True)

    visit(tab, out / "review.html")
    assert tab.inner_text("#note").startswith("B/1.png: expected error")
    found = cr.read_landmarks(out / "landmarks.csv")[3].points
    assert gaps(found, truth[3]).max() < 2
    tab.mouse.move(*on_screen(tab, found[0]))
    tab.mouse.wheel(0, -500)
    tab.wait_for_timeout(100)
    settle(tab)
    drag(tab, on_screen(tab, found[0]), on_screen(tab, found[0] + (0, 1.5)))
    reviewed = [shutil.copy(download(tab, kind), tmp_path / f"a.{kind}") for kind in ("csv", "tps")]
    np.testing.assert_allclose(
        cr.read_landmarks(reviewed[0])[3].points[0], found[0] + (0, 1.5), atol=0.3
    )

    sizes = [0.25 * np.linalg.norm(points - points.mean(0)) for points in truth]
    assert (
        command("study", reviewed[0], "--covariates", tmp_path / "table.csv", "-o", out / "s")[0]
        == 0
    )
    rows = list(csv.DictReader((out / "s/specimens.csv").read_text().splitlines()))
    assert [(r["specimen"], r["image"], r["sex"]) for r in rows] == [
        *zip(names, names, "fmfm", strict=True)
    ]
    np.testing.assert_allclose([float(row["size"]) for row in rows], sizes, rtol=0.01)
    for file in (reviewed[1], *(out / f"landmarks.{kind}" for kind in ("tps", "csv", "json"))):
        study = cr.study(file, covariates=tmp_path / "table.csv", distances=False)
        assert (study.names, study.covariates["sex"]) == (names, [*"fmfm"])
        np.testing.assert_allclose(study.sizes, sizes, rtol=0.01)


def test_a_repeat_is_one_template_and_curves_and_columns_are_carried(tmp_path):
    (tmp_path / "in").mkdir()
    for k in (0, 2):
        Image.fromarray(fish(k)[0][: SHAPE[0] - k]).save(tmp_path / "in" / f"{k}.png")

    def line(points, count):
        return np.linspace(points[0], points[3], count)

    own, truth, more = fish(0)[1], fish(2)[1], {"image": "0.png", "scale": 0.5}
    records = [
        cr.LandmarkRecord("M1", own + 1, curves=[line(own, 4)], covariates={"sex": "m"}, **more),
        cr.LandmarkRecord("M1", own - 1, curves=[line(own, 8)], **more),
        cr.LandmarkRecord("F2", own[:0], image="2.png", covariates={"sex": "f"}),
    ]
    with pytest.warns(cr.ConformalWarning) as said:
        found = cr.transfer(records, tmp_path / "in", workers=1)
    assert "averaged, as one template: M1 and M1 (2)" in str(said[0].message)
    assert "no scale for F2, as their images are of another size" in str(said[1].message)
    assert gaps(found.curves[0][0], line(truth, 6)).max() < 2
    for kind in ("csv", "tps"):
        found.save(tmp_path / f"a.{kind}")
    table, tps = (cr.read_landmarks(tmp_path / f"a.{kind}") for kind in ("csv", "tps"))
    assert [(r.name, r.image, r.scale, r.covariates["sex"]) for r in table] == [
        ("M1", "0.png", 0.5, "m"),
        ("F2", "2.png", None, "f"),
    ]
    assert [r.scale for r in tps] == [None, None]
    np.testing.assert_allclose(table[0].points, own)
    np.testing.assert_allclose(
        tps[1].curves, [0, SHAPE[0] - 3] + [1, -1] * np.array(table[1].curves)
    )


def test_several_specimens_in_a_picture(tmp_path):
    places, shape = (110 + 85j, 330 + 75j, 150 + 225j), (310, 440)
    drawn = [staged(drawings()["fish"][0], shape, 0.25, 0.1 * k, at) for k, at in enumerate(places)]
    sheet = np.uint8(255 * np.min([image for image, _ in drawn], 0))
    sheet[200:260, 300:400] = 200, 30, 30  # a card
    Image.fromarray(sheet).save(tmp_path / "scan.png")
    template = cr.LandmarkRecord("scan.png#2", drawn[1][1], image="scan.png")
    found = cr.transfer([template], tmp_path, several=True, workers=1)
    assert found.names == ["scan.png#1", "scan.png#3"]
    assert gaps(found.points, [drawn[0][1], drawn[2][1]]).max() < 2
    with pytest.warns(cr.ConformalWarning, match="scan.png holds 3 specimens.*--several"):
        cr.transfer([cr.Specimen(*fish(0))], tmp_path)
    with pytest.warns(cr.ConformalWarning, match="holds 3 specimens"):
        cr.study([fish(0)[0], fish(0)[0], tmp_path / "scan.png"], reference=0, workers=1)


def test_objects_are_told_from_a_sheet_that_lies_half_in_shadow():
    from conformal_reg.imaging.pyramid import Raster
    from conformal_reg.segmentation.several import _objects

    y, x = np.mgrid[:300, :400]
    sheet = 1 - 0.35 / (1 + np.exp((x - 120) / 25))
    for across in (60, 150, 240, 330):
        for down in (80, 210):
            sheet[np.hypot((x - across) / 28, (y - down) / 18) < 1] *= 0.45
    sheet += np.random.default_rng(0).normal(0, 0.004, sheet.shape)
    assert len(_objects(Raster(torch.tensor(sheet[None]).float()))) == 8


def test_a_broken_specimen_is_doubted_and_comes_first(command, tab, tmp_path):
    (tmp_path / "in").mkdir()
    image, points = staged(drawings()["fish"][0], SHAPE, 0.4, 0, 170 + 160j)
    Image.fromarray(np.uint8(255 * image)).save(tmp_path / "in/template.png")
    Image.fromarray(fish(2)[0]).save(tmp_path / "in/another.png")
    cut = int(points[:, 0].max() - 0.17 * np.ptp(points[:, 0]))
    image[:, cut:] = image[0, -1]
    Image.fromarray(np.uint8(255 * np.roll(image, 5, 0))).save(tmp_path / "in/broken.png")
    cr.write_landmarks(tmp_path / "a.csv", [cr.LandmarkRecord("template", points)])
    printed = command(
        "transfer", tmp_path / "a.csv", "--images", tmp_path / "in", "--workers", 1, "-o", tmp_path
    )[1]
    lost = points[:, 0] > cut
    assert f"broken off: {', '.join(map(str, np.flatnonzero(lost) + 1))}\n" in printed
    whole, broken = np.genfromtxt(tmp_path / "uncertainties.csv", delimiter=",")[1:, 1:]
    assert broken[lost].min() > 5 * max(broken[~lost].max(), whole.max())
    visit(tab, tmp_path / "review.html")
    assert tab.inner_text("#note").startswith("broken.png: in doubt")
