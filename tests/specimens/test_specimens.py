"""Specimens as they come: anywhere in the frame, on any background, and sometimes unrelated."""

import numpy as np
import pytest
from PIL import Image
from problems import MAPS, drawings, pixels, planted, relative_error, staged, texture, xy
from skimage import data, measure

import conformal_reg as cr
from conformal_reg import Specimen

STAGES = {
    "pale on dark": [
        ((400, 500), 0.6, 0.3, 250 + 200j, (0.05, 0.05, 0.1)),
        ((450, 400), 0.5, 2.5, 190 + 230j, (0.1, 0, 0)),
    ],
    "small in the frame": [
        ((700, 900), 0.22, 0, 150 + 520j, None),
        ((800, 800), 0.3, -2, 600 + 200j, None),
    ],
    "unlike backgrounds": [
        ((400, 500), 0.6, 1, 250 + 200j, (0.1, 0.1, 0.4)),
        ((400, 500), 0.6, 4, 250 + 200j, (1, 1, 1)),
    ],
    "a third the size": [
        ((560, 640), 0.9, 0, 320 + 280j, None),
        ((560, 640), 0.3, 1.2, 450 + 150j, None),
    ],
    "three times the size": [
        ((560, 640), 0.3, 3, 150 + 400j, None),
        ((560, 640), 0.9, 0, 320 + 280j, None),
    ],
}


def photograph(drawing, stage, seed):
    """With noise, uneven light, a scale bar, a label and a piece of a neighbour."""
    image, landmarks = staged(drawing, *stage)
    height, width = image.shape[:2]
    ink = 1 - image[0, 0].round()
    image[-22:-16, width // 2 : width - 20] = ink
    image[10:30, 10:90][texture(seed)[:20, :80] > 0.5] = ink
    image[abs(pixels((height, width)) - width) < 35] = 0.4
    light = 0.85 + 0.15 * pixels((height, width)).real[..., None] / width
    return image * light + 0.01 * np.random.default_rng(seed).normal(size=image.shape), landmarks


@pytest.mark.slow
@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("kind", ["fish", "leaf"])
def test_photographs_need_no_tuning(kind, stage):
    (fixed, points), (moving, truth) = (
        photograph(*both, i)
        for i, both in enumerate(zip(drawings()[kind], STAGES[stage], strict=True))
    )
    result = cr.register(fixed, moving)
    assert result.status == "converged"
    assert relative_error(result, points, truth) < 0.02


@pytest.mark.slow
def test_a_specimen_on_clutter():
    fixed, moving = drawings()["fish"]
    image, truth = staged(moving, (500, 512), 0.55, 2.2, 280 + 230j, texture(3)[:500, :, None])
    assert relative_error(cr.register(fixed.image, image), fixed.landmarks, truth) < 0.02


def leaf_mask(drawing):
    return abs(drawing.image.astype(int) - drawing.image[0, 0]).sum(-1) > 60


@pytest.mark.slow
@pytest.mark.parametrize("given", ["masks", "outlines", "mask and image", "loss"])
def test_silhouettes_alone(given):
    fixed, moving = drawings()["leaf"]
    masks = [leaf_mask(fixed), leaf_mask(moving)]
    outlines = [max(measure.find_contours(mask, 0.5), key=len)[:, ::-1] for mask in masks]
    scale, result = 1, None
    if given == "masks":
        result = cr.register(Specimen(mask=masks[0]), Specimen(mask=masks[1]))
    elif given == "outlines":  # in other units, and with unlike numbers of points
        scale = 0.001
        result = cr.register(
            Specimen(outline=outlines[0]), Specimen(outline=outlines[1][::3] * scale)
        )
    elif given == "mask and image":
        result = cr.register(Specimen(mask=masks[0]), moving.image)
    else:
        result = cr.register(fixed.image, moving.image, loss="silhouette")
    assert result.loss == "outline"
    assert relative_error(result, fixed.landmarks, moving.landmarks * scale) < 0.02


@pytest.mark.slow
def test_true_masks_with_images():
    fixed, moving = drawings()["leaf"]
    result = cr.register(*(Specimen(d.image, mask=leaf_mask(d)) for d in (fixed, moving)))
    assert relative_error(result, fixed.landmarks, moving.landmarks) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    "images",
    [
        lambda: (texture(1)[:200, :200], texture(2)[:200, :200]),
        lambda: (data.camera(), data.coins()),
        lambda: (drawings()["fish"][0].image, data.camera()),
        lambda: (drawings()["fish"][0].image, drawings()["leaf"][0].image),
        lambda: tuple(np.random.default_rng(0).uniform(size=(2, 64, 64))),
    ],
)
def test_unrelated_images_are_a_poor_match(images):
    with pytest.warns(cr.ConformalWarning, match="poor_match") as caught:
        assert cr.register(*images()).status == cr.Status.POOR_MATCH
    assert len(caught) == 1


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["discs", "halves"])
def test_masks_that_do_not_meet(shape):
    image, z = texture()[:200, :300], pixels((200, 300))
    masks = (
        [abs(z - 70 - 100j) < 60, abs(z - 230 - 100j) < 60]
        if shape == "discs"
        else [z.real < 140, z.real > 160]
    )
    with pytest.warns(cr.ConformalWarning, match="masks"):
        result = cr.register(*(Specimen(image, mask=mask) for mask in masks))
    assert result.status == "poor_match"


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fish", "texture"])
def test_a_mirror_image_is_named_or_allowed(kind):
    if kind == "fish":
        (fixed, points), (moving, truth) = drawings()["fish"]
    else:
        fixed, moving, points, truth = planted(MAPS["mobius"])
    moving, truth = moving[:, ::-1], xy(moving.shape[1] - 1 - (truth @ [1, 1j]).conj())
    with pytest.warns(cr.ConformalWarning, match="mirror"):
        assert cr.register(fixed, moving).status == "poor_match"
    result = cr.register(fixed, moving, allow_mirror=True)
    assert result.mirrored
    assert relative_error(result, points, truth) < 0.005
    np.testing.assert_allclose(result.to_fixed(result.to_moving(points)), points, atol=1e-6)


def test_a_charged_half_turn_has_no_geodesic():
    image = texture()[:100, :100]
    with pytest.warns(cr.ConformalWarning, match="free_pose=True"):
        assert cr.register(image, image[::-1, ::-1], free_pose=False).status == "not_embedded"


@pytest.mark.slow
def test_a_stretch_is_not_mistaken_for_a_quarter_turn():
    image, points = drawings()["fish"][0]
    stretched = np.asarray(Image.fromarray(image).resize((256, 456)))
    truth = (points + 0.5) * (0.4, 1.2) - 0.5
    assert relative_error(cr.register(image, stretched, "affine"), points, truth) < 0.01
