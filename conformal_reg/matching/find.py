"""What corresponds to what: propose hypotheses, refine them together, and check the best."""

from collections.abc import Iterator
from dataclasses import replace

import torch

from ..errors import InputError
from ..fitting.correlation import Correlation
from ..fitting.landmarks import Pairs
from ..segmentation.locate import Located
from ..specimens.roi import Roi
from .check import ODD_PART, Verdict, credible, judge
from .hypothesis import SAME_POSE, Match, Pairing, Search
from .parts import correlations_on, dusted, landing, moves_apart, narrowed, on_rig
from .propose import Effort, propose
from .refine import ROUNDS, SECOND_LOOK, refine

_PROMISING = 0.7  # a lower correlation on the coarsest level is not one scene seen twice
_SETTLED = 0.93  # with every cue correlated this well, there is nothing left to decide
_WELL_SUPPORTED = 0.6  # on the coarsest level; with less, every source is asked
_HANDICAP = 0.6  # a small region scores higher than a large one that matches as well
_SMALL_PART = 0.12  # as a share of the whole's area
_CLEARLY = 0.8  # the whole misses a part if it has less than this share of its correlation there


@torch.inference_mode()  # spares each of its many small operations some bookkeeping
def find_match(fixed: Located, moving: Located, search: Search, pairs: Pairs | None) -> Verdict:
    """The best diffeomorphic match between two specimens, and whether to believe it."""
    # Landmarks say where both specimens are, and a study keeps one disc for all its pairs.
    free = not (fixed.marked or search.in_study)
    sides = dusted(fixed, moving) if free else (fixed, moving)
    regions = _regions(*sides, search, free)
    whole = next(regions)
    pairings = _pairings(*whole, search, pairs)

    # The network is costly, so first see whether our own cues settle it. They cannot for two
    # objects, since filled outlines look alike on small images.
    if not pairings[0].outlines_alone and not all(
        roi.grown and roi.kind == "object" for roi in whole
    ):
        matches = refine(propose(pairings, Effort.GLANCE), ROUNDS[0], learned=False)
        if matches[0].correlation > _PROMISING:
            matches = refine(matches, ROUNDS[1], learned=False)
            scene = _chosen(matches, whole[0])
            if not fixed.marked and (parts := on_rig(scene, *sides)):
                return _on_rig(scene, parts if free else None, sides)
            if min(scene.correlations.values()) > _SETTLED:
                return judge(scene, matches, sides)

    for both in list(dict.fromkeys([whole, *regions]))[1:]:
        pairings += _pairings(*both, search, pairs, partial=both[0] is not whole[0])
    best, finalists = _best(pairings)
    if free and (specimen := narrowed(best, sides[0])):
        best, finalists = _best(_pairings(specimen, best.moving, search, pairs))
    return judge(best, finalists, sides)


def _best(pairings: list[Pairing]) -> tuple[Match, list[Match]]:
    """Of all the hypotheses for all the pairings: the best, and those that lasted to the end."""
    matches = refine(propose(pairings, Effort.GLANCE, Effort.USUAL), ROUNDS[0], learned=True)
    if matches[0].soft and matches[0].support < _WELL_SUPPORTED:
        more = propose(pairings[:1], Effort.UTMOST)
        matches = refine(more, ROUNDS[0], learned=True, beside=matches)
        matches = refine(matches, SECOND_LOOK, learned=True)
    matches = refine(matches, ROUNDS[1], learned=True)
    region = _chosen(matches, pairings[0].fixed).fixed
    matches = refine([m for m in matches if m.fixed is region], ROUNDS[2], learned=True)
    return _mask_reading(_chosen(matches, region), matches), matches


def _mask_reading(best: Match, matches: list[Match]) -> Match:
    """Of two matches in one pose: a mask only holds the specimen if its edge spoils the match."""
    for other in matches:
        twin = other.fixed is best.fixed and other.moving is best.moving and other.allowed
        fewer = twin and len(other.loss.names) < len(best.loss.names)
        better = 1 - other.correlation < _CLEARLY * (1 - best.correlation)
        if fewer and better and best.apart(other) < SAME_POSE:
            return other
    return best


def _on_rig(rig: Match, parts: tuple[Roi, Roi] | None, sides: tuple[Located, Located]) -> Verdict:
    """The match of what lies on a rig. Of a mere patch, only a credible one is worth having."""
    if parts is not None:
        pairings = _pairings(*parts, rig.pairing.search, rig.pairing.pairs)
        if parts[0].grown:
            return judge(*_best(pairings), sides)
        best, finalists = _best([replace(pairing, partial=True, rig=rig) for pairing in pairings])
        if best.allowed and credible(best):
            return judge(best, finalists, sides)
    return Verdict(rig, [], ODD_PART)


def _regions(
    fixed: Located, moving: Located, search: Search, free: bool
) -> Iterator[tuple[Roi, Roi]]:
    """The pairs of regions to try: all that may be specimen, and then the likely parts of that."""
    if search.cues == ("outline",) or not (fixed.image.colours and moving.image.colours):
        yield _outlined(fixed), _outlined(moving)
    elif fixed.marked:
        yield fixed.closest, moving.closest
    else:
        own, other = fixed.whole if free else fixed.closest, moving.whole
        # What is boxed in one image is looked for in all of the other, whatever else that holds.
        if free and moving.boxed and not (fixed.boxed or fixed.masked):
            yield landing(find_match(moving, fixed, search, None).match, fixed), other
            return
        yield own, moving.masked or moving.frame if fixed.boxed and not moving.boxed else other
        yield fixed.part if free else own, moving.part
        if free and all(
            not side.boxed and side.object and side.object.grown for side in (fixed, moving)
        ):
            yield fixed.object or own, moving.object or other


def _outlined(side: Located) -> Roi:
    if side.outlined.silhouette is None:
        raise InputError(
            f"only outlines can be matched here, but none was found in {side.image.role}, whose "
            "background is not plain: give it a mask or an outline"
        )
    return side.outlined


def _pairings(
    own: Roi, other: Roi, search: Search, pairs: Pairs | None, partial: bool = False
) -> list[Pairing]:
    """Two regions with the cues that both have. A mask may trace a specimen, or only hold it."""
    content = tuple(cue for cue in search.cues if cue != "outline" and own.pixels and other.pixels)
    outlined = not content or (own.crisp and other.crisp and "outline" in search.cues)
    choices = [(*content, "outline")] if outlined else []
    if content and (not outlined or "mask" in (own.kind, other.kind)):
        choices.append(content)
    return [Pairing(own, other, Correlation(cues), pairs, search, partial) for cues in choices]


def _chosen(ranked: list[Match], region: Roi) -> Match:
    """The best match of a region or of a part of it.

    Surroundings may match better than any specimen does. So a credible part that moves on its own
    wins, whatever its score, unless the whole matches that part about as well. So does a credible
    animal that is only a small part of a heap of made things.
    """
    ranked = [match for match in ranked if match.allowed] or ranked
    whole = next((match for match in ranked if match.fixed is region), None)
    part = next((match for match in ranked if match.fixed is not region), None)
    if whole is None or part is None:
        return ranked[0]
    missed = correlations_on(whole, part.fixed)[0] < _CLEARLY * part.correlation
    heap = region.kind == "object" and not region.grown and part.fixed.kind == "patch"
    small = heap and part.fixed.area < _SMALL_PART * region.area
    own = credible(part) and (small or (missed and moves_apart(part, whole)))
    return part if own or whole.score < _HANDICAP * part.score else whole
