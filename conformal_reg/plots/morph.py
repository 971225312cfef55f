"""The morph from one specimen to the other along the geodesic."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor
from tqdm import tqdm

from ..files import replacing
from ..geometry import ConformalMap
from ..imaging.pyramid import Raster, bounds
from ..imaging.resample import blank_canvas, resample_onto
from ..registration.mapping import Mapping
from ..registration.result import Registration
from ..specimens.picture import picture_of
from ..specimens.specimen import Specimen
from .display import crop, draw_marks, marks_of, show, tidy
from .grids import draw_lines, square_grid

_FRAMES = 21
_SIDE = 480  # the resolution of the deformed picture, in pixels


class Bender:
    """Draws the fixed specimen and its grid deformed by each of several maps, all at one scale.

    `maps` are conformal maps of the disc of `mapping`. `picture`, in the specimen's pixel
    coordinates, is drawn in place of the specimen's own image if it is given.
    """

    def __init__(
        self,
        mapping: Mapping,
        specimen: Specimen | None,
        maps: list[ConformalMap],
        picture: Raster | None = None,
    ) -> None:
        """Prepare the grid and the maps, and find one rectangle that holds every deformed view."""
        self.specimen, self.picture = specimen, picture or picture_of(specimen)
        self.bends = [mapping.with_polynomial(one.coefficients) for one in maps]
        self.grid = square_grid(mapping, specimen)
        marks = [torch.from_numpy(m) for m in marks_of(specimen) if m is not None]
        shown = torch.cat([self.grid.flatten(), *marks])
        reached = np.concatenate([bend.forward(shown).numpy() for bend in self.bends])
        self.box = bounds(reached, 0.05 * mapping.fixed.radius)

    @property
    def aspect(self) -> float:
        """The height of the drawn rectangle divided by its width."""
        size = self.box[1] - self.box[0]
        return size.imag / size.real

    def draw(self, ax: Axes, index: int, values: Tensor | None = None) -> None:
        """Draw the picture, landmarks, outline and grid on `ax`, deformed by ``maps[index]``.

        `values` (3, h, w), if given, replaces the picture's colours.
        """
        bend = self.bends[index]
        if self.picture is not None:
            canvas = blank_canvas(self.box, _SIDE)
            picture = self.picture if values is None else self.picture.with_values(values)
            show(ax, canvas.with_values(resample_onto(picture, bend.backward, canvas, stride=4)))
        landmarks, outline = (
            None if m is None else bend.forward(torch.from_numpy(m)).numpy()
            for m in marks_of(self.specimen)
        )
        draw_marks(ax, landmarks, outline)
        draw_lines(ax, bend.forward(self.grid.flatten()).view(self.grid.shape).numpy())
        crop(ax, self.box)
        tidy(ax, self.specimen)


def morph_frames(result: Registration) -> Iterator[Image.Image]:
    """Yield RGB frames of the fixed specimen bending along the registration's geodesic.

    If both specimens have pictures, the fixed one fades into the moving one on the way.
    """
    assert result.geodesic is not None
    times = np.linspace(0, 1, _FRAMES)
    bender = Bender(result.mapping, result.fixed, [result.geodesic.at(t) for t in times])
    own, other = bender.picture, picture_of(result.moving)
    pulled = (
        None if own is None or other is None else resample_onto(other, result.mapping.forward, own)
    )
    width = 6.4 * min(1, 1 / bender.aspect)
    for i, t in enumerate(tqdm(times, "morph", unit="frame", delay=1, leave=False, disable=None)):
        figure = Figure((width, width * bender.aspect), dpi=100)
        blend = None
        if own is not None and pulled is not None:
            blend = torch.where(pulled.isnan(), own.values, own.values.lerp(pulled, float(t)))
        bender.draw(figure.add_axes((0, 0, 1, 1)), i, blend)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def save_morph(result: Registration, path: Path) -> None:
    """Write the morph from fixed to moving and back as a looping GIF that pauses at each end."""
    frames = list(morph_frames(result))
    durations = ([800] + [60] * (len(frames) - 2)) * 2
    with replacing(path) as temporary:
        frames[0].save(
            temporary,
            "GIF",
            save_all=True,
            append_images=frames[1:] + frames[-2:0:-1],
            duration=durations,
            loop=0,
        )
