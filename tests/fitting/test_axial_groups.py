"""The stretch, separable and orthogonal groups, and comparing any set of groups."""

import json

import numpy as np
import pytest
import torch
from PIL import Image
from problems import MAPS, landmark_pair, planted, xy

import conformal_reg as cr
from conformal_reg import Specimen
from conformal_reg.fitting.axial import Orthogonal, Separable, Stretch

TURN = 0.9 * np.exp(0.4j)
AXIAL = {
    "stretch": lambda z: TURN * (1.15 * z.real + 0.85j * z.imag),
    "separable": lambda z: TURN * (z.real + 0.15 * z.real**2 + 1j * np.sin(z.imag)),
    "orthogonal": lambda z: MAPS["conformal"](1.1 * z.real + 0.85j * z.imag),
}
ORDER = "similarity stretch affine mobius separable conformal orthogonal diffeomorphic"


def marks(phi, **options):
    return [Specimen(landmarks=points) for points in landmark_pair(phi, **options)]


@pytest.mark.parametrize("kind", [Stretch, Separable, Orthogonal])
def test_derivatives_agree_with_autograd(kind):
    random, group = torch.Generator().manual_seed(0), kind()
    p, z = (torch.randn(n, dtype=torch.complex128, generator=random) for n in (group.size(6), 5))
    p = torch.cat([p[:2], 0.05 * p[1] * p[2:]])[None]

    def jacobian(function, at):
        real = torch.view_as_real(at).flatten()
        return torch.autograd.functional.jacobian(
            lambda x: function(torch.view_as_complex(x.view(-1, 2))), real
        )

    found = jacobian(lambda q: torch.view_as_real(group.jet(q[None], z)[0][0]), p)
    torch.testing.assert_close(torch.view_as_real(group.tangents(p, z)[0]), found.permute(2, 0, 1))
    shape = p[:, 2:] / p[:, 1:2]
    found = jacobian(lambda s: group.slack(s[None])[0][0], shape)
    torch.testing.assert_close(torch.view_as_real(group.slack_rows(shape)[0]).flatten(1), found)
    w, a, b = group.jet(p, z)
    for step in (1e-7, 1e-7j):
        change = (group.jet(p, z + step)[0] - w) / 1e-7
        torch.testing.assert_close(
            change, (a * step + b * np.conj(step)) / 1e-7, atol=1e-5, rtol=1e-5
        )


@pytest.mark.parametrize("region", ["disc", "specimen"])
@pytest.mark.parametrize("group", AXIAL)
def test_a_planted_map_comes_back_from_landmarks_and_is_saved(group, region, tmp_path):
    result = cr.register(*marks(AXIAL[group]), group, region=region)
    points, truth = landmark_pair(lambda z: AXIAL[group](0.6 * z), seed=1)
    points = (points - (200, 150)) * 0.6 + (200, 150)
    np.testing.assert_allclose(result.to_moving(points), truth, atol=0.05)
    np.testing.assert_allclose(result.to_fixed(truth), points, atol=0.1)
    assert (result.geodesic, result.shape_distance) == (None, None)
    result.save(tmp_path / "r.json")
    np.testing.assert_array_equal(cr.load(tmp_path / "r.json")(points), result(points))


@pytest.mark.parametrize("group", AXIAL)
def test_a_planted_map_comes_back_from_pixels(group):
    pair = planted(AXIAL[group])
    assert pair.error(cr.register(*pair[:2], group)) < 0.05


@pytest.mark.parametrize("group", AXIAL)
def test_the_grid_keeps_its_right_angles_and_does_not_fold(group):
    """Even where the landmarks ask for a shear, or for a fold."""
    z = np.array([0, 0.3 + 0.2j, -0.4j, -0.5]) * 100 + 200 + 150j
    for phi in (MAPS["diffeomorphic"], lambda z: z + 0.8 * z.real**2):
        result = cr.register(*marks(phi), group)
        here, right, down = (result(xy(z + step)) @ [1, 1j] for step in (0, 1e-4, 1e-4j))
        np.testing.assert_allclose(np.angle((down - here) / (right - here)), np.pi / 2, atol=1e-4)
        assert np.nanmin(result.growth(landmark_pair(phi)[0])) > 0


@pytest.mark.slow
@pytest.mark.parametrize("group", [*MAPS, *AXIAL])
def test_among_all_the_planted_group_is_named(group):
    result = cr.compare(*marks({**MAPS, **AXIAL}[group], count=16, noise=0.5), groups="all")
    assert (result.best, " ".join(result.fits)) == (group, ORDER)


@pytest.mark.parametrize("count", [3, 4, 12])
def test_a_mirror_image_is_known_through_a_strong_stretch(count):
    points = xy(100 * np.exp(2j * np.pi * np.arange(count) / count)) * [1, 0.4]
    fixed, moving = Specimen(landmarks=points), Specimen(landmarks=points * [1, -8])
    found = cr.register(fixed, moving, "stretch", allow_mirror=True, sigma=0.01)
    assert found.mirrored
    np.testing.assert_allclose(found.to_moving(points), moving.landmarks, atol=0.1)
    with pytest.warns(cr.ConformalWarning, match="mirror"):
        cr.register(fixed, moving, "stretch")


def test_a_line_bent_the_other_way_is_no_mirror_image():
    x = np.linspace(-100, 100, 9)
    up, down = (Specimen(landmarks=np.c_[x, bend * x**2]) for bend in (0.0005, -0.003))
    assert not cr.register(up, down, allow_mirror=True).mirrored


def test_landmarks_in_a_line_do_not_tell_a_stretch():
    line = np.outer(np.arange(6), [10, 10])
    pair = Specimen(landmarks=line), Specimen(landmarks=line * [2, 1])
    found = cr.register(*pair, "stretch")
    assert "on one line" in found.message
    assert (
        found.uncertainty([(10, 40)])[0]
        > np.linalg.norm(found.to_moving([(10, 40)]) - (20, 40)) / 2
    )
    assert cr.register(*pair).message == ""


def test_the_command_gives_the_factors_of_a_stretch(command, tmp_path):
    points = np.random.default_rng(0).uniform(0, 100, (8, 2))
    for name, own in (("a", points), ("b", xy(TURN / abs(TURN) * (points @ [3, 0.5j])))):
        np.savetxt(tmp_path / f"{name}.csv", own, delimiter=",")
    options = "--group", "stretch", "--fixed-scale", 2, "--moving-scale", 1, "-o", tmp_path / "out"
    assert (
        "x by 1.5, and y by 0.25"
        in command("register", tmp_path / "a.csv", tmp_path / "b.csv", *options)[1]
    )
    found = json.loads((tmp_path / "out/summary.json").read_text())["stretch"]
    assert found == pytest.approx({"x": 1.5, "y": 0.25}, rel=1e-4)


@pytest.mark.slow
def test_a_list_of_groups(command, tmp_path):
    result = cr.compare(*marks(AXIAL["separable"], noise=0.5), groups=["orthogonal", "stretch"])
    assert list(result.fits) == list(result.explained) == ["stretch", "orthogonal"]
    assert "Of the kinds compared" in result.verdict
    for groups in ("mobius", ["affine", "affine"], ["affine", "shear"], 3):
        with pytest.raises(cr.InputError, match="groups must be"):
            cr.compare(*marks(AXIAL["stretch"]), groups=groups)
    for name, image in zip("ab", planted(AXIAL["separable"])[:2], strict=True):
        Image.fromarray(np.uint8(255 * image.clip(0, 1))).save(tmp_path / f"{name}.png")
    files = tmp_path / "a.png", tmp_path / "b.png", "-o", tmp_path / "out"
    assert command("compare", *files, "--groups", "separable, stretch")[0] == 0
    assert json.loads((tmp_path / "out/comparison.json").read_text())["best"] == "separable"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fixed", "moving", "most"), [("fig381", "fig382", 15), ("fig375", "fig376", 6.5)]
)
def test_thompsons_orthogonal_grids(shared, fixed, moving, most):
    path = shared / "data/specimens/thompson/landmarks.csv"
    records = {record.name[:6]: record for record in cr.read_landmarks(path)}
    found = cr.compare(records[fixed], records[moving], groups=["conformal", "orthogonal"])
    assert found.scores["orthogonal"] <= most
