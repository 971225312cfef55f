"""The shape distance, and fits that are posed on the specimen's own region."""

import json

import numpy as np
import pytest
import torch
from problems import (
    MAPS,
    ROOT,
    SAMPLES,
    bend,
    bent_fish,
    drawings,
    landmark_pair,
    pixels,
    relative_error,
    xy,
)
from skimage import measure

import conformal_reg as cr
from conformal_reg import Specimen

STRIP = np.add.outer(1j * np.linspace(-0.2, 0.2, 4), np.linspace(-1, 1, 12)).ravel()


def on_specimen(z, w, *arguments, **options):
    marks = Specimen(landmarks=xy(z)), Specimen(landmarks=xy(w))
    return cr.register(*marks, *arguments, region="specimen", **options)


@pytest.mark.parametrize("region", ["disc", "specimen"])
def test_a_small_change_has_the_shape_distance_of_the_closed_form(region):
    """On a disc of area π, z + εz² is ε √(π (1/3 + 2α)) away, whatever the pose and the units."""
    ring = np.exp(2j * np.pi * np.arange(60) / 60)
    z, w = 40 * ring + 7j, (3 - 4j) * (ring + 0.01 * ring**2)
    result = cr.register(Specimen(landmarks=xy(z)), Specimen(landmarks=xy(w)), region=region)
    reach = abs(result.outline @ [1, 1j] - 7j).mean() / 40 if region == "specimen" else 1
    expected = 0.01 * reach * np.sqrt(np.pi * 7 / 3)
    assert result.shape_distance == pytest.approx(expected, rel=0.005)
    assert result.region == region


def test_only_conformal_groups_have_a_shape_distance():
    found = {g: on_specimen(STRIP, MAPS["mobius"](STRIP), g).shape_distance for g in MAPS}
    assert (found["similarity"], found["affine"], found["diffeomorphic"]) == (0, None, None)
    assert found["mobius"] == pytest.approx(found["conformal"], rel=1e-3)


@pytest.mark.parametrize("group", ["conformal", "diffeomorphic"])
def test_a_strip_may_curl_further_than_its_disc_could(group):
    curled = bend(STRIP, 1.2 * np.pi)
    result = on_specimen(STRIP, curled, group)
    np.testing.assert_allclose(result.to_moving(xy(STRIP)), xy(curled), atol=2e-3)
    np.testing.assert_allclose(result.to_fixed(result.to_moving(xy(STRIP))), xy(STRIP), atol=1e-7)
    on_disc = cr.register(result.fixed, result.moving)
    assert on_disc.misfit > 10 * result.misfit


@pytest.mark.slow
def test_a_fish_bent_through_a_right_angle_from_pixels_both_ways():
    straight, bent = bent_fish()
    distances = []
    for (fixed, points), (moving, truth) in ((straight, bent), (bent, straight)):
        result = cr.register(fixed, moving, region="specimen")
        assert relative_error(result, points, truth) < 0.002
        distances.append(result.shape_distance)
    assert distances[0] == pytest.approx(distances[1], rel=0.02)
    body = measure.grid_points_in_poly(bent[0].shape[:2], result.outline[:, ::-1])
    assert abs(result.pull(straight[0]) / 255 - bent[0])[body].mean() < 0.02
    pushed = result.push(bent[0], fill=bent[0][0, 0, 0])
    assert np.median(abs(pushed - straight[0] / 255).mean(2)) < 0.03
    # Off the region the map is only carried on, and must paint no second fish.
    assert (result.pull(straight[0], fill=255)[~body].min(1) < 200).mean() < 0.002


@pytest.mark.slow
def test_a_fit_against_the_discs_barrier_stays_finite():
    straight, bent = bent_fish()
    result = cr.register(bent[0], straight[0])
    assert relative_error(result, bent[1], straight[1]) < 0.02


@pytest.mark.slow
def test_the_margin_round_the_specimen_does_not_matter():
    found = [
        cr.register(
            *(np.pad(d.image, ((m, m), (m, m), (0, 0)), "edge") for d in drawings()["leaf"]),
            region="specimen",
        )
        for m in (0, 200)
    ]
    assert found[0].shape_distance == pytest.approx(found[1].shape_distance, rel=0.02)
    assert max(result.misfit for result in found) < 0.01


def test_the_region_is_the_mask_filled_with_a_small_margin():
    z = pixels((200, 260)) - 130 - 100j
    solid = (z.real / 110) ** 2 + (z.imag / 50) ** 2 < 1
    marks = [(40, 100), (220, 100), (130, 60)]
    specimen = Specimen(landmarks=marks, mask=solid & (abs(z) > 20))
    inside = measure.grid_points_in_poly(z.shape, cr.register(specimen, specimen).outline[:, ::-1])
    assert inside[solid].all()
    assert inside.sum() < 1.15 * solid.sum()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_tensors_keep_their_precision_and_points_their_gradient(dtype):
    z, w = (torch.tensor(xy(p), dtype=dtype) for p in (STRIP, bend(STRIP, 2)))
    result = cr.register(Specimen(landmarks=z), Specimen(landmarks=w), region="specimen")
    torch.testing.assert_close(result.to_moving(z), w, atol=2e-3, rtol=0)
    expected = on_specimen(STRIP, bend(STRIP, 2)).shape_distance
    assert result.shape_distance == pytest.approx(expected, rel=0.01)
    points = torch.tensor([[0.3, 0.1], [0.2, 0.9]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(result.to_moving, points, atol=1e-4)


@pytest.mark.parametrize("group", MAPS)
def test_a_result_on_a_region_is_saved_whole(tmp_path, group):
    result = on_specimen(STRIP, MAPS["conformal"](STRIP), group)
    result.save(tmp_path / "r.json")
    again, points = cr.load(tmp_path / "r.json"), xy(3j * STRIP)
    np.testing.assert_array_equal(again.to_moving(points), result.to_moving(points))
    np.testing.assert_array_equal(again.outline, result.outline)
    for name in ("region", "shape_distance", "distance", "scale", "rotation"):
        assert getattr(again, name) == getattr(result, name)
    if result.geodesic:
        torch.testing.assert_close(again.geodesic.velocity, result.geodesic.velocity)


def test_the_saved_samples(tmp_path):
    result = cr.load(SAMPLES / "result-on-region-v1.json")
    np.testing.assert_allclose(result.to_moving(xy(STRIP)), xy(bend(STRIP, 3)), atol=1e-3)
    assert (result.region, result.growth([(0, 0)])) == ("specimen", pytest.approx(2, rel=0.01))
    first = cr.load(SAMPLES / "result-v1-conformal.json")
    assert (first.region, first.outline, first.shape_distance) == ("disc", None, None)
    assert np.isfinite(first.growth([(200, 150)]))
    values = json.loads((SAMPLES / "result-on-region-v1.json").read_text())
    for outline in (None, [[0, 0], [1, 1], [0, 1], [1, 0]], [[0, 0], [9, 0], [0, 9]]):
        (tmp_path / "r.json").write_text(json.dumps({**values, "outline": outline}))
        with pytest.raises(cr.InputError, match="damaged: outline"):
            cr.load(tmp_path / "r.json")


def test_a_study_on_the_region(tmp_path):
    angles = np.array([-2.5, -1, 0.01, 1, 2.5])
    forms = [xy(bend(STRIP, angle)) for angle in angles]
    found = cr.study(forms, region="specimen", reference=2, folder=tmp_path)
    assert abs(np.corrcoef(found.scores[:, 0], angles)[0, 1]) > 0.999
    np.testing.assert_allclose(
        found.distances[2], [r.distance for r in found.registrations], atol=1e-4
    )
    region = found.registrations[0].geodesic.region
    from_mean = [
        cr.geodesic_distance(found.mean, r.map, region=region) for r in found.registrations
    ]
    np.testing.assert_allclose(np.linalg.norm(found.scores, axis=1), from_mean, rtol=0.005)
    step = cr.geodesic_distance(found.mean, found.along(0, 1), region=region)
    assert float(step) == pytest.approx(found.variances[0] ** 0.5, rel=1e-3)
    assert cr.study(forms, region="specimen", reference=2, folder=tmp_path).reused == 5
    assert cr.study(forms[1:4], reference=1, folder=tmp_path).reused == 0


@pytest.mark.slow
def test_compare_on_the_region():
    found = cr.compare(
        *(Specimen(landmarks=xy(z)) for z in (STRIP, bend(STRIP, 4))), region="specimen"
    )
    assert (found.best, found.fits["conformal"].region) == ("conformal", "specimen")
    with pytest.raises(cr.InputError, match="region.*'specimen'"):
        cr.compare(*(Specimen(landmarks=p) for p in landmark_pair(MAPS["affine"])), region="leaf")


def test_ransac_on_our_own_fish():
    a, b = cr.read_landmarks(ROOT / "data" / "fish-landmarks.csv")
    model, inliers = measure.ransac((a.points, b.points), cr.ConformalTransform, 4, 2, rng=0)
    assert inliers.all()
    np.testing.assert_allclose(model(a.points), b.points, atol=0.01)
    np.testing.assert_allclose(model.inverse(b.points), a.points, atol=0.01)
    assert cr.ConformalTransform.from_estimate(xy(STRIP), xy(STRIP**2)) is None


@pytest.mark.slow
def test_real_snails_hardly_depend_on_which_is_fixed(shared):
    a, b = sorted((shared / "data/photographs/snails").glob("*.jpg"))[:2]
    there, back = (cr.register(*pair, region="specimen") for pair in ((a, b), (b, a)))
    assert there.shape_distance == pytest.approx(back.shape_distance, rel=0.08)
