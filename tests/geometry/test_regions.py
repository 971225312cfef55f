import json
import pickle

import numpy as np
import pytest
import torch
from problems import xy

import conformal_reg as cr

STRIP = np.array([-1 - 0.2j, 1 - 0.2j, 1 + 0.2j, -1 + 0.2j])
ELL = np.array([-0.7 - 0.7j, 0.7 - 0.7j, 0.7, 0, 0.7j, -0.7 + 0.7j])
BENT = [0, 1, 0.3j, -0.06]


def polygon(count, height=1.0):
    t = 2 * np.pi * np.arange(count) / count
    return np.cos(t) + 1j * height * np.sin(t)


def action_by_quadrature(path, alpha, rectangles):
    nodes, weights = np.polynomial.legendre.leggauss(40)
    total = 0
    for low, high in rectangles:
        half = (high - low) / 2
        z = (low + half + half.real * nodes + 1j * half.imag * nodes[:, None]).ravel()
        weight = np.outer(weights, weights).ravel() * half.real * half.imag
        for before, after in zip(path[:-1], path[1:], strict=True):
            m = np.polynomial.Polynomial((before + after) / 2)
            v = np.polynomial.Polynomial((after - before) * (len(path) - 1))
            total += weight @ (abs(m.deriv()(z) * v(z)) ** 2 + alpha * abs(v.deriv()(z)) ** 2)
    return total / (2 * (len(path) - 1))


@pytest.mark.parametrize(
    ("region", "rectangles"),
    [
        (STRIP, [STRIP[[0, 2]]]),
        (xy(STRIP[::-1] + 0.5 + 1j).tolist(), [STRIP[[0, 2]] + 0.5 + 1j]),
        (torch.tensor(np.append(ELL, ELL[0])), [ELL[[0, 2]], (-0.7 + 0j, 0.7j)]),
    ],
)
def test_the_action_is_the_integral_over_the_region(region, rectangles):
    path = np.random.default_rng(0).normal(size=(4, 17, 2)) @ [1, 1j]
    expected = action_by_quadrature(path, 0.3, rectangles)
    assert cr.discrete_action(path, 0.3, region=region).item() == pytest.approx(expected, rel=1e-10)


def test_the_reference_geodesics(shared):
    for case in json.loads((shared / "reference-regions.json").read_text()):
        start, end, middle = (np.array(case[k]) @ [1, 1j] for k in ("start", "end", "midpoint"))
        sizes = case["alpha"], case["n_terms"], case["n_steps"]
        found = cr.solve_geodesic(end, start, *sizes, region=case["region"])
        assert (found.status, found.evaluations <= 25) == (case["status"], True)
        assert found.action.item() == pytest.approx(case["action"], rel=1e-10)
        np.testing.assert_allclose(found.path[case["n_steps"] // 2], middle, rtol=0, atol=1e-8)


def test_a_polygon_of_many_sides_tends_to_the_disc():
    disc = cr.solve_geodesic(BENT).distance
    errors = [disc - cr.solve_geodesic(BENT, region=polygon(m)).distance for m in (40, 80, 160)]
    assert [errors[0] / errors[1], errors[1] / errors[2]] == pytest.approx([4, 4], rel=0.01)
    assert 0 < errors[2] < 3e-4 * disc


def test_the_way_back_from_the_image_is_as_long():
    phi, corners = cr.ConformalMap([0, 1, 0.12 + 0.1j]), polygon(48, 0.4)
    rim = np.linspace(corners, np.roll(corners, -1), 8, endpoint=False).T.ravel()
    inverse = np.polynomial.polynomial.polyfit(phi(rim), rim, 8)
    there = cr.solve_geodesic(phi, n_terms=9, n_steps=6, region=corners).distance.item()
    back = cr.solve_geodesic(inverse, n_terms=9, n_steps=6, region=phi(rim)).distance.item()
    assert there == pytest.approx(0.199366, abs=1e-6)
    assert back == pytest.approx(there, rel=1e-5)


@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
@pytest.mark.parametrize("height", [0.2, 0.04])
def test_a_thin_strip_is_well_conditioned(dtype, height):
    strip = STRIP.real + 1j * STRIP.imag * height / 0.2
    found = cr.solve_geodesic(torch.tensor(BENT, dtype=dtype), alpha=0.1, region=strip)
    assert (found.status, found.path.dtype) == ("converged", dtype)
    assert found.evaluations <= 25
    expected = action_by_quadrature(found.path.numpy().astype(complex), 0.1, [strip[[0, 2]]])
    assert found.action.item() == pytest.approx(expected, rel=1e-5)


def test_a_batch_is_solved_as_its_items_are(double_device):
    ends = torch.tensor([BENT, [0.1, 0.8, 0, 0.1], [0, 1, 0, 0]], dtype=torch.complex128)
    batch = cr.solve_geodesic(ends.to(double_device), region=ELL)
    assert batch.status == ["converged"] * 3
    for end, path in zip(ends, batch.path.cpu(), strict=True):
        torch.testing.assert_close(cr.solve_geodesic(end, region=ELL).path, path)


def test_shooting_undoes_the_velocity():
    found = pickle.loads(pickle.dumps(cr.solve_geodesic(BENT, alpha=0.1, region=ELL)))
    shot = cr.shoot(found.velocity, alpha=0.1, region=found.region)
    assert shot.status == "converged"
    assert shot.evaluations <= 4 * 20  # Newton's method has the right Jacobian
    torch.testing.assert_close(shot.path, found.path, rtol=0, atol=1e-6)


@pytest.mark.slow
def test_gradients_in_the_maps_and_the_corners():
    random = torch.Generator().manual_seed(0)
    path = torch.randn(2, 3, 4, dtype=torch.complex128, generator=random, requires_grad=True)
    ends = (torch.tensor([0, 1, 0]) + 0.1 * path[..., :3].detach()[:, :2]).requires_grad_()
    for corners in (torch.tensor(xy(ELL)), torch.tensor(STRIP[::-1].copy())):
        corners.requires_grad_()
        assert torch.autograd.gradcheck(
            lambda p, r: cr.discrete_action(p, 0.3, region=r), (path, corners)
        )
        assert torch.autograd.gradcheck(
            lambda e, r: cr.geodesic_distance(*e, 0.3, n_terms=5, n_steps=4, region=r),
            (ends, corners),
        )


def test_the_module_on_a_region():
    expected = cr.solve_geodesic(BENT, region=STRIP)
    module = cr.GeodesicPath(BENT, region=STRIP)
    optimiser = torch.optim.LBFGS(module.parameters(), line_search_fn="strong_wolfe", max_iter=15)

    def closure():
        optimiser.zero_grad()
        module().backward()
        return module()

    optimiser.step(closure)
    assert module().item() == pytest.approx(expected.action.item(), rel=1e-7)
    twin = cr.GeodesicPath(BENT, region=xy(STRIP))
    twin.load_state_dict(module.state_dict())
    assert twin().item() == module().item()
    assert twin.float()().item() == pytest.approx(expected.action.item(), rel=1e-5)
    assert module.solve().status == "converged"
    torch.testing.assert_close(module.path, expected.path, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("phi", "on_disc", "on_strip"),
    [
        (lambda z: z + 0.6j * z**2, False, True),  # φ' vanishes at 0.83i
        (lambda z: z + 0.51 * z**2, False, False),  # and here at -0.98
        (lambda z: z + 0.49 * z**2, True, True),
        (lambda z: np.exp(3j * z), True, True),  # the strip is bent nearly into a ring
        (lambda z: np.exp(3.3j * z), False, False),  # and here its ends overlap
        (lambda z: np.exp(3.3 * z), False, True),
        (lambda z: 0 * z + 1, False, False),
    ],
)
def test_a_map_need_embed_only_the_region(phi, on_disc, on_strip):
    phi = cr.ConformalMap.from_function(phi, 24)
    assert (phi.is_embedding(), phi.is_embedding(region=STRIP)) == (on_disc, on_strip)


def test_statuses_on_a_region():
    assert cr.solve_geodesic([0, 1, 0.6j], region=STRIP).status == "converged"
    for end in ([0, 1, 0.6], [0, -1]):
        with pytest.warns(cr.ConformalWarning, match="not_embedded"):
            cr.solve_geodesic(end, region=STRIP)


@pytest.mark.parametrize(
    ("region", "message"),
    [
        (STRIP[[0, 2, 1, 3]], "cross"),
        ([(0, 0), (1, 1), (0, 0)], "at least 3"),
        ([(0, 0), (1, 1), (2, 2)], "one line"),
        ([(0, 0), (1, np.nan), (0, 1)], "finite"),
        ([0, 1, 2], r"\(M, 2\)"),
        (np.stack([STRIP, STRIP]), "one polygon"),
        (np.zeros((0, 2)), "at least 3"),
        ("specimen", "numbers"),
        (STRIP + 10, r"too far from 0.*n_terms=\d+ or fewer"),
        (polygon(20_000), "limit"),
    ],
)
def test_bad_regions(region, message):
    with pytest.raises(cr.InputError, match=f"region.*{message}"):
        cr.solve_geodesic(BENT, region=region)
