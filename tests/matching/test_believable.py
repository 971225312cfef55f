"""Pairs that are easy to match wrongly. Each must be right, or else doubted."""

import csv
import importlib.util

import numpy as np
import pytest
import torch
from PIL import Image
from problems import bent_fish, drawings, pixels, relative_error, staged, xy

import conformal_reg as cr
from conformal_reg.imaging.descriptors import Backbone
from conformal_reg.matching import pose
from conformal_reg.segmentation.locate import SpecimenLocator
from conformal_reg.specimens.working_image import working_image

pytestmark = pytest.mark.filterwarnings("ignore::conformal_reg.ConformalWarning")


def assert_right_or_doubted(result, points, truth, within):
    assert relative_error(result, points, truth) < within or result.status == "poor_match"


def squeezed(image, points, times):
    """An image and its points, with that many times fewer columns."""
    width = image.shape[1] // times
    narrow = Image.fromarray(image[:, : width * times]).resize((width, len(image)))
    return np.array(narrow), (points + 0.5) / [times, 1] - 0.5


def rosette(turn, count=4, length=28):
    """A flower with like petals, turned about the centre of its picture."""
    z = (pixels((241, 241)) - (120 + 120j)) * np.exp(-1j * turn)
    petals = np.clip(75 + length * np.cos(count * np.angle(z)) - abs(z), 0, 1)
    return 0.9 - petals * (0.5 + 0.15 * np.cos(abs(z) / 4) * np.cos(2 * count * np.angle(z)))


@pytest.mark.slow
@pytest.mark.parametrize("way", [1, -1])
def test_a_fish_bent_through_135_degrees(way):
    (fixed, points), (moving, truth) = bent_fish(0.75 * np.pi)[::way]
    assert_right_or_doubted(cr.register(fixed, moving, region="specimen"), points, truth, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("group", ["conformal", "affine"])
def test_a_fish_squeezed_to_a_third(group):
    fish = drawings()["fish"][0]
    narrow, truth = squeezed(*fish, 3)
    assert_right_or_doubted(cr.register(fish.image, narrow, group), fish.landmarks, truth, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("group", ["conformal", "affine"])
def test_a_photograph_squeezed_to_a_third(shared, group):
    folder = shared / "data" / "photographs" / "suckers"
    record = cr.read_landmarks(folder / "landmarks.csv")[0]
    image = np.array(Image.open(folder / record.name))
    narrow, truth = squeezed(image, record.points, 3)
    assert_right_or_doubted(cr.register(image, narrow, group), record.points, truth, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("way", [1, -1])
def test_two_like_specimens_in_one_picture_are_named(way):
    one, other = drawings()["fish"]
    halves = [staged(other, (200, 320), 0.42, angle, 160 + 100j)[0] for angle in (0.1, -0.2)]
    result = cr.register(*[one.image, np.vstack(halves)][::way])
    assert result.status == "poor_match" and "two or more like specimens" in result.message


@pytest.mark.slow
@pytest.mark.parametrize(
    "names", [("guppies-in-a-dish", "trilobite-heads"), ("trilobite-heads", "suckers")]
)
def test_things_of_two_kinds_are_doubted_though_one_can_be_bent_onto_the_other(shared, names):
    own, other = (shared / "data" / "photographs" / name for name in names)
    fixed = own / cr.read_landmarks(own / "landmarks.csv")[1].name
    moving = other / cr.read_landmarks(other / "landmarks.csv")[2].name
    assert "little in common" in cr.register(fixed, moving, "diffeomorphic").message


@pytest.mark.slow
def test_the_ends_of_a_time_lapse_whose_pattern_changes_wholly(shared):
    spec = importlib.util.spec_from_file_location("score", shared / "score.py")
    spec.loader.exec_module(score := importlib.util.module_from_spec(spec))
    for lapse in score.planted_series():
        result = cr.register(lapse.frames[0], lapse.frames[-1])
        assert_right_or_doubted(result, lapse.points, lapse.truth[-1], 0.1)


@pytest.mark.slow
def test_of_poses_that_tie_the_one_that_turns_least_is_taken_and_said():
    result = cr.register(rosette(0), rosette(1.2), "similarity", allow_mirror=True)
    tips = 90 * 1j ** np.arange(4)
    expected = xy(120 + 120j + tips * np.exp(1j * (1.2 - np.pi / 2)))
    np.testing.assert_allclose(result.to_moving(xy(120 + 120j + tips)), expected, atol=0.5)
    assert not result.mirrored and "turns least" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("count", [5, 8])
def test_the_least_turn_is_found_among_many_that_tie(count):
    result = cr.register(rosette(0, count), rosette(2.2, count, 20), "similarity")
    centre, tip = result.to_moving([(120, 120), (200, 120)]) @ [1, 1j]
    least = np.angle(np.exp(2.2j * count)) / count
    assert np.angle(tip - centre) == pytest.approx(least, abs=0.01)
    assert "turns least" in result.message


@pytest.mark.slow
def test_a_result_that_expects_to_be_lost_is_not_converged():
    fish = drawings()["fish"][0]
    result = cr.register(fish.image, squeezed(*fish, 3)[0], "similarity")
    assert result.status == "poor_match" and "expected to miss" in result.message


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("turns", range(4))
def test_a_patch_votes_from_where_its_pixels_are(turns, mirrored):
    """A spot is planted off the centre. Half a patch, the slip to fear, is 7 pixels each way."""
    spot = 131.3 + 88.6j
    specimen = cr.Specimen(np.exp(-(abs(pixels((225, 225)) - spot) ** 2) / 500))
    roi = SpecimenLocator(
        specimen, working_image(specimen, "fixed", torch.device("cpu")), Backbone()
    ).whole

    picture, _, z = pose._shown(roi, turns, mirrored, 14)
    brightness = torch.nn.functional.avg_pool2d(picture[:, 0] - picture.min(), 14)
    centroid = (z * brightness).sum() / brightness.sum()
    assert abs(roi.frame.to_pixels(centroid) - spot) < 0.5


def transferred(case, names, **options):
    """Some images of a shared case, marked from its first template; and each one's mean error.

    The errors are shares of the radius.
    """
    record = cr.read_landmarks(case / "templates.csv")[0]
    template = cr.Specimen(case / "images" / record.name, record.points)
    found = cr.transfer([template], {name: case / "images" / name for name in names}, **options)
    rows = list(csv.DictReader((case / "truth.csv").read_text().splitlines()))
    truth = [[(r["x"], r["y"]) for r in rows if r["specimen"] == name] for name in names]
    z = np.array(truth, float) @ [1, 1j]
    return found, abs(found.points @ [1, 1j] - z).mean(1) / abs(z.T - z.mean(1)).max(0)


@pytest.mark.slow
def test_fish_that_face_the_other_way_are_named_or_mirrored(shared):
    case, names = shared / "cases" / "fish-facing-the-other-way", ["fish-4.jpg", "fish-6.jpg"]
    found = transferred(case, names, workers=1)[0]
    assert list(found.failures) == names[1:] and not found.through
    assert "mirror image" in found.failures[names[1]]
    found, errors = transferred(case, names, workers=1, allow_mirror=True)
    assert found.mirrored == [False, True] and errors.max() < 0.02


@pytest.mark.slow
def test_a_symmetric_specimen_stays_unmirrored(shared):
    case = shared / "cases" / "symmetric-specimen-allow-mirror"
    found, errors = transferred(case, ["moth-6.jpg"], allow_mirror=True)
    assert found.mirrored == [False] and errors.max() < 0.003
