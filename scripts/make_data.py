"""Remake data/: our drawings, their landmarks, and the paper's examples."""

import argparse
from pathlib import Path

from conformal_reg.cli.demo import write_pair
from conformal_reg.files.text import write_table
from conformal_reg.geometry.examples import EXAMPLES
from conformal_reg.plots.drawings import specimens


def main(root: Path) -> None:
    for name, pair in specimens().items():
        write_pair(root / "data", name, pair)
    rows = [
        [name, *example.alphas, k, complex(c).real, complex(c).imag]
        for name, example in EXAMPLES.items()
        for k, c in enumerate(example.coefficients)
    ]
    heading = ["example", "alpha_a", "alpha_b", "k", "real", "imaginary"]
    write_table(root / "data" / "paper-examples.csv", [heading, *rows])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root", type=Path, default=Path(__file__).parents[1])
    main(parser.parse_args().root)
