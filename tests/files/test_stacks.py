"""The frames, times and scale of a time-lapse in one file."""

import numpy as np
import pytest
import tifffile
from PIL import Image

import conformal_reg as cr
from conformal_reg.files import read_stack

PIXELS = np.random.default_rng(0).integers(0, 4096, (5, 2, 12, 16)).astype(np.uint16)
PLANES = {"DeltaT": [0, 0.1, 2, 2.1, 3, 3.1, 7, 7.1, 9, 9.1], "DeltaTUnit": ["min"] * 10}


@pytest.mark.parametrize(
    ("kind", "metadata", "expected"),
    [
        (
            "imagej",
            {"finterval": 1.5, "tunit": "hr", "unit": "mm"},
            ([0, 1.5, 3, 4.5, 6], "hr", 0.25, "mm"),
        ),
        ("imagej", {"finterval": 2}, ([0, 2, 4, 6, 8], "s", None, "")),
        ("imagej", {"fps": 7}, (None, "", None, "")),  # only the speed of playback
        ("ome", {"TimeIncrement": 2, "PhysicalSizeX": 0.4}, ([0, 2, 4, 6, 8], "s", 0.4, "µm")),
        ("ome", {"TimeIncrement": 2, "Plane": PLANES}, ([0, 2, 3, 7, 9], "min", None, "")),
    ],
)
def test_times_scales_and_channels(kind, metadata, expected, tmp_path):
    path = tmp_path / "stack.tif"
    tifffile.imwrite(
        path, PIXELS, resolution=(4, 4), metadata={"axes": "TCYX", **metadata}, **{kind: True}
    )
    stack = read_stack(path)
    assert stack[1:] == (5, *expected)
    with stack.reader() as read:
        np.testing.assert_array_equal(read(3).pixels, PIXELS[3].transpose(1, 2, 0))


def test_pixels_that_are_not_square(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PIXELS[:, 0], imagej=True, resolution=(4, 5))
    with pytest.warns(cr.ConformalWarning, match="not square"):
        read_stack(tmp_path / "a.tif")


def test_an_animation(tmp_path):
    first, *rest = (Image.fromarray(np.uint8(frame[0] // 16)) for frame in PIXELS)
    first.save(tmp_path / "a.gif", save_all=True, append_images=rest)
    stack = read_stack(tmp_path / "a.gif")
    with stack.reader() as read:
        frames = [np.atleast_3d(read(k).colours())[..., 0] for k in (4, 0, 1)]
    np.testing.assert_array_equal(frames, PIXELS[[4, 0, 1], 0] // 16)


def test_slices_at_each_time_are_not_taken_for_times(tmp_path):
    tifffile.imwrite(tmp_path / "deep.tif", PIXELS, imagej=True, metadata={"axes": "TZYX"})
    with pytest.raises(cr.InputError, match="deep.tif.*several slices"):
        cr.track(tmp_path / "deep.tif")
