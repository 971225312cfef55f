import numpy as np
import pytest
import torch
from problems import pixels, sampled, texture

import conformal_reg as cr


def test_the_identity_leaves_a_ramp_unchanged(device):
    ramp = torch.arange(35.0, device=device).view(5, 7)
    torch.testing.assert_close(cr.warp(ramp, [0, 1]), ramp, atol=1e-5, rtol=0)


def test_a_shift_has_the_right_axes_and_sign():
    image = texture()[:30, :40]
    warped = cr.warp(image, [(7 - 3j) / 25, 1])
    np.testing.assert_allclose(warped[3:, :-7], image[:-3, 7:], atol=1e-12)


@pytest.mark.parametrize("n_terms", [4, 16, 60])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 1e-5)])
def test_warp_matches_scipy(n_terms, dtype, tolerance):
    image, centre = texture()[:60, :80], 39.5 + 29.5j
    c = 0.7 * np.concatenate([[0.02, 1], 0.3j / np.arange(2, n_terms) ** 2.0])
    at = centre + 50 * np.polynomial.Polynomial(c)((pixels(image.shape) - centre) / 50)
    np.testing.assert_allclose(
        cr.warp(image.astype(dtype), c), sampled(image, at, order=1), atol=tolerance
    )


def test_gradcheck_in_images_and_coefficients():
    images = torch.tensor(texture()[:10, :7]).reshape(2, 1, 5, 7).requires_grad_()
    c = torch.tensor(
        [[0.013 + 0.02j, 0.71, 0.1j], [0.01 + 0.031j, 0.62 + 0.2j, 0.05]],
        dtype=torch.complex128,
        requires_grad=True,
    )
    assert torch.autograd.gradcheck(cr.warp, (images, c))


@pytest.mark.parametrize("n_terms", [3, 30])
def test_the_centre_pixel_of_an_odd_image_has_finite_gradients(n_terms, device):
    c = torch.eye(n_terms, dtype=torch.complex64, device=device)[1].requires_grad_()
    cr.warp(torch.tensor(texture()[:5, :7]).float().to(device), c).sum().backward()
    assert c.grad.isfinite().all()
    assert c.grad.abs().sum() > 0


def test_batches_broadcast():
    images, maps = torch.rand(3, 2, 6, 5), torch.tensor([[0, 1], [0, 0.5], [0.1, 1j]])
    torch.testing.assert_close(cr.warp(images, maps)[2], cr.warp(images[2], maps[2]))
    torch.testing.assert_close(cr.warp(images[0], maps)[1], cr.warp(images, maps[1])[0])
    with pytest.raises(cr.InputError, match="B = 3"):
        cr.warp(images, maps[:2])
    with pytest.raises(cr.InputError, match="finite"):
        cr.warp(images, [0, np.nan])


def test_overshoot_is_clipped_not_wrapped():
    step = np.repeat(np.uint8([0, 255]), 8)[None].repeat(16, 0)
    warped = cr.warp(step, [0.02, 0.8], mode="bicubic")
    assert warped.dtype == np.uint8
    assert (np.diff(warped.astype(int)) >= 0).all()


def test_wide_integers_stay_whole():
    labels = np.int32([[2**31 - 1, 2**24 + 1], [0, -5]])
    np.testing.assert_array_equal(cr.warp(labels, [0, 1], mode="nearest"), labels)
