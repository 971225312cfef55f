"""Drawing specimens on axes, in their own pixel coordinates."""

import numpy as np
from matplotlib.axes import Axes

from ..geometry import as_array
from ..imaging.pyramid import Box, Raster
from ..specimens.picture import picture_of
from ..specimens.specimen import Specimen


def extent(raster: Raster) -> tuple[float, float, float, float]:
    """Return a raster's outer edges (left, right, bottom, top), as `imshow` takes for `extent`."""
    low, high = (
        corner + sign * raster.step * (0.5 + 0.5j)
        for corner, sign in zip(raster.box, (-1, 1), strict=True)
    )
    return low.real, high.real, high.imag, low.imag


def show(ax: Axes, picture: Raster, alpha: float = 1.0) -> None:
    """Draw an RGB raster, with white where it is NaN."""
    ax.imshow(
        picture.values.nan_to_num(1).clamp(0, 1).permute(1, 2, 0).numpy(),
        extent=extent(picture),
        alpha=alpha,
    )


def marks_of(specimen: Specimen | None) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return a specimen's (landmarks, lines) as complex arrays; each is None if it has none.

    `lines` is the closed outline followed by any curves, separated by NaN.
    """
    parts = (None, None) if specimen is None else (specimen.landmarks, specimen.outline)
    landmarks, outline = (None if p is None else as_array(p) @ [1, 1j] for p in parts)
    lines = [] if outline is None else [np.append(outline, outline[:1])]
    lines += [np.append(np.nan, curve @ [1, 1j]) for curve in (specimen.curves if specimen else ())]
    return landmarks, np.concatenate(lines) if lines else None


def draw_specimen(ax: Axes, specimen: Specimen | None, alpha: float = 1.0) -> None:
    """Draw whichever of a picture, outline, curves and landmarks the specimen has.

    `alpha` is the picture's opacity. Nothing is drawn if `specimen` is None.
    """
    if (picture := picture_of(specimen)) is not None:
        show(ax, picture, alpha)
    draw_marks(ax, *marks_of(specimen))


def draw_marks(
    ax: Axes, landmarks: np.ndarray | None, outline: np.ndarray | None, colour: str = "#1b4965"
) -> None:
    """Draw complex landmarks as dots and a complex outline as a line. Either may be None."""
    if outline is not None:
        ax.plot(outline.real, outline.imag, color=colour, lw=1.2)
    if landmarks is not None:
        ax.plot(
            landmarks.real,
            landmarks.imag,
            "o",
            color=colour,
            ms=4.5,
            mec="white",
            mew=0.6,
            zorder=3,
        )


def tidy(ax: Axes, specimen: Specimen | None) -> Axes:
    """Give the axes equal scales, hide their frame and ticks, and return them.

    The y axis points down, as in an image, unless the specimen's points count y up.
    """
    ax.set_aspect("equal")
    ax.autoscale_view()
    ax.yaxis.set_inverted(not (specimen is not None and specimen.y_up))
    ax.set_axis_off()
    return ax


def crop(ax: Axes, box: Box) -> None:
    """Limit the view to `box`, given by two complex corners. Call this before `tidy`."""
    low, high = box
    ax.set(xlim=(low.real, high.real), ylim=(low.imag, high.imag))


def axes_or_new(ax: Axes | None) -> Axes:
    """Return `ax`, or if it is None the axes of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots()[1]
