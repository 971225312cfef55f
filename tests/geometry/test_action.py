import numpy as np
import pytest
import torch
from problems import disc_quadrature

import conformal_reg as cr
from conformal_reg.geometry.action import Lagrangian, split


def random_path(*shape):
    return torch.randn(*shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("alpha", [0, 0.1, 10])
def test_action_matches_quadrature(alpha, double_device):
    path, (z, weights), expected = random_path(4, 9), disc_quadrature(), 0
    for a, b in zip(path[:-1].numpy(), path[1:].numpy(), strict=True):
        m, v = np.polynomial.Polynomial((a + b) / 2), np.polynomial.Polynomial(3 * (b - a))
        expected += weights @ (abs(m.deriv()(z) * v(z)) ** 2 + alpha * abs(v.deriv()(z)) ** 2) / 6
    assert cr.discrete_action(path.to(double_device), alpha).item() == pytest.approx(
        expected, rel=1e-13
    )


def test_batches_are_independent():
    paths = random_path(2, 3, 4, 5)
    assert cr.discrete_action(paths).shape == (2, 3)
    torch.testing.assert_close(cr.discrete_action(paths)[1, 2], cr.discrete_action(paths[1, 2]))


def test_gradcheck():
    path = random_path(2, 3, 4).requires_grad_()
    assert torch.autograd.gradcheck(cr.discrete_action, (path, 0.3))
    assert torch.autograd.gradgradcheck(cr.discrete_action, (path, 0.3))


def test_the_solvers_gradients_match_autograd():
    m, v = (t.requires_grad_() for t in split(random_path(5, 7)))
    lagrangian = Lagrangian(v, 0.4)
    expected = torch.autograd.grad(4 * lagrangian.action(m, v), (m, v))
    torch.testing.assert_close(
        lagrangian.gradients(m.detach(), v.detach()), expected, rtol=1e-12, atol=1e-12
    )


def test_bad_input():
    with pytest.raises(cr.InputError, match="alpha.*-1"):
        cr.discrete_action(random_path(3, 3), -1)
    with pytest.raises(cr.InputError, match=r"N \+ 1"):
        cr.discrete_action([0, 1])
