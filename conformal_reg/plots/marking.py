"""The page on which landmarks are placed and reviewed. Its behaviour is in mark.js."""

import hashlib
import json
import math
from collections.abc import Iterable, Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from ..files import BOX_COLUMN, LandmarkRecord, as_text, counts_up, keyword_lines
from ..geometry import as_array
from ..specimens.picture import picture_of
from ..specimens.specimen import LEAST_BOX, Specimen
from .display import extent
from .html import Html, jpeg, page, tag

_TOTAL_PIXELS = 300_000_000  # in all the pictures together, which keeps a page to about 100 MB
_SIDES = 400, 2000  # the least and the greatest √area of one picture, in pixels
_HELP = (
    "Click to place the dark-numbered landmark, and drag one to move it. Drag the picture to pan, "
    "and scroll to zoom. Keys: ← → image, S skip, Delete, Ctrl+Z undo, Ctrl+S save."
)
_BUTTONS = {
    "previous": "←",
    "next": "→",
    "skip": "Skip",
    "remove": "Remove",
    "undo": "Undo",
    "redo": "Redo",
    "closer": "+",
    "further": "−",
    "whole": "Fit",
}


class Sheet(NamedTuple):
    """One image to show on the marking page.

    `specimen` holds the image with any landmarks and box, `image` is the name of the image's file,
    and `note` is a remark to show with it.
    """

    specimen: Specimen
    image: str
    note: str = ""
    uncertainties: np.ndarray | None = None  # of each point, in pixels


def marking_page(
    title: str,
    file: str,
    sheets: Iterable[Sheet],
    count: int,
    labels: Sequence[str],
    columns: Sequence[str],
) -> str:
    """Return a self-contained HTML page for placing and reviewing landmarks on images.

    `sheets` are the images, which are read one at a time. `count` is roughly how many there are,
    and sets their resolution. `labels` names the landmarks to place. The page saves its table under
    the name `file`, with the covariates named in `columns`.
    """
    side = float(np.clip(math.sqrt(_TOTAL_PIXELS / count), *_SIDES))
    columns = [column for column in columns if column != "image"]
    data = {
        "heading": [as_text(cell) for cell in ("specimen", "image", *columns, BOX_COLUMN)],
        "file": file,
        "labels": list(labels),
        "labelCells": [] if counts_up(list(labels)) else [as_text(label) for label in labels],
        "leastBox": LEAST_BOX,
        "specimens": [_sheet_data(sheet, side, columns, [file, *labels]) for sheet in sheets],
    }
    tools = tag(
        "div",
        tag(
            "label", tag("input", type="radio", name="tool", id="point", checked=True), "Landmarks"
        ),
        tag("label", tag("input", type="radio", name="tool", id="box"), "Box"),
        *(tag("button", text, id=name, title=name) for name, text in _BUTTONS.items()),
        tag("span"),
        tag("button", "Save CSV", id="csv"),
        tag("button", "Save TPS", id="tps"),
        id="tools",
    )
    own = files(__package__)
    return page(
        title,
        tools,
        tag("nav", id="list"),
        tag("div", id="landmarks"),
        tag("p", id="note"),
        tag("div", tag("canvas", id="view"), tag("canvas", id="example"), id="stage"),
        tag("p", _HELP, tag("output", id="notice"), id="help"),
        tag(
            "script",
            Html(json.dumps(data).replace("<", "\\u003c")),
            type="application/json",
            id="data",
        ),
        style=(own / "mark.css").read_text("utf-8"),
        script=(own / "mark.js").read_text("utf-8"),
    )


def _sheet_data(sheet: Sheet, side: float, columns: list[str], job: list[str]) -> dict[str, Any]:
    """Return the JSON data that mark.js needs for one image: a JPEG, its points, box and labels.

    The JPEG is reduced to a √area of at most about `side` pixels. `columns` names the covariates to
    include. `job` is the output file's name and the landmarks' labels, which go into the key under
    which the browser stores unsaved work.
    """
    specimen, picture = sheet.specimen, picture_of(sheet.specimen, side)
    assert picture is not None and specimen.shape is not None
    left, right, bottom, top = extent(picture)
    image = Image.fromarray((255 * picture.values).round().byte().permute(1, 2, 0).numpy())
    if (ratio := side / math.sqrt(image.width * image.height)) < 1:
        image = image.resize((math.ceil(ratio * image.width), math.ceil(ratio * image.height)))
    points = np.zeros((0, 2)) if specimen.landmarks is None else as_array(specimen.landmarks)
    doubts = [] if sheet.uncertainties is None else sheet.uncertainties.tolist()
    name = str(specimen.name)
    record = LandmarkRecord(name, points, image=sheet.image, scale=specimen.scale)
    # The browser keeps work under this key, which changes if the image or the landmarks' labels do.
    key = hashlib.sha256(
        json.dumps([name, job]).encode() + as_array(specimen.image)[::7, ::7].tobytes()
    )
    cells = name, sheet.image, *(specimen.covariates.get(column, "") for column in columns)
    return {
        "name": name,
        "points": [None if math.isnan(x + y) else [x, y] for x, y in points.tolist()],
        "box": specimen.box,
        "picture": jpeg(image, 88),
        "key": f"conformal-reg {key.hexdigest()}",
        "height": specimen.shape[0],
        "width": specimen.shape[1],
        "extent": [left, top, right, bottom],
        "doubts": [doubt if math.isfinite(doubt) else None for doubt in doubts],
        "note": sheet.note,
        "cells": [as_text(cell) for cell in cells],
        "keywords": keyword_lines(record),
    }
