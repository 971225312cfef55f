import json

import numpy as np
import pytest
import tifffile
from matplotlib.figure import Figure
from PIL import Image
from problems import MAPS, drawings, landmark_pair, pixels, planted, relative_error, xy

import conformal_reg as cr
from conformal_reg import Specimen

CIRCLE = np.exp(2j * np.pi * np.arange(120) / 120)
EGG = 50 * (CIRCLE.real + 0.5j * CIRCLE.imag * (1 + 0.2 * CIRCLE.real))


def grown(z):
    return 2 * z / (1 - z / 200)


def marks(phi, scales=(None, None), **options):
    sides = zip(landmark_pair(phi, 40), scales, strict=True)
    return cr.register(*(Specimen(landmarks=p, scale=s) for p, s in sides), **options)


def test_growth_is_absolute_with_scales_and_otherwise_relative_to_the_whole():
    z = np.array([0, 0.5, -0.4j])
    points, slope = xy(100 * z + 200 + 150j), abs(1.5 + 0.3 * z)
    absolute = marks(lambda z: 1.5 * z + 0.15 * z**2, (0.1, 0.4))
    np.testing.assert_allclose(absolute.growth(points), 4 * slope, rtol=1e-4)
    relative = marks(lambda z: 1.5 * z + 0.15 * z**2)
    areas = [
        abs((p.conj() * np.roll(p, 1)).imag.sum())
        for p in (relative.outline @ [1, 1j], relative.to_moving(relative.outline) @ [1, 1j])
    ]
    whole = np.sqrt(areas[1] / areas[0])
    np.testing.assert_allclose(relative.growth(points), slope / whole, rtol=0.01)
    assert np.isnan(relative.growth([(500, 500), (np.nan, 0)])).all()


def test_one_scale_is_not_enough():
    with pytest.warns(cr.ConformalWarning, match="only one specimen has a scale"):
        result = marks(lambda z: 3 * z, (0.1, None))
    assert result.growth([(200, 150)]) == pytest.approx(1)
    with pytest.raises(cr.InputError, match="scale"):
        Specimen(landmarks=xy(CIRCLE), scale=0)


@pytest.mark.parametrize("region", ["disc", "specimen"])
def test_a_charged_pose_is_in_real_units(region):
    """The same pixels, at 1.5 times the scale, are a specimen 1.5 times the size."""
    options = {"free_pose": False, "region": region}
    scaled = cr.register(*(Specimen(landmarks=xy(EGG), scale=s) for s in (2, 3)), **options)
    plain = cr.register(*(Specimen(landmarks=xy(k * EGG)) for k in (1, 1.5)), **options)
    assert scaled.distance == pytest.approx(plain.distance, rel=1e-4)
    assert scaled.distance > 0.3
    assert scaled.shape_distance < 1e-3


def test_a_study_gives_sizes_in_real_units():
    forms = [xy(CIRCLE + t * CIRCLE**2) for t in (0, 0.05, 0.1)]
    plain = cr.study(forms).sizes
    found = cr.study(
        [Specimen(landmarks=f, scale=s) for f, s in zip(forms, (1, 2, 5), strict=True)]
    )
    np.testing.assert_allclose(found.sizes, plain * (1, 2, 5))
    with pytest.warns(cr.ConformalWarning, match="only some specimens have a scale"):
        found = cr.study([Specimen(landmarks=forms[0], scale=2), *forms[1:]])
    np.testing.assert_allclose(found.sizes, plain)


def test_smooth_outlines_need_one_inner_landmark():
    inner = np.array([0, 25, -25, 10j])
    outlines = xy(EGG), xy(grown(EGG))
    with pytest.warns(cr.ConformalWarning, match="growth undetermined.*one inner landmark"):
        assert cr.register(*(Specimen(outline=o) for o in outlines)).status == "poor_match"
    result = cr.register(*(Specimen(landmarks=[(0, 0)], outline=o) for o in outlines))
    assert result.message == ""
    assert relative_error(result, xy(inner), xy(grown(inner))) < 0.06


def test_outlines_with_corners_converge_but_still_say_so():
    result = cr.register(*(drawing.image for drawing in drawings()["leaf"]), loss="silhouette")
    assert result.status == "converged"
    assert "one inner landmark" in result.message


def test_growth_is_drawn_on_the_specimen_and_fades_where_it_is_uncertain():
    z = 100 * CIRCLE[::10]
    noise = np.random.default_rng(0).normal(size=(len(z), 2)) * 4
    thin = xy(z) * (1, 0.4)
    result = cr.register(Specimen(landmarks=thin), Specimen(landmarks=thin + noise))
    ax = cr.plot_growth(result, Figure().subplots())
    drawn = ~ax.images[0].get_array().mask
    left, right, bottom, top = ax.images[0].get_extent()
    twelve_sided = 3 * 100 * 40
    assert 1 < drawn.mean() * (right - left) * (bottom - top) / twelve_sided < 1.15
    assert np.ptp(ax.get_ylim()) < 0.5 * np.ptp(ax.get_xlim())
    assert np.median(ax.images[0].get_alpha()) > 0.8
    with pytest.warns(cr.ConformalWarning):
        bare = cr.register(Specimen(outline=xy(EGG)), Specimen(outline=xy(grown(EGG))))
    assert np.median(cr.plot_growth(bare, Figure().subplots()).images[0].get_alpha()) < 0.4


@pytest.mark.slow
def test_the_command_leads_with_the_shape_distance_and_writes_the_growth(command, tmp_path):
    pair = planted(MAPS["mobius"], (96, 120), (130, 140))
    paths = [tmp_path / name for name in ("a.png", "b.png")]
    for path, image in zip(paths, pair[:2], strict=True):
        Image.fromarray(np.uint8(255 * image.clip(0, 1))).save(path)
    options = "--fixed-scale", 2, "--moving-scale", 6, "--region", "specimen", "-o", tmp_path / "o"
    code, printed = command("register", *paths, *options)
    summary = json.loads((tmp_path / "o/summary.json").read_text())
    assert (code, next(iter(summary)), summary["region"]) == (0, "shape_distance", "specimen")
    assert f"map, shape distance {summary['shape_distance']:.3g}" in printed
    z = (pixels((96, 120)) - 59.5 - 47.5j) / (np.hypot(96, 120) / 2)
    growth = tifffile.imread(tmp_path / "o/growth.tif")
    assert (growth.dtype, np.isfinite(growth).mean() > 0.99) == (np.float32, True)
    assert np.nanmedian(abs(growth / (2.7 / abs(1 - (0.2 + 0.2j) * z) ** 2) - 1)) < 0.003


def test_a_large_growth_image_is_the_growth_at_its_pixels():
    z = 400 * CIRCLE[::6] + 450 + 420j
    result = cr.register(*(Specimen(landmarks=xy(p)) for p in (z, z + z**2 / 4000)))
    image, points = result.growth_image(shape=(900, 1100)), xy(pixels((900, 1100))[::37, ::37])
    np.testing.assert_allclose(image[::37, ::37], result.growth(points), rtol=1e-3)


@pytest.mark.slow
def test_shares_are_those_of_the_left_out_errors():
    found = cr.compare(*(Specimen(landmarks=p) for p in landmark_pair(MAPS["mobius"], noise=2)))
    share = 1 - (found.scores["mobius"] / found.scores["similarity"]) ** 2
    assert found.explained["mobius"] == pytest.approx(share)
    assert found.verdict.startswith(f"{share:.0%} of this change is Möbius; a general map adds")
    same = cr.compare(*(Specimen(landmarks=p) for p in landmark_pair(MAPS["similarity"], noise=1)))
    assert set(same.explained.values()) == {0}


@pytest.mark.slow
def test_shares_from_pixels_split_a_planted_sum():
    """Over a centred rectangle z̄ and z² are orthogonal, so each explains about its own part."""
    found = cr.compare(*planted(lambda z: 0.9 * z + 0.04 * z.conj() + 0.06 * z**2, (128, 128))[:2])
    z = (pixels((128, 128)) - 63.5 * (1 + 1j)) / np.hypot(64, 64)
    affine, bend = 0.04 * z.conj(), 0.06 * z**2
    for group, rest in (("affine", bend), ("mobius", affine)):
        expected = 1 - (abs(rest).mean() / abs(affine + bend).mean()) ** 2
        assert found.explained[group] == pytest.approx(expected, abs=0.12)
    assert found.explained["diffeomorphic"] > 0.97


@pytest.mark.slow
def test_the_inked_leaf(shared):
    folder = shared / "data/growth/inked-leaf"
    records = cr.read_landmarks(folder / "landmarks.csv")
    found = cr.compare(*(Specimen(folder / r.name, r) for r in records), region="specimen")
    assert found.scores["conformal"] <= found.scores["mobius"]
    assert found.verdict.startswith("96% of this change is Möbius")
    table = np.loadtxt(folder / "points_mm.csv", delimiter=",", skiprows=1, usecols=(3, 4))
    dots, outlines = (table[:31], table[100:131]), (table[31:100], table[131:])
    middle = np.linalg.norm(dots[0] - outlines[0].mean(0), axis=1).argmin()
    sides = (Specimen(None, d[[middle]], outline=o) for d, o in zip(dots, outlines, strict=True))
    errors = np.linalg.norm(
        cr.register(*sides, region="specimen").to_moving(dots[0]) - dots[1], axis=1
    )
    assert errors.mean() < 0.06 * np.linalg.norm(dots[1] - dots[1].mean(0), axis=1).max()
