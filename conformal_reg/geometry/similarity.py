"""The Procrustes fit: the shift, turn and scaling that takes one set of points nearest to another.

Points are complex (..., P), and may be arrays or tensors.
"""

from typing import Any, NamedTuple


class Procrustes(NamedTuple):
    """The least-squares similarity from some points z to others w. Each field is (..., 1).

    It takes the `centre` of z to the `image`, which is that of w, and multiplies by `factor`.
    `ratio` is the size of w over that of z.
    """

    centre: Any
    image: Any
    factor: Any
    ratio: Any

    def __call__(self, z: Any) -> Any:
        """Return where the similarity takes points z (..., P)."""
        return self.image + self.factor * (z - self.centre)

    @property
    def misfit(self) -> Any:
        """The root mean square of what is left, as a share of the size of w: from 0 to 1."""
        return abs(1 - abs(self.factor / self.ratio) ** 2) ** 0.5


def procrustes_fit(z: Any, w: Any, weight: Any = 1.0) -> Procrustes:
    """Return the similarity that takes the points z nearest to w, each pair counting by a `weight`.

    If either set lies all at one point, its factor is 0.
    """
    weight = weight + 0 * (z + w).real
    total = weight.sum(-1)[..., None]
    share = weight / (total + (total == 0))

    def mean(values: Any) -> Any:
        return (share * values).sum(-1)[..., None]

    centre, image = mean(z), mean(w)
    z, w = z - centre, w - image
    own, other = (mean((points * points.conj()).real) for points in (z, w))
    own = own + (own == 0)
    return Procrustes(centre, image, mean(z.conj() * w) / own, (other / own) ** 0.5)
