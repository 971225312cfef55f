"""The result of `compare`, and its verdict in words."""

import math
from dataclasses import dataclass, field

import numpy as np

from ...errors import InputError, Status
from ...registration.result import Registration
from ...registration.settings import GROUPS

ENOUGH_LANDMARKS = 8
"""With fewer landmarks than this, the groups cannot be told apart."""

_ADJECTIVES = {"similarity": "a similarity", "stretch": "a stretch", "mobius": "Möbius"}
_SLIGHT = 0.02  # a richer group that explains only this much more is not the one to name


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Some groups fitted to one pair. Made by `compare`.

    Attributes
    ----------
    best : str
        The simplest group that is not clearly worse than the one with the least error.
    fits : dict of Registration
        Simplest first.
    scores, uncertainties : dict of float
        Each group's mean error on what its fit did not see, and the standard error of that mean.
    adequate : list of str
        The groups that are not clearly worse than the one with the least error.
    judged_on : {"landmarks", "image blocks"}
    count : int
        How many landmarks or blocks.
    unit : str
        Of the scores.
    explained : dict of float
        The share, from 0 to 1, of the change of shape that each group predicts on left-out data:
        1 - (its mean miss / the similarity's)². All are 0 if a similarity is best.
    """

    best: str
    fits: dict[str, Registration]
    scores: dict[str, float]
    uncertainties: dict[str, float]
    adequate: list[str]
    judged_on: str
    count: int
    unit: str
    explained: dict[str, float] = field(default_factory=dict)

    @property
    def status(self) -> Status:
        """The status of the best group's fit."""
        return self.fits[self.best].status

    @property
    def conclusive(self) -> bool:
        """False if there are too few landmarks to tell the groups apart, or the fit failed."""
        return self.status == Status.CONVERGED and self.count >= ENOUGH_LANDMARKS

    @property
    def verdict(self) -> str:
        """The answer in a sentence or two: how much of the change is simple, and what it is."""
        return f"{self.share_sentence} {self.finding_sentence}".lstrip()

    @property
    def share_sentence(self) -> str:
        """The sentence of the verdict that says how much of the change a simple group explains.

        It is empty if the comparison is not conclusive, or the change is only a similarity.
        """
        shares = getattr(self, "explained", None)  # older pickles have none
        simple = [name for name in shares or () if name not in ("similarity", "diffeomorphic")]
        if not (shares and simple and self.conclusive) or self.best == "similarity":
            return ""
        name, most = self.best, max(shares[name] for name in simple)
        if name not in simple:
            name = next(name for name in simple if shares[name] >= most - _SLIGHT)
        own = round(100 * shares[name])
        line = f"{own}% of this change is {adjective(name)}"
        if "diffeomorphic" not in shares:
            return line + "."
        added = round(100 * shares["diffeomorphic"]) - own
        return f"{line}; a general map adds {f'{added}%' if added > 0 else 'nothing'}."

    @property
    def finding_sentence(self) -> str:
        """The sentence of the verdict that names the best group, or says why none can be named."""
        if self.status != Status.CONVERGED:
            return f"No verdict ({self.status}): {self.fits[self.best].message}."
        error = f"{self.scores[self.best]:.3g} ± {self.uncertainties[self.best]:.2g} {self.unit}"
        if not self.conclusive:
            return (
                f"Too few {self.judged_on} to tell the groups apart ({self.count}, where "
                f"{ENOUGH_LANDMARKS} are needed); the simplest not "
                f"ruled out is {self.best} ({error})."
            )
        subject = "Strictly, the" if self.best == "diffeomorphic" else "The"
        subject = subject if "diffeomorphic" in self.fits else "Of the kinds compared, the"
        return (
            f"{subject} change is {GROUPS[self.best].description} (error {error} on "
            f"{self.count} left-out {self.judged_on})."
        )

    @property
    def affine(self) -> dict[str, float]:
        """The affine fit as x -> a x, y -> c x + d y followed by a turn, as in the paper's Table 1.

        Keys: ``stretch_x`` (a), ``stretch_y`` (d), ``shear`` (c) and ``rotation``; and the
        principal ``greatest_stretch`` and ``least_stretch``, the first along ``axis``. Angles are
        degrees from the fixed specimen's x axis towards its y axis.
        """
        if (fit := self.fits.get("affine")) is None:
            raise InputError('"affine" was not among the groups compared')
        centre, radius = fit.disc
        origin, *steps = fit.to_moving(
            np.array([centre.real, centre.imag]) + radius * np.eye(3, 2, -1)
        )
        matrix = (np.array(steps) - origin).T / radius * [[1], [-1 if fit.mirrored else 1]]
        turn = math.atan2(-matrix[0, 1], matrix[1, 1])
        (a, _), (c, d) = (
            np.array([[math.cos(turn), math.sin(turn)], [-math.sin(turn), math.cos(turn)]]) @ matrix
        )
        _, stretches, axes = np.linalg.svd(matrix)
        return {
            "stretch_x": float(a),
            "stretch_y": float(d),
            "shear": float(c),
            "rotation": math.degrees(turn),
            "greatest_stretch": float(stretches[0]),
            "least_stretch": float(stretches[1]),
            "axis": math.degrees(math.atan2(axes[0, 1], axes[0, 0])) % 180,
        }

    def __repr__(self) -> str:
        return f"Comparison({self.verdict!r})"


def adjective(name: str) -> str:
    """Return the words for a group that complete "This change is ...", such as "a stretch"."""
    return _ADJECTIVES.get(name, name)
