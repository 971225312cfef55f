import numpy as np
import pytest
from problems import MAPS, landmark_pair, pixels, planted, sampled
from skimage import measure, transform

import conformal_reg as cr


@pytest.fixture(scope="module", params=["conformal", "diffeomorphic"])
def case(request):
    pair = planted(lambda z: np.exp(0.8j) * MAPS["conformal"](z), (90, 120), (150, 140))
    return pair, cr.register(pair.fixed, pair.moving, request.param)


def test_scikit_image_warps_with_a_result(case):
    pair, result = case
    theirs = transform.warp(
        pair.moving, result, output_shape=pair.fixed.shape, order=1, cval=np.nan
    )
    assert np.isfinite(theirs).mean() > 0.9
    assert np.nanmax(abs(theirs - result.warped)) < 1e-3


def test_the_field_as_an_array_warps_like_the_result(case):
    pair, result = case
    at = pixels(pair.fixed.shape) + result.displacement_field() @ [1, 1j]
    theirs = sampled(pair.moving, at, order=1, cval=np.nan)
    assert np.isfinite(theirs).mean() > 0.9
    assert np.nanmax(abs(theirs - result.warped)) < 1e-6


def test_ransac_finds_the_outliers():
    fixed, moving = landmark_pair(MAPS["conformal"], 50, 0.1)
    moving[:15] += np.random.default_rng(1).uniform(15, 60, (15, 2))
    model, inliers = measure.ransac(
        (fixed, moving), cr.ConformalTransform, 4, 1.0, max_trials=200, rng=0
    )
    assert inliers.tolist() == [False] * 15 + [True] * 35
    np.testing.assert_allclose(model.inverse(moving[15:]), fixed[15:], atol=0.6)
    assert not cr.ConformalTransform.from_estimate(np.ones((4, 2)), fixed[:4])


@pytest.mark.parametrize(
    ("name", "spacing", "volume"),
    [
        ("f.nii.gz", (1, 1), False),
        ("f.nii", (0.25, 0.5), False),
        ("f.mha", (0.25, 0.4), False),
        ("f.nrrd", (1, 1), True),
    ],
)
def test_simpleitk_reproduces_the_warp(case, tmp_path, name, spacing, volume):
    sitk = pytest.importorskip("SimpleITK")
    pair, result = case
    result.save_field(tmp_path / name, spacing=spacing, volume=volume)
    fixed, moving = (sitk.GetImageFromArray(image[None] if volume else image) for image in pair[:2])
    for image, size in zip((fixed, moving), spacing, strict=True):
        image.SetSpacing([size] * image.GetDimension())
    field = sitk.DisplacementFieldTransform(sitk.ReadImage(tmp_path / name, sitk.sitkVectorFloat64))
    theirs = sitk.GetArrayFromImage(sitk.Resample(moving, fixed, field, sitk.sitkLinear))
    np.testing.assert_allclose(theirs.squeeze(), result.warped, atol=1e-6)
