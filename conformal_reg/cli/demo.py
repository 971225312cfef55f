"""``conformal-reg demo``: draw our own specimens, and register them."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from ..errors import Status
from ..files.images.decoding import Picture
from ..files.images.io import write_picture
from ..files.landmarks.io import write_landmarks
from ..files.landmarks.records import LandmarkRecord
from ..plots.drawings import Drawing, shoal, specimens
from ..registration.register import register
from .inputs import prepare_output
from .register import headline, write_registration


def run(options: Namespace) -> bool:
    """Register each drawn pair from its pixels, and print how far its landmarks are missed.

    It also draws the guide's folder of fish. Returns whether all the pairs converged.
    """
    prepare_output(options.output, [], [])
    statuses = []
    for name, pair in specimens().items():
        folder = options.output / name
        fixed, moving = write_pair(folder, name, pair)
        result = register(fixed, moving)
        write_registration(result, folder, options.format, morph=True)
        error = np.linalg.norm(
            result.to_moving(pair[0].landmarks) - pair[1].landmarks, axis=1
        ).mean()
        print(
            f"{name}: {headline(result)} Unseen landmarks land "
            f"{error:.2f} pixels from their places."
        )
        statuses.append(result.status)
    write_shoal(options.output)
    print(f"For the guide, drew {options.output / 'shoal'} and marked three of its fish.")
    print(f"Open {options.output / 'fish' / f'figure.{options.format}'}, and morph.gif beside it.")
    return all(status == Status.CONVERGED for status in statuses)


def write_shoal(folder: Path) -> None:
    """Write a folder of fish, and beside it the landmarks of the first three."""
    records = []
    for number, drawing in enumerate(shoal(), 1):
        path = write_picture(folder / "shoal" / f"fish-{number}", Picture(drawing.image))
        records.append(LandmarkRecord(path.name, drawing.landmarks.round(3)))
    write_landmarks(folder / "shoal-marks.csv", records[:3])


def write_pair(folder: Path, name: str, pair: tuple[Drawing, Drawing]) -> list[Path]:
    """Write the two images and their landmarks, and return the images' paths."""
    paths = [
        write_picture(folder / f"{name}-{letter}", Picture(drawing.image))
        for letter, drawing in zip("ab", pair, strict=True)
    ]
    records = [
        LandmarkRecord(path.name, drawing.landmarks.round(3))
        for path, drawing in zip(paths, pair, strict=True)
    ]
    write_landmarks(folder / f"{name}-landmarks.csv", records)
    return paths
