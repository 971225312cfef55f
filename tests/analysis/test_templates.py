"""Templates that lie any way round, or are marked wrongly, and pictures of several specimens."""

import numpy as np
import pytest
from problems import drawings, staged

import conformal_reg as cr

pytestmark = pytest.mark.slow
SHAPE = 240, 250


def fish(turn, mirrored=False):
    """One of our fish, at a size of its own for each turn: the image and its landmarks."""
    image, points = staged(drawings()["fish"][0], SHAPE, 0.27 + turn / 300, turn, 125 + 120j)
    return (image[::-1], [0, SHAPE[0] - 1] + [1, -1] * points) if mirrored else (image, points)


def test_templates_serve_every_image_whichever_way_they_lie():
    templates = [cr.Specimen(*fish(0)), cr.Specimen(*fish(1.7, mirrored=True))]
    images, truth = zip(fish(4.5), fish(3, mirrored=True), strict=True)
    found = cr.transfer(templates, list(images), allow_mirror=True, workers=1)
    assert np.linalg.norm(found.points - truth, axis=2).max() < 1.5
    assert found.mirrored == [False, True]


def test_a_first_template_with_wrong_landmarks_hands_on_no_pose():
    (image, points), (other, truth) = fish(0), fish(3)
    templates = [(image, 2 * points.mean(0) - points), fish(1.7), fish(4.5)]
    with pytest.warns(cr.ConformalWarning, match="far out"):
        found = cr.transfer([cr.Specimen(*one) for one in templates], [other], workers=1)
    assert np.linalg.norm(found.points[0] - truth, axis=1).max() < 1.5


def test_a_picture_with_a_second_smaller_specimen_is_still_counted():
    large, small = (
        staged(drawings()["fish"][0], (260, 420), size, 0, at)[0]
        for size, at in ((0.28, 130 + 130j), (0.12, 340 + 130j))
    )
    with pytest.warns(cr.ConformalWarning, match="holds 2 specimens"):
        cr.transfer([cr.Specimen(*fish(0))], [np.minimum(large, small)], workers=1)
