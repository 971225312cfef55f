"""``conformal-reg register``: find the map between two specimens, and draw it."""

from argparse import Namespace
from pathlib import Path

from ..analysis.compare.result import adjective
from ..errors import InputError, Status
from ..files import Picture, check_field_path, suffix_for, write_field, write_picture
from ..plots.figures import registration_figure, save_figure, summary_line
from ..plots.morph import save_morph
from ..registration.field import displacements, pixel_sizes
from ..registration.register import register
from ..registration.result import Registration
from ..registration.settings import GROUPS
from .inputs import prepare_output, specimens, warn_of_stale
from .summaries import describe, stretches, write_summary

_FIELD, _SLICER_FIELD = "field.nii.gz", "field-slicer.nrrd"


def run(options: Namespace) -> bool:
    """Register the two specimens, and write the results; return whether the fit converged."""
    fixed, moving = specimens(options)
    if options.morph and not GROUPS[options.group].conformal:
        raise InputError(f"--morph follows a geodesic, and the {options.group} group has none")
    if options.field:
        check_field_path(_FIELD)
        if fixed.shape is None:
            raise InputError("--field needs a fixed image, to give the field its size")
    names = ["summary.json", "result.json", f"figure.{options.format}"]
    names += ["morph.gif"] * options.morph + [_FIELD, _SLICER_FIELD] * options.field
    names += ["growth.tif"] * (fixed.shape is not None)
    if moving.image is not None:
        names.append("warped" + suffix_for(Picture(moving.image, opaque=moving.file.opaque)))
    prepare_output(options.output, names, fixed.files + moving.files)
    settings = {
        key: getattr(options, key)
        for key in ("alpha", "sigma", "n_terms", "n_steps", "allow_mirror", "device", "region")
    }
    result = register(
        fixed, moving, options.group, options.loss, not options.charge_pose, **settings
    )
    write_registration(result, options.output, options.format, options.morph)
    others = ["warped.png", "warped.tif", "growth.tif", "morph.gif", _FIELD, _SLICER_FIELD]
    warn_of_stale(options.output, others, names)
    if options.field:
        sizes = pixel_sizes("files", (fixed, moving))
        field = displacements(result.mapping, None, None, sizes)
        for name in (_FIELD, _SLICER_FIELD):
            write_field(options.output / name, field, tuple(sizes[0]), name == _SLICER_FIELD)
    print(f"{headline(result)}\nWrote {', '.join(sorted(names))} in {options.output}")
    return result.status == Status.CONVERGED


def write_registration(result: Registration, folder: Path, figure_format: str, morph: bool) -> None:
    """Write a result into a folder, with its summary, warped image, growth map and figure.

    With `morph`, the animation along the geodesic is written too.
    """
    assert result.fixed is not None and result.moving is not None
    result.save(folder / "result.json")
    write_summary(
        folder / "summary.json",
        {**describe(result), "fixed": result.fixed.name, "moving": result.moving.name},
    )
    if result.moving.image is not None:
        warped = result.pull(result.moving.image, labels=False)
        write_picture(folder / "warped", Picture(warped, opaque=result.moving.file.opaque))
    if result.fixed.shape is not None:
        write_picture(folder / "growth", Picture(result.growth_image()))
    save_figure(registration_figure(result), folder / f"figure.{figure_format}")
    if morph:
        save_morph(result, folder / "morph.gif")


def headline(result: Registration) -> str:
    """Return the text that is printed of a result: its status, its figures, and any advice."""
    line = f"{result.status}: {summary_line(result)}."
    if result.group == "stretch":
        line += " It multiplies x by {x:.4g}, and y by {y:.4g}.".format(**stretches(result))
    if (
        result.misfit > 0.03
        and result.status == Status.CONVERGED
        and result.group != "diffeomorphic"
    ):
        line += (
            f" Part of this change is not {adjective(result.group)}: see `conformal-reg compare`."
        )
    if result.status == Status.CONVERGED and result.message:
        line += f"\nNote: {result.message}."
    return line
