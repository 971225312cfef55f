"""The page of a study."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..analysis.study.regression import Regression, parsed
from ..analysis.study.result import Study
from ..errors import Status
from .forms import regression_line
from .html import Html, page, picture, table, tag
from .morphospace import places_in

_MODES_LISTED = 3
_MANY_HELD = 0.1


def shares_line(study: Study) -> str:
    """How much of the variation is of each kind."""
    affine, conformal, rest = (study.shares[key] for key in ("affine", "conformal", "rest"))
    return (
        f"Of the variation in shape, {affine:.0%} is affine, conformal maps add {conformal:.0%}, "
        f"and {rest:.0%} is neither."
    )


def held_line(study: Study) -> str:
    """How many fits the barrier holds, and what that means."""
    line = f"{study.held.sum()} of {len(study.names)} fits are held by the barrier against folding."
    if study.held.mean() > _MANY_HELD:
        line += " Their scores fall short of their shapes, so a straight edge of the morphospace is"
        line += " ours and not biology."
        line += " Try --region specimen." * (study.registrations[0].region == "disc")
    return line


def size_notes(study: Study, fitted: Regression) -> list[str]:
    """A caution, if shape was regressed on sizes that may only say how near the camera was."""
    column = parsed(fitted.name, [*study.covariates, "size", "covariate"])[1]
    if column != "size" or column in study.covariates or study.in_real_units:
        return []
    return [
        "Size is in the input's own units, as there is no scale. Sizes in pixels compare only "
        "between photographs taken alike."
    ]


def study_page(
    study: Study, morphospace: Figure, modes: Figure, fits: Sequence[tuple[Regression, Figure]]
) -> str:
    """The morphospace, the modes, any regressions, and each specimen's misfit."""
    summary = (
        f"{len(study.names)} specimens were registered to {study.reference.name}, and "
        f"{len(study.failures)} left out. {shares_line(study)} Conformal maps leave a median "
        f"misfit of {np.median(study.misfits):.1%} of the radius."
    )
    sound = study.status == Status.CONVERGED
    if not sound:
        summary += (
            " Some maps lie too far apart to have a geodesic, so treat the figures with care."
        )
    spots = zip(study.names, places_in(morphospace, study), strict=True)
    subject = "reference" if study.average_raster is None else "mean image"
    return page(
        f"A study of {len(study.names)} specimens",
        tag("p", summary, class_="verdict" if sound and not study.failures else "verdict doubt"),
        tag("p", held_line(study)),
        *_listed("Left out", "Reason", study.failures),
        *_listed("Far out from the rest: check their landmarks", "Likely cause", study.outliers),
        *_listed("Reached through a neighbour", "Neighbour", study.through),
        tag("h2", "Morphospace"),
        picture(
            morphospace,
            "Scores on the first two modes, in units of geodesic distance. "
            "Rest the pointer on a specimen for its name.",
            spots,
        ),
        tag("h2", "Modes of variation"),
        picture(modes, f"The {subject}, bent to the mean form and along each mode"),
        *(part for fit in fits for part in _regression(study, *fit)),
        tag("h2", "Specimens, worst fit first"),
        tag(
            "p",
            "The misfit is what no conformal map explains: the distance left between corresponding "
            "points, as a share of the radius. It is in neither the distances nor the modes.",
        ),
        _specimens(study),
    )


def _listed(title: str, column: str, words: dict[str, str]) -> list[Html]:
    return [tag("h2", title), table(["Specimen", column], words.items())] if words else []


def _regression(study: Study, fitted: Regression, figure: Figure) -> list[Html]:
    return [
        tag("h2", f"Shape and {fitted.name}"),
        tag(
            "p",
            f"{regression_line(fitted)}, from {fitted.permutations} permutations. The test takes "
            "the specimens to be independent. Repeated measures of one animal or plant are not, "
            "and make p too small.",
        ),
        *(tag("p", note) for note in size_notes(study, fitted)),
        picture(figure, "The fitted forms. Red grew more than the whole, and blue less."),
    ]


def _specimens(study: Study) -> Html:
    misfits, shown = study.misfits, min(_MODES_LISTED, study.scores.shape[1])
    rows = (
        [
            study.names[i],
            *(column[i] for column in study.covariates.values()),
            f"{study.sizes[i]:.4g}",
            f"{misfits[i]:.2%}",
            "yes" * bool(study.held[i]),
            *(f"{score:.3f}" for score in study.scores[i, :shown]),
        ]
        for i in np.argsort(-misfits, kind="stable")
    )
    modes = (f"Mode {k + 1}" for k in range(shown))
    return table(["Specimen", *study.covariates, "Size", "Misfit", "Held", *modes], rows)
