"""A run that goes on in a folder keeps its reference, and loses no earlier release's results."""

import json
import shutil

import numpy as np
import pytest
from PIL import Image
from problems import SAMPLES
from test_study import collection

import conformal_reg as cr

Y, X = np.mgrid[:70, :90]
IMAGE = np.uint8((X * X + 3 * Y * Y + X * Y) // 40 % 7 * 36)
CROPS = [IMAGE[:64, :80], IMAGE[3:67, 5:85]]


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.*")}


def test_transferred_points_of_the_first_format_are_set_aside(tmp_path):
    folder = shutil.copytree(SAMPLES / "transfer-v1", tmp_path / "old")
    (folder / "landmarks.tps").write_text("as it was reviewed")
    before = contents(folder)
    template = cr.Specimen(CROPS[0], [(20, 20), (60, 24), (40, 50)])
    with pytest.warns(cr.ConformalWarning, match="1 saved results.*earlier release.*earlier-1"):
        found = cr.transfer([template], CROPS[1:], folder=folder)
    assert (found.reused, contents(folder / "earlier-1")) == (0, before)
    np.testing.assert_allclose(found.points[0], template.landmarks - (5, 3), atol=0.5)
    assert cr.transfer([template], CROPS[1:], folder=folder).reused == 1
    assert not (folder / "earlier-2").exists()


@pytest.mark.slow
def test_a_study_of_images_is_set_aside_with_its_tables(tmp_path, command):
    folder = shutil.copytree(SAMPLES / "image-study-v1", tmp_path / "old")
    before = contents(folder)
    (folder / "earlier-1").mkdir()
    (tmp_path / "in").mkdir()
    for name, crop in zip("ab", CROPS, strict=True):
        Image.fromarray(crop).save(tmp_path / "in" / f"{name}.png")
    code, printed = command("study", tmp_path / "in", "-o", folder)
    assert (code, "earlier-2" in printed, "(0 kept" in printed) == (0, True, True)
    assert contents(folder / "earlier-2") == before
    for results in (folder, folder / "earlier-2"):
        moved = [cr.load(path)([(40, 30)]) for path in sorted(results.glob("registrations/*"))]
        np.testing.assert_allclose(abs(moved[0] - moved[1]), [(5, 3)], atol=0.1)
    assert "(2 kept" in command("study", tmp_path / "in", "-o", folder)[1]


def test_a_landmark_result_of_the_first_release_is_kept_when_its_specimen_changes(tmp_path):
    folder = shutil.copytree(SAMPLES / "study-v1", tmp_path / "old")
    forms = [[(0, 0), (8, 0), (8, 4 + t), (0, 4), (3, 6), (5, -2)] for t in (0, 0.5, 1.5)]
    with pytest.warns(cr.ConformalWarning, match="1 saved results"):
        assert cr.study(forms, folder=folder).reused == 2
    (kept,) = folder.glob("earlier-1/registrations/*")
    assert json.loads(kept.read_text())["specimen"] == "3"


@pytest.mark.slow
def test_a_named_reference_is_remembered(tmp_path, command):
    records = collection(6)[0]
    cr.write_landmarks(file := tmp_path / "all.csv", records)
    assert cr.study(file).reference.name == "s0"
    arguments = "study", file, "-o", tmp_path / "out"
    assert "registered to s3 (0 kept" in command(*arguments, "--reference", "s3")[1]
    assert "registered to s3 (6 kept" in command(*arguments)[1]

    records[3].points[0] += 1  # a corrected landmark does not undo the user's choice
    assert cr.study(records, folder=tmp_path / "out").reference.name == "s3"
    assert cr.study(records, folder=tmp_path / "out", reference=2).reference.name == "s2"
    assert cr.study(records, folder=tmp_path / "out").reused == 6
    del records[2]
    with pytest.warns(cr.ConformalWarning, match="earlier reference 's2' is gone"):
        assert cr.study(records, folder=tmp_path / "out").reference.name == "s0"


def test_a_reference_that_cannot_be_used_is_not_remembered(tmp_path):
    records = collection(5)[0]
    records[4].points = records[4].points[:7]
    with pytest.raises(cr.InputError, match="no specimen matches the reference 's4'"):
        cr.study(records, folder=tmp_path, reference="s4")
    with pytest.warns(cr.ConformalWarning, match="1 of 5 specimens were left out"):
        assert cr.study(records, folder=tmp_path).names == ["s0", "s1", "s2", "s3"]
