"""A study of a whole collection: distances, the mean form, and the modes of variation."""

from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...errors import InputError, Status, warn_of_any
from ...geometry import ConformalMap
from ...registration.result import Registration
from ...registration.settings import Settings
from ...runtime.devices import checked_device
from ...specimens.points import as_xy
from ..collection import Collection, Entry, ReadOptions, collect
from ..runner import first_few, set_aside, through_neighbours, working
from .average import average_image
from .landmarks import landmark_table, with_common_curves
from .outliers import outliers
from .procrustes import procrustes
from .reference import choose_reference, forget_reference, remember_reference
from .registrations import Outcome, Registrar
from .result import Study
from .shares import variance_shares
from .statistics import Metric, distance_matrix, principal_modes

_WORTH_A_WORKER = {"images": 2, "landmarks": 150}
_ENOUGH_LANDMARKS, _STAND_INS = 8, 30  # for the shares; with fewer, points of the match stand in
_FEWEST_LANDMARKS = 3  # for a shape


def study(
    specimens: Any,
    *,
    images: Any = None,
    reference: str | int | None = None,
    folder: Any = None,
    distances: bool = True,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool = True,
    y_up: bool | None = None,
    alpha: float = 1.0,
    sigma: float | None = None,
    allow_mirror: bool = False,
    region: str = "disc",
    scale: float | None = None,
    units: str | None = None,
    exif: bool = True,
    device: Any = None,
) -> Study:
    """Register one reference to every specimen, and describe the maps.

    A specimen that cannot be read or matched is listed in `failures`, with one warning for all.
    An image that does not match the reference is first tried through the neighbours most like it.

    Parameters
    ----------
    specimens : folder, landmark file, or list or dict
        A folder holds images, or a landmark file for each specimen, or both.
        A list or dict holds `Specimen`s, landmark records, (P, 2) arrays, images or image paths.
    images : folder, optional
        The images that go with a landmark file.
    reference : name or index, optional
        By default the one of an earlier call with the same `folder`, or else a central specimen.
    folder : path, optional
        Where each registration is saved as it finishes. A later call with the same folder keeps the
        reference, and redoes only what is missing or whose input or settings changed.
    distances : bool
        Whether to find all S² distances. The rest takes time and memory in proportion to S.
    executor : concurrent.futures.Executor, optional
        Where to run, such as Dask's ``client.get_executor()``. Its workers must see the same files.
    workers : int, optional
        With no executor, the number of local processes; by default one for each core.
    progress : bool
        Show progress bars on a terminal.
    y_up, scale, units, exif, alpha, sigma, allow_mirror, device
        As for `Specimen` and `register`, except that one σ serves the whole collection. The
        results are on the CPU.
    region : {"disc", "specimen"}
        With "specimen", the fits, the distances and the modes are taken on the reference's region.

    Examples
    --------
    >>> z = np.exp(1j * np.arange(6))
    >>> forms = [z + t * z**2 for t in (-0.1, 0, 0.1)]
    >>> study([np.stack([w.real, w.imag], 1) for w in forms])
    Study(3 specimens, 0 left out, reference '2')
    """
    # A study's maps all start at the reference, and only their differences matter. So they need
    # not agree with the reverse match, and a slide that they all share does no harm.
    settings = Settings(
        alpha=alpha,
        sigma=sigma,
        allow_mirror=allow_mirror,
        region=region,
        match_both_ways=False,
        check_sliding=False,
    )
    entries = collect(
        specimens, images, ReadOptions(y_up, exif, scale, units)
    ).with_distinct_names()
    if len(entries) < 2:
        raise InputError(f"a study needs at least 2 specimens, got {len(entries)}")
    entries, folder = with_common_curves(entries), None if folder is None else Path(folder)
    device = None if device is None else checked_device(device)
    kind = "images" if any(entry.has_pixels for entry in entries) else "landmarks"
    if any(entry.image is not None for entry in entries):
        settings.backbone.fetch()  # now, or each worker would download the weights
    worthwhile, devices = len(entries) // _WORTH_A_WORKER[kind], [device, *entries.devices]
    with working(executor, workers, worthwhile, devices, progress) as pool:
        chosen, named = choose_reference(entries, reference, settings, folder, pool, device)
        specimen, registrar = chosen.load(), Registrar(chosen, settings, device)
        cache = registrar.cache(folder and folder / "registrations")
        set_aside(folder, cache.outdated(entries))
        remember_reference(chosen, named, folder)
        outcomes, reused = registrar.register_all(entries, cache, pool)
        outcomes = through_neighbours(
            registrar.register_through, entries, outcomes, cache, pool, settings.backbone
        )
        try:
            kept, failures = _kept_and_failures(entries, outcomes, chosen)
        except InputError:
            forget_reference(folder)  # or each later run would fail on it too
            raise
        registrations = [
            _with_scales(o.registration, chosen.scale, e.scale)
            for e, o in kept.items()
            if o.registration
        ]
        maps = torch.stack(
            [r.geodesic.path[-1].to(torch.complex128) for r in registrations if r.geodesic]
        )
        metric = Metric(settings.alpha, settings.n_steps, registrations[0].mapping.region)
        modes = principal_modes(maps, metric)
        matrix = distance_matrix(maps, metric, pool) if distances else None
        matches = [(entry, outcome.match) for entry, outcome in kept.items() if outcome.match]
        average = average_image(matches, pool) if matches and specimen.image is not None else None

    sound = modes.converged and (matrix is None or not np.isnan(matrix).any())
    shapes, labels = landmark_table(entries, chosen)
    far = outliers(shapes, labels, allow_mirror)
    scales = [
        entry.scale or (result.mapping.pixel_sizes or (0, None))[1]
        for entry, result in zip(kept, registrations, strict=True)
    ]
    notes = {
        f"{len(failures)} of {len(entries)} specimens were left out "
        f"({first_few(failures)})": failures,
        "some maps lie too far apart to have a geodesic; try a larger alpha or sigma": not sound,
        f"far out from the other specimens: {first_few(far)}": far,
        "only some specimens have a scale, so all sizes are in the input's units": any(scales)
        and not all(scales),
    }
    warn_of_any(notes)
    names = [entry.name for entry in kept]
    aligned = _aligned(shapes, names, chosen.name, allow_mirror)
    return Study(
        names=names,
        registrations=registrations,
        distances=matrix,
        mean=ConformalMap(modes.mean),
        scores=modes.scores,
        modes=modes.vectors,
        variances=modes.variances,
        sizes=np.array([outcome.size for outcome in kept.values()])
        * (scales if all(scales) else 1),
        covariates={
            title: [e.covariates.get(title, "") for e in kept] for title in Collection(kept).columns
        },
        reference=specimen,
        failures=failures,
        reused=reused,
        status=Status.CONVERGED if sound else Status.NOT_EMBEDDED,
        outliers=far,
        shares=_shares(aligned, list(kept.values())),
        procrustes=None if aligned is None else as_xy(aligned.conj() if chosen.y_up else aligned),
        through={entry.name: o.through for entry, o in kept.items() if o.through},
        average_raster=average,
        in_real_units=all(scales),
    )


def _kept_and_failures(
    entries: Collection, outcomes: list[Outcome], reference: Entry
) -> tuple[dict[Entry, Outcome], dict[str, str]]:
    """Return the outcome of each specimen that is kept, and the reason for each that is left out.

    Raises `InputError` if the reference itself failed, or no other specimen is kept.
    """
    own = outcomes[entries.index(reference)]
    if own.failure:
        raise InputError(f"the reference {reference.name!r} cannot be used: {own.failure.reason}")
    kept, failures = {}, {}
    for entry, outcome in zip(entries, outcomes, strict=True):
        if outcome.failure:
            failures[entry.name] = outcome.failure.reason
        elif (
            outcome.registration
            and own.registration
            and outcome.registration.disc != own.registration.disc
        ):
            failures[entry.name] = "it lacks the image or the landmarks that the reference has"
        else:
            kept[entry] = outcome
    if len(kept) < 2:
        raise InputError(
            f"no specimen matches the reference {reference.name!r}; {first_few(failures)}"
        )
    return kept, failures


def _aligned(
    shapes: dict[str, np.ndarray], names: list[str], reference: str, mirror: bool
) -> np.ndarray | None:
    """Return the named specimens' complex landmarks (S, P) in Procrustes alignment.

    It is None if any has fewer than two, or the reference fewer than three.
    """
    if all(np.isfinite(shapes.get(name, [])).sum() >= 2 for name in names):
        table = np.array([shapes[name] for name in names])
        if np.isfinite(shapes[reference]).sum() >= _FEWEST_LANDMARKS:
            return procrustes(table, shapes[reference], mirror)
    return None


def _shares(aligned: np.ndarray | None, outcomes: list[Outcome]) -> dict[str, float]:
    """Return the shares of the variance in shape that are affine, conformal and neither.

    They come from the `aligned` landmarks, or if there are too few, from points of the images'
    matches.
    """
    matches = [outcome.match for outcome in outcomes if outcome.match]
    if matches and matches[0].outline and (aligned is None or aligned.shape[1] < _ENOUGH_LANDMARKS):
        z = matches[0].outline.spread(_STAND_INS)
        aligned = procrustes(np.array([match.at_array(z) for match in matches]), z, False)
    return variance_shares(np.ones((1, 1), complex) if aligned is None else aligned)


def _with_scales(result: Registration, own: float | None, other: float | None) -> Registration:
    """Return a result with the current sizes of a fixed and a moving pixel, if both are known.

    A file's scales do not change a fit, so a result that was read back may have been saved with
    others.
    """
    if not (own and other):
        return result
    return replace(result, mapping=replace(result.mapping, pixel_sizes=(own, other)))
