"""Marking a collection: sheets of several specimens, broken specimens, and the page's size."""

import contextlib
import csv
import io
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

import conformal_reg as cr
from conformal_reg.cli.main import main as command
from conformal_reg.imaging.descriptors import Backbone
from conformal_reg.segmentation.several import ObjectFinder

from . import sets

_BROKEN = "photographs/snails specimens/drosophila-wings photographs/suckers photographs/angelfish"
_DEPTH = 0.22  # of the radius: how much of a specimen is cut off


def several() -> None:
    """Each sheet of buds, from the three buds nearest to its middle."""
    folder = sets.find("scans/buds")
    for row in csv.DictReader((folder / "counts.csv").read_text().splitlines()):
        sheet = cr.Specimen(path := folder / row["image"])
        middle, area = complex(*sheet.shape[::-1]) / 2, np.prod(sheet.shape)
        objects = [one.points for one in ObjectFinder(sheet, Backbone()).objects]
        buds = sorted(
            (z for z in objects if len(z) < area / 100), key=lambda z: abs(z.mean() - middle)
        )
        templates = [cr.Specimen(path, _tip_sides_and_base(z)) for z in buds[:3]]
        found = cr.transfer(templates, [path], several=True)
        print(
            f"{path.name}: {row['buds']} buds; found {len(found.names)}, of which "
            f"{len(found.failures)} have no points",
            flush=True,
        )


def _tip_sides_and_base(z: np.ndarray) -> np.ndarray:
    """Four landmarks (4, 2) of the bud whose pixels are z. Its tip is its thinner end."""
    axis = np.exp(0.5j * np.angle(((z - z.mean()) ** 2).sum()))
    axis *= np.sign((((z - z.mean()) / axis).real ** 3).mean())
    w = (z - z.mean()) / axis
    waist, base = w[abs(w.real) < 1.5], w[w.real < w.real.min() + 2].mean()
    marks = [w[w.real.argmax()], waist[waist.imag.argmax()], base, waist[waist.imag.argmin()]]
    marks = np.array(marks) * axis + z.mean()
    return np.c_[marks.real, marks.imag]


def broken() -> None:
    """The last four specimens of some sets, with the part round an outer landmark painted out."""
    for folder in map(sets.find, [*_BROKEN.split(), "specimens/grapevine-leaves"]):
        marks = sets.landmarks(folder)
        known = [cr.Specimen(folder / name, marks[name]) for name in list(marks)[:3]]
        names = list(marks)[-4:]
        cut = [_cut(folder / name, marks[name] @ [1, 1j], k % 3) for k, name in enumerate(names)]
        found = cr.transfer(known, [image for image, _ in cut])
        told = np.isnan(found.points[..., 0])
        for name, indices in found.doubted.items():
            told[found.names.index(name), indices] = True
        lost = np.array([lost for _, lost in cut])
        print(
            f"{folder.name}: {told.any(1).sum()} of {len(cut)} specimens and {told[lost].sum()} of "
            f"{lost.sum()} lost points are doubted or missing, and {told[~lost].sum()} others",
            flush=True,
        )


def _cut(path: Path, z: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """An image without the part at an outer one of its landmarks z, and which it lost."""
    image, away = np.array(Image.open(path).convert("RGB")), abs(z - z.mean())
    tip = z[np.argsort(-away)[rank]]
    y, x = np.indices(image.shape[:2])
    w, marks = (
        (p - tip) / (tip - z.mean()) * abs(tip - z.mean()) / away.max() for p in (x + 1j * y, z)
    )
    gone = (w.real > 0.02 * np.sin(40 * w.imag) - _DEPTH) & (w.real < 0.7) & (abs(w.imag) < 0.6)
    rim = ndimage.binary_dilation(gone, iterations=4) & ~gone & (w.real > 0)
    image[gone] = np.median(image[rim] if rim.any() else image[0], 0)
    return image, (marks.real > -_DEPTH) & (abs(marks.imag) < 0.6)


def page() -> None:
    """The marking page of photographs of 12 megapixels, beside the time to decode as many."""
    noise = np.random.default_rng(0).integers(0, 255, (300, 400, 3), np.uint8)
    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(scratch, "in")).mkdir()
        Image.fromarray(noise).resize((4000, 3000)).save(first := folder / "0.jpg")
        for k in range(1, 1000):
            (folder / f"{k}.jpg").hardlink_to(first)
        start = time.perf_counter()
        for _ in range(10):
            Image.open(first).load()
        decoding, start = 100 * (time.perf_counter() - start), time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):
            command(["mark", str(folder), "-o", scratch])
        share, size = (
            (time.perf_counter() - start) / decoding,
            Path(scratch, "mark.html").stat().st_size,
        )
        print(f"1,000 photographs: {share:.1%} of the time to decode them; {size / 1e6:.1f} MB")
