"""Remake data/ (our drawings, their landmarks, the paper's examples) and the README's picture."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

import conformal_reg as cr
from conformal_reg.cli.demo import write_pair
from conformal_reg.files.text import write_table
from conformal_reg.geometry.examples import EXAMPLES
from conformal_reg.plots.drawings import specimens
from conformal_reg.plots.figures import save_figure


def main(root: Path) -> None:
    images = {name: write_pair(root / "data", name, pair) for name, pair in specimens().items()}
    rows = [
        [name, *example.alphas, k, complex(c).real, complex(c).imag]
        for name, example in EXAMPLES.items()
        for k, c in enumerate(example.coefficients)
    ]
    heading = ["example", "alpha_a", "alpha_b", "k", "real", "imaginary"]
    write_table(root / "data" / "paper-examples.csv", [heading, *rows])

    result = cr.register(*images["fish"])
    figure = Figure((9, 3), layout="constrained")
    for ax, side in zip(figure.subplots(1, 2), ("fixed", "moving"), strict=True):
        cr.plot_grid(result, ax, side=side)
    save_figure(figure, root / "docs" / "fish.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root", type=Path, default=Path(__file__).parents[1])
    main(parser.parse_args().root)
