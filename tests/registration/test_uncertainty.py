"""The expected error at each point."""

import json

import numpy as np
import pytest
import torch
from problems import MAPS, SAMPLES, drawings, landmark_pair, planted, texture, xy

import conformal_reg as cr
from conformal_reg import Specimen


def errors(result, points, truth):
    return np.linalg.norm(result.to_moving(points) - truth, axis=1)


def test_it_is_small_for_a_planted_map_and_follows_what_a_group_misses():
    pair = planted(MAPS["conformal"])
    assert np.median(cr.register(*pair[:2]).uncertainty(pair.points)) < 0.3
    result = cr.register(*pair[:2], "similarity")
    wrong, expected = errors(result, *pair[2:]), result.uncertainty(pair.points)
    assert wrong.mean() > 1
    assert np.median(expected / wrong) == pytest.approx(1, abs=0.2)
    assert np.corrcoef(expected, wrong)[0, 1] > 0.9


def test_it_is_in_moving_pixels():
    found = []
    for zoom in (1, 3):
        pair = planted(MAPS["conformal"], zoom=zoom)
        found.append(cr.register(*pair[:2], "similarity").uncertainty(pair.points).mean())
    assert found[1] / found[0] == pytest.approx(3, rel=0.1)


def test_it_is_large_along_a_bare_outline_and_small_at_a_landmark():
    t = 2 * np.pi * np.arange(200) / 200
    outline, middle = (
        xy(100 * np.exp(1j * t) + 15 * np.exp(2j * t) + 10 * np.exp(-1j * t)),
        [(10, 5)],
    )
    with pytest.warns(cr.ConformalWarning, match="one inner landmark"):
        bare = cr.register(Specimen(outline=outline), Specimen(outline=1.1 * outline))
    assert np.median(bare.uncertainty(outline)) > 4
    marked = cr.register(
        *(Specimen(landmarks=k * np.array(middle), outline=k * outline) for k in (1, 1.1))
    )
    assert marked.uncertainty(middle) < bare.uncertainty(middle) / 3


def test_landmarks_predict_their_own_error_and_say_less_far_away():
    ratios = []
    for seed in range(6):
        fixed, moving = landmark_pair(MAPS["conformal"], 60, 1.5, seed)
        result = cr.register(Specimen(landmarks=fixed[:20]), Specimen(landmarks=moving[:20]))
        ratios += list(errors(result, fixed[20:], moving[20:]) / result.uncertainty(fixed[20:]))
    assert 0.5 < np.median(ratios) < 1.5
    ends = fixed[abs(fixed[:, 0] - 200) > 65], moving[abs(fixed[:, 0] - 200) > 65]
    result = cr.register(*(Specimen(landmarks=points) for points in ends))
    between, outside = result.uncertainty([(200, 150), (200, 400)])
    assert outside > between > 2 * np.median(result.uncertainty(ends[0]))


@pytest.mark.slow
def test_it_is_large_for_a_poor_match():
    with pytest.warns(cr.ConformalWarning):
        result = cr.register(texture(1)[:200, :200], texture(2)[:200, :200])
    assert result.uncertainty([(100, 100)]) > 0.2 * result.scale * result.disc[1]


@pytest.mark.slow
def test_it_is_saved_and_keeps_the_type_of_its_points(tmp_path, device):
    fixed, moving = drawings()["leaf"]
    result = cr.register(fixed.image, moving.image)
    result.save(tmp_path / "r.json")
    expected = result.uncertainty(fixed.landmarks)
    assert expected.shape == (len(fixed.landmarks),)
    np.testing.assert_array_equal(
        cr.load(tmp_path / "r.json").uncertainty(fixed.landmarks), expected
    )
    found = result.uncertainty(torch.tensor(fixed.landmarks).float().to(device))
    assert (found.dtype, found.device.type) == (torch.float32, device.type)
    np.testing.assert_allclose(found.cpu(), expected, rtol=1e-3)
    assert np.isnan(result.uncertainty([(np.nan, 1)])).all()
    assert result.uncertainty(np.zeros((0, 2))).shape == (0,)


def test_saved_samples_with_and_without_it(tmp_path):
    values = json.loads((SAMPLES / "result-v1-uncertainty.json").read_text())
    result = cr.load(SAMPLES / "result-v1-uncertainty.json")
    radius = abs(complex(*values["transform"]["parameters"][1])) * values["moving"]["radius"]
    expected = values["uncertainty"][10][10] * radius
    assert result.uncertainty([values["fixed"]["centre"]]) == pytest.approx(expected, rel=1e-5)
    with pytest.raises(cr.InputError, match="saved without its uncertainty"):
        cr.load(SAMPLES / "result-v1-conformal.json").uncertainty([(0, 0)])
    (tmp_path / "r.json").write_text(json.dumps({**values, "uncertainty": [[1, -1], [1, 1]]}))
    with pytest.raises(cr.InputError, match="damaged: uncertainty"):
        cr.load(tmp_path / "r.json")
