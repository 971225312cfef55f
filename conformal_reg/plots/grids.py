"""D'Arcy Thompson's transformation grids, as polylines."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from torch import Tensor

from ..imaging.pyramid import Box, bounds, clip, disc_box
from ..registration.mapping import Mapping
from ..specimens.specimen import Specimen
from .display import crop, draw_marks, marks_of, tidy

GRID_COLOUR = "#d1495b"
TAKEN_COLOUR = "#00a6fb"  # of the outline of what was taken for the specimen
_CELLS = 12  # grid cells along the longer side
_SAMPLES = 121


def view_box(mapping: Mapping, specimen: Specimen | None) -> Box:
    """Return the rectangle to plot round the fixed specimen, as two complex corners in pixels.

    It surrounds the mapping's outline, or else the specimen's landmarks and lines, or else the
    mapping's disc, and is clipped to the fixed image.
    """
    box, parts = disc_box(mapping.fixed), [m for m in marks_of(specimen) if m is not None]
    if mapping.outline is not None:
        parts = [mapping.fixed.to_pixels(mapping.outline.corners)]
    if parts:
        box = bounds(np.concatenate(parts), 0.04 * mapping.fixed.radius)
    if mapping.fixed_shape is None:
        return box
    height, width = mapping.fixed_shape
    return clip(box, (0j, complex(width - 1, height - 1)))


def frame_specimen(ax: Axes, mapping: Mapping, specimen: Specimen | None) -> Axes:
    """Draw a fixed specimen's landmarks and outline, crop the axes to it, and return them."""
    draw_marks(ax, *marks_of(specimen))
    crop(ax, view_box(mapping, specimen))
    return tidy(ax, specimen)


def square_grid(mapping: Mapping, specimen: Specimen | None) -> Tensor:
    """Return a square grid over the part of the fixed specimen where the map was fitted.

    The result is complex fixed pixels (L, samples), with one row for each side of a cell.
    """
    low, high = view_box(mapping, specimen)
    size, centre = high - low, (low + high) / 2
    cell = max(size.real, size.imag) / _CELLS
    columns, rows = (max(1, int(side / cell + 0.8)) for side in (size.real, size.imag))
    edge = torch.linspace(-0.5, 0.5, _SAMPLES // 10, dtype=torch.float64)
    x, y = (torch.arange(n, dtype=torch.float64) - (n - 1) / 2 for n in (columns, rows))
    cells = (x + 1j * y[:, None]).flatten()
    z = mapping.fixed.to_disc(centre + cell * cells)
    if mapping.region is None:
        cells = cells[z.abs() <= 1.08]
    else:
        cells = cells[mapping.region.distance(z) <= 0.25 * cell / mapping.fixed.radius]
    # Neighbouring cells share a side, which is drawn once.
    across, down = (
        torch.view_as_complex(
            torch.view_as_real(torch.cat([cells - half, cells + half])).unique(dim=0)
        )[:, None]
        for half in (0.5j, 0.5)
    )
    return centre + cell * torch.cat([across + edge, down + 1j * edge])


def polar_grid() -> np.ndarray:
    """Return circles and spokes on the unit disc as complex polylines (L, samples).

    The first is the unit circle.
    """
    t = np.linspace(0, 1, 2 * _SAMPLES)
    circles = np.linspace(1, 0.2, 5)[:, None] * np.exp(2j * np.pi * t)
    return np.concatenate([circles, np.exp(2j * np.pi * np.arange(16) / 16)[:, None] * t])


def draw_lines(ax: Axes, lines: np.ndarray, colour: str = GRID_COLOUR, width: float = 0.9) -> None:
    """Draw complex polylines (L, samples), and widen the view to hold them. NaN breaks a line."""
    segments = list(np.stack([lines.real, lines.imag], -1))
    ax.add_collection(
        LineCollection(segments, colors=colour, linewidths=width, capstyle="round"), autolim=False
    )
    finite = lines[np.isfinite(lines)]
    ax.update_datalim(np.stack([finite.real, finite.imag], -1))
    ax.set_autoscale_on(True)
    ax.use_sticky_edges = False
    ax.margins(0.02)
