import cmath
import math

import numpy as np
import pytest
import torch

import conformal_reg as cr
from conformal_reg.geometry.embedding import has_critical_point
from conformal_reg.geometry.examples import EXAMPLES

Polynomial = np.polynomial.Polynomial
C = [0.1j, 1 + 0.2j, 0.2, -0.05j]


def test_values_and_derivative_match_numpy(double_device):
    z = np.array([[0, 0.5j], [-1, 0.3 + 0.4j]])
    phi = cr.ConformalMap(torch.tensor(C, dtype=torch.complex128, device=double_device))
    np.testing.assert_allclose(phi(z), Polynomial(C)(z), atol=1e-15)
    slope = phi.derivative(torch.tensor(z, device=double_device))
    assert slope.device.type == double_device.type
    np.testing.assert_allclose(slope.cpu(), Polynomial(C).deriv()(z), atol=1e-15)


def test_precision_and_batches():
    assert cr.ConformalMap(np.float32([0, 1])).coefficients.dtype == torch.complex128
    assert cr.ConformalMap(torch.tensor([0.0, 1])).coefficients.dtype == torch.complex64
    batch = cr.ConformalMap([[0, 1, 0.1], [0, 1, 0.9]])
    np.testing.assert_allclose(batch([1, -1, 0]), [[1.1, -0.9, 0], [1.9, -0.1, 0]])
    assert batch.is_embedding().tolist() == [True, False]


def test_inverse_matches_the_logarithm_across_a_narrow_gap():
    phi = cr.ConformalMap.from_function(lambda z: np.exp(3 * z), 32)
    z = np.linspace(0.5, 1, 300) * np.exp(1j * np.linspace(0, 60, 300))
    np.testing.assert_allclose(phi.inverse(np.exp(3 * z)), z, atol=1e-9)


def test_inverse_is_nan_without_a_preimage_in_the_disc():
    found = cr.ConformalMap([0, 1, 0.25]).inverse([1.25, 1.26, 100j, np.nan])
    assert found[0] == pytest.approx(1)
    assert np.isnan(found[1:]).all()


def test_inverse_is_differentiable():
    c = torch.tensor(C, dtype=torch.complex128, requires_grad=True)
    w = torch.tensor([0.3j, -0.2], dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(lambda c, w: cr.ConformalMap(c).inverse(w), (c, w))


@pytest.mark.parametrize("f", [np.exp, torch.exp, cmath.exp])
def test_taylor_projection(f):
    expected = [1 / math.factorial(k) for k in range(16)]
    np.testing.assert_allclose(cr.ConformalMap.from_function(f).coefficients, expected, atol=1e-15)


@pytest.mark.parametrize("f", [np.conj, lambda z: 1 / (z - 0.5), np.sqrt, lambda z: z * np.nan])
def test_projection_refuses_what_is_not_holomorphic(f):
    with pytest.raises(cr.InputError, match="f must"):
        cr.ConformalMap.from_function(f)


@pytest.mark.parametrize(
    ("rate", "embeds"), [(3, True), (3.13, True), (3.15, False), (3.3, False), (7, False)]
)
def test_overlap_without_a_critical_point(rate, embeds):
    phi = cr.ConformalMap.from_function(lambda z: np.exp(rate * z), 48)
    assert not has_critical_point(phi.coefficients)
    assert phi.is_embedding() is embeds


@pytest.mark.parametrize(
    ("c", "embeds"), [([0, 1, 0.499], True), ([0, 1, 0.5], False), ([0, 0, 1], False), ([3], False)]
)
def test_critical_points(c, embeds):
    assert cr.ConformalMap(c).is_embedding() is embeds


def test_critical_points_match_the_roots():
    c = (
        np.random.default_rng(0).normal(size=(300, 7, 2))
        @ [1, 1j]
        * [1, 1, 0.2, 0.1, 0.05, 0.03, 0.02]
    )
    expected = [abs(Polynomial(one).deriv().roots()).min() <= 1 for one in c]
    assert 50 < sum(expected) < 250
    assert has_critical_point(torch.tensor(c)).tolist() == expected


def test_only_the_printed_examples_fold():
    for name, example in EXAMPLES.items():
        assert cr.ConformalMap(example.coefficients).is_embedding() is ("printed" not in name)


@pytest.mark.parametrize("bad", [[0, np.nan], [0, np.inf], [], "z", None, [[0, 1], [0]]])
def test_bad_coefficients(bad):
    with pytest.raises(cr.InputError, match="coefficients"):
        cr.ConformalMap(bad)
