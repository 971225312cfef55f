"""Finding specimens whose landmarks lie far from the rest, most often by a slip in digitising."""

import itertools

import numpy as np

from .procrustes import aligned, distances

_FEWEST = 5  # specimens, and landmarks
# An outlier's distance from the median shape is this many times what nine in ten stay within:
# the first if one landmark causes most of it, and else the second. If two are swapped, it is 1.
_FAR = 1.8, 3.0
_LEAST = 0.03  # as a share of the size; any less is no slip
_MENDS = 0.6  # landmarks are the cause if mending them leaves this share of the distance
_WANDERS = 3  # a ruler moves this many times as far as any landmark does, or its own length
_MOST_TRIED = 200  # specimens, in the search for a ruler


def outliers(named: dict[str, np.ndarray], labels: list[str], mirror: bool) -> dict[str, str]:
    """Return the specimens that lie far from the median shape, each with its likely fault in words.

    `named` has each specimen's complex landmarks (P,), with NaN for missing ones, and `labels` are
    the landmarks' names. With `mirror`, a mirror image counts as the same shape. Specimens with
    fewer than four landmarks are skipped, and none is named if fewer than five are left.
    """
    names = [name for name, z in named.items() if np.isfinite(z).sum() >= _FEWEST - 1]
    shapes = np.array([named[name] for name in names])
    if len(shapes) < _FEWEST:
        return {}
    centre = shapes[np.isfinite(shapes).sum(1).argmax()]
    for _ in range(3):
        centre = (centre - np.nanmean(centre)) / np.nanstd(centre)
        near = np.ma.masked_invalid(aligned(shapes, centre, mirror))
        centre = (np.ma.median(near.real, 0) + 1j * np.ma.median(near.imag, 0)).filled(np.nan)
    apart = distances(shapes, centre, mirror)
    wide, found = np.quantile(apart, 0.9 - 1 / len(shapes)), {}
    for i in np.argsort(-apart)[: (apart > max(wide, _LEAST)).sum()]:
        worst, left, swap = _blame(shapes[i], centre, mirror)
        if swap:
            first, second = (labels[k] for k in swap)
            found[names[i]] = f"landmarks {first} and {second} seem to be swapped"
        elif apart[i] > wide * _FAR[int(left > _MENDS * apart[i])]:
            found[names[i]] = f"landmark {labels[worst]} is most to blame"
    return found


def ruler_among(named: dict[str, np.ndarray]) -> tuple[int, int] | None:
    """Return the indices of two landmarks that seem to lie on a ruler, or None.

    They wander over the specimens far more than the other landmarks do, and yet keep their distance
    from each other: in the input's units, or beside the specimens' sizes. `named` has each
    specimen's complex landmarks (P,).
    """
    shapes = np.array([z for z in named.values() if np.isfinite(z).all()][:_MOST_TRIED])
    if len(shapes) < 3 or shapes.shape[1] < _FEWEST:
        return None

    def spread(without: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the shapes aligned by all but some landmarks, and each landmark's scatter."""
        centre = np.where(np.isin(np.arange(shapes.shape[1]), without), np.nan, shapes[0])
        z = aligned(shapes, centre / (np.nanstd(centre) or 1), False, same_size=True)
        return z, z.std(0)

    suspects = np.argsort(-spread([])[1])[:6].tolist()
    pairs = [sorted(pair) for pair in itertools.combinations(suspects, 2)]
    i, j = min(pairs, key=lambda pair: np.delete(spread(pair)[1], pair).mean())
    z, scatter = spread([i, j])
    wander = min(scatter[i], scatter[j])
    gaps, written = abs(z[:, i] - z[:, j]), abs(shapes[:, i] - shapes[:, j])
    change = min(gaps.std(), gaps.mean() * written.std() / (written.mean() + 1e-300))
    others = np.delete(scatter, [i, j]).max()
    return (i, j) if wander > _WANDERS * max(others, change, _LEAST) else None


def _blame(
    shape: np.ndarray, centre: np.ndarray, mirror: bool
) -> tuple[int, float, tuple[int, int] | None]:
    """Find which landmarks put a complex shape (P,) far from the `centre`.

    Returns the index of the landmark without which it is nearest, its distance without that one,
    and the indices of two that seem to be swapped, or None.
    """
    gaps = np.nan_to_num(abs(aligned(shape[None], centre, mirror)[0] - centre))
    suspects, order = np.argsort(-gaps)[:6], np.arange(len(shape))
    without = np.where(order == suspects[:, None], np.nan, shape)
    left = distances(without, centre, mirror)
    pairs = list(itertools.combinations(sorted(suspects), 2))
    swapped = np.array(
        [shape[np.where(order == i, j, np.where(order == j, i, order))] for i, j in pairs]
    )
    after = distances(swapped, centre, mirror)
    mended = after.min() < _MENDS * distances(shape[None], centre, mirror)[0]
    return suspects[left.argmin()], left.min(), pairs[after.argmin()] if mended else None
