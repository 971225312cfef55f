import numpy as np
import pytest
from problems import MAPS, landmark_pair, planted, texture

import conformal_reg as cr
from conformal_reg import Specimen


def compare(fixed, moving):
    return cr.compare(Specimen(landmarks=fixed), Specimen(landmarks=moving))


@pytest.mark.slow
@pytest.mark.parametrize("group", MAPS)
def test_the_planted_group_is_named_from_landmarks(group):
    result = compare(*landmark_pair(MAPS[group], noise=0.5))
    assert (result.best, result.judged_on, result.count) == (group, "landmarks", 20)
    assert list(result.fits) == list(result.scores) == list(result.uncertainties) == list(MAPS)


@pytest.mark.slow
@pytest.mark.parametrize("group", MAPS)
def test_the_planted_group_is_named_from_pixels(group):
    result = cr.compare(*planted(MAPS[group], noise=0.02)[:2])
    assert (result.best, result.judged_on) == (group, "image blocks")


@pytest.mark.slow
def test_one_groups_fit_does_not_change_anothers():
    """The conformal map beats the match here, and so goes on with a better one of its own."""
    fixed, moving, points, _ = planted(lambda z: 0.8 * (np.exp(z) - 1), noise=0.01)
    fits = cr.compare(fixed, moving, groups=["mobius", "conformal", "diffeomorphic"]).fits
    for group in ("mobius", "diffeomorphic"):
        alone = cr.register(fixed, moving, group)
        np.testing.assert_array_equal(fits[group](points), alone(points))
        np.testing.assert_array_equal(fits[group].uncertainty(points), alone.uncertainty(points))


def test_scores_are_leave_one_out_errors():
    fixed, moving = landmark_pair(MAPS["conformal"], 10, 1)
    z, w, errors = fixed @ [1, 1j], moving @ [1, 1j], []
    for i in range(10):
        errors.append(abs(np.polyval(np.polyfit(np.delete(z, i), np.delete(w, i), 1), z[i]) - w[i]))
    errors = 100 * np.array(errors) / abs(w - w.mean()).max()
    result = compare(fixed, moving)
    assert result.scores["similarity"] == pytest.approx(errors.mean(), rel=1e-4)
    assert result.uncertainties["similarity"] == pytest.approx(
        errors.std(ddof=1) / 10**0.5, rel=1e-4
    )


def test_an_affine_answer_in_stretches_and_shear():
    fixed, turn = landmark_pair(MAPS["affine"], 9)[0], np.radians(25)
    matrix = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) @ [
        [1.5, 0],
        [0.3, 0.8],
    ]
    result = compare(fixed, fixed @ matrix.T)
    found = [
        result.affine[key]
        for key in ("stretch_x", "stretch_y", "shear", "rotation", "greatest_stretch")
    ]
    assert found == pytest.approx([1.5, 0.8, 0.3, 25, np.linalg.norm(matrix, 2)], rel=1e-4)
    assert "affine" in result.verdict


@pytest.mark.slow
def test_too_few_landmarks_and_unrelated_images():
    with pytest.warns(cr.ConformalWarning, match="Too few landmarks"):
        assert not compare(*landmark_pair(MAPS["affine"], 4, 1)).conclusive
    with pytest.raises(cr.InputError, match="too few"):
        compare(*landmark_pair(MAPS["affine"], 2))
    with pytest.warns(cr.ConformalWarning, match="No verdict"):
        assert cr.compare(texture(1)[:128, :128], texture(2)[:128, :128]).status == "poor_match"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fixed", "moving", "group"),
    [
        ("fig373", "fig374", "affine"),
        ("fig375", "fig376", "conformal"),
        ("fig381", "fig382", "diffeomorphic"),
    ],
)
def test_thompsons_fish(shared, fixed, moving, group):
    records = {
        r.name[:6]: r for r in cr.read_landmarks(shared / "data/specimens/thompson/landmarks.csv")
    }
    assert cr.compare(records[fixed], records[moving]).best == group
