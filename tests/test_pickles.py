"""Pickles that each release wrote must always open, whole."""

import gzip
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from problems import MAPS, SAMPLES, landmark_pair

import conformal_reg as cr
from conformal_reg import aliases

# The studies are of these forms: a star of radius 20, bent by z + t z² at each of BENDS.
STAR = np.exp(2j * np.pi * np.arange(10) / 10) * (1 + 0.3 * (np.arange(10) % 2))
BENDS = -0.1, -0.05, 0, 0.05, 0.1


def xy(z):
    return np.c_[z.real, z.imag]


def form(bend):
    return xy(50 + 20 * (STAR + bend * STAR**2))


def unpickled(release):
    return pickle.loads(gzip.decompress((SAMPLES / f"results-{release}.pickle.gz").read_bytes()))


@pytest.fixture(params=["as written", "pickled again"])
def saved(request):
    found = unpickled("b3bbaeb")
    return found if request.param == "as written" else pickle.loads(pickle.dumps(found))


def test_pickles_of_the_first_release_still_open():
    results = unpickled("0.1.0")
    assert list(results) == list(MAPS)
    for group, result in results.items():
        fixed, moving = landmark_pair(MAPS[group], 40)
        np.testing.assert_allclose(result.to_moving(fixed), moving, atol=0.1)
        assert cr.register(result.fixed, result.moving).status == "converged"


def test_a_specimen_and_a_record(saved):
    specimen, record = saved["specimen"], saved["record"]
    assert (type(specimen), type(record)) == (cr.Specimen, cr.LandmarkRecord)
    assert (specimen.shape, specimen.box, specimen.scale) == ((64, 80), (2, 2, 78, 62), 0.1)
    assert (record.name, record.scale, record.covariates) == ("s0", 0.5, {"t": "-0.1"})
    shifted = cr.register(specimen, cr.Specimen(landmarks=specimen.landmarks + 3, scale=0.1))
    np.testing.assert_allclose(shifted.to_moving([(30, 30)]), [(33, 33)])


@pytest.mark.parametrize("name", ["study", "study_on_region"])
def test_a_study(saved, name):
    study = saved[name]
    assert (type(study), study.names) == (cr.Study, [f"s{k}" for k in range(5)])
    for result, bend in zip(study.registrations, BENDS, strict=True):
        np.testing.assert_allclose(result.to_moving(form(0)), form(bend), atol=0.02)
        assert (result.uncertainty(form(0)) < 1).all()
    assert (study.registrations[0].geodesic.region is None) == (name == "study")
    assert study.regress("t").r_squared > 0.99
    assert (study.along(0, 1).is_embedding(), study.held.any()) == (True, False)
    assert saved["regression"].at(0.05).is_embedding()


def test_a_study_of_images(saved):
    """The second image is the first one, cropped from (5, 3)."""
    study = saved["study_of_images"]
    np.testing.assert_allclose(study.registrations[1].to_moving([(40, 30)]), [(35, 27)], atol=0.1)
    np.testing.assert_allclose(study.registrations[1].growth([(40, 30)]), 1, atol=0.01)
    assert study.mean_image.std() > 0.1


def test_a_comparison(saved):
    stretched, bent = saved["comparison"], saved["comparison_on_region"]
    assert (type(bent), bent.best, stretched.best) == (cr.Comparison, "conformal", "stretch")
    assert "100% of this change is a stretch" in stretched.verdict
    assert stretched.affine["stretch_x"] == pytest.approx(2, abs=1e-3)
    np.testing.assert_allclose(
        bent.fits["conformal"](xy(STAR)), form(0.1) / 20 - (2.5, 0), atol=1e-3
    )


def test_a_transfer(saved, tmp_path):
    """The images are crops of one picture, from (0, 0), (2, 6) and (5, 3)."""
    transfer = saved["transfer"]
    assert (type(transfer), transfer.names) == (cr.Transfer, ["b"])
    assert repr(transfer) == "Transfer(1 specimens from 2 templates, 0 failed)"
    transfer.save(tmp_path / "points.csv")
    transfer.save(tmp_path / "points.tps")
    records = cr.read_landmarks(tmp_path / "points.csv")
    assert [record.name for record in records] == ["a", "c", "b"]
    for record, corner in zip(records, [(0, 0), (2, 6), (5, 3)], strict=True):
        np.testing.assert_allclose(record.points + corner, [(20, 20), (60, 24), (40, 50)], atol=0.1)
    assert cr.read_landmarks(tmp_path / "points.tps")[0].points[0].tolist() == [20, 63 - 20]


def test_a_module_its_solve_and_a_transform(saved):
    """The module holds one image twice."""
    assert type(saved["alignment"]) is cr.Alignment
    for found in (saved["alignment"], saved["objective"].solve()):
        torch.testing.assert_close(found.coefficients, torch.eye(8)[1] + 0j, atol=1e-3, rtol=0)
    np.testing.assert_allclose(saved["transform"](xy(STAR)), xy(STAR + 0.1 * STAR**2), atol=1e-9)


@pytest.mark.parametrize("module", aliases._MODULES)
def test_an_old_module_may_be_the_first_that_a_pickle_names(module):
    """Importing it must not cost an import of torch either."""
    program = f"import sys, conformal_reg.{module}; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)
