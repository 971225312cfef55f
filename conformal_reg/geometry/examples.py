"""The end maps of the paper's Table 2."""

import cmath
from typing import NamedTuple


class Example(NamedTuple):
    """An end map, and the two values of α that the table gives it."""

    coefficients: tuple[complex, ...]
    alphas: tuple[float, float]


_FOURTH = (
    0.0185475,
    0.8034225,
    -0.13933275,
    -0.23849625,
    -0.18597975,
    -0.0125472,
    0.18020775,
    0.27937125,
)
_FIFTH = (
    0.00674 + 0.053125j,
    *(
        x + 0.103125j
        for x in (0.77654, 0.109424, -0.052777, -0.115049, -0.0409141, 0.126201, 0.288402)
    ),
)


def _integrated(printed: tuple[complex, ...]) -> tuple[complex, ...]:
    """Return the coefficients of φ, taking the paper's printed c_k, k >= 1, as those of φ'.

    Taken as they are printed, they give a map whose derivative has six zeros in the disc.
    """
    return tuple(c / max(k, 1) for k, c in enumerate(printed))


EXAMPLES = {
    "1": Example((0, 0.5), (0.1, 100)),
    "2": Example((0, cmath.exp(0.4j * cmath.pi)), (0.1, 100)),
    "4": Example(_integrated(_FOURTH), (0.1, 10)),
    "5": Example(_integrated(_FIFTH), (0.1, 10)),
    "4-printed": Example(_FOURTH, (0.1, 10)),
    "5-printed": Example(_FIFTH, (0.1, 10)),
}
