import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from problems import MAPS, pixels, planted, sampled, texture, xy

import conformal_reg as cr
from conformal_reg import Specimen


@pytest.fixture(scope="module")
def pair():
    return planted(MAPS["conformal"])


@pytest.fixture(scope="module")
def result(pair):
    return cr.register(pair.fixed, pair.moving)


def test_a_planted_map_is_recovered(pair, result):
    assert result.status == "converged"
    assert pair.error(result) < 0.02
    np.testing.assert_allclose(result.map.coefficients[:4], [0, 1, 0.06j, 0.16], atol=2e-3)
    assert (result.scale, result.rotation) == pytest.approx((0.9, 0), abs=0.02)


@pytest.mark.parametrize(("channels", "masked"), [(2, False), (3, False), (2, True)])
def test_channels_that_sum_to_a_constant_are_not_blank(pair, channels, masked):
    fixed, moving = (np.dstack([a, 1 - a, 0 * a][:channels]) for a in (pair.fixed, pair.moving))
    mask = np.pad(np.ones(np.subtract(pair.fixed.shape, 12)), 6) if masked else None
    result = cr.register(Specimen(fixed, mask=mask), moving)
    assert (result.status, result.loss) == ("converged", "shading")
    assert pair.error(result) < 0.02
    assert np.ptp(cr.plot_overlay(result, Figure().subplots()).images[0].get_array()) > 0.5


def test_the_geodesic_is_the_one_to_the_map(result):
    again = cr.solve_geodesic(result.map)
    torch.testing.assert_close(result.geodesic.path, again.path)
    assert result.distance == pytest.approx(again.distance.item())


def test_points_and_images_move_both_ways(pair, result):
    np.testing.assert_allclose(
        result.to_fixed(result.to_moving(pair.points)), pair.points, atol=1e-8
    )
    assert abs(result.warped - pair.fixed)[20:-20, 20:-20].mean() < 0.01
    assert abs(result.push(pair.fixed) - pair.moving)[25:-25, 25:-25].mean() < 0.01
    assert np.isnan(result.to_fixed([(1e5, 0), (np.nan, 1)])).all()
    assert (
        result.to_moving(np.zeros((0, 2))).shape
        == result.to_fixed(np.zeros((0, 2))).shape
        == (0, 2)
    )


def test_a_dot_and_its_landmark_land_together(pair, result):
    dot = np.exp(-(abs(pixels(pair.moving.shape) - (110 + 40j)) ** 2) / 4)
    for image, point in ((result.pull(dot), result.to_fixed), (result.push(dot), result.to_moving)):
        centre = (image * pixels(image.shape)).sum() / image.sum()
        np.testing.assert_allclose(xy(centre), point([(110, 40)])[0], atol=0.05)


def test_the_same_input_gives_the_same_result(pair, result):
    assert torch.equal(cr.register(pair.fixed, pair.moving).geodesic.path, result.geodesic.path)


@pytest.mark.parametrize("free_pose", [True, False])
def test_a_shift_comes_back_in_pixels(free_pose):
    result = cr.register(texture()[50:146, 50:170], texture()[53:149, 43:163], free_pose=free_pose)
    points = np.array([(20.0, 30), (90, 70)])
    np.testing.assert_allclose(result.to_moving(points) - points, [(7, -3)] * 2, atol=0.02)
    expected = 0 if free_pose else np.sqrt(np.pi) * abs(7 - 3j) / (np.hypot(96, 120) / 2)
    assert result.distance == pytest.approx(expected, abs=0.004)


def test_a_tiny_ramp_registers_to_itself():
    ramp = np.arange(35.0).reshape(5, 7)
    np.testing.assert_allclose(cr.register(ramp, ramp).warped, ramp, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("angle", [0.9, 2.0, np.pi, -1.4])
def test_any_turn_and_lighting(angle):
    pair = planted(lambda z: np.exp(1j * angle) * MAPS["mobius"](z), (160, 160))
    light = 0.4 + pixels(pair.moving.shape).real / 400
    assert pair.error(cr.register(pair.fixed, 1 - pair.moving * light)) < 0.04


@pytest.mark.parametrize("zoom", [1 / 3, 3])
def test_images_of_different_resolution(zoom):
    pair = planted(lambda z: 1j * MAPS["conformal"](z), (200, 200), zoom=zoom)
    assert pair.error(cr.register(pair.fixed, pair.moving)) < 0.06 * max(zoom, 1)


@pytest.mark.slow
@pytest.mark.parametrize("reverse", [False, True])
def test_a_small_part_of_a_larger_scene(reverse):
    pair = planted(lambda z: np.exp(2j) * z + 0.8 - 0.6j, (100, 110), (300, 320))
    if reverse:
        pair = type(pair)(pair.moving, pair.fixed, pair.truth, pair.points)
    assert pair.error(cr.register(pair.fixed, pair.moving)) < 0.1


def test_colour_against_grey(pair):
    colour = np.dstack([pair.moving, pair.moving**2, 0.3 * pair.moving])
    result = cr.register(pair.fixed, colour)
    assert pair.error(result) < 0.03
    assert result.warped.shape == (*pair.fixed.shape, 3)


def test_depth_does_not_matter(pair):
    fixed, moving = (np.clip(image * 255, 0, 255).astype(np.uint8) for image in pair[:2])
    expected = cr.register(fixed, moving).to_moving(pair.points)
    for factor in (np.uint16(16), np.uint16(257), np.float32(1e-5)):
        np.testing.assert_allclose(
            cr.register(fixed, moving * factor).to_moving(pair.points), expected, atol=0.01
        )


@pytest.mark.parametrize(
    ("loss", "name"),
    [
        ("ssd", "ssd"),
        ("structure", "shading"),
        (torch.nn.functional.mse_loss, "custom"),
        (torch.nn.SmoothL1Loss(beta=0.01), "custom"),
        (lambda warped, fixed, weight: 1e6 * (weight * (warped - fixed) ** 2).sum() - 5, "custom"),
    ],
)
def test_losses(pair, loss, name):
    with torch.inference_mode():
        result = cr.register(pair.fixed, pair.moving, loss=loss)
    assert result.loss == name
    assert pair.error(result) < 0.04


def test_a_users_loss_decides_the_answer(pair):
    def offset(warped, fixed):
        return (warped[..., 1:] - fixed[..., :-1])[..., 20:-20, 20:-20].square().mean()

    result = cr.register(pair.fixed, pair.fixed, "similarity", offset)
    np.testing.assert_allclose(result.to_moving([(80, 60)]), [(79, 60)], atol=0.05)


def test_a_loss_that_gives_nan(pair):
    with pytest.warns(cr.ConformalWarning, match="non_finite"):
        result = cr.register(pair.fixed, pair.moving, loss=lambda a, b: (a * np.nan).sum())
    assert np.isfinite(result.to_moving(pair.points)).all()


@pytest.mark.slow
@pytest.mark.parametrize("as_alpha", [False, True])
def test_what_is_masked_out_plays_no_part(pair, as_alpha):
    masks = [abs(pixels(pair.fixed.shape) - centre) < 58 for centre in (75 + 62j, 85 + 64j)]

    def specimen(image, mask, junk):
        image = np.where(mask, image, junk)
        return np.dstack([image, mask]) if as_alpha else Specimen(image, mask=mask)

    inside = abs(pair.points @ [1, 1j] - (80 + 63j)) < 40
    found = [
        cr.register(
            *(specimen(image, mask, junk) for image, mask in zip(pair[:2], masks, strict=True))
        ).to_moving(pair.points[inside])
        for junk in (np.nan, 3 * texture(5)[:128, :160])
    ]
    np.testing.assert_array_equal(*found)
    assert np.linalg.norm(found[0] - pair.truth[inside], axis=1).mean() < 0.04


@pytest.mark.slow
@pytest.mark.parametrize("group", MAPS)
def test_each_group_recovers_its_own_maps(group):
    pair = planted(MAPS[group])
    result = cr.register(pair.fixed, pair.moving, group)
    assert (result.group, result.status) == (group, "converged")
    assert pair.error(result) < (0.1 if group == "diffeomorphic" else 0.02)
    assert (
        (result.geodesic is None)
        == (result.distance is None)
        == (group in ("affine", "diffeomorphic"))
    )
    corners = xy(pixels(pair.fixed.shape)[::9, ::9]).reshape(-1, 2)
    here, right, down = (
        result.to_moving(corners + step) for step in ((0, 0), (1e-3, 0), (0, 1e-3))
    )
    assert (np.linalg.det(np.stack([right - here, down - here], 1)) > 0).all()
    np.testing.assert_allclose(result.to_fixed(here), corners, atol=1e-6)


def test_tensors_and_batches(device):
    pairs = [
        planted(MAPS[name], (96, 96), seed=i) for i, name in enumerate(["mobius", "similarity"])
    ]
    fixed, moving = (
        torch.tensor(np.array([p[k] for p in pairs])).float()[:, None].to(device) for k in (0, 1)
    )
    results = cr.register(fixed, moving.requires_grad_())
    assert [pair.error(result) < 0.05 for pair, result in zip(pairs, results, strict=True)] == [
        True,
        True,
    ]
    assert results[0].warped.shape == (1, 96, 96)
    assert results[0].pull(moving).shape == (2, 1, 96, 96)
    assert results[0].warped.device == results[0].geodesic.path.device == fixed.device
    shared = cr.register(fixed[1], moving[[1, 1]])
    assert torch.equal(shared[1].geodesic.path, results[1].geodesic.path)


def test_labels_and_depths_survive(result):
    labels = np.random.default_rng(0).choice([0, 7, 2**40 + 1], (128, 160))
    assert set(np.unique(result.pull(labels))) == {0, 7, 2**40 + 1}
    assert set(np.unique(result.push(labels.clip(0, 60000).astype(np.uint16), labels=True))) == {
        0,
        7,
        60000,
    }
    white = result.pull(np.full((128, 160, 3), 65535, np.uint16))
    assert (white.dtype, set(np.unique(white))) == (np.uint16, {0, 65535})


def test_a_large_warp_is_the_same_map(result):
    points = np.random.default_rng(0).uniform(0, 1400, (30, 2))
    z = points @ [1, 1j]
    big = cr.register(
        Specimen(landmarks=points), Specimen(landmarks=xy(0.7 * z + 1e-4 * z**2 + 200))
    )
    ramp = xy(pixels((1300, 1500)))
    pulled, expected = big.pull(ramp, fill=np.nan)[::13, ::11], big.to_moving(ramp[::13, ::11])
    seen = np.isfinite(pulled).all(-1) & ((expected > 0) & (expected < (1499, 1299))).all(-1)
    assert seen.mean() > 0.7
    assert abs(pulled - expected)[seen].max() < 0.02


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fixed": np.ones((30, 30))}, "fixed is a constant image"),
        ({"moving": np.full((30, 30), np.nan)}, "moving has NaN"),
        ({"moving": "absent.png"}, "absent.png: no such file"),
        ({"fixed": np.ones((12, 2))}, "landmarks="),
        ({"fixed": np.ones((3, 100, 100))}, r"\(H, W, C\)"),
        ({"fixed": np.broadcast_to(0, (10**5, 10**5))}, "limit"),
        ({"fixed": Specimen(landmarks=[(0, 0), (1, 1)])}, "nothing to compare"),
        ({"alpha": -1}, "alpha"),
        ({"group": "rigid"}, "'similarity'"),
        ({"loss": "mi"}, "'ssd'"),
        ({"loss": "silhouette"}, "give it a mask"),
        ({"loss": lambda a, b: 1.0}, "differentiable"),
        ({"device": "nowhere"}, "device"),
    ],
)
def test_bad_input(pair, arguments, message):
    with pytest.raises(cr.InputError, match=message):
        cr.register(**{"fixed": pair.fixed, "moving": pair.moving, **arguments})


def test_bad_masks_and_sizes(pair, result):
    with pytest.raises(cr.InputError, match="the mask must have"):
        Specimen(pair.fixed, mask=np.ones((3, 3)))
    with pytest.raises(cr.InputError, match="is empty"):
        cr.register(Specimen(pair.fixed, mask=0 * pair.fixed), pair.moving)
    with pytest.raises(cr.InputError, match="frame that it comes from"):
        result.pull(np.zeros((5, 5)))


def test_ssd_on_unlike_brightness_is_not_believed(pair):
    with pytest.warns(cr.ConformalWarning, match="brightness or depth"):
        assert cr.register(pair.fixed, pair.moving / 16, loss="ssd").status == "poor_match"


@pytest.mark.parametrize("fill", [0, 1])
@pytest.mark.parametrize("shape", [(128, 160), (220, 230)])
def test_blank_padding_round_a_turned_photograph(pair, shape, fill):
    centre, turn = complex(shape[1] - 1, shape[0] - 1) / 2, np.exp(0.6j)
    turned = sampled(pair.moving, (pixels(shape) - centre) / turn + 79.5 + 63.5j, cval=fill)
    truth = xy((pair.truth @ [1, 1j] - 79.5 - 63.5j) * turn + centre)
    assert pair._replace(truth=truth).error(cr.register(pair.fixed, turned)) < 0.03


def test_push_reaches_the_edges_of_an_image_far_from_the_disc():
    points, image = np.random.default_rng(0).uniform(170, 230, (12, 2)), np.ones((400, 400))
    result = cr.register(Specimen(texture()[:400, :400], points), Specimen(landmarks=points + 37))
    assert result.push(image, shape=(500, 500)).sum() == pytest.approx(image.sum())


def test_both_directions_are_differentiable(result):
    points = torch.tensor([[30.0, 40], [100, 70]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(result.to_moving, points)
    assert torch.autograd.gradcheck(result.to_fixed, points)
