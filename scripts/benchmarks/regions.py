"""How steady the shape distance is, and fits on the specimen's region beside those on the disc."""

import csv
from typing import Any

import numpy as np

import conformal_reg as cr

from . import sets

_SETS = ("specimens/drosophila-wings", "photographs/snails", "photographs/angelfish")
_REGIONS = ("disc", "specimen")


def steadiness() -> None:
    """Medians: the landmark error, and the change in each distance on a swap and a quarter turn."""
    for name in _SETS:
        pairs = sets.pairs(sets.find(name))
        for region in _REGIONS:
            error, shape, *changes = np.median([_figures(pair, region) for pair in pairs], 0)
            print(
                "{}, {}: error {:.2f}, shape distance {:.3f}; swapped {:.1%}, turned {:.1%}; "
                "distance swapped {:.1%}, turned {:.1%}".format(
                    name, region, error, shape, *changes
                ),
                flush=True,
            )


def _figures(pair: Any, region: str) -> list[float]:
    fixed, moving = cr.read_image(pair.fixed), cr.read_image(pair.moving)
    plain, *others = (
        cr.register(*images, region=region)
        for images in ((fixed, moving), (moving, fixed), (np.rot90(fixed), moving))
    )
    changes = [
        abs(getattr(other, key) / getattr(plain, key) - 1)
        for key in ("shape_distance", "distance")
        for other in others
    ]
    return [pair.error(plain.to_moving(pair.points)), plain.shape_distance, *changes]


def inked_leaf() -> None:
    """From the photographs with all dots; and from the outlines, alone and with the middle dot."""
    folder = sets.find("growth/inked-leaf")
    (pair,) = sets.pairs(folder)
    rows = list(csv.DictReader((folder / "points_mm.csv").read_text().splitlines()))
    stages = list(dict.fromkeys(row["stage"] for row in rows))
    dots, outlines = (
        [
            np.array(
                [(r["x"], r["y"]) for r in rows if (r["stage"], r["kind"]) == (s, kind)], float
            )
            for s in stages
        ]
        for kind in ("dot", "outline")
    )
    middle = np.linalg.norm(dots[0] - outlines[0].mean(0), axis=1).argmin()
    radius = np.linalg.norm(dots[1] - dots[1].mean(0), axis=1).max()
    for region in _REGIONS:
        found = cr.compare(
            cr.Specimen(pair.fixed, pair.points),
            cr.Specimen(pair.moving, pair.truth),
            region=region,
        )
        print(f"{region}:", {name: round(error, 2) for name, error in found.scores.items()})
        print(found.verdict)
        for name, marks in (("outlines", [None] * 2), ("and a dot", [d[[middle]] for d in dots])):
            both = [cr.Specimen(None, m, outline=o) for m, o in zip(marks, outlines, strict=True)]
            result = cr.register(*both, region=region)
            errors = np.linalg.norm(result.to_moving(dots[0]) - dots[1], axis=1)
            print(f"{name}: {np.delete(errors, middle).mean() / radius:.1%}, {result.status}")
