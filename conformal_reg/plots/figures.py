"""Whole figures, and saving them. None of them touches pyplot or its backend."""

import os
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np
from matplotlib.figure import Figure

from ..errors import Status, ignoring
from ..files.disk import replacing
from ..geometry.geodesic import Geodesic
from ..registration.result import Registration
from ..specimens.specimen import Specimen
from .axes import plot_anisotropy, plot_grid, plot_growth, plot_overlay
from .grids import region

MISSING_GLYPHS = "Glyph .* missing|Matplotlib currently does not support"
_FRAMES_IN_STRIP = 6


def label_of(specimen: Specimen | None, role: str) -> str:
    """A short name for titles."""
    if specimen is None or not specimen.name:
        return role
    name = os.path.basename(specimen.name) if specimen.path else specimen.name
    return name if len(name) <= 48 else name[:45] + "..."


def summary_line(result: Registration) -> str:
    """The kind of map, its distances and its misfit."""
    line = f"{result.group} map"
    if result.shape_distance is not None:
        line += f", shape distance {result.shape_distance:.3g}"
    if result.distance is not None:
        where = "over the " + result.region + ("" if result.free_pose else ", with the pose")
        line += f" (distance {result.distance:.4g} {where})"
    return f"{line}, misfit {result.misfit:.1%} of radius"


def panel_height(result: Registration, width: float) -> float:
    """The height that suits a panel of this width."""
    low, high = region(result.mapping, result.fixed)
    down, across = (high - low).imag, (high - low).real
    return width * float(np.clip(down / max(across, 1e-12), 0.35, 1.2))


def registration_figure(result: Registration) -> Figure:
    """The square grid beside the bent one; below, the overlay before and after, and the growth."""
    figure = Figure((12, panel_height(result, 10) + 2), layout="constrained")
    axes = figure.subplot_mosaic("AAABBB;CCDDEE", height_ratios=(3, 2))
    for key, side in zip("AB", ("fixed", "moving"), strict=True):
        name = label_of(getattr(result, side), "")
        plot_grid(result, axes[key], side=side).set_title(
            f"{side}: {name}".rstrip(": "), parse_math=False
        )
    plot_overlay(result, axes["C"], aligned=False).set_title("before")
    plot_overlay(result, axes["D"]).set_title("after (fixed magenta, moving green)")
    plot_growth(result, axes["E"]).set_title("growth")
    title = summary_line(result)
    if result.score is not None:
        title += "\nwhat was taken for the specimen is outlined in blue"
    if result.message:
        title += "\n" + textwrap.fill(f"{result.status}: {result.message}", 120)
    colour = "black" if result.status == Status.CONVERGED else "#b00020"
    figure.suptitle(title, color=colour, parse_math=False)
    return figure


def comparison_figure(fits: dict[str, Registration], best: str) -> Figure:
    """The square grid, each group's bent one, and the growth and anisotropy of the freest fit."""
    freest, rows = [*fits.values()][-1], -(-(len(fits) + 3) // 4)
    figure = Figure((14, rows * (panel_height(freest, 3.5) + 0.9)), layout="constrained")
    axes = [figure.add_subplot(rows, 4, k + 1) for k in range(len(fits) + 3)]
    first, *middle, growth, anisotropy = axes
    plot_grid(freest, first, side="fixed").set_title(
        label_of(freest.fixed, "fixed"), parse_math=False
    )
    for ax, (name, fit) in zip(middle, fits.items(), strict=True):
        plot_grid(fit, ax).set_title(name, fontweight="bold" if name == best else "normal")
    plot_growth(freest, growth).set_title(f"growth\n({freest.group} fit)")
    plot_anisotropy(freest, anisotropy).set_title(f"departure from conformal\n({freest.group} fit)")
    return figure


def strip_figure(geodesics: Sequence[Geodesic], title: str = "") -> Figure:
    """A row of deforming grids for each geodesic, all at one scale, as the paper draws them."""
    figure = Figure((12, 2.3 * len(geodesics) + 0.4), layout="constrained")
    rows = figure.subplots(
        len(geodesics), _FRAMES_IN_STRIP, sharex=True, sharey=True, squeeze=False
    )
    for row, geodesic in zip(rows, geodesics, strict=True):
        for ax, t in zip(row, np.linspace(0, 1, _FRAMES_IN_STRIP), strict=True):
            plot_grid(geodesic.at(t), ax).set_title(f"t = {t:.1f}", fontsize=9)
        words = f"α = {geodesic.alpha:g}\nlength {float(geodesic.distance):.4g}\n{geodesic.status}"
        row[0].text(-0.05, 0.5, words, transform=row[0].transAxes, ha="right", va="center")
    figure.suptitle(title, parse_math=False)
    return figure


def render(figure: Figure, target: Path | IO[bytes], kind: str, dpi: float = 130) -> None:
    """Draw into a file or stream. A name in a script that the font lacks is no cause for alarm."""
    with ignoring(MISSING_GLYPHS):
        figure.savefig(target, format=kind, dpi=dpi, facecolor="white")


def save_figure(figure: Figure, path: Path) -> None:
    """Write a PNG, SVG or PDF atomically."""
    with replacing(path) as temporary:
        render(figure, temporary, path.suffix[1:])
