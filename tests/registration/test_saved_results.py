import json
import pickle

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from problems import MAPS, SAMPLES, landmark_pair, planted

import conformal_reg as cr
from conformal_reg.files.disk import replacing


@pytest.mark.parametrize("group", MAPS)
def test_a_loaded_result_is_exactly_the_same(tmp_path, group):
    pair = planted(MAPS["conformal"], (64, 80), (70, 72))
    result = cr.register(
        torch.tensor(pair.fixed).float() if group == "mobius" else pair.fixed, pair.moving, group
    )
    result.save(tmp_path / "r.json")
    assert (tmp_path / "r.json").stat().st_size < 40_000
    for again in (cr.load(tmp_path / "r.json"), pickle.loads(pickle.dumps(result))):
        for method, argument in (
            ("to_moving", pair.points),
            ("to_fixed", pair.truth),
            ("pull", pair.moving),
            ("push", pair.fixed),
        ):
            np.testing.assert_array_equal(
                getattr(again, method)(argument), getattr(result, method)(argument)
            )
        for name in ("group", "status", "loss", "distance", "misfit", "score", "disc"):
            assert getattr(again, name) == getattr(result, name)


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(list(MAPS)),
    st.integers(0, 999),
    st.sampled_from([1, -1]),
    st.sampled_from([1e-4, 1, 1e5]),
)
def test_round_trips_of_landmark_fits(tmp_path, group, seed, side, unit):
    fixed, moving = landmark_pair(MAPS["conformal"], 12, 1, seed)
    result = cr.register(
        cr.Specimen(landmarks=fixed),
        cr.Specimen(landmarks=moving * [unit, side * unit]),
        group,
        allow_mirror=True,
    )
    result.save(tmp_path / "r.json")
    again = cr.load(tmp_path / "r.json")
    np.testing.assert_array_equal(again.to_moving(fixed), result.to_moving(fixed))
    np.testing.assert_allclose(again.to_fixed(again.to_moving(fixed)), fixed, atol=1e-7)


@pytest.mark.parametrize("group", MAPS)
def test_version_1_samples_still_open(group):
    """Each sample was fitted to its group's map in `MAPS`; `recorded` is where it sent points."""
    result = cr.load(SAMPLES / f"result-v1-{group}.json")
    fixed, moving = landmark_pair(MAPS[group], 40)
    np.testing.assert_allclose(result.to_moving(fixed), moving, atol=0.1)
    recorded = json.loads((SAMPLES / "result-v1-points.json").read_text())
    np.testing.assert_allclose(result.to_moving(recorded["fixed"]), recorded[group], atol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:400], "cut short"),
        (lambda text: "", "empty"),
        (lambda text: "\x80\x04 pickle", "not JSON"),
        (lambda text: "[1]", "not a conformal-reg"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "newer.*upgrade"),
        (lambda text: text.replace('"radius"', '"r"'), "'radius' is missing"),
        (lambda text: text.replace('"parameters": [[', '"parameters": [[NaN, 0], ['), "finite"),
        (lambda text: text.replace('"conformal"', '"affine"'), "do not fit the affine"),
        (lambda text: text.replace('"shape": null', '"shape": [999999, 999999]'), "limit"),
    ],
)
def test_bad_files(tmp_path, change, message):
    (tmp_path / "r.json").write_text(change((SAMPLES / "result-v1-conformal.json").read_text()))
    with pytest.raises(cr.InputError, match=f"r.json.*{message}"):
        cr.load(tmp_path / "r.json")


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "a") as temporary:
        temporary.write_text("ha")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]


def test_saving_never_overwrites_an_input(tmp_path):
    (tmp_path / "a.csv").write_text("0,0\n1,0\n0,1")
    specimen = cr.Specimen(landmarks=tmp_path / "a.csv")
    with pytest.raises(cr.InputError, match="is an input"):
        cr.register(specimen, specimen).save(tmp_path / "a.csv")
