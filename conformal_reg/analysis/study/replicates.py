"""Several records of one individual: how well they repeat each other."""

import numpy as np


def repeatability(values: np.ndarray, individuals: list[str]) -> float | None:
    """Return the share of the variance of some rows (S, n) that lies between individuals.

    It is the intraclass correlation of a one-way analysis of variance, with the squares summed over
    the columns, as in a Procrustes ANOVA. The values may be complex, and NaN where missing. It is
    None unless there are two or more individuals, and one has replicates.
    """
    which = np.unique(individuals, return_inverse=True)[1]
    if not 1 < which.max() + 1 < len(which):
        return None
    between = within = 0.0
    for column in values.T:
        has = np.isfinite(column)
        _, own, counts = np.unique(which[has], return_inverse=True, return_counts=True)
        if not 1 < len(counts) < has.sum():
            continue
        y, total = column[has] - column[has].mean(), has.sum()
        means = (np.bincount(own, y.real) + 1j * np.bincount(own, y.imag)) / counts
        noise = (abs(y - means[own]) ** 2).sum() / (total - len(counts))
        typical = (total - counts @ counts / total) / (len(counts) - 1)  # records to an individual
        between += (counts @ abs(means) ** 2 / (len(counts) - 1) - noise) / typical
        within += noise
    return float(max(between, 0) / (max(between, 0) + within or 1))
