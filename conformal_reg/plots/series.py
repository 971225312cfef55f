"""Pictures of a tracked series: the grid and the growth rate on its frames, and the kymograph."""

import textwrap
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure, FigureBase
from matplotlib.tri import Triangulation
from PIL import Image
from tqdm import tqdm

from ..analysis.track.kymograph import Kymograph
from ..analysis.track.result import Series
from ..errors import Status, ignoring
from ..files import replacing
from ..imaging.frames import radius_of
from ..imaging.pyramid import bounds
from ..specimens.picture import picture_of
from ..specimens.points import as_xy
from ..specimens.specimen import Specimen
from .axes import draw_edges
from .display import crop, draw_specimen, tidy
from .figures import MISSING_GLYPHS
from .grids import TAKEN_COLOUR, draw_lines

_MOST_FRAMES = 60  # of the movie, which is held in memory
_CELLS, _FINER = 14, 5  # of the grid along the specimen; and of the colours' mesh, to a cell
# Without its darkest ends, on which the grid would be lost.
_COLOURS = ListedColormap(colormaps["RdBu_r"](np.linspace(0.15, 0.85, 63)))
_SLIGHT = 0.1  # growth by less than this share, over the whole series, has less than full colour
_BAD = "#b00020"


class Painter:
    """Draws some frames of a series, each with its grid and growth rate, all at one scale."""

    def __init__(self, series: Series, indices: list[int]) -> None:
        """Lay a mesh on the specimen, and find its place and rates in each of some frames."""
        self.series, self.rows = series, {index: row for row, index in enumerate(indices)}
        first = series.mappings[0]
        assert first.outline is not None
        region, half = first.outline, _CELLS * _FINER // 2
        line = np.arange(-half, half + 1) * region.radius / half
        z = region.centroid + line + 1j * line[:, None]
        self.on = region.distance(torch.from_numpy(z)).numpy() < 0
        pixels = first.fixed.to_pixels(np.r_[z[self.on], region.rim(200)])
        self.places = np.array(
            [series.registration(k).to_moving(as_xy(pixels)) @ [1, 1j] for k in indices]
        )
        self.rates = series.growth_rate(as_xy(pixels), series.times[indices])
        triangles = Triangulation(pixels.real, pixels.imag).triangles
        middles = torch.from_numpy(pixels[triangles].mean(1))
        self.triangles = triangles[first.off_specimen(middles).numpy() < 0]
        self.norm = _symmetric(self.rates, series)
        self.box = bounds(self.places, 0.12 * radius_of(self.places[-1]))

    @property
    def aspect(self) -> float:
        """The height of the drawn rectangle divided by its width, within limits."""
        size = self.box[1] - self.box[0]
        return float(np.clip(size.imag / size.real, 0.4, 2))

    def draw(self, ax: Axes, index: int, frame: Specimen | None) -> None:
        """Draw the frame at `index`, whose picture and landmarks are `frame`, with a title."""
        series, row = self.series, self.rows[index]
        places, rates = self.places[row], self.rates[row]
        draw_specimen(ax, frame)
        if np.isfinite(rates).all():
            mesh = Triangulation(places.real, places.imag, self.triangles)
            ax.tripcolor(
                mesh, rates, shading="gouraud", cmap=_COLOURS, norm=self.norm, rasterized=True
            )
        if (picture := picture_of(frame)) is not None:
            draw_edges(ax, picture, zorder=1.5)
        grid = np.full(self.on.shape, np.nan, complex)
        grid[self.on], rim = np.split(places, [self.on.sum()])
        draw_lines(ax, np.r_[grid[::_FINER], grid.T[::_FINER]], "#222222", 0.5)
        draw_lines(ax, np.r_[rim, rim[:1]][None], TAKEN_COLOUR, 1.0)
        crop(ax, self.box)
        tidy(ax, series.first)
        good = series.status[index] == Status.CONVERGED
        title = f"{_time_label(series)}: {series.times[index]:g}"
        if not good:
            title += f", {series.status[index]}"
        ax.set_title(title, color="black" if good else _BAD, parse_math=False)

    def add_scale(self, figure: FigureBase, axes: list[Axes]) -> None:
        """Add the colour bar of the rates, under some axes."""
        bar = figure.colorbar(
            ScalarMappable(self.norm, _COLOURS), ax=axes, location="bottom", shrink=0.7, aspect=35
        )
        bar.set_label(f"growth rate, {_per_time(self.series)}", parse_math=False)


def series_figure(series: Series, kymograph: Kymograph) -> Figure:
    """Return the summary figure of a series.

    Above are its first, middle and last frames, with the kymograph's line from its starting dot.
    Below are the kymograph and its standard error.
    """
    indices = sorted({0, len(series) // 2, len(series) - 1})
    painter = Painter(series, indices)
    height = 4 * min(painter.aspect, 1.4) + 1.6
    figure = Figure((12, height + 3.8), layout="constrained")
    rows = figure.add_gridspec(2, height_ratios=(height, 3.8))
    above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    axes = list(above.subplots(1, len(indices)))
    for ax, (index, frame) in zip(axes, series.read(indices), strict=True):
        painter.draw(ax, index, frame)
        line = series.registration(index).to_moving(kymograph.points)
        ax.plot(*line.T, "o-", color="#ffb000", lw=1.5, markevery=[0], scalex=False, scaley=False)
    painter.add_scale(above, axes)
    failed = len(series) - series.status.count(Status.CONVERGED)
    lines = [
        f"{series.verdict} Fitted with the {series.group} group.",
        textwrap.fill(series.note, 130),
    ]
    lines += [f"{failed} of {len(series)} frames are not converged"] * bool(failed)
    above.suptitle(
        "\n".join(filter(None, lines)), color=_BAD if failed else "black", parse_math=False
    )

    rates, errors = below.subplots(1, 2, sharey=True)
    norm = _symmetric(kymograph.rate, series)
    times = np.broadcast_to(kymograph.times[:, None], kymograph.distance.shape)
    for ax, values, colours, scale, title in (
        (rates, kymograph.rate, _COLOURS, norm, "lengthening along the yellow line"),
        (
            errors,
            kymograph.error,
            "Greys",
            Normalize(0, (norm.vmax or 1) / 2),
            "its standard error",
        ),
    ):
        mesh = ax.pcolormesh(
            times,
            kymograph.distance,
            values,
            shading="gouraud",
            cmap=colours,
            norm=scale,
            rasterized=True,
        )
        below.colorbar(mesh).set_label(_per_time(series), parse_math=False)
        ax.plot(
            kymograph.times,
            kymograph.distance[:, np.linspace(0, len(kymograph.points) - 1, 11).astype(int)],
            color="0.3",
            lw=0.4,
        )
        ax.set_title(title)
        ax.set_xlabel(_time_label(series), parse_math=False)
    real = series.length_unit or "real units"
    unit = real if series.mappings[0].pixel_sizes else "pixels" if series.from_images else "units"
    rates.set_ylabel(f"distance from the dot, {unit}", parse_math=False)

    return figure


def movie_frames(series: Series) -> Iterator[Image.Image]:
    """Yield RGB pictures of the grid and the growth rate on each frame; of many, an even sample."""
    indices = np.unique(np.linspace(0, len(series) - 1, _MOST_FRAMES).round().astype(int)).tolist()
    painter = Painter(series, indices)
    width = max(6 * min(1, 1 / painter.aspect), 3.6)
    figure = Figure((width, min(width * painter.aspect, 6) + 1.2), dpi=100, layout="constrained")
    ax, canvas = figure.subplots(), FigureCanvasAgg(figure)
    painter.add_scale(figure, [ax])
    for index, frame in series.read(
        tqdm(indices, "movie", unit="frame", delay=1, leave=False, disable=None)
    ):
        ax.clear()
        painter.draw(ax, index, frame)
        with ignoring(MISSING_GLYPHS):
            canvas.draw()
        figure.set_layout_engine("none")  # or the picture would shift with each title
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def save_movie(series: Series, path: Path) -> None:
    """Write the movie as a looping GIF of about five seconds, which pauses at each end."""
    first, *rest = movie_frames(series)
    durations = [800, *[int(np.clip(4000 / len(rest), 60, 400))] * (len(rest) - 1), 1200]
    with replacing(path) as temporary:
        first.save(temporary, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)


def _symmetric(rates: np.ndarray, series: Series) -> Normalize:
    """Return a scale of colours that is white at 0, and covers nearly all of some rates."""
    sizes = abs(rates[np.isfinite(rates)])
    top = float(max(np.quantile(sizes, 0.99) if sizes.size else 0, _SLIGHT / np.ptp(series.times)))
    return Normalize(-top, top)


def _time_label(series: Series) -> str:
    """Return the word "time", with the unit of a series' times if that is known."""
    return f"time ({series.time_unit})" if series.time_unit else "time"


def _per_time(series: Series) -> str:
    """Return the unit of a series' rates in words."""
    return f"per {series.time_unit or 'unit of time'}"
