"""Registering one specimen to another."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..checks import one_of
from ..errors import InputError, Status, warn
from ..geometry.geodesic import ADVICE, Geodesic, unbatched
from ..geometry.polynomials import identity
from ..geometry.shape import nearest_polynomial
from ..geometry.solve import TOLERANCE, connect
from ..geometry.tensors import from_array, squared
from ..imaging.descriptors import Backbone
from ..imaging.frames import radius_of
from ..matching.hypothesis import Match
from ..runtime.contexts import solving
from ..specimens.specimen import as_specimen
from .fit_images import fit_images, slides
from .fit_landmarks import fit_landmarks, fit_together
from .mapping import Mapping
from .problem import Problem, Solution
from .result import Registration
from .settings import GROUPS, Settings
from .uncertainty import Uncertainty, of_landmarks, of_match

_STUDY_TOLERANCE = 1e-6  # of each of its many paths; the length's error is the square of that
_LOST = 0.25  # of the radius: a result that expects a larger error is a poor match
_UNCERTAIN = (
    "the best {} map is expected to miss some points by {:.0%} of the radius: the change "
    "may be of another kind, which compare would name; or give a few landmarks"
)
_UNCHECKED = (
    "the images do not match without their landmarks, so these could not be checked against them: "
    "look in the figure that they lie where you placed them"
)
_OUTLINES_ALONE = (
    "outlines alone leave the gradient of growth undetermined, since one can slide along the "
    "other{}: one inner landmark on each specimen mends that"
)
_IN_LINE = (
    "the landmarks lie on one line, so the stretch across it is a guess: one more, off that line, "
    "mends that"
)


def register(
    fixed: Any,
    moving: Any,
    group: str = "conformal",
    loss: str | Callable = "auto",
    free_pose: bool = True,
    *,
    alpha: float = 1.0,
    sigma: float | None = None,
    n_terms: int = 16,
    n_steps: int = 20,
    allow_mirror: bool = False,
    device: Any = None,
    features: Callable | None = None,
    region: str = "disc",
) -> Any:
    """Find the map from the fixed specimen to the moving one, and the geodesic to it.

    Minimises action + mismatch(moving ∘ ψ, fixed)/σ², with ψ = a + b φ on a disc round the fixed
    specimen. The specimens may lie anywhere, at any angle, and differ in size and lighting.

    Parameters
    ----------
    fixed, moving : Specimen, or an image as a path, array or tensor
        A tensor (B, C, H, W) is a batch, and gives a list of B results. One specimen may be paired
        with a whole batch.
    group : str
        "similarity", "affine", "mobius", "conformal" or "diffeomorphic"; or along the fixed image's
        axes, "stretch" (x → ax, y → by), "separable" (x → f(x), y → g(y)) or "orthogonal" (a
        conformal map after a stretch).
    loss : {"auto", "ssd", "structure", "silhouette"} or callable
        "ssd" is the plain sum of squares, "structure" is blind to lighting and stain, "silhouette"
        sees outlines alone, and "auto" lets them compete. A callable ``loss(warped, fixed)`` gets
        tensors (1, C, h, w) and returns a differentiable number; if it has a third argument, that
        gets the weights (1, 1, h, w) of the pixels.
    free_pose : bool
        Whether position, turn and size cost nothing. False charges them to the geodesic, for
        calibrated growth series.
    alpha : float
        The weight α of the derivative in the H¹_α metric.
    sigma : float, optional
        σ: a larger one gives a smoother map. By default 1 for images, and for landmarks alone
        whatever best predicts the ones left out.
    n_terms, n_steps : int
        The size of the geodesic. The map has at most `n_terms` terms.
    allow_mirror : bool
        Let the moving specimen be a mirror image, if it matches better so.
    device : optional
        Where to compute; by default, where the input tensors are.
    features : callable, optional
        A backbone of your own, in place of the published networks' features. It takes an RGB tensor
        (1, 3, H, W) in [0, 1], with sides that 16 divides, to a tensor (1, C, h, w) that covers it.
    region : {"disc", "specimen"}
        Where the fit, its prior and its barrier are posed: on the whole disc, or on the specimen's
        own region, `Registration.outline`, of which any embedding is then allowed.

    Returns
    -------
    Registration
        If its status is not ``converged``, one `ConformalWarning` says what to try.

    Examples
    --------
    >>> from conformal_reg import Specimen
    >>> square = Specimen(landmarks=[(0, 0), (1, 0), (1, 1), (0, 1)])
    >>> turned = Specimen(landmarks=[(5, 5), (5, 7), (3, 7), (3, 5)])
    >>> register(square, turned).to_moving([(0.5, 0.5)]).round(6)
    array([[4., 6.]])
    """
    one_of("group", group, GROUPS)
    settings = Settings(
        loss,
        free_pose,
        alpha,
        sigma,
        n_terms,
        n_steps,
        allow_mirror,
        backbone=Backbone(features),
        region=region,
    )
    sizes = {len(value) for value in (fixed, moving) if _is_batch(value)}
    if len(sizes - {1}) > 1 or 0 in sizes:
        raise InputError(f"fixed and moving must have one batch size, got {sorted(sizes)}")
    count = max(sizes, default=1)
    sides = [_specimens(fixed, "fixed", count), _specimens(moving, "moving", count)]
    prepared: dict = {}
    results = []
    for index, (own, other) in enumerate(zip(*sides, strict=True)):
        try:
            with solving(small=True):
                results.append(solve(Problem(own, other, settings, device, prepared), group))
        except InputError as error:
            raise (InputError(f"pair {index}: {error}") if sizes else error) from None
    failed = [(i, result) for i, result in enumerate(results) if result.status != Status.CONVERGED]
    if failed:
        which = (
            f"{len(failed)} of {count} pairs failed; pair {failed[0][0]}"
            if sizes
            else "registration"
        )
        warn(f"{which} {failed[0][1].status}: {failed[0][1].message}")
    return results if sizes else results[0]


def solve(problem: Problem, name: str) -> Registration:
    """Fit one group, find the geodesic and judge the result, with no warning."""
    return conclude(problem, fitted(problem, name))


def fitted(problem: Problem, name: str) -> Solution:
    """One group's fit, to the images if there are any."""
    if problem.match is not None:
        return fit_images(problem, name)
    assert problem.pairs is not None
    return fit_landmarks(problem, name, problem.pairs)


def solve_together(problems: list[Problem]) -> list[Registration]:
    """`solve` for the conformal maps of a study, with the fits to landmarks alone in batches."""
    batches: dict[Any, list[Problem]] = {}
    for problem in problems:
        points = None if problem.match or not problem.pairs else problem.pairs.fixed
        key = problem if points is None else (problem.frames[0], points.dtype, *points.tolist())
        batches.setdefault(key, []).append(problem)
    results: dict[Problem, Registration] = {}
    for batch in batches.values():
        solutions = [fitted(batch[0], "conformal")] if batch[0].match else fit_together(batch)
        results.update(zip(batch, _concluded(batch, solutions), strict=True))
    return [results[problem] for problem in problems]


def conclude(problem: Problem, solution: Solution) -> Registration:
    """A fit as a result: with its geodesic, its status and its uncertainty."""
    return _concluded([problem], [solution])[0]


def _concluded(problems: list[Problem], solutions: list[Solution]) -> list[Registration]:
    """For fits of one group and size, on one region."""
    mappings = list(map(_mapping, problems, solutions))
    ends = [end for end in map(_end, problems, mappings) if end is not None]
    geodesics: Sequence[Geodesic | None] = [None] * len(problems)
    if ends:
        end, settings, region = torch.stack(ends), problems[0].settings, problems[0].region
        start = identity(end.shape[1], end).expand_as(end)
        tolerance = max(_STUDY_TOLERANCE, TOLERANCE[end.dtype]) if settings.in_study else None
        batch = connect(
            start, end, settings.alpha, settings.n_steps, None, tolerance, region=region
        )[0]
        geodesics = unbatched(batch)
    return list(map(_result, problems, solutions, mappings, geodesics))


def _mapping(problem: Problem, solution: Solution) -> Mapping:
    fixed, moving = problem.fixed, problem.moving
    return Mapping(
        *solution.group.plain(solution.fit.parameters[0].to(problem.like)),
        *problem.frames,
        fixed.shape,
        moving.shape,
        (fixed.y_up, moving.y_up),
        problem.outline,
        problem.region is not None,
        problem.pixel_sizes,
        fixed.in_real_units and moving.in_real_units,
        (fixed.exif, moving.exif),
    )


def _result(
    problem: Problem, solution: Solution, mapping: Mapping, geodesic: Geodesic | None
) -> Registration:
    status, message = _judge(problem, solution, geodesic)
    uncertainty = _uncertainty(problem, solution, mapping, status == Status.POOR_MATCH)
    if status == Status.CONVERGED and problem.verdict is not None:
        message = "; ".join(filter(None, [message, problem.verdict.note]))
        expected = _expected_error(problem.verdict.match, mapping, uncertainty)
        if expected > _LOST and not problem.pairs:
            status, message = Status.POOR_MATCH, _UNCERTAIN.format(mapping.group.name, expected)
    return Registration(
        mapping,
        geodesic,
        status,
        message,
        loss=solution.loss,
        free_pose=problem.settings.free_pose,
        score=None if problem.match is None else problem.match.cue_score,
        misfit=_misfit(problem, mapping),
        fixed=problem.fixed,
        moving=problem.moving,
        error_table=uncertainty,
    )


def _expected_error(match: Match, mapping: Mapping, uncertainty: Uncertainty) -> float:
    """The uncertainty that a tenth of the specimen exceeds, as a share of the moving one's radius.

    Landmarks mostly lie at the edge, where it is larger than its mean.
    """
    errors = uncertainty.at(match.fixed.frame.to_disc(match.fixed.seeds)).sort().values
    return float(errors[len(errors) * 9 // 10]) * mapping.size / radius_of(match.mapped_seeds)


def _is_batch(value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim == 4


def _specimens(value: Any, role: str, count: int) -> list[Any]:
    items = [as_specimen(item, role) for item in (value if _is_batch(value) else [value])]
    return items * (count // len(items))


def _end(problem: Problem, mapping: Mapping) -> Tensor | None:
    """The map that the geodesic goes to, if the group is conformal."""
    taylor = mapping.group.taylor(mapping.parameters)
    if taylor is None:
        return None
    cost, settings, region = problem.path_cost, problem.settings, problem.region
    if region is not None:
        values, a, b = nearest_polynomial(region, mapping.on_host, settings.n_terms)
        if cost.pose is None:
            cost = cost._replace(pose=(-a / b, 1 / b))
        taylor = from_array(values, taylor)
    return cost.end(taylor[None])[0]


def _misfit(problem: Problem, mapping: Mapping) -> float:
    """How far corresponding points are left apart, as a share of the moving specimen's radius."""
    if problem.pairs is not None and len(problem.pairs) > 1:
        gaps = mapping.forward(problem.pairs.fixed) - problem.pairs.moving
        return float(squared(gaps).mean().sqrt()) / radius_of(problem.pairs.moving)
    anchors = problem.anchors
    return anchors.misfit(mapping.group.jet(mapping.parameters.to(anchors.z)[None], anchors.z)[0])


def _uncertainty(
    problem: Problem, solution: Solution, mapping: Mapping, doubted: bool
) -> Uncertainty:
    group, parameters = solution.group, solution.fit.parameters
    if problem.verdict is not None:
        return of_match(problem.verdict, mapping.jet, doubted)
    assert problem.pairs is not None
    z, w = (
        problem.frames[0].to_disc(problem.pairs.fixed),
        problem.frames[1].to_disc(problem.pairs.moving),
    )
    scale = float(parameters[0, 1].abs())
    misfit = float((group.jet(parameters, z)[0] - w).abs().square().mean().sqrt())
    left_out = torch.inf if _guessed(problem, solution) else solution.left_out / scale
    return of_landmarks(z, misfit / scale, left_out, doubted)


def _guessed(problem: Problem, solution: Solution) -> bool:
    """Whether nothing tells the stretch across the landmarks. A conformal map has none."""
    alone = problem.pairs if problem.match is None else None
    return alone is not None and not solution.group.conformal and alone.in_line


def _judge(problem: Problem, solution: Solution, geodesic: Geodesic | None) -> tuple[Status, str]:
    if problem.doubt:
        return Status.POOR_MATCH, problem.doubt
    if not solution.fit.remaining.isfinite().all():
        return (
            Status.NON_FINITE,
            "the loss was NaN or infinite; check the images, and any loss of your own",
        )
    if solution.strayed:
        return Status.POOR_MATCH, (
            f"the loss ({solution.loss}) led far from where the images match: they may differ in "
            'brightness or depth, which loss="auto" allows for'
        )
    if geodesic is not None and geodesic.status != Status.CONVERGED:
        hint = (
            ""
            if problem.settings.free_pose
            else ", or free_pose=True: a large turn or shift has no geodesic"
        )
        return geodesic.status, ADVICE[geodesic.status] + hint
    if not solution.group.unfolded(solution.fit.parameters[0].to(problem.like)):
        return Status.NOT_EMBEDDED, "the map folds; try a larger sigma"
    if not solution.fit.converged:
        return (
            Status.MAX_ITERATIONS,
            "the fit was still improving; try a larger sigma, or a simpler group",
        )
    if _guessed(problem, solution):
        return Status.CONVERGED, _IN_LINE
    match, rigid = problem.match, solution.group.affine
    if match is None or not match.rois.outlines_alone or problem.pairs or rigid:
        return Status.CONVERGED, _UNCHECKED * problem.unchecked
    if problem.slides is None:
        problem.slides = not problem.settings.in_study and slides(problem)
    if problem.slides:
        return Status.POOR_MATCH, _OUTLINES_ALONE.format("")
    return Status.CONVERGED, _OUTLINES_ALONE.format(", held only by their lobes and corners")
