"""The mean of a study's images, each brought onto the reference by its match."""

import numpy as np
import torch

from ...imaging.canvas import blank_canvas, resample_onto
from ...imaging.pyramid import Box, Raster, bounds, clip, disc_box
from ...registration.mapping import Mapping
from ...specimens.picture import picture_of
from ..collection import Entry
from ..runner.workers import Workers

_SIDE = 700  # pixels along the longer side, at most
_MARGIN = 0.12  # of the radius, round the specimen


def average_image(matches: list[tuple[Entry, Mapping]], workers: Workers) -> Raster:
    """RGB in [0, 1] on the reference's pixels; NaN where no image reaches."""
    box = _round_specimen(matches[0][1])
    size = box[1] - box[0]
    side = int(min(max(size.real, size.imag, 2), _SIDE))
    canvas = blank_canvas(box, side)
    sums = np.zeros((4, *canvas.shape), np.int64)  # whole numbers add alike in any order
    jobs = ((None, (entry, match, box, side)) for entry, match in matches)
    with workers.bar("averaging", len(matches)) as bar:
        for _, found in workers.run(_pulled, jobs):
            sums += found if isinstance(found, np.ndarray) else 0
            bar.update()
    totals = torch.from_numpy(sums).float()
    return canvas.with_values(totals[:3] / totals[3] / 255)


def _round_specimen(match: Mapping) -> Box:
    assert match.outline is not None
    box = bounds(match.fixed.to_pixels(match.outline.corners), _MARGIN * match.fixed.radius)
    height, width = match.fixed_shape or (0, 0)
    return clip(box, (0j, complex(width - 1, height - 1)) if height else disc_box(match.fixed))


def _pulled(entry: Entry, match: Mapping, box: Box, side: int) -> np.ndarray | None:
    """Three colours in 8 bits, and last whether the image reaches."""
    if (picture := picture_of(entry.load())) is None:
        return None
    values = resample_onto(picture, match.forward, blank_canvas(box, side), stride=4)
    colours = (255 * values).nan_to_num(0).clamp(0, 255).round()
    return torch.cat([colours, values[:1].isfinite()]).byte().numpy()
