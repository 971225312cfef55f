"""Redraw the three figures of "Geodesic Warps by Conformal Mappings", and draw two more."""

import argparse
import cmath
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import SymLogNorm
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


def metrics_and_groups() -> Figure:
    """How the path to one Möbius map, and its length, change with α and between the two groups."""
    end = cr.ConformalMap.from_function(lambda z: 0.8 + z / (1 - 0.45j * z), 32)
    figure, shown = Figure((12, 7.5), layout="constrained"), (0.1, 1, 10)
    axes = figure.subplot_mosaic("AABBCC;DDDEEE", height_ratios=(1.1, 1))
    colours, alphas = {"conformal": "#1b4965", "mobius": "#d1495b"}, np.geomspace(0.1, 100, 13)
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 241))

    def solved(alpha: float, group: str) -> cr.Geodesic:
        return cr.solve_geodesic(end, alpha=alpha, n_terms=32, group=group)

    for key, alpha in zip("ABC", shown, strict=True):
        for rim in (circle, end(circle)):
            axes[key].plot(rim.real, rim.imag, color="0.7", lw=1)
        for group, colour in colours.items():
            path = cr.ConformalMap(solved(alpha, group).path)
            tracks, half = path(circle[:-1:30]), path(circle)[10]
            axes[key].plot(tracks.real, tracks.imag, color=colour, lw=0.6)
            axes[key].plot(half.real, half.imag, color=colour, label=f"{group}, half way")
        axes[key].set(aspect="equal", title=f"α = {alpha:g}", xticks=[], yticks=[])
    axes["B"].legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False)
    lengths = {g: np.array([float(solved(a, g).distance) for a in alphas]) for g in colours}
    for (group, colour), style in zip(colours.items(), ("-", "--"), strict=True):
        axes["D"].semilogx(alphas, lengths[group], style, color=colour, label=group)
    axes["D"].set(xlabel="α", ylabel="length")
    axes["D"].legend()
    axes["E"].semilogx(alphas, 100 * (lengths["mobius"] / lengths["conformal"] - 1), color="black")
    axes["E"].set(xlabel="α", ylabel="how much longer the Möbius path is, %")
    figure.suptitle(
        "From z to 0.8 + z/(1 − 0.45iz): the rim at each end and half way, and its tracks"
    )
    return figure


def curvatures() -> Figure:
    """The sectional curvature: of each plane of two terms, along the maps cz, and as α varies."""
    figure = Figure((14, 4.6), layout="constrained")
    table, linear, planes = figure.subplots(1, 3)
    names = [f"{unit}{power}" for power in ("1", "z", "z²", "z³", "z⁴") for unit in ("", "i")]
    names[1], ways = "i", np.kron(np.eye(5, 16), [[1], [1j]])
    rows, columns = np.triu_indices(len(ways), 1)
    values = np.full((len(ways),) * 2, np.nan)
    values[rows, columns] = values[columns, rows] = cr.curvature([0, 1], ways[rows], ways[columns])
    scale = SymLogNorm(0.01, vmin=-1, vmax=1)
    figure.colorbar(table.imshow(values, cmap="RdBu_r", norm=scale), label="curvature")
    table.set_xticks(range(len(ways)), names)
    table.set_yticks(range(len(ways)), names)
    table.set_title("At the identity, α = 1")

    c = np.linspace(0.05, 2, 79)
    for alpha in (0.1, 0.3, 1):
        found = cr.curvature(np.c_[0 * c, c], [0, 1], [0, 1j], alpha)
        (line,) = linear.semilogy(c[::4], -found[::4], "o", ms=4, label=f"α = {alpha:g}")
        linear.plot(c, 8 * alpha / (np.pi * (c**2 + 2 * alpha) ** 3), color=line.get_color())
    linear.set(xlabel="c", ylabel="−curvature", title="Among the maps cz, on the closed form")

    alphas = np.geomspace(0.01, 100, 41)
    for j, k in ((0, 1), (0, 2), (2, 3), (0, 4), (2, 4), (4, 5)):
        found = [float(cr.curvature([0, 1], ways[j], ways[k], alpha)) for alpha in alphas]
        planes.semilogx(alphas, found, label=f"{names[j]} and {names[k]}")
    planes.axhline(0, color="0.7", lw=0.8)
    planes.set(xlabel="α", ylabel="curvature", title="Six planes at the identity")
    linear.legend()
    planes.legend()
    return figure


def main(folder: Path) -> None:
    """The paper's own figures."""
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
    main(output := parser.parse_args().output)
    save_figure(metrics_and_groups(), output / "figure-metrics-and-groups.png")
    save_figure(curvatures(), output / "figure-curvature.png")
