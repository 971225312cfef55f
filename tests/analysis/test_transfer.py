import csv

import numpy as np
import pytest
from PIL import Image
from problems import chain_of_textures, drawings, staged, texture

import conformal_reg as cr

SHAPE = 320, 340


def fish(k):
    """Each of our two fish in turn, in a pose of its own: the image and its landmarks."""
    image, points = staged(drawings()["fish"][k % 2], SHAPE, 0.36 + 0.01 * k, 0.9 * k, 170 + 160j)
    return np.uint8(255 * image), points


def gaps(found, truth):
    return np.linalg.norm(found - truth, axis=-1)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Four fish, a broken file and an unrelated picture; and a TPS file of two of the fish."""
    folder = tmp_path_factory.mktemp("fish")
    (folder / "in").mkdir()
    for k in range(4):
        Image.fromarray(fish(k)[0]).save(folder / "in" / f"fish{k}.png")
    (folder / "in" / "broken.png").write_text("no")
    Image.fromarray(np.uint8(255 * texture().clip(0, 1)[:150, :150])).save(folder / "in" / "=x.png")
    lines = []
    for k in range(2):
        points = [f"{x} {SHAPE[0] - 1 - y}" for x, y in fish(k)[1]]
        points[k] = "-1 -1"
        lines += [f"LM={len(points)}", *points, f"IMAGE=C:\\photos\\fish{k}.JPG", f"ID={k}"]
    (folder / "some.tps").write_text("\n".join([*lines, "LM=0", "IMAGE=fish2.png", "ID=2"]))
    return folder


@pytest.mark.slow
def test_the_command_writes_what_other_tools_read_and_resumes(folder, command, tab):
    out = folder / "out"
    arguments = "transfer", folder / "some.tps", "--images", folder / "in", "-o", out
    code, printed = command(*arguments)
    assert (code, "2 of 4 images marked from 2 templates" in printed) == (3, True)
    assert "no points for broken.png: " in printed
    assert "no points for =x.png: it matches no template" in printed

    tps, table = (cr.read_landmarks(out / f"landmarks.{kind}") for kind in ("tps", "csv"))
    assert [r.image for r in tps] == [
        "fish0.png",
        "fish1.png",
        "fish2.png",
        "fish3.png",
    ]
    assert np.isnan(table[2].points).all()
    assert "only landmarks.csv lists =x.png, broken.png" in printed
    assert "\n-1 -1\n" in (out / "landmarks.tps").read_text()
    for k, row in ((2, 4), (3, 5)):
        assert gaps(table[row].points, fish(k)[1]).max() < 2
        np.testing.assert_allclose(tps[k].points, [0, SHAPE[0] - 1] + [1, -1] * table[row].points)
    np.testing.assert_allclose(table[0].points[1:], fish(0)[1][1:])
    rows = list(csv.DictReader((out / "specimens.csv").read_text().splitlines()))
    assert [row["status"] for row in rows] == [
        *["template"] * 2,
        *["poor_match"] * 2,
        *["converged"] * 2,
    ]
    assert (rows[2]["specimen"], 0 < float(rows[0]["error"]) < 0.03) == ("'=x.png", True)

    tab.goto((out / "review.html").as_uri())
    unsure = sorted(rows[4:], key=lambda row: -float(row["error"]))
    assert tab.locator("#list button").all_inner_texts()[:3] == [
        "=x.png",
        *(row["specimen"] for row in unsure),
    ]
    with tab.expect_download() as saved:
        tab.click("#csv")
    reviewed = {r.image: r.points for r in cr.read_landmarks(saved.value.path())}
    np.testing.assert_array_equal(reviewed["fish3.png"], table[5].points)

    before = (out / "landmarks.tps").read_bytes()
    next((out / "points").glob("fish3*")).write_text("{")
    assert "(2 kept from" in command(*arguments)[1]
    assert (out / "landmarks.tps").read_bytes() == before
    assert command("transfer", out / "landmarks.tps", "--images", folder / "in", "-o", out)[0] == 2


def test_points_are_refined_beyond_the_smooth_match():
    """One spot has moved on its own, which no smooth map follows."""
    y, x = np.mgrid[:220, :260]
    marks = np.array([(50.0, 50), (210, 60), (200, 170), (60, 165), (130, 110)])
    moved = marks + [(0, 0), (0, 0), (0, 0), (0, 0), (7, -5)]

    def spotted(points):
        rings = (np.exp(-((np.hypot(x - a, y - b) - 4) ** 2) / 3) for a, b in points)
        return texture()[:220, :260] + 0.6 * sum(rings)

    template = cr.Specimen(spotted(marks), marks)
    found = cr.transfer([template], [spotted(moved)])
    assert gaps(found.points[0], moved).max() < 2
    assert (found.uncertainties.shape, found.status, found.left_out) == ((1, 5), ["converged"], {})
    assert np.isnan(found.expected_error)


@pytest.mark.slow
def test_a_hard_specimen_is_reached_through_a_neighbour():
    (first, middle, last), shift = chain_of_textures()
    marks = np.array([(50.0, 50), (180, 60), (170, 150), (60, 140)])
    template = cr.Specimen(first, marks)
    with pytest.warns(cr.ConformalWarning, match="1 of 1 specimens have no points"):
        alone = cr.transfer([template], [last])
    assert (alone.status, np.isnan(alone.points).all()) == (["poor_match"], True)
    found = cr.transfer([template], {"far": last, "near": middle})
    assert found.through == {"far": "near"}
    assert gaps(found.points[0], marks + 2 * shift).mean() < 3
    assert found.uncertainties[0].mean() > found.uncertainties[1].mean()


@pytest.mark.slow
def test_a_mirror_image_is_named_or_allowed():
    (image, points), (other, truth) = fish(0), fish(2)
    with pytest.warns(cr.ConformalWarning, match="allow_mirror"):
        assert cr.transfer([cr.Specimen(image, points)], [other[::-1]]).status == ["poor_match"]
    found = cr.transfer([cr.Specimen(image, points)], [other[::-1]], allow_mirror=True)
    assert gaps(found.points[0], [0, SHAPE[0] - 1] + [1, -1] * truth).max() < 2


@pytest.mark.slow
def test_a_slip_in_one_template_is_outvoted_and_measured():
    templates = [cr.Specimen(*fish(k)) for k in (0, 2, 4)]
    templates[1].landmarks[3] += (14, 0)
    found = cr.transfer(templates, [fish(6)[0]], workers=1)
    assert gaps(found.points[0], fish(6)[1]).max() < 3
    assert found.uncertainties[0].argmax() == 3
    radius = gaps(fish(2)[1], fish(2)[1].mean(0)).max()
    assert found.left_out["2"] == pytest.approx(14 / len(fish(2)[1]) / radius, rel=0.5)


@pytest.mark.parametrize(
    ("templates", "images", "cause"),
    [
        (lambda a, p: [], 1, "at least one specimen"),
        (lambda a, p: [cr.Specimen(a, p)], 0, "at least one image"),
        (lambda a, p: [cr.Specimen(a)], 1, "'1': it has no landmarks"),
        (lambda a, p: [cr.Specimen(landmarks=p)], 1, "it has no image"),
        (lambda a, p: [cr.Specimen(0 * a, p)], 1, "constant image"),
        (lambda a, p: [cr.Specimen(a, p), cr.Specimen(a, p[1:])], 1, "one to one"),
        (lambda a, p: [cr.Specimen(a, p), cr.Specimen(a, p[:, ::-1])], 1, "mirror images"),
    ],
)
def test_bad_input(templates, images, cause):
    with pytest.raises(cr.InputError, match=cause):
        cr.transfer(templates(*fish(0)), [fish(1)[0]] * images)
