"""The module's named losses, its search, and the evidence for its statuses."""

import pickle

import numpy as np
import pytest
import torch
from problems import drawings, planted, relative_error, staged

import conformal_reg as cr

TRUTH = np.array([0.02, 0.95, 0.05j, 0])
PAIR = planted(np.polynomial.Polynomial(TRUTH), (96, 128))


def tensor(image):
    return torch.tensor(image).float().movedim(-1, -3)


@pytest.fixture(scope="module")
def fish():
    """A small fish in a corner, and a larger one that is turned far; and their landmarks."""
    own, other = drawings()["fish"]
    fixed, points = staged(own, (240, 320), 0.25, 0, 85 + 70j)
    moving, truth = staged(other, (260, 260), 0.35, 2.0, 135 + 125j)
    return tensor(fixed), tensor(moving), points, truth


@pytest.fixture(scope="module")
def searched(fish):
    return cr.RegistrationObjective(*fish[:2], loss="features", start="search")


def solved(objective):
    return pickle.loads(pickle.dumps(objective)).solve()


@pytest.mark.slow
def test_the_search_finds_a_small_specimen_in_a_far_pose(fish, searched):
    fixed, moving, points, truth = fish
    found = solved(searched)
    assert (found.status, found.message) == ("converged", "")
    assert relative_error(found, points, truth) < 0.03
    x, y = points.mean(0).round().astype(int)
    assert found.weights[0, y, x] == 1
    assert found.weights.mean() < 0.2
    # The map folds in the empty part of the picture, which is no fault.
    assert not cr.ConformalMap(found.coefficients).is_embedding()
    with pytest.warns(cr.ConformalWarning, match='start="search"'):
        assert (
            cr.RegistrationObjective(fixed, moving, loss="features").solve().status != "converged"
        )


@pytest.mark.slow
def test_one_image_against_a_batch_in_any_units(fish, searched):
    fixed, moving, points, _ = fish
    mean, spread = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    batch = torch.stack([(moving - mean) / spread, moving.flip(2), 0 * moving, moving / 0 * 0])
    objective = cr.RegistrationObjective(255 * fixed, batch, loss="features", start="search")
    with pytest.warns(cr.ConformalWarning, match="3 of 4 pairs"):
        found = objective.solve()
    assert found.status == ["converged", "poor_match", "poor_match", "non_finite"]
    assert "mirror image" in found.message[1]
    alone = solved(searched).to_moving(points)
    np.testing.assert_allclose(found.to_moving(points)[0], alone, atol=0.2)


@pytest.mark.slow
def test_the_value_of_the_features_has_its_gradient(searched):
    objective = pickle.loads(pickle.dumps(searched))
    (gradient,) = torch.autograd.grad(objective(), objective.end)
    step, values = 1e-4 * gradient / gradient.norm(), []
    with torch.no_grad():
        for change in (step, -2 * step):
            objective.end += change
            values.append(float(objective()))
    assert (values[0] - values[1]) / 2e-4 == pytest.approx(float(gradient.norm()), rel=0.1)


def test_faint_images_are_doubted_by_their_pixels_and_right_by_correlation():
    pair = planted(np.polynomial.Polynomial([0.02, 0.9, 0.15j, -0.05]), (96, 128))
    images = pair.fixed / 64, pair.moving / 64
    with pytest.warns(cr.ConformalWarning, match="lower sigma"):
        assert cr.RegistrationObjective(*images, n_terms=4).solve().status == "poor_match"
    for options in ({"sigma": 0.01 / 64}, {"loss": "correlation"}):
        found = cr.RegistrationObjective(*images, n_terms=4, **options).solve()
        assert abs(found.to_moving(pair.points) - pair.truth).mean() < 0.05


def test_a_change_of_lighting_is_doubted_by_the_pixels_and_right_by_correlation():
    shade = np.linspace(0, 3, 128) - 1
    images = PAIR.fixed + shade, 0.7 * PAIR.moving + 0.05 + shade
    with pytest.warns(cr.ConformalWarning, match='loss="correlation"'):
        found = cr.RegistrationObjective(*images, n_terms=4).solve()
    assert abs(found.to_moving(PAIR.points) - PAIR.truth).mean() > 0.5
    found = cr.RegistrationObjective(*images, n_terms=4, loss="correlation").solve()
    assert abs(found.to_moving(PAIR.points) - PAIR.truth).mean() < 0.3


def test_a_solve_that_leaves_its_registration_says_so():
    """The pixels follow a bright ramp that lies elsewhere, and `register` the texture."""
    ramp = np.linspace(0, 8, 128)
    images = PAIR.fixed + ramp, PAIR.moving + ramp - 0.8
    start = cr.register(*PAIR[:2])
    with pytest.warns(cr.ConformalWarning, match="far from the registration that it started"):
        assert cr.RegistrationObjective(*images, start=start).solve().status == "poor_match"
    assert cr.RegistrationObjective(*PAIR[:2], start=start).solve().status == "converged"


@pytest.mark.slow
def test_the_gradient_through_a_correlation_agrees_with_differences():
    def outcome(moving):
        objective = cr.RegistrationObjective(PAIR.fixed, moving, loss="correlation", n_terms=3)
        return objective.solve().coefficients[2].real

    moving = torch.tensor(PAIR.moving).requires_grad_()
    (gradient,) = torch.autograd.grad(outcome(moving), moving)
    change = 1e-3 * gradient / gradient.std()
    with torch.no_grad():
        difference = (outcome(moving + change) - outcome(moving - change)) / 2
    assert float((gradient * change).sum()) == pytest.approx(float(difference), rel=0.2)


def test_points_are_moved_between_images_of_two_sizes():
    pair = planted(np.polynomial.Polynomial(TRUTH), (48, 64), zoom=1.5)
    fixed, moving = (torch.tensor(image)[None] for image in pair[:2])
    found = cr.RegistrationObjective(fixed, moving.expand(2, -1, -1, -1), n_terms=3).solve()
    np.testing.assert_allclose(found.to_moving(pair.points), [pair.truth] * 2, atol=0.15)
    each = torch.tensor(np.array([pair.points, pair.points[::-1]]), requires_grad=True)
    moved = found.to_moving(each)
    np.testing.assert_allclose(moved.detach(), [pair.truth, pair.truth[::-1]], atol=0.15)
    assert moved.requires_grad
    with pytest.raises(cr.InputError, match=r"\(P, 2\) or \(2, P, 2\)"):
        found.to_moving(np.zeros((3, 5, 2)))


def test_a_start_that_is_another_word():
    with pytest.raises(cr.InputError, match='start must be "search"'):
        cr.RegistrationObjective(*PAIR[:2], start="find")


@pytest.mark.slow
def test_a_leaf_that_is_turned_between_two_quarters_is_matched_closely():
    """The votes leave it 30 degrees out, which one drawing of the features does not make up."""
    own, other = drawings()["leaf"]
    objective = cr.RegistrationObjective(own.image, other.image, loss="features", start="search")
    assert relative_error(objective.solve(), own.landmarks, other.landmarks) < 0.015


@pytest.mark.slow
def test_a_result_and_a_state_dict_hand_on_the_subject_and_its_doubts(fish, searched):
    fixed, moving, points, truth = fish
    found = solved(searched)
    again = cr.RegistrationObjective(fixed, moving, loss="features", start=found)
    torch.testing.assert_close(again.coefficients, found.coefficients)
    assert relative_error(again.solve(levels=1), points, truth) < 0.03
    with pytest.raises(cr.InputError, match="n_terms"):
        cr.RegistrationObjective(fixed, moving, n_terms=4, start=found)
    mirrored = cr.RegistrationObjective(fixed, moving.flip(2), loss="features", start="search")
    earlier = again.solve(levels=1)
    again.load_state_dict(mirrored.state_dict())
    assert torch.equal(earlier.subjects.votes, found.subjects.votes)
    with pytest.warns(cr.ConformalWarning, match="mirror image"):
        assert again.solve(levels=1).status == "poor_match"


@pytest.mark.slow
def test_the_search_looks_for_the_specimen_within_a_large_mask(fish):
    fixed, moving, points, truth = fish
    fixed, weights = fixed.clone(), torch.ones(fixed.shape[1:])
    fixed[:, -90:, -160:], weights[-90:, -160:] = fixed[:, 25:115, :160], 0  # a second fish
    options = {"loss": "features", "start": "search", "weights": weights}
    found = cr.RegistrationObjective(fixed, moving, **options).solve()
    assert relative_error(found, points, truth) < 0.03
    assert found.weights.mean() < 0.2
