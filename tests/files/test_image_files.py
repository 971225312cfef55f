import csv
import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

import conformal_reg as cr
from conformal_reg.files.images.decoding import Picture
from conformal_reg.files.images.io import read_picture, write_picture

RANDOM = np.random.default_rng(0)
RGB = RANDOM.integers(0, 256, (5, 7, 3), np.uint8)
DEEP = RANDOM.integers(0, 65536, (5, 7, 4), np.uint16)


def png(path, colour_type, pixels, size=None):
    """A 16-bit PNG, written from the specification."""

    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels)
    header = struct.pack(">IIBBBBB", *(size or pixels.shape[1::-1]), 16, colour_type, 0, 0, 0)
    path.write_bytes(
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", header)
        + chunk(b"IDAT", zlib.compress(rows))
        + chunk(b"IEND", b"")
    )
    return path


def lzw_tiff(path, pixels, **options):
    """An LZW TIFF, its strip coded as literals between clear codes."""
    data = pixels.astype(pixels.dtype.newbyteorder(options.get("byteorder", "<"))).tobytes()
    codes = [code for i in range(0, len(data), 200) for code in (256, *data[i : i + 200])] + [257]
    bits = "".join(f"{code:09b}" for code in codes)
    strip = int(bits + "0" * (-len(bits) % 8), 2).to_bytes(-(-len(bits) // 8), "big")
    tifffile.imwrite(
        path, iter([strip]), shape=pixels.shape, dtype=pixels.dtype, compression="zlib", **options
    )
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages[0].tags["Compression"].overwrite(5)
    return path


@pytest.fixture(params=["with imagecodecs", "without"])
def codecs(request, monkeypatch):
    """Without that package tifffile cannot decode LZW, and Pillow must."""

    def refuse(page):
        raise ValueError("<COMPRESSION.LZW: 5> requires the 'imagecodecs' package")

    if request.param == "without":
        monkeypatch.setattr(tifffile.TiffPage, "asarray", refuse)


@pytest.mark.parametrize(("colour_type", "channels"), [(0, 1), (4, 2), (2, 3), (6, 4)])
def test_sixteen_bit_png_keeps_every_bit(tmp_path, colour_type, channels):
    image = cr.read_image(png(tmp_path / "a.png", colour_type, DEEP[..., :channels]))
    assert image.dtype == np.float32
    np.testing.assert_array_equal((image * 65535).round(), DEEP[..., :channels].squeeze())


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize(
    ("pixels", "photometric", "expected"),
    [
        (DEEP[..., :3], "rgb", DEEP[..., :3]),
        (DEEP[..., 0], "minisblack", DEEP[..., 0]),
        (RGB[..., 0], "miniswhite", 255 - RGB[..., 0]),
    ],
)
def test_lzw_tiff(tmp_path, pixels, photometric, expected, byteorder, codecs):
    path = lzw_tiff(tmp_path / "a.tif", pixels, photometric=photometric, byteorder=byteorder)
    np.testing.assert_array_equal(read_picture(path).pixels, expected)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_matches_pillow(tmp_path, suffix, orientation):
    exif, path = Image.Exif(), tmp_path / f"a{suffix}"
    exif[0x0112] = orientation
    Image.fromarray(RGB).save(path, exif=exif)
    with Image.open(path) as image:
        np.testing.assert_array_equal(read_picture(path).pixels, ImageOps.exif_transpose(image))


def test_palette_transparency_cmyk_and_planes(tmp_path):
    image = Image.fromarray(np.uint8([[0, 1]]))
    image.putpalette([255, 0, 0, 0, 0, 255])
    image.save(tmp_path / "p.png", transparency=0)
    np.testing.assert_array_equal(cr.read_image(tmp_path / "p.png"), [[[1, 0, 0, 0], [0, 0, 1, 1]]])
    tifffile.imwrite(
        tmp_path / "c.tif", np.uint8([[[255, 0, 0, 0], [0, 0, 0, 255]]]), photometric="separated"
    )
    np.testing.assert_array_equal(cr.read_image(tmp_path / "c.tif"), [[[0, 1, 1], [0, 0, 0]]])
    tifffile.imwrite(
        tmp_path / "s.tif", RGB.transpose(2, 0, 1), photometric="rgb", planarconfig="separate"
    )
    np.testing.assert_array_equal(read_picture(tmp_path / "s.tif").pixels, RGB)


@pytest.mark.parametrize("layout", [{}, {"imagej": True, "truncate": True}])
def test_a_stack_needs_a_page(tmp_path, layout):
    stack = DEEP.transpose(1, 0, 2)[..., :2].repeat(4, 2)
    tifffile.imwrite(tmp_path / "a.tif", stack, **layout)
    with pytest.raises(cr.InputError, match="stack of 7.*page=N.*--page"):
        cr.read_image(tmp_path / "a.tif")
    with pytest.raises(cr.InputError, match="0 to 6"):
        cr.read_image(tmp_path / "a.tif", page=7)
    np.testing.assert_array_equal(read_picture(tmp_path / "a.tif", 2).pixels, stack[2])


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.int16, np.int32, np.float32])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_writing_loses_nothing(tmp_path, dtype, channels):
    pixels = DEEP[..., :channels].squeeze().astype(dtype)
    again = read_picture(write_picture(tmp_path / "a.b", Picture(pixels))).pixels
    assert again.dtype == dtype
    np.testing.assert_array_equal(again, pixels)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif"])
def test_damaged_files(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    Image.fromarray(RANDOM.integers(0, 256, (60, 60), np.uint8)).save(path)
    whole = path.read_bytes()
    for length in (0, 3, 9, 40, len(whole) // 2):
        path.write_bytes(whole[:length])
        with pytest.raises(cr.InputError, match=path.name):
            cr.read_image(path)


def test_too_many_pixels_are_refused_from_the_header(tmp_path):
    with pytest.raises(cr.InputError, match="limit"):
        cr.read_image(png(tmp_path / "a.png", 0, DEEP[..., 0], size=(50_000, 50_000)))
    assert Image.MAX_IMAGE_PIXELS is not None


def test_every_real_file(shared):
    folder = shared / "data" / "image-formats"
    for row in csv.DictReader((folder / "index.csv").read_text().splitlines()):
        image = cr.read_image(folder / row["file"], page=0 if row["frames"] != "1" else None)
        expected = (
            (1200, 1800) if "exif-" in row["file"] else (int(row["height"]), int(row["width"]))
        )
        assert image.shape[:2] == expected, row["file"]
    twins = [
        ("pillow/hopper4.tif", "pillow/hopper4I.tif"),
        ("pillow/hopper.tif", "pillow/hopper_lzw.tif"),
        ("pillow/12bit.cropped.tif", "pillow/12in16bit.tif"),
        ("pillow/16bit.cropped.tif", "pillow/16bit.MM.cropped.tif"),
        ("pillow/tiff_tiled_raw.tif", "pillow/tiff_strip_planar_lzw.tiff"),
        ("pngsuite/basn2c16.png", "pngsuite/basi2c16.png"),
    ]
    for first, second in twins:
        np.testing.assert_array_equal(cr.read_image(folder / first), cr.read_image(folder / second))
