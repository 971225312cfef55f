import pytest
import torch

import conformal_reg as cr
from conformal_reg.geometry.examples import EXAMPLES

END, ACTION = EXAMPLES["5"].coefficients, 0.06107595377163595  # by quadrature and Newton's method


def minimise(module, loss, iterations):
    optimiser = torch.optim.LBFGS(
        module.parameters(),
        max_iter=iterations,
        tolerance_change=1e-15,
        line_search_fn="strong_wolfe",
    )

    def closure():
        optimiser.zero_grad()
        value = loss()
        value.backward()
        return value

    optimiser.step(closure)


def test_it_starts_straight_and_solves_itself(double_device):
    module = cr.GeodesicPath(END, alpha=0.1).to(double_device)
    torch.testing.assert_close(module.path[10], (module.path[0] + module.path[20]) / 2)
    g = module.solve()
    assert module().item() == pytest.approx(ACTION, rel=1e-9)
    torch.testing.assert_close(module.path, g.path)
    assert module.solve().evaluations == 1


def test_a_users_lbfgs_is_fast():
    module = cr.GeodesicPath(END, alpha=0.1)
    minimise(module, module, 12)
    assert module().item() == pytest.approx(ACTION, rel=1e-8)


def test_adam():
    module = cr.GeodesicPath(END, alpha=0.1)
    optimiser = torch.optim.Adam(module.parameters(), 1e-3)
    for _ in range(200):
        optimiser.zero_grad()
        module().backward()
        optimiser.step()
    assert module().item() == pytest.approx(ACTION, rel=1e-5)


def test_a_free_end_balances_the_users_term():
    module = cr.GeodesicPath([0, 1], free_end=True)
    minimise(module, lambda: module() + (module.path[-1, 2] - 0.01).abs() ** 2, 30)
    stiffness = torch.pi * (1 / 3 + 2)
    end = module.path[-1].detach()
    assert end[2].real.item() == pytest.approx(0.01 * 2 / (2 + stiffness), rel=1e-4)
    torch.testing.assert_close(module.solve().path[-1], end)
    torch.testing.assert_close(module.path[-1], end)
