"""Ordinary inputs that must not give a wrong answer in silence."""

import numpy as np
import pytest
import tifffile
from PIL import Image
from problems import MAPS, drawings, landmark_pair, pixels, planted, relative_error, sampled, xy

import conformal_reg as cr
from conformal_reg import LandmarkRecord, Specimen

LEAVES = drawings()["leaf"]
RANDOM = np.random.default_rng(0)
STACK = RANDOM.integers(1, 4000, (3, 2, 9, 12)).astype(np.uint16)


def leaves(change, **options):
    return cr.register(*(Specimen(d.image, change(d), **options) for d in LEAVES))


def error(result):
    return relative_error(result, *(drawing.landmarks for drawing in LEAVES))


def upwards(drawing):
    return drawing.landmarks * (1, -1) + (0, len(drawing.image) - 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message", "remedy"),
    [
        (upwards, r"y_up=True \(--y-axis up", {"y_up": True}),
        (lambda d: LandmarkRecord("", d.landmarks, y_up=True), "y_up=False", {"y_up": False}),
        (lambda d: d.landmarks * 0.02, r"about 0.0(2|19)\d* and.*scale=", {"scale": 0.02}),
        (lambda d: d.landmarks * 0.6, r"about 0.(6|59)\d* and.*scale=", {"scale": 0.6}),
        (lambda d: upwards(d) * 0.6, "", {"scale": 0.6, "y_up": True, "units": "real"}),
        (lambda d: d.landmarks - (60, 25), "placed on a crop", None),
    ],
)
def test_landmarks_are_checked_against_their_images(change, message, remedy):
    with pytest.warns(cr.ConformalWarning, match=f"poor_match.*{message}"):
        leaves(change)
    assert remedy is None or error(leaves(change, **remedy)) < 0.005


@pytest.mark.slow
def test_apply_keeps_to_the_units_and_the_turn_of_the_fit(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exif = Image.Exif()
    exif[0x0112] = 3
    for name, drawing, size in zip("ab", LEAVES, (2, 5), strict=True):
        Image.fromarray(drawing.image).save(f"{name}.png", exif=exif)
        np.savetxt(f"{name}.txt", drawing.landmarks * size)
    marks = "--fixed-landmarks a.txt --moving-landmarks b.txt --fixed-scale 2 --moving-scale 5"
    assert command("register", "a.png", "b.png", *marks.split(), "--ignore-exif")[0] == 0
    assert command("apply", "out/result.json", "b.txt", "b.png")[0] == 0
    moved = cr.read_landmarks("out/b-in-fixed.csv")[0].points
    assert abs(moved / 2 - LEAVES[0].landmarks).mean() < 0.5
    np.testing.assert_array_equal(Image.open("out/b-in-fixed.png"), Image.open("out/warped.png"))


def test_landmarks_off_the_specimen_are_no_fault_if_they_correspond():
    specimen = Specimen(LEAVES[0].image, LEAVES[0].landmarks * 0.5)
    assert cr.register(specimen, specimen).message == ""


@pytest.mark.slow
def test_a_scale_leaves_pixels_as_pixels():
    assert error(leaves(lambda d: d.landmarks, scale=1.3)) < 0.005
    with pytest.raises(cr.InputError, match="off its image.*scale="):
        leaves(lambda d: d.landmarks * 30)
    with pytest.raises(cr.InputError, match="need scale="):
        leaves(lambda d: d.landmarks, units="real")


def test_real_units_take_the_pixel_size_of_an_imagej_tiff(tmp_path):
    path, leaf = tmp_path / "a.tif", LEAVES[0]
    tifffile.imwrite(path, leaf.image, imagej=True, resolution=(4, 4), metadata={"unit": "um"})
    specimen = Specimen(path, leaf.landmarks / 4, units="real")
    np.testing.assert_allclose(specimen.landmarks, leaf.landmarks)
    assert specimen.scale == 0.25


@pytest.mark.slow
@pytest.mark.parametrize("orientation", [3, 6])
def test_an_ignored_exif_turn(tmp_path, orientation):
    exif, paths = Image.Exif(), [tmp_path / f"{name}.png" for name in "ab"]
    exif[0x0112] = orientation
    for path, drawing in zip(paths, LEAVES, strict=True):
        Image.fromarray(drawing.image).save(path, exif=exif)
    both = list(zip(paths, (drawing.landmarks for drawing in LEAVES), strict=True))
    with pytest.warns(cr.ConformalWarning, match="EXIF.*--ignore-exif"):
        cr.register(*(Specimen(*parts) for parts in both))
    assert error(cr.register(*(Specimen(*parts, exif=False) for parts in both))) < 0.005


def test_masks_and_labels_are_their_stored_values(command, tmp_path):
    stored = np.pad(np.full((20, 30), 3, np.uint8), 10)
    tifffile.imwrite(tmp_path / "m.tif", stored, photometric="miniswhite")
    image = Image.fromarray(stored)
    image.putpalette(np.arange(255, -1, -1, dtype=np.uint8).repeat(3).tobytes())
    image.save(tmp_path / "m.png")
    for name in ("m.tif", "m.png"):
        np.testing.assert_array_equal(Specimen(mask=tmp_path / name).mask, stored)
    shuffled = Image.fromarray(np.uint8(stored == 0))
    shuffled.putpalette([255] * 3 + [0] * 3)
    shuffled.save(tmp_path / "two.png")
    np.testing.assert_array_equal(Specimen(mask=tmp_path / "two.png").mask.any(2), stored > 0)
    points = Specimen(landmarks=[(0, 0), (9, 0), (0, 9)])
    cr.register(points, points).save(tmp_path / "r.json")
    assert (
        command("apply", tmp_path / "r.json", tmp_path / "m.tif", "--labels", "-o", tmp_path)[0]
        == 0
    )
    np.testing.assert_array_equal(Image.open(tmp_path / "m-in-fixed.png"), stored)


def test_a_mask_that_holds_the_border():
    pair = planted(MAPS["similarity"])
    mask = np.pad(np.zeros((20, 20), bool), ((54, 54), (70, 70)), constant_values=True)
    with pytest.warns(cr.ConformalWarning, match="whole border"):
        cr.register(Specimen(pair.fixed, mask=mask), pair.moving)


def curved(phi, shift=0.0, count=14):
    """Four landmarks, and a wavy arc whose points are shifted along it."""
    t = np.linspace(0, 1, count)
    t = t + shift * np.sin(np.pi * t)
    marks, arc = (
        np.array([1.1, -1.07, -0.5j, 0.1j]),
        np.exp(1j * np.pi * t) * (1 + 0.1 * np.cos(7 * t)),
    )
    return LandmarkRecord("", xy(100 * phi(marks)), curves=[xy(100 * phi(arc))])


@pytest.mark.parametrize("phi", [lambda z: 2j * z, lambda z: z + 0.15j * z**2 + 0.05 * z**3])
def test_curves_count_and_slide(phi):
    fixed, truth = curved(lambda z: z), curved(phi).curves[0]
    moving = curved(phi, shift=0.15)
    assert np.linalg.norm(moving.curves[0] - truth, axis=1).mean() > 15
    assert relative_error(cr.register(fixed, moving), fixed.curves[0], truth) < 0.02


def test_only_the_curves_differ():
    fixed, moving = curved(lambda z: z), curved(lambda z: z)
    moving.curves[0][:, 1] *= 1.3
    assert cr.register(fixed, moving).distance > 0.1
    assert cr.study([fixed, moving]).distances[0, 1] > 0.1
    moving.curves[0] = moving.curves[0][::2]
    with pytest.warns(cr.ConformalWarning, match="curves were left out"):
        assert cr.register(fixed, moving).distance < 1e-6
    assert cr.study([fixed, fixed, moving]).distances.max() > 0.1
    moving.curves.clear()
    with pytest.warns(cr.ConformalWarning, match="curves were left out"):
        assert cr.study([fixed, fixed, moving]).distances.max() < 1e-6


def test_tps_scales_give_sizes_and_a_charged_pose(tmp_path):
    points = landmark_pair(MAPS["affine"])[0]
    records = [LandmarkRecord(f"w{k}", k * points, scale=0.01 / k) for k in (1, 2, 3)]
    cr.write_landmarks(tmp_path / "w.tps", records)
    size = 0.01 * np.linalg.norm(points - points.mean(0))
    np.testing.assert_allclose(cr.study(tmp_path / "w.tps").sizes, size)
    assert cr.register(*records[:2], free_pose=False).distance < 1e-3
    records[0].scale = None
    with pytest.warns(cr.ConformalWarning, match="only some specimens have a scale"):
        np.testing.assert_allclose(cr.study(records).sizes, 100 * size * np.arange(1, 4))


def test_a_study_names_slips_in_digitising():
    forms = [landmark_pair(lambda z: z, 12)[0] + RANDOM.normal(size=(12, 2)) for _ in range(30)]
    assert cr.study(forms, distances=False).outliers == {}
    forms[4][[2, 7]] = forms[4][[7, 2]]
    forms[9][5] += 40
    with pytest.warns(cr.ConformalWarning, match="far out.*5: landmarks 3 and 8"):
        assert cr.study(forms, distances=False).outliers == {
            "5": "landmarks 3 and 8 seem to be swapped",
            "10": "landmark 6 is most to blame",
        }


@pytest.mark.parametrize(
    "layout", [{"imagej": True}, {"imagej": True, "truncate": True}, {"ome": True}]
)
def test_hyperstacks(tmp_path, layout):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, STACK, metadata={"axes": "TCYX"}, **layout)
    np.testing.assert_array_equal(Specimen(path, frame=2).image, STACK[2].transpose(1, 2, 0))
    with pytest.raises(cr.InputError, match="3 pictures of 2 channels.*frame=N"):
        cr.read_image(path)
    with pytest.warns(cr.ConformalWarning, match="only channel 1 of the 2 in frame 1"):
        np.testing.assert_array_equal(Specimen(path, page=3).image, STACK[1, 1])
    for options in ({"frame": 3}, {"frame": 0, "page": 0}):
        with pytest.raises(cr.InputError, match="frame"):
            cr.read_image(path, **options)


def test_no_channel_of_a_composite_is_alpha(command, tmp_path):
    pair, paths = planted(MAPS["similarity"]), [tmp_path / f"{name}.tif" for name in "ab"]
    for path, image in zip(paths, pair[:2], strict=True):
        planes = np.uint8([255 * image.clip(0, 1), 0 * image])
        tifffile.imwrite(path, planes, imagej=True, metadata={"axes": "CYX", "mode": "composite"})
    assert command("register", *paths, "-o", tmp_path / "o")[0] == 0
    assert pair.error(cr.load(tmp_path / "o/result.json")) < 0.1
    assert tifffile.imread(tmp_path / "o/warped.tif").shape == (*pair.fixed.shape, 2)


def test_pyramids_previews_extra_samples_and_codecs(tmp_path):
    full, path = RANDOM.integers(0, 256, (64, 96, 3), np.uint8), tmp_path / "a.tif"
    small, reduced = full[::4, ::4], {"subfiletype": 1}
    for parts in (
        [(full, {"subifds": 1}), (small, reduced)],
        [(small, {"subifds": 1, **reduced}), (full, {})],
        [(small, {}), (full, {})],
        [(full, {}), (full[::2, ::2], {}), (small, {})],
        [(np.pad(full, ((0, 0), (0, 0), (0, 1))), {"extrasamples": [0]})],
    ):
        with tifffile.TiffWriter(path) as tiff:
            for values, options in parts:
                tiff.write(values, photometric="rgb", metadata=None, **options)
        np.testing.assert_array_equal(Specimen(path).image, full)
    Image.fromarray(full).save(path, compression="zstd")
    np.testing.assert_array_equal(Specimen(path).image, full)


@pytest.mark.slow
def test_the_field_suits_the_spacing_that_itk_reads(command, tmp_path):
    sitk = pytest.importorskip("SimpleITK")
    pair, paths = planted(MAPS["conformal"]), [tmp_path / f"{name}.jpg" for name in "ab"]
    for path, image, dpi in zip(paths, pair[:2], ((72, 72), (300, 200)), strict=True):
        Image.fromarray(np.uint8(255 * image.clip(0, 1))).save(path, dpi=dpi, quality=98)
    assert command("register", *paths, "--field", "-o", tmp_path)[0] == 0
    fixed, moving = (sitk.ReadImage(path, sitk.sitkFloat32) for path in paths)
    field = sitk.ReadImage(tmp_path / "field.nii.gz", sitk.sitkVectorFloat64)
    theirs = sitk.Resample(moving, fixed, sitk.DisplacementFieldTransform(field), sitk.sitkLinear)
    ours = np.asarray(Image.open(tmp_path / "warped.png"))
    assert abs(sitk.GetArrayFromImage(theirs) - ours).mean() < 0.5
    volume = sitk.ReadImage(tmp_path / "field-slicer.nrrd")
    assert (volume.GetSize(), volume.GetNumberOfComponentsPerPixel()) == ((160, 128, 1), 3)
    with pytest.warns(cr.ConformalWarning, match='spacing="files"'):
        cr.register(*paths).save_field(tmp_path / "f.nrrd")
    exif = Image.Exif()
    exif[0x0112] = 3
    Image.open(paths[0]).save(paths[0], exif=exif)
    assert "which ITK ignores" in command("register", *paths, "--field", "-o", tmp_path)[1]


def test_the_field_honours_y_up_as_pull_does():
    sides = (LandmarkRecord("", p / 4, y_up=True) for p in landmark_pair(MAPS["conformal"]))
    result, image = cr.register(*sides), RANDOM.uniform(size=(110, 120))
    field = result.displacement_field(shape=(70, 90), moving_shape=image.shape)
    theirs = sampled(image, pixels((70, 90)) + field @ [1, 1j], order=1, cval=np.nan)
    assert np.isfinite(theirs).mean() > 0.3
    assert np.nanmax(abs(theirs - result.pull(image, shape=(70, 90)))) < 1e-6
