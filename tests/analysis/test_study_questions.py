"""What a study says of a collection beyond its distances: shares, regressions and pictures."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image
from problems import chain_of_textures, drawings, staged, xy
from scipy import optimize, spatial, stats

import conformal_reg as cr

POINTS = np.outer([0.5, 1], np.exp(2j * np.pi * np.arange(9) / 9)).ravel()


def posed(forms, seed=0):
    random = np.random.default_rng(seed)
    poses = random.uniform(50, 200, len(forms)) * np.exp(
        2j * np.pi * random.uniform(size=len(forms))
    )
    return [xy(b * form + 300) for b, form in zip(poses, forms, strict=True)]


def normal(random, *shape):
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / 2**0.5


def test_a_batch_finds_each_specimens_own_minimum():
    """SciPy minimises the same objective, with the whole geodesic, for one specimen."""
    random = np.random.default_rng(0)
    z = POINTS[::3] + 0.1 * normal(random, 6)
    z = (z - z.mean()) / abs(z - z.mean()).max()
    forms = [
        z,
        *(z + 0.15 * normal(random, 1) * z**2 + 0.03 * normal(random, 6) for _ in range(40)),
    ]
    study = cr.study([xy(form) for form in forms], reference=0, sigma=8, distances=False)

    def objective(x):
        p = x[:4] + 1j * x[4:]
        action = float(cr.solve_geodesic([0, 1, *p[2:] / p[1]]).action)
        return 8**2 * 6e-4 * size * action + (abs(np.polyval(p[::-1], z) - forms[7]) ** 2).sum() / 2

    size = abs(np.polyfit(z, forms[7], 1)[0]) ** 2
    best = optimize.minimize(objective, np.eye(8)[1], tol=1e-7).x
    p = best[:4] + 1j * best[4:]
    np.testing.assert_allclose(
        study.registrations[7].map.coefficients[2:4], p[2:] / p[1], atol=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("parts", [(1, 0, 0), (0, 1, 0), (0, 0, 1), (0.5, 0.3, 0.2)])
def test_planted_shares_come_back(parts):
    random, count = np.random.default_rng(1), 150
    kinds = POINTS.conj()[None], (POINTS**2)[None], normal(random, count, len(POINTS))
    phases = (np.exp(2j * np.pi * random.uniform(size=(count, 1))) for _ in kinds)
    changes = sum(
        0.004 * part**0.5 * phase * kind / np.sqrt(np.mean(abs(kind) ** 2))
        for part, phase, kind in zip(parts, phases, kinds, strict=True)
    )
    forms = posed(POINTS + changes)
    forms[3][2] = np.nan
    shares = cr.study(forms, distances=False).shares
    assert sum(shares.values()) == pytest.approx(1)
    np.testing.assert_allclose(
        [shares[k] for k in ("affine", "conformal", "rest")], parts, atol=0.04
    )


def test_procrustes_coordinates_are_aligned():
    forms = posed(POINTS + 0.02 * normal(np.random.default_rng(2), 6, len(POINTS)))
    aligned = cr.study(forms, reference=0, distances=False).procrustes
    np.testing.assert_allclose(np.linalg.norm(aligned, axis=(1, 2)), 1)
    for own, form in zip(aligned, forms, strict=True):
        assert spatial.procrustes(own, form)[2] < 1e-20
        turn = np.angle(np.vdot(aligned.mean(0) @ [1, 1j], own @ [1, 1j]))
        assert abs(turn) < 1e-9
    assert abs(np.angle(np.vdot(aligned[0] @ [1, 1j], forms[0] @ [1, 1j]))) < 1e-3


@pytest.fixture(scope="module")
def growing():
    """Forms z + 0.01 (age - 5) z², with unrelated variation in z³."""
    random, ages = np.random.default_rng(3), np.arange(41) / 4
    wobble = np.linalg.qr(np.c_[np.ones(41), ages, random.normal(size=41)])[0][:, 2] * 0.1
    wobble[20] = 0
    forms = [
        POINTS + 0.01 * (age - 5) * POINTS**2 + t * POINTS**3
        for age, t in zip(ages, wobble, strict=True)
    ]
    columns = [
        {
            "age": f"{age}".replace(".", ","),
            "stage": ["young", "old"][int(age > 5)],
            "pen": str(i % 3),
        }
        for i, age in enumerate(ages)
    ]
    records = [
        cr.LandmarkRecord(f"s{i}", xy(form), covariates=own)
        for i, (form, own) in enumerate(zip(forms, columns, strict=True))
    ]
    return records, ages, wobble, cr.study(records, reference=20, distances=False)


def test_a_planted_trend_comes_back(growing):
    _, ages, wobble, study = growing
    fitted = study.regress("age")
    trend, rest = np.var(0.01 * ages) * (1 / 3 + 2), np.var(wobble) * (1 / 4 + 3)
    assert fitted.r_squared == pytest.approx(trend / (trend + rest), abs=0.01)
    assert fitted.p_value == 1 / 1000
    assert complex(fitted.at(9).coefficients[2]) == pytest.approx(0.04, abs=1e-3)
    for same in (ages, torch.tensor(ages), dict(zip(study.names, ages, strict=True))):
        assert study.regress(same).r_squared == pytest.approx(fitted.r_squared)
    assert study.regress([None, np.nan, *ages[2:]]).names == study.names[2:]
    assert study.regress("log(size)").r_squared == pytest.approx(
        study.regress(np.log(study.sizes)).r_squared
    )


def test_values_keep_their_names_their_masks_and_their_decimals(growing):
    class Series:  # as pandas': no mapping, and an array in the order of its rows
        def __init__(self, rows):
            self.keys, self.items, self.values = rows.keys, rows.items, list(rows.values())

        def __len__(self):
            return len(self.values)

        def __array__(self, *args, **options):
            return np.array(self.values)

    _, ages, _, study = growing
    for rows in (dict(sorted(zip(study.names, ages, strict=True))), dict(enumerate(ages))):
        np.testing.assert_array_equal(study.regress(Series(rows)).values, ages)
    assert study.regress(np.ma.masked_greater(ages, 5)).values.max() <= 5
    doses = replace(study, covariates={"dose": ["0.1", "1.0"] * 20 + ["0.1"]})
    fitted = doses.regress("factor(dose)")
    for number, word in ((0.1, "0.1"), (1, "1.0"), (1.0, "1.0")):
        assert torch.equal(fitted.at(number).coefficients, fitted.at(word).coefficients)
    assert study.regress([0.1, "control"] * 20 + [0.1]).groups == ["0.1", "control"]


@pytest.mark.slow
@pytest.mark.parametrize("scale", [(), ("--scale", 0.1)])
def test_sizes_with_no_scale_come_with_a_caution(growing, command, tmp_path, scale):
    cr.write_landmarks(tmp_path / "some.csv", growing[0][::8])
    options = "--regress", "log(size)", "--regress", "age", *scale
    printed = command("study", tmp_path / "some.csv", "-o", tmp_path, *options)[1]
    for text in (printed, (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert text.count("photographs taken alike") == (not scale)


def test_groups_agree_with_an_analysis_of_variance(growing):
    study = growing[3]
    fitted, pens = study.regress("factor(pen)"), np.arange(41) % 3
    within = sum(np.var(study.scores[pens == k], 0).sum() * (pens == k).sum() for k in range(3))
    assert fitted.r_squared == pytest.approx(1 - within / np.square(study.scores).sum())
    assert fitted.groups == ["0", "1", "2"]
    old = study.regress("stage").at("old").coefficients[2]
    assert complex(old) == pytest.approx(0.01 * 2.625, abs=1e-3)


@pytest.mark.parametrize("column", ["age", "stage"])
def test_p_is_uniform_on_shuffled_labels(growing, column):
    study, random = growing[3], np.random.default_rng(4)
    labels = [list(random.permutation(study.covariates[column])) for _ in range(200)]
    found = [study.regress(own, permutations=99, seed=k).p_value for k, own in enumerate(labels)]
    assert stats.kstest(found, "uniform").pvalue > 0.05
    assert study.regress(labels[0], permutations=99).p_value == found[0]


def test_bad_covariates(growing):
    study = growing[3]
    for covariate, cause in [
        ("weight", "'age'"),
        ([1, 2], "each of the 41"),
        ([1] * 41, "2 different"),
        (study.names, "would fit any"),
        ("log(age)", "above 0, and s0 has"),
        ({"s1": 1, "S2": 2}, "names 'S2'"),
        (["12d", *map(str, range(40))], "holds '12d'"),
        (["1,200", "950"] * 20 + ["800"], "such as '1,200'"),
    ]:
        with pytest.raises(cr.InputError, match=cause):
            study.regress(covariate)
    with pytest.raises(cr.InputError, match="'young'"):
        study.regress("stage").at("larva")


def test_rats_change_shape_with_age(shared):
    study = cr.study(shared / "data/landmarks/vilmann-rats.csv", distances=False)
    fitted = study.regress("log(age_days)")
    assert (fitted.r_squared > 0.5, fitted.p_value) == (True, 0.001)


@pytest.mark.slow
@pytest.mark.parametrize("region", ["disc", "specimen"])
def test_fits_that_the_barrier_holds_are_counted_and_modes_stop_before_folding(region):
    """z + c z² has a critical point on the disc from |c| = 1/2."""
    bends = [0, 0.1, -0.2, 0.3, 0.55, -0.56]
    forms = [xy(POINTS + c * POINTS**2) for c in bends]
    study = cr.study(forms, reference=0, region=region, distances=False)
    assert study.held.tolist() == [abs(c) > 0.5 for c in bends]
    reach = study.reach(0, 3)
    assert 1 < reach < 3
    assert study.along(0, reach).is_embedding(region=study.registrations[0].geodesic.region)
    assert study.reach(0, -0.5) == -0.5


@pytest.mark.slow
def test_an_image_is_reached_through_a_neighbour(tmp_path):
    (first, middle, last), shift = chain_of_textures()
    images = {"first": first, "middle": middle, "last": last}
    study = cr.study(images, reference="first", folder=tmp_path)
    assert (study.failures, study.through) == ({}, {"last": "middle"})
    centre = np.array([[120.0, 100]])
    np.testing.assert_allclose(study.registrations[2].to_moving(centre), centre + 2 * shift, atol=2)
    again = cr.study(images, reference="first", folder=tmp_path)
    assert (again.reused, again.through) == (3, study.through)


@pytest.mark.slow
def test_the_mean_image_is_sharp_and_of_the_mean_brightness(tmp_path, command):
    (tmp_path / "in").mkdir()
    for i, gain in enumerate([1, 0.6, 0.8]):
        image = staged(drawings()["leaf"][0], (200, 200), 0.3 + 0.02 * i, 2 * i, 100 + 100j)[0]
        Image.fromarray(np.uint8(255 * gain * image)).save(tmp_path / "in" / f"{i}.png")
    assert command("study", tmp_path / "in", "--reference", "0", "-o", tmp_path / "out")[0] == 0
    from skimage.feature import match_template

    mean, first = (
        cr.read_image(tmp_path / "out/mean-image.png"),
        cr.read_image(tmp_path / "in/0.png"),
    )
    inner = mean[8:-8, 8:-8]
    likeness = match_template(first, inner)[..., 0]
    y, x = np.unravel_index(likeness.argmax(), likeness.shape)
    assert likeness.max() > 0.98
    own = first[y : y + len(inner), x : x + inner.shape[1]]
    assert inner.mean() / own.mean() == pytest.approx(0.8, abs=0.02)


@pytest.mark.slow
def test_the_report_has_a_whole_legend_names_on_hover_and_a_short_table(
    growing, tmp_path, command, tab
):
    records, _, _, study = growing
    records = [
        cr.LandmarkRecord(r.name, r.points, covariates={"id": f"n{i}", **r.covariates})
        for i, r in enumerate(records)
    ]
    cr.write_landmarks(tmp_path / "all.csv", records)
    options = (
        "--reference",
        "s20",
        "--regress",
        "age",
        "--regress",
        "factor(pen)",
        "--format",
        "svg",
    )
    code, printed = command("study", tmp_path / "all.csv", "-o", tmp_path, *options)
    assert (code, "0 of 41 fits are held" in printed) == (0, True)
    assert all(f"<!-- n{i} -->" in (tmp_path / "morphospace.svg").read_text() for i in range(41))
    summary = json.loads((tmp_path / "study.json").read_text())
    assert summary["regressions"][0]["r_squared"] == pytest.approx(study.regress("age").r_squared)
    aligned = [record.points for record in cr.read_landmarks(tmp_path / "procrustes.csv")]
    np.testing.assert_allclose(aligned, study.procrustes)

    tab.set_viewport_size({"width": 420, "height": 800})
    tab.goto((tmp_path / "report.html").as_uri())
    assert "Repeated measures of one animal" in tab.inner_text("body")
    assert tab.locator(".rows").bounding_box()["height"] < 400
    assert len({row.bounding_box()["height"] // 4 for row in tab.locator("tr:has(td)").all()}) == 1
    spot = tab.locator("circle", has_text="s40")
    spot.hover()
    assert tab.locator("circle:hover").text_content() == "s40"
    spot.screenshot(path=tmp_path / "spot.png")
    assert cr.read_image(tmp_path / "spot.png").min() < 0.5  # a marker lies under it
