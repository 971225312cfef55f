"""Redraw the three figures of "Geodesic Warps by Conformal Mappings"."""

import argparse
import cmath
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

import conformal_reg as cr
from conformal_reg.geometry.examples import EXAMPLES
from conformal_reg.plots.figures import save_figure, strip_figure


def linear_maps() -> Figure:
    """Figure 1: the unit circle along the geodesics to a scaling and to a turn, at α = 0."""
    figure = Figure((9, 4.8), layout="constrained")
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 241))
    ends = {"c = 0.2": 0.2, "c = exp(1.6πi)": cmath.exp(1.6j * cmath.pi)}
    for ax, (title, c) in zip(figure.subplots(1, 2), ends.items(), strict=True):
        rims = cr.ConformalMap(cr.solve_geodesic([0, c], alpha=0).path)(circle)
        for rim, colour in zip(
            rims, colormaps["viridis"](np.linspace(0, 0.9, len(rims))), strict=True
        ):
            ax.plot(rim.real, rim.imag, color=colour, lw=0.6)
        ax.plot(rims.real[:, ::15], rims.imag[:, ::15], color="black", lw=0.9)
        ax.set(aspect="equal", title=title)
    return figure


def examples(names: tuple[str, str], alphas: tuple[float, float]) -> Figure:
    """Figures 2 and 3: a strip for each example and α."""
    geodesics = [
        cr.solve_geodesic(EXAMPLES[name].coefficients, alpha=alpha)
        for name in names
        for alpha in alphas
    ]
    return strip_figure(geodesics, f"Examples {names[0]} (above) and {names[1]} (below) of Table 2")


def main(folder: Path) -> None:
    figures = {
        "figure-1": linear_maps(),
        "figure-2": examples(("1", "2"), (0.1, 100)),
        "figure-3": examples(("4", "5"), (0.1, 100)),  # the caption's α; the table's is next
        "figure-3-table": examples(("4", "5"), (0.1, 10)),
    }
    for name, figure in figures.items():
        save_figure(figure, folder / f"{name}.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("out/paper"))
    main(parser.parse_args().output)
