"""The learned features: our copy of the network, when it is loaded, and users' own backbones."""

import pytest
import torch
import torch.nn.functional as F
from problems import MAPS, drawings, planted, relative_error, texture

import conformal_reg as cr


@pytest.mark.slow
def test_a_users_backbone_replaces_the_features():
    seen = []

    def backbone(image):
        seen.append(image)
        return F.unfold(F.avg_pool2d(image.mean(1, True), 4), 6, padding=2, stride=2).unflatten(
            2, (image.shape[2] // 8, -1)
        )

    fixed, moving = drawings()["fish"]
    result = cr.register(fixed.image, moving.image, features=backbone)
    assert relative_error(result, fixed.landmarks, moving.landmarks) < 0.01
    assert len(seen) > 5
    for image in seen:
        assert image.shape[:2] == (1, 3) and image.shape[2] % 16 == image.shape[3] % 16 == 0
        assert 0 <= image.min() < image.max() <= 1


@pytest.mark.parametrize(
    ("features", "message"),
    [
        ("resnet", "function or a module"),
        (lambda image: image.mean((2, 3)), r"\(1, C, h, w\).*got \(1, 3\)"),
        (lambda image: [image], "got list"),
        (lambda image: image / 0 * 0, "finite"),
    ],
)
def test_a_bad_backbone_is_refused_even_if_the_pair_is_easy(features, message):
    with pytest.raises(cr.InputError, match=message):
        cr.register(*planted(MAPS["similarity"], (48, 64))[:2], features=features)


def test_a_module_is_left_as_it_was():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        module = torch.nn.Sequential(torch.nn.Conv2d(3, 32, 24, 8, 8), torch.nn.BatchNorm2d(32))
    fixed, moving = drawings()["fish"]
    result = cr.register(fixed.image, moving.image, features=module.double())
    assert relative_error(result, fixed.landmarks, moving.landmarks) < 0.01
    assert module[1].training and module[1].num_batches_tracked == 0


@pytest.mark.slow
def test_double_precision_as_the_default():
    torch.set_default_dtype(torch.float64)
    try:
        with pytest.warns(cr.ConformalWarning, match="poor_match"):
            cr.register(texture(1)[:100, :100], texture(2)[:100, :100])
    finally:
        torch.set_default_dtype(torch.float32)
