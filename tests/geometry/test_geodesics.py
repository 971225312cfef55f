import json

import numpy as np
import pytest
import torch
from problems import scaling_arc
from scipy.optimize import brentq

import conformal_reg as cr
from conformal_reg.geometry import embedding
from conformal_reg.geometry.examples import EXAMPLES

FIFTH = EXAMPLES["5"].coefficients


@pytest.mark.filterwarnings("ignore::conformal_reg.ConformalWarning")
@pytest.mark.parametrize("index", range(13))
def test_reference_cases(shared, index, double_device):
    case = json.loads((shared / "reference-geodesics.json").read_text())[index]
    start, end, middle = (
        torch.tensor(np.array(case[k]) @ [1, 1j], device=double_device)
        for k in ("start", "end", "midpoint")
    )
    g = cr.solve_geodesic(end, start, case["alpha"], case["n_terms"], case["n_steps"])
    assert g.status == case["status"]
    assert g.action.item() == pytest.approx(case["action"], rel=1e-9)
    assert (g.at(0.5).coefficients - middle).abs().max() < 1e-7
    single = cr.solve_geodesic(end.cfloat(), start.cfloat(), case["alpha"])
    assert single.status == case["status"]
    assert single.action.item() == pytest.approx(case["action"], rel=1e-4)
    assert (single.at(0.5).coefficients - middle).abs().max() < 1e-4


@pytest.mark.parametrize("size", [{}, {"n_terms": 160}, {"n_steps": 200}])
@pytest.mark.parametrize(("name", "alpha"), [("4", 0.1), ("4", 10), ("5", 0.1), ("5", 10)])
def test_evaluations_do_not_grow_with_size(name, alpha, size):
    g = cr.solve_geodesic(EXAMPLES[name].coefficients, alpha=alpha, **size)
    assert g.status == "converged"
    assert g.evaluations <= 20


def test_second_order_convergence_to_the_closed_form():
    first, last = scaling_arc(1, 0.1), scaling_arc(0.5, 0.1)
    middle = brentq(lambda c: scaling_arc(c, 0.1) - (first + last) / 2, 0.5, 1, xtol=1e-15)
    exact = [middle, np.sqrt(np.pi / 2) * (first - last), (last - first) / np.sqrt(1.2)]
    solved = [cr.solve_geodesic([0, 0.5], alpha=0.1, n_steps=n) for n in (10, 20, 40)]
    found = [[g.at(0.5).coefficients[1].real, g.distance, g.velocity[1].real] for g in solved]
    errors = abs(np.array(found) - exact)
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 2, atol=0.02)
    assert errors[1, 0] == pytest.approx(5.5e-6, rel=0.02)


def test_reversing_the_ends_reverses_the_path():
    there, back = cr.solve_geodesic(FIFTH, alpha=0.1), cr.solve_geodesic([0, 1], FIFTH, 0.1)
    assert (there.path - back.path.flip(0)).abs().max() < 1e-9


def test_real_stays_real_and_symmetry_is_kept():
    assert cr.solve_geodesic(EXAMPLES["4"].coefficients, alpha=0.1).path.imag.abs().max() < 1e-14
    path = cr.solve_geodesic([0, 0.8 + 0.1j, 0, 0, 0.1j], alpha=0.1).path
    assert path[:, torch.arange(16) % 3 != 1].abs().max() < 1e-14
    assert path[10, 7].abs() > 1e-5


def test_translations_are_not_totally_geodesic():
    middle = cr.solve_geodesic([0.5, 1], alpha=0.1).at(0.5).coefficients
    assert middle[1].real.item() == pytest.approx(0.944, abs=5e-4)
    assert middle[3].abs() > 1e-4


def test_momenta_are_conserved():
    path = cr.solve_geodesic(FIFTH, alpha=0.1).path
    steps = torch.stack([path[:-1], path[1:]], 1).requires_grad_()
    momentum = torch.autograd.grad(cr.discrete_action(steps, 0.1).sum(), steps)[0][:, 1]
    k = torch.arange(16)
    for generator in ((k == 0) + 0j, (k == 0) * 1j, 1j * path[1:], 1j * k * path[1:]):
        charge = 20 * (momentum.conj() * generator).real.sum(1)
        assert charge.abs().min() > 1e-3
        assert charge.max() - charge.min() < 1e-8


@pytest.mark.parametrize("n_steps", [20, 21])
@pytest.mark.parametrize(
    ("end", "alpha"),
    [
        ([0, -1], 1),
        ([0, np.exp(0.6j * np.pi)], 0),
        ([2, 1], 0.1),
        (EXAMPLES["4-printed"].coefficients, 0.1),
    ],
)
def test_collapse_and_folding(end, alpha, n_steps):
    with pytest.warns(cr.ConformalWarning, match="not_embedded") as caught:
        g = cr.solve_geodesic(end, alpha=alpha, n_steps=n_steps)
    assert (g.status, len(caught), caught[0].filename) == (cr.Status.NOT_EMBEDDED, 1, __file__)
    assert g.path.isfinite().all()


def test_a_collapse_between_two_good_maps():
    with pytest.warns(cr.ConformalWarning):
        g = cr.solve_geodesic([0, -1], n_steps=3)
    assert cr.ConformalMap(g.path).is_embedding().all()
    assert g.status == "not_embedded"


def test_large_but_sound_changes_converge():
    assert cr.solve_geodesic([0, np.exp(0.45j * np.pi)], alpha=0).status == "converged"
    assert cr.solve_geodesic([0, 0.03], alpha=0.1).status == "converged"


def test_running_out_and_overflowing():
    with pytest.warns(cr.ConformalWarning, match="max_evaluations"):
        assert cr.solve_geodesic(FIFTH, max_evaluations=2).status == "max_iterations"
    with pytest.warns(cr.ConformalWarning, match="overflow"):
        g = cr.solve_geodesic([0, 1e200])
    assert g.status == "non_finite"
    assert g.path.isfinite().all()


def test_equal_and_nearly_equal_ends():
    assert cr.solve_geodesic([0, 1]).distance == 0
    assert cr.solve_geodesic([1e-12, 1]).distance.item() == pytest.approx(
        1e-12 * np.pi**0.5, rel=1e-9, abs=0
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"end": [0, 1] + [0] * 20 + [1e-3]}, "n_terms=23"),
        ({"end": [0, np.nan]}, "end must be finite"),
        ({"alpha": -0.1}, "alpha"),
        ({"n_steps": 0}, "n_steps"),
        ({"n_steps": 2.5}, "n_steps"),
        ({"n_steps": 10**9}, "limit"),
        ({"n_terms": 10**9}, "limit"),
        ({"n_terms": 4000, "n_steps": 90_000}, "limit"),
        ({"end": torch.ones(2), "start": torch.ones(2).double()}, "one dtype"),
        ({"end": torch.ones(2, 2), "start": torch.ones(3, 2)}, "broadcast"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(cr.InputError, match=message):
        cr.solve_geodesic(**{"end": [0, 1], **arguments})


def test_a_batch_equals_single_solves_and_isolates_failures(double_device):
    random = torch.Generator().manual_seed(0)
    ends = 0.05 * torch.randn(40, 5, dtype=torch.complex128, generator=random)
    ends[:, 1] += 1
    ends[3, 1], ends[7, 1] = -1, 1e200
    ends = ends.to(double_device)
    with pytest.warns(cr.ConformalWarning) as caught:
        batch = cr.solve_geodesic(ends.view(4, 10, 5), alpha=0.1)
    assert len(caught) == 1
    with pytest.warns(cr.ConformalWarning):
        singles = [cr.solve_geodesic(end, alpha=0.1) for end in ends]
    assert sum(batch.status, []) == [g.status for g in singles]
    assert (batch.status[0][3], batch.status[0][7]) == ("not_embedded", "non_finite")
    for path, count, g in zip(
        batch.path.flatten(0, 1), sum(batch.evaluations, []), singles, strict=True
    ):
        if g.status == "converged":
            assert (path - g.path).abs().max() < 1e-12
            assert count == g.evaluations


@pytest.mark.parametrize(
    ("name", "alpha"), [("1", 0.1), ("2", 0.1), ("4", 0.1), ("5", 0.1), ("5", 10), ("5", 0)]
)
def test_shooting_lands_on_the_end(name, alpha, double_device):
    start = torch.tensor([0.1, 1, 0.05j], dtype=torch.complex128, device=double_device)
    g = cr.solve_geodesic(EXAMPLES[name].coefficients, start, alpha)
    shot = cr.shoot(g.velocity, start, alpha)
    assert shot.status == "converged"
    assert (shot.path - g.path).abs().max() < 1e-7


def test_a_batch_in_parts_on_several_threads_equals_single_solves():
    random = torch.Generator().manual_seed(0)
    ends = 0.04 * torch.randn(250, 5, dtype=torch.complex128, generator=random) + torch.eye(5)[1]
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        batch = cr.solve_geodesic(ends.requires_grad_())
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)
    for k in range(0, 250, 31):
        alone = cr.solve_geodesic(ends[k])
        assert (batch.path[k] - alone.path).abs().max() < 1e-12
        assert (batch.status[k], batch.evaluations[k]) == (alone.status, alone.evaluations)


def test_what_the_coefficients_say_of_a_path_holds_on_its_rim():
    random = torch.Generator().manual_seed(0)
    steps = torch.randn(3000, 4, 4, dtype=torch.complex128, generator=random)
    paths = (steps * torch.logspace(-2, -0.5, 3000)[:, None, None]).cumsum(1) + torch.eye(4)[1]
    paths[0] = torch.tensor([1, 0.05, 0.6, 1])[:, None] * torch.eye(4)[1]  # it nearly collapses
    plainly, sampled = embedding._near_linear(paths), embedding._stays_embedded(paths, None)
    assert 1000 < plainly.sum() < sampled.sum() < 2700
    assert sampled[plainly].all()
    assert embedding.path_is_embedded(paths).equal(sampled)


def test_shooting_a_batch_with_one_that_collapses():
    with pytest.warns(cr.ConformalWarning, match="1 of 2"):
        shot = cr.shoot([[0, 0.2], [0, -3]])
    assert shot.status == ["converged", "not_embedded"]
    end = shot.path[0, -1, 1].real.item()
    assert scaling_arc(end, 1) - scaling_arc(1, 1) == pytest.approx(0.2 * 3**0.5, rel=1e-4)


def test_distance_gradcheck_in_both_ends():
    a = torch.tensor([0.1, 1, 0.1j], dtype=torch.complex128, requires_grad=True)
    b = torch.tensor(
        [[0, 0.8 + 0.2j, -0.1], [0.2j, 1.1, 0]], dtype=torch.complex128, requires_grad=True
    )
    assert torch.autograd.gradcheck(cr.geodesic_distance, (a, b, 0.3), atol=1e-7, rtol=1e-6)


def test_distance_has_a_finite_gradient_at_equal_ends(device):
    a = torch.tensor([0, 1, 0.1j], device=device, requires_grad=True)
    distance = cr.geodesic_distance(a, a.detach())
    distance.backward()
    assert distance == 0
    assert (a.grad == 0).all()
