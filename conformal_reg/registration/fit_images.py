"""Fitting a group to two images whose match is known."""

from typing import NamedTuple

from ..errors import InputError
from ..fitting import (
    Candidates,
    Custom,
    Diffeomorphic,
    Loss,
    RoiLevel,
    Shading,
    Squares,
    Term,
    fit_level,
)
from ..matching.hypothesis import Match
from .projection import PROJECTED_TERMS, Projection, project
from .target import FitTarget, Solution

_WAVES = 151  # of a diffeomorphic map
_STRONG = 0.7  # with a mean correlation above this, our own cues need no learned features
_STRAY = 0.1  # in radii: how much further from the match a pixel loss may lead than it began
_PRICE = 50  # a term is kept if it explains more than this many samples' worth of noise


class _Schedule(NamedTuple):
    """How a map is fitted to the pixels."""

    loss: Loss
    lattices: tuple[int, ...]  # the number of sample points at each level, coarsest first
    n_terms: int
    sigma: float


def fit_images(target: FitTarget, name: str) -> Solution:
    """Return the named group's map, fitted to two images whose match is known.

    It is first fitted to the match. If it then correlates the images about as well as the match
    does, it is said to explain them, and is refined on their pixels. If not, it is fitted to the
    match's anchor points alone: a pixel loss would be led by long lines that are half aligned, and
    would put corresponding points further apart.
    """
    projection = project(target, name)
    if projection.explains:
        solution = _fit_pixels(projection, target.match)
    else:
        solution = _fit_anchors(target, projection.match.map)
    return solution._replace(loss=solution.loss + "+landmarks" * bool(target.landmark_terms))


def _fit_anchors(target: FitTarget, start: Candidates) -> Solution:
    """Return a map of `start`'s group, fitted to the match's anchor points and any landmarks."""
    group, parameters = start.group, start.parameters
    if target.region:  # afresh, since the nearest member may lie against the barrier
        parameters = group.with_n_terms(parameters[:, :2], parameters.shape[1])
    terms = [target.region_anchors if target.region else target.anchors, *target.landmark_terms]
    found = target.final_fit(group, parameters, terms, target.sigma, 0.01)
    return Solution(target, group, found, target.match.rois.loss.name)


def _fit_pixels(projection: Projection, match: Match) -> Solution:
    """Return a projected map refined on the pixels of the two ROIs of `match`, coarse to fine."""
    target, start = projection.target, projection.match.map
    group, (loss, lattices, n_terms, sigma) = start.group, _schedule(target, projection.match)
    learned = match.soft if loss is match.rois.loss and match.correlation < _STRONG else None

    def others(near: Candidates) -> list[Term]:
        return [*([learned.term(near)] if learned else []), *target.landmark_terms]

    current = start.with_parameters(group.with_n_terms(start.parameters, n_terms))
    for points in lattices[:-1]:
        level = RoiLevel(match.fixed, match.moving, loss, current, points)
        found = fit_level(level, loss, current, sigma, others, tolerance=0.05, evaluations=20)
        current = current.with_parameters(found.parameters)
    if group.polynomial:  # terms that the pixels do not ask for would follow noise, out on the rim
        size = found.worthwhile_size(_PRICE / len(level.z)) + 1
        current = current.with_parameters(current.parameters[:, :size])
    if lattices[-1] != points:
        level = RoiLevel(match.fixed, match.moving, loss, current, lattices[-1])
    found = fit_level(level, loss, current, sigma, others, solve=target.final_fit, tolerance=0.015)
    before, after = map(target.anchors.misfit, (start, start.with_parameters(found.parameters)))
    return Solution(target, group, found, loss.name, strayed=after > 2 * before + _STRAY)


def _schedule(target: FitTarget, start: Match) -> _Schedule:
    """Return how to fit `start` to the pixels: by the user's loss, as one scene, or by our cues."""
    settings, sigma = target.settings, target.sigma
    diffeomorphic = isinstance(start.map.group, Diffeomorphic)
    n_terms, finest = (_WAVES, 40_000) if diffeomorphic else (settings.n_terms, 160_000)
    if settings.compares_pixels:
        return _Schedule(_users_loss(target), (3000, 16_000, finest), n_terms, sigma)
    if start.same_scene:
        return _Schedule(Shading(), (12_000, finest), n_terms, sigma)
    if not diffeomorphic:  # two individuals differ in ways that a simple map should not chase
        n_terms, sigma = min(n_terms, PROJECTED_TERMS), 2 * sigma
    return _Schedule(start.rois.loss, (20_000, 20_000), n_terms, sigma)


def _users_loss(target: FitTarget) -> Loss:
    """Return the sum of squares or the user's function; on grey if the images' channels differ."""
    own, other, loss = target.match.fixed.pixels, target.match.moving.pixels, target.settings.loss
    if own is None or other is None:
        raise InputError(f"loss={loss!r} compares pixels, so both specimens need an image")
    colour = len(own.base.values) == len(other.base.values)
    return Custom(loss, colour) if callable(loss) else Squares(colour)
