"""The mean of a study's images, each warped onto the reference by its match."""

import numpy as np
import torch

from ...imaging.pyramid import Box, Raster, bounds, clip, disc_box
from ...imaging.resample import blank_canvas, resample_onto
from ...registration.mapping import Mapping
from ...specimens.picture import picture_of
from ..collection import Entry
from ..runner import Workers

_SIDE = 700  # pixels along the longer side, at most
_MARGIN = 0.12  # of the radius, round the specimen


def average_image(matches: list[tuple[Entry, Mapping]], workers: Workers) -> Raster:
    """Warp each entry's image onto the reference by its match, and return the mean of them.

    It is an RGB raster in [0, 1] round the reference specimen, and is NaN where no image reaches.
    """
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
    """Return the box of fixed pixels that holds the reference specimen, with a margin."""
    assert match.outline is not None
    box = bounds(match.fixed.to_pixels(match.outline.corners), _MARGIN * match.fixed.radius)
    height, width = match.fixed_shape or (0, 0)
    return clip(box, (0j, complex(width - 1, height - 1)) if height else disc_box(match.fixed))


def _pulled(entry: Entry, match: Mapping, box: Box, side: int) -> np.ndarray | None:
    """Warp one entry's image onto a box of the reference; return bytes (4, h, w), or None.

    They are red, green and blue, and then 1 where the image reaches. `side` is the larger of h and
    w.
    """
    if (picture := picture_of(entry.load())) is None:
        return None
    values = resample_onto(picture, match.forward, blank_canvas(box, side), stride=4)
    colours = (255 * values).nan_to_num(0).clamp(0, 255).round()
    return torch.cat([colours, values[:1].isfinite()]).byte().numpy()
