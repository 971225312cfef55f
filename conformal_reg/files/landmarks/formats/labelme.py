"""The JSON of LabelMe, which has a file for each image."""

from ....checks import one_of
from ....errors import InputError
from ..records import LandmarkRecord
from ..source import Source
from ..trees import parse_json, reading
from .keypoints import Shape, finite_pairs, named_by_image, specimens_among, with_common_labels

_KINDS = {"point": "points", "points": "points", "linestrip": "curve", "polygon": "outline"}
_KINDS |= dict.fromkeys(
    ("rectangle", "oriented_rectangle", "rotation", "circle", "line", "mask"), ""
)


def is_labelme(source: Source) -> bool:
    """Return whether the file is a JSON object that mentions "shapes"."""
    return source.text.lstrip().startswith("{") and '"shapes"' in source.text


def read_labelme(source: Source) -> list[LandmarkRecord]:
    """Return a record for each group of points and line strips; or with none, for each polygon."""
    with reading("JSON of LabelMe"):
        content = parse_json(source.text)
        shapes = [
            Shape(kind, one["label"].strip(), finite_pairs(one["points"]), one.get("group_id"))
            for one in content["shapes"]
            if (kind := one_of("shape_type", one.get("shape_type") or "polygon", _KINDS))
        ]
        if not shapes:
            raise InputError("it has no points, and a box is no landmark")
        image = (content.get("imagePath") or source.name).strip()
        return with_common_labels(named_by_image(specimens_among(image, shapes)))
