"""Files that were once misread in silence, and what a table keeps of a specimen."""

import json
import sys

import numpy as np
import pytest
from PIL import Image

import conformal_reg as cr

RANDOM = np.random.default_rng(0)
FORM = RANDOM.uniform(20, 200, (6, 2))
FORMS = (FORM + RANDOM.normal(size=(4, 6, 2)) + RANDOM.uniform(0, 30, (4, 1, 2))).round(1)


def tps(forms):
    return "".join(f"LM={len(f)}\n" + "".join(f"{x} {y}\n" for x, y in f) for f in forms)


def table(heading, names, values, separator=","):
    rows = [heading, *([name, *map(str, row)] for name, row in zip(names, values, strict=True))]
    return "\n".join(map(separator.join, rows))


@pytest.mark.parametrize("unplaced", [np.s_[3, 4:], np.s_[2:], np.s_[1, 2]])
def test_points_left_at_zero_are_missing(read, unplaced):
    zeros, gaps = FORMS.copy(), FORMS.copy()
    zeros[unplaced], gaps[unplaced] = 0, np.nan
    np.testing.assert_array_equal([r.points for r in read(tps(zeros))], gaps)


def test_a_landmark_that_belongs_at_the_origin_stays(read):
    forms = abs(FORMS - FORMS[:, :1])
    forms[1:, 0] = (0, 0), (1, 2), (2, 0)
    np.testing.assert_array_equal([r.points for r in read(tps(forms))], forms)


@pytest.mark.parametrize("axes", [("X", "Y"), ("1", "2"), ("X1", "X2")])
@pytest.mark.parametrize("rows", ["123456", "abcdef"])
def test_an_array_of_r(read, axes, rows):
    heading = ['""', *(f"{axis}.Fish.{k}" for k in range(4) for axis in axes)]
    found = read(table(heading, rows, np.hstack(list(FORMS))))
    assert ([r.name for r in found], found[0].labels) == ([f"Fish.{k}" for k in range(4)], [*rows])
    np.testing.assert_array_equal([r.points for r in found], FORMS)


def test_scattered_specimens_and_an_array_with_no_names(read):
    heading = ["specimen", *(f"{axis}.{label}" for label in "abcdef" for axis in "xy")]
    apart = FORMS + [[(0, 0)], [(900, 0)], [(0, 900)], [(900, 900)]]
    found = read(table(heading, "pqrs", apart.reshape(4, -1)))
    np.testing.assert_array_equal([r.points for r in found], apart)
    with pytest.warns(cr.ConformalWarning, match="were taken for landmarks"):
        assert len(read(table(['""', *heading[1:]], "pqrs", apart.reshape(4, -1)))) == 4
    turned = (apart @ [1, 1j] * np.exp(0.2j * np.arange(4))[:, None]).view(float).reshape(4, 6, 2)
    found = read(table(['""', *(f"X{k + 1}" for k in range(8))], "123456", np.hstack(list(turned))))
    np.testing.assert_array_equal([r.points for r in found], turned)
    halves = turned.swapaxes(1, 2).reshape(4, -1)
    with pytest.raises(cr.InputError, match="all its x before its y"):
        read(table(['""', *(f"V{k + 1}" for k in range(12))], "abcd", halves))


def test_the_same_headings_over_landmarks_are_a_wide_table(read):
    heading = ['""', *(f"{axis}.{label}" for label in "pqrstu" for axis in "XY")]
    found = read(table(heading, "abcd", FORMS.reshape(4, -1)))
    np.testing.assert_array_equal([r.points for r in found], FORMS)
    with pytest.warns(cr.ConformalWarning, match="may name specimens or landmarks"):
        read(table(heading, "12", FORMS[:2].reshape(2, -1)))


@pytest.mark.parametrize(("first", "letter", "mark"), [('""', "V", ","), ("id.string", "X", "\t")])
def test_a_matrix_of_r(read, first, letter, mark):
    heading = [first, *(f"{letter}{k + 1}" for k in range(12))]
    found = read(table(heading, "abcd", FORMS.reshape(4, -1), mark))
    assert [r.name for r in found] == [*"abcd"]
    np.testing.assert_array_equal([r.points for r in found], FORMS)
    solid = FORM.reshape(4, 3) + RANDOM.uniform(0, 30, (4, 1, 3))
    with pytest.raises(cr.InputError, match="3-D"):
        read(table(heading, "abcd", solid.reshape(4, -1), mark))
    with pytest.raises(cr.InputError, match="3-D"):
        read(table(['""', *(f"{a}.{k}" for k in "ab" for a in "XYZ")], "1234", FORMS[..., 0]))


def test_labels_that_differ_in_case_are_one_unless_a_specimen_has_both(read):
    text = "specimen,landmark,x,y\n,,-,-\na,nose,1,2\na,Me,3,4\na,ME,5,6\nb,ME,9,9\nb,Nose,7,8\n"
    with pytest.warns(cr.ConformalWarning, match="taken as one: 'nose' and 'Nose'$"):
        second = read(text)[1]
    np.testing.assert_array_equal(second.points, [(7, 8), (np.nan, np.nan), (9, 9)])
    moved = FORM + np.eye(6, 2) * 20
    fixed = cr.LandmarkRecord("", FORM, labels=[*"abcdef"])
    with pytest.warns(cr.ConformalWarning, match="'a' and 'A'"):
        found = cr.register(fixed, cr.LandmarkRecord("", moved, labels=[*"ABcdef"]))
    assert found.distance == cr.register(fixed, cr.LandmarkRecord("", moved)).distance > 0.01


@pytest.mark.parametrize("unit", ["um", ["um", "UCUM", "micrometer"]])
def test_slicer_micrometres_become_millimetres(read, unit):
    marks = [{"position": [1000 * x, 1000 * y, 0]} for x, y in FORM]
    text = json.dumps({"markups": [{"coordinateUnits": unit, "controlPoints": marks}]})
    np.testing.assert_allclose(read(text)[0].points, FORM)
    with pytest.raises(cr.InputError, match="coordinateUnits must be one of"):
        read(text.replace('"um"', '"furlong"'))


def test_rois_that_are_not_their_points_are_refused(tmp_path):
    roifile = pytest.importorskip("roifile")
    spline = roifile.ImagejRoi.frompoints(FORM)
    spline.options |= roifile.ROI_OPTIONS.SPLINE_FIT
    path = np.float32([0, 1, 1, 1, 9, 1, 1, 9, 9, 4, 0, 20, 20, 1, 29, 20, 1, 29, 29, 4])
    both = roifile.ImagejRoi(
        roitype=roifile.ROI_TYPE.RECT, multi_coordinates=path, shape_roi_size=len(path)
    )
    for roi, cause in ((spline, "spline.*Interpolate"), (both, "composite.*Create Mask")):
        (tmp_path / "a.roi").write_bytes(roi.tobytes())
        with pytest.raises(cr.InputError, match=cause):
            cr.read_landmarks(tmp_path / "a.roi")


@pytest.mark.parametrize("suffix", ["csv", "tps", "json"])
@pytest.mark.parametrize("landmarks", [True, False])
def test_image_scale_and_curves_come_back(tmp_path, suffix, landmarks):
    records = []
    for k, form in enumerate(FORMS[:2]):
        curves = [form[: 2 + k * (suffix != "json")] + 1, form[::-1] + 2]
        curves[1][-1] = np.nan
        points = form if landmarks else np.vstack(curves)
        more = {"curves": curves, "image": f"site/ID{k}.jpg", "scale": 0.125 * k or None}
        records.append(cr.LandmarkRecord(f"fish{k}", points, **more))
    cr.write_landmarks(path := tmp_path / f"a.{suffix}", records)
    for found, own in zip(cr.read_landmarks(path), records, strict=True):
        for key in ("name", "points", "curves", "image", "scale"):
            np.testing.assert_equal(getattr(found, key), getattr(own, key))
    assert suffix != "tps" or "\nID=fish0\nIMAGE=site/ID0.jpg\n" in path.read_text()


def test_heic_is_read_upright_or_names_its_extra(tmp_path, monkeypatch):
    heif = pytest.importorskip("pillow_heif")
    heif.register_heif_opener()
    ramp = np.uint8(np.add.outer(np.arange(64), 2 * np.arange(96)))
    exif = Image.Exif()
    exif[0x112] = 6
    Image.fromarray(np.rot90(ramp)).save(tmp_path / "a.HEIC", exif=exif.tobytes(), quality=95)
    np.testing.assert_allclose(255 * cr.read_image(tmp_path / "a.HEIC"), ramp, atol=4)
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(cr.InputError, match="a.HEIC: .*the heic extra"):
        cr.read_image(tmp_path / "a.HEIC")
