"""``conformal-reg transfer``: carry the landmarks of a few images to all the others."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from itertools import compress
from pathlib import Path

import numpy as np

from ..analysis.transfer.result import Transfer
from ..analysis.transfer.run import transfer
from ..errors import InputError
from ..files import read_landmarks, write_table, write_text
from ..imaging.frames import radius_of
from ..plots.marking import Sheet, marking_page
from .cluster import cluster
from .inputs import prepare_output, read_options, refuse_to_mix

_POINTS = "landmarks.tps", "landmarks.csv"
_YES = {True: "yes", False: "no"}
_SETTINGS = "workers", "allow_mirror", "scale", "units", "device"


def run(options: Namespace) -> bool:
    """Run or resume a transfer, and write its points and the page to review them on.

    Returns whether every image got points.
    """
    folder, read = options.output, read_options(options)
    records = read_landmarks(options.templates, **read.of_text)
    refuse_to_mix(folder, (options.templates, options.images))
    names = [*_POINTS, "uncertainties.csv", "specimens.csv", "review.html"]
    prepare_output(folder, names, [options.templates])
    with cluster(options.scheduler) as executor:
        result = transfer(
            records,
            options.images,
            folder=folder,
            executor=executor,
            y_up=read.y_up,
            exif=read.exif,
            **{key: getattr(options, key) for key in _SETTINGS},
        )
    for name in _POINTS:
        result.save(folder / name)
    shares = _relative_errors(result)
    labels = result.labels or [str(k + 1) for k in range(result.points.shape[1])]
    _write_tables(result, labels, shares, folder)
    columns = list(dict.fromkeys(title for record in records for title in record.covariates))
    count = len(result.names) + len(result.templates)
    page = marking_page(
        "Least certain first", "reviewed", _sheets(result, shares), count, labels, columns
    )
    write_text(folder / "review.html", page)

    for name, reason in result.failures.items():
        print(f"no points for {name}: {reason}")
    if mirrored := list(compress(result.names, result.mirrored)):
        print(f"matched as mirror images: {', '.join(mirrored)}")
    print(
        f"{len(result.names) - len(result.failures)} of {len(result.names)} images marked from "
        f"{len(result.templates)} templates ({result.reused} kept from an earlier run).",
        _expectation(result),
        f"Wrote {', '.join(names[:-1])} in {folder}\nCheck them in {folder / 'review.html'}",
        sep="\n",
    )
    return not result.failures


def _expectation(result: Transfer) -> str:
    """Return a sentence on the error to expect, from how well the templates place each other."""
    if not result.left_out:
        return "The error cannot be measured without two templates of several landmarks."
    if np.isnan(result.expected_error):
        return "The templates do not match each other, so the error could not be measured."
    failed = ", ".join(name for name, error in result.left_out.items() if np.isnan(error))
    return (
        f"Expect an error of about {result.expected_error:.1%} of a specimen's radius: that is how "
        "well the templates place each other's landmarks"
        + f", but for {failed}, which the others do not match" * bool(failed)
        + "."
    )


def _relative_errors(result: Transfer) -> np.ndarray:
    """Return each specimen's mean uncertainty (S,) as a share of its radius; NaN if it failed."""
    shares = np.full(len(result.names), np.nan)
    for i, (z, errors) in enumerate(
        zip(result.points @ [1, 1j], result.uncertainties, strict=True)
    ):
        if (present := np.isfinite(z)).sum() > 1:
            shares[i] = errors[present].mean() / radius_of(z[present])
    return shares


def _write_tables(result: Transfer, labels: list[str], shares: np.ndarray, folder: Path) -> None:
    """Write each point's uncertainty, and each specimen's status, as two CSV files."""
    errors = zip(result.names, *result.uncertainties.T.tolist(), strict=True)
    write_table(folder / "uncertainties.csv", [["specimen", *labels], *errors])
    rows: list[list] = [["specimen", "status", "error", "through", "reason", "mirrored"]]
    for template in result.templates:
        name = template.entry.name
        rows.append([name, "template", result.left_out.get(name), "", "", _YES[template.mirrored]])
    for i, name in enumerate(result.names):
        notes = result.through.get(name, ""), result.failures.get(name, "")
        mirrored = "" if name in result.failures else _YES[result.mirrored[i]]
        rows.append([name, str(result.status[i]), shares[i], *notes, mirrored])
    write_table(folder / "specimens.csv", rows)


def _sheets(result: Transfer, shares: np.ndarray) -> Iterator[Sheet]:
    """Yield the sheets of the review page: the least certain first, and the templates last."""
    for i in np.argsort(-np.nan_to_num(shares, nan=np.inf), kind="stable"):
        entry, note = result.entries[i], "placed"
        if np.isfinite(shares[i]):
            note = f"expected error {shares[i]:.1%} of the radius"
        if entry.name in result.through:
            note += f"; reached through {result.through[entry.name]}"
        if result.mirrored[i]:
            note += "; matched as a mirror image"
        with suppress(InputError):  # it is listed as a failure
            specimen = entry.load().replaced(landmarks=result.points[i])
            note = result.failures.get(entry.name, note)
            yield Sheet(specimen, entry.image_name or entry.name, note, result.uncertainties[i])
    for one in result.templates:
        yield Sheet(one.load(), one.entry.image_name or one.entry.name, "a template")
