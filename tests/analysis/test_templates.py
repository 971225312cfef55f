"""A collection prepares each image once, and searches for each pose once."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from problems import drawings, staged

import conformal_reg as cr
from conformal_reg.analysis.study.registrations import Registrar
from conformal_reg.analysis.transfer import casting
from conformal_reg.analysis.transfer.placing import Placer
from conformal_reg.imaging import dinov2
from conformal_reg.matching import point_refinement
from conformal_reg.segmentation.locate import SpecimenLocator

pytestmark = pytest.mark.slow
SHAPE = 240, 250


def fish(turn, mirrored=False):
    """One of our fish, at a size of its own for each turn: the image and its landmarks."""
    image, points = staged(drawings()["fish"][0], SHAPE, 0.27 + turn / 300, turn, 125 + 120j)
    return (image[::-1], [0, SHAPE[0] - 1] + [1, -1] * points) if mirrored else (image, points)


@pytest.fixture
def calls(monkeypatch):
    """Counts the calls of the costly steps, by their names."""
    counts = Counter()

    def count(owner, name):
        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: counts.update([name]) or function(*a, **k))

    count(SpecimenLocator, "_search")
    count(dinov2, "dinov2")
    count(point_refinement, "rounded_resnet")
    count(casting, "match_pair")
    return counts


def at_each_job(monkeypatch, owner, name, calls):
    """Return a list that gains the `calls` that each later call of a method makes."""
    jobs, method = [], getattr(owner, name)

    def watched(*arguments):
        before = calls.copy()
        found = method(*arguments)
        jobs.append(calls - before)
        return found

    monkeypatch.setattr(owner, name, watched)
    return jobs


def test_templates_serve_every_image_whichever_way_they_lie(calls, monkeypatch):
    jobs = at_each_job(monkeypatch, Placer, "_placed", calls)
    templates = [cr.Specimen(*fish(0)), cr.Specimen(*fish(1.7, mirrored=True))]
    images, truth = zip(fish(4.5), fish(3, mirrored=True), strict=True)
    found = cr.transfer(templates, list(images), allow_mirror=True, workers=1)
    assert np.linalg.norm(found.points - truth, axis=2).max() < 1.5
    assert found.mirrored == [False, True]
    assert calls["_search"] == 2 + len(jobs)  # each template once, and each job's image
    # Its subject and one view; the two sizes of the refinement; and one search for the pose.
    assert jobs[-1] == {"_search": 1, "dinov2": 2, "rounded_resnet": 2, "match_pair": 1}


def test_a_match_that_only_just_passes_leaves_the_others_to_search(calls, monkeypatch):
    search = casting.match_pair
    monkeypatch.setattr(casting, "match_pair", lambda *a: replace(search(*a), evidence=0.7))
    cr.transfer([cr.Specimen(*fish(0)), cr.Specimen(*fish(1.7))], [fish(3)[0]], workers=1)
    assert calls["match_pair"] == 2 + 2  # each template from the other, and the image from both


def test_a_first_template_with_wrong_landmarks_hands_on_no_pose():
    (image, points), (other, truth) = fish(0), fish(3)
    templates = [(image, 2 * points.mean(0) - points), fish(1.7), fish(4.5)]
    with pytest.warns(cr.ConformalWarning, match="far out"):
        found = cr.transfer([cr.Specimen(*one) for one in templates], [other], workers=1)
    assert np.linalg.norm(found.points[0] - truth, axis=1).max() < 1.5


def test_a_study_prepares_its_reference_once(calls, monkeypatch):
    jobs = at_each_job(monkeypatch, Registrar, "register", calls)
    found = cr.study([fish(turn)[0] for turn in (0, 1.7, 3)], reference=0, workers=1)
    assert not found.failures
    assert jobs[-1] == {"_search": 1, "dinov2": 2}


def test_a_picture_with_a_second_smaller_specimen_is_still_counted():
    large, small = (
        staged(drawings()["fish"][0], (260, 420), size, 0, at)[0]
        for size, at in ((0.28, 130 + 130j), (0.12, 340 + 130j))
    )
    with pytest.warns(cr.ConformalWarning, match="holds 2 specimens"):
        cr.transfer([cr.Specimen(*fish(0))], [np.minimum(large, small)], workers=1)
