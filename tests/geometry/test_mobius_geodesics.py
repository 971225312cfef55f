import json

import numpy as np
import pytest
import torch
from scipy import optimize

import conformal_reg as cr

STRIP = [(-1, -0.5), (1, -0.5), (1, 0.5), (-1, 0.5)]


def mobius(a, b, c, n=16):
    return np.append(a, b * complex(c) ** np.arange(n - 1))


END = mobius(0.6, 0.9 + 0.2j, 0.3j)


@pytest.mark.parametrize("region", [None, STRIP])
@pytest.mark.parametrize("alpha", [0.1, 1, 10])
def test_it_stays_mobius_and_is_never_shorter(alpha, region):
    random = np.random.default_rng(0)
    a, b, c = 0.3 * random.uniform(size=(3, 8)) * np.exp(2j * np.pi * random.uniform(size=(3, 8)))
    ends, start = np.array(list(map(mobius, a, 1 + b, c))), mobius(0, 1, -0.1)
    options = {"start": start, "alpha": alpha, "region": region}
    within, free = (cr.solve_geodesic(ends, group=g, **options) for g in ("mobius", "conformal"))
    assert (within.distance > free.distance).all()
    assert (within.distance < 1.05 * free.distance).all()
    for c in (within.path, within.at(0.33).coefficients):
        torch.testing.assert_close(c[..., 1:-2] * c[..., 3:], c[..., 2:-1] ** 2, atol=1e-12, rtol=0)


@pytest.mark.parametrize("c", [0.5, np.exp(1j)])
def test_between_linear_maps_it_is_the_conformal_one(c):
    within, free = (cr.solve_geodesic([0, c], alpha=0.1, group=g) for g in ("mobius", "conformal"))
    torch.testing.assert_close(within.path, free.path, atol=1e-8, rtol=0)


def test_scipy_finds_the_same_path():
    def path(x):
        return np.array(
            [mobius(0, 1, 0), *(mobius(*q) for q in x.view(complex).reshape(3, 3)), END]
        )

    start = np.linspace([0, 1, 0], [0.6, 0.9 + 0.2j, 0.3j], 5)[1:-1].ravel().view(float)
    best = optimize.minimize(lambda x: float(cr.discrete_action(path(x), 0.1)), start, tol=1e-8)
    found = cr.solve_geodesic(END, alpha=0.1, n_steps=4, group="mobius")
    np.testing.assert_allclose(found.path, path(best.x), atol=1e-5)
    assert float(found.action) == pytest.approx(best.fun, rel=1e-9)


def test_it_converges_at_second_order():
    found = [cr.solve_geodesic(END, alpha=0.1, n_steps=n, group="mobius") for n in (8, 16, 32, 64)]
    for values in (
        np.array([[g.distance] for g in found]),
        np.array([g.at(0.5).coefficients for g in found]),
        np.array([g.velocity for g in found]),
    ):
        changes = np.linalg.norm(np.diff(values, axis=0), axis=1)
        np.testing.assert_allclose(changes[:-1] / changes[1:], 4, rtol=0.05)
    np.testing.assert_allclose(found[-1].velocity, 64 * found[-1].path.diff(dim=0)[0], atol=0.02)


def test_other_ends_are_refused_and_a_collapse_is_reported():
    for ends in (([0, 1, 0.25], None), ([0, 1], [0, 1, 0, 0.1]), (mobius(0, 1, 1.1), None)):
        with pytest.raises(cr.InputError, match="not a Möbius map"):
            cr.solve_geodesic(*ends, group="mobius")
    with pytest.raises(cr.InputError, match=r"end\[1\] is not .* \|c\| < 1"):
        cr.solve_geodesic(np.array([END, mobius(0, 1, 1.1)]), group="mobius")
    with pytest.raises(cr.InputError, match="group must be"):
        cr.solve_geodesic(END, group="affine")
    with pytest.warns(cr.ConformalWarning):
        assert cr.solve_geodesic([0, -1], group="mobius").status == "not_embedded"
    single = cr.solve_geodesic(torch.tensor(END).cfloat(), group="mobius")
    assert (single.status, single.path.dtype) == ("converged", torch.complex64)


@pytest.mark.parametrize("end", [[0.1, 0.5], [0.1, 0.5, 0.1]])
def test_every_map_of_two_or_three_terms_is_a_mobius_series(end):
    own, free = (cr.solve_geodesic(end, n_terms=len(end), group=g) for g in ("mobius", "conformal"))
    assert own.group == "mobius"
    torch.testing.assert_close(own.velocity, free.velocity, atol=1e-6, rtol=0)
    torch.testing.assert_close(*(g.at(0.33).coefficients for g in (own, free)), atol=1e-6, rtol=0)


def test_the_command_says_when_the_series_is_cut_short(command, tmp_path):
    def lost(n):
        return 1 / (1 - 0.7) ** 2 - sum(k * 0.7 ** (k - 1) for k in range(1, n))

    enough = next(n for n in range(16, 99) if lost(n) <= 0.01)
    printed = command("geodesic", "mobius:0,1,0.7", "-o", tmp_path)[1]
    assert f"up to {lost(16):.2g} |b|" in printed
    assert f"give --n-terms {enough}" in printed
    printed = command("geodesic", "mobius:0,1,0.7", "--n-terms", enough, "-o", tmp_path)[1]
    assert "|b|" not in printed


def test_the_command(command, tmp_path):
    assert (
        command("geodesic", "mobius:0.6,0.9+0.2j,0.3j", "--group", "mobius", "-o", tmp_path)[0] == 0
    )
    (found,) = json.loads((tmp_path / "geodesic.json").read_text())["geodesics"]
    assert found["distance"] == pytest.approx(
        float(cr.solve_geodesic(END, group="mobius").distance)
    )
    code, printed = command("geodesic", "0,1,0.25", "--group", "mobius", "-o", tmp_path)
    assert (code, "mobius:a,b,c" in printed) == (2, True)
