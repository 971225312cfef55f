"""Parsing JSON and XML that may come from anyone: of bounded depth, and with no entities."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import numpy as np

from ...checks import MAX_TREE_DEPTH, within_limit
from ...errors import InputError

_NOT_BRACKETS = bytes(set(range(256)) - set(b'[]{}"'))


def parse_json(text: str) -> Any:
    """Return the value of a JSON text. Raises `InputError` if it is nested too deeply."""
    unescaped = re.sub(r"\\.", "", text).encode(errors="replace")
    marks = np.frombuffer(unescaped.translate(None, _NOT_BRACKETS), np.uint8)
    marks = marks[~np.logical_xor.accumulate(marks == ord('"'))]  # those outside strings
    steps = np.isin(marks, list(b"[{")).astype(np.int8) - np.isin(marks, list(b"]}"))
    within_limit(
        "depth of nesting", int(steps.cumsum(dtype=np.int32).max(initial=0)), MAX_TREE_DEPTH
    )
    return json.loads(text)


def parse_xml(text: str) -> Element:
    """Return the root of an XML text. Raises `InputError` if it is too deep, or has a DOCTYPE.

    Entities can be declared only in a DOCTYPE, so none is ever expanded.
    """
    parser, builder, open_tags = expat.ParserCreate(), TreeBuilder(), []

    def start(tag: str, attributes: dict[str, str]) -> None:
        open_tags.append(builder.start(tag, attributes))
        within_limit("depth of nesting", len(open_tags), MAX_TREE_DEPTH)

    def refuse(*_: Any) -> None:
        raise InputError("XML with a DOCTYPE is not read, as it may declare entities: remove it")

    parser.StartDoctypeDeclHandler, parser.StartElementHandler = refuse, start
    parser.EndElementHandler = lambda _: builder.end(open_tags.pop().tag)
    parser.CharacterDataHandler = builder.data
    parser.Parse(text.lstrip(), True)
    return builder.close()


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Raise any error that comes of a malformed tree as an `InputError` that names the format."""
    try:
        yield
    except InputError as error:
        raise InputError(f"read as {kind}: {error}") from None
    except KeyError as error:
        raise InputError(f"this {kind} is damaged: {error} is missing") from None
    except (ValueError, TypeError, AttributeError, OverflowError, expat.ExpatError) as error:
        raise InputError(f"this {kind} is damaged or cut short ({error})") from None
