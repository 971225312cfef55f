"""The XML of dlib and its imglab, on which ml-morph is trained."""

import re
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from ....errors import InputError
from ...text import counts_up
from ..records import LandmarkRecord
from ..source import Source
from ..trees import parse_xml, reading
from .keypoints import Pictured, finite_pairs, named_by_image, with_common_labels


def is_dlib(source: Source) -> bool:
    """Return whether the file is XML with a <dataset> element."""
    return source.text.lstrip().startswith("<") and bool(re.search(r"<dataset\b", source.text))


def read_dlib(source: Source) -> list[LandmarkRecord]:
    """Return a record for each box that has parts, unless the box is marked to be ignored."""
    records = []
    with reading("XML of dlib"):
        for image in parse_xml(source.text).iter("image"):
            file = image.attrib["file"].strip()
            for box in image.findall("box"):
                if (parts := box.findall("part")) and box.get("ignore", "0") == "0":
                    points = finite_pairs([(part.attrib["x"], part.attrib["y"]) for part in parts])
                    labels = [part.attrib["name"].strip() for part in parts]
                    records.append(LandmarkRecord("", points, image=file, labels=labels))
        if not records:
            raise InputError("no box has parts, and a box is no landmark")
        return with_common_labels(named_by_image(records))


def format_dlib(specimens: list[Pictured]) -> str:
    """Return the text of a dlib file, in whole pixels as dlib requires.

    Landmarks with no names are numbered from 0. A specimen that is alone in its image and has no
    box gets the whole image as its box, which is what ml-morph then predicts from.
    """
    by_image: dict[str, list[Pictured]] = {}
    for one in specimens:
        by_image.setdefault(str(one.record.image), []).append(one)
    images = SubElement(root := Element("dataset"), "images")
    for file, own in by_image.items():
        image = SubElement(images, "image", file=file)
        for one in own:
            record, corners = one.record, one.box
            if one.shape and len(own) == 1 and not record.box:
                corners = 0, 0, one.shape[1] - 1, one.shape[0] - 1
            left, top, right, bottom = map(round, corners)
            sides = {
                "top": top,
                "left": left,
                "width": right - left + 1,
                "height": bottom - top + 1,
            }
            box = SubElement(image, "box", {key: str(value) for key, value in sides.items()})
            for k in np.flatnonzero(np.isfinite(record.points).all(1)):
                name = str(k) if counts_up(record.labels) else record.labels[k]
                x, y = (str(round(value)) for value in record.points[k])
                SubElement(box, "part", name=name, x=x, y=y)
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{ElementTree.tostring(root, "unicode")}\n'
