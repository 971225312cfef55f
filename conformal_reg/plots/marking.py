"""The page on which landmarks are placed and reviewed. Its behaviour is in mark.js."""

import hashlib
import json
import math
from collections.abc import Iterable, Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from ..files.landmarks.formats.tps import keyword_lines
from ..files.landmarks.records import BOX_COLUMN, LandmarkRecord
from ..files.text import as_text, counts_up
from ..geometry.tensors import as_array
from ..specimens.picture import picture_of
from ..specimens.specimen import LEAST_BOX, Specimen
from .display import extent
from .html import Html, jpeg, page, tag

_PIXELS = 300_000_000  # of all the pictures, which keeps a page to about 100 MB
_SIDES = 400, 2000  # the least and the greatest √area of one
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
    """An image with any landmarks and box, its file's name, and what to say of its points."""

    specimen: Specimen
    image: str
    note: str = ""
    doubts: np.ndarray | None = None  # each point's uncertainty, in pixels


def marking_page(
    title: str,
    file: str,
    sheets: Iterable[Sheet],
    count: int,
    labels: Sequence[str],
    columns: Sequence[str],
) -> str:
    """Of about `count` sheets, which are read one at a time.

    It saves under the name `file`, with the covariates `columns`.
    """
    side = float(np.clip(math.sqrt(_PIXELS / count), *_SIDES))
    columns = [column for column in columns if column != "image"]
    data = {
        "heading": [as_text(cell) for cell in ("specimen", "image", *columns, BOX_COLUMN)],
        "file": file,
        "labels": list(labels),
        "labelCells": [] if counts_up(list(labels)) else [as_text(label) for label in labels],
        "leastBox": LEAST_BOX,
        "specimens": [_described(sheet, side, columns, [file, *labels]) for sheet in sheets],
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


def _described(sheet: Sheet, side: float, columns: list[str], job: list[str]) -> dict[str, Any]:
    specimen, picture = sheet.specimen, picture_of(sheet.specimen, side)
    assert picture is not None and specimen.shape is not None
    left, right, bottom, top = extent(picture)
    image = Image.fromarray((255 * picture.values).round().byte().permute(1, 2, 0).numpy())
    if (ratio := side / math.sqrt(image.width * image.height)) < 1:
        image = image.resize((math.ceil(ratio * image.width), math.ceil(ratio * image.height)))
    points = np.zeros((0, 2)) if specimen.landmarks is None else as_array(specimen.landmarks)
    doubts = [] if sheet.doubts is None else sheet.doubts.tolist()
    name = str(specimen.name)
    record = LandmarkRecord(name, points, image=sheet.image, scale=specimen.scale)
    # Work is kept for as long as the image, and what is to be placed on it, are the same.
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
