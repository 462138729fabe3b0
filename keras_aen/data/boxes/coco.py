"""COCO JSON files."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from keras_aen.data import documents
from keras_aen.data.boxes import regions
from keras_aen.data.boxes.repair import Annotation, Repairs, located
from keras_aen.data.finder import ImageFinder
from keras_aen.data.folders import files_in, subfolder
from keras_aen.data.splits import split_in
from keras_aen.data.strings import class_name, read_text

Entry = dict[str, Any]
T = TypeVar("T")

MAX_BYTES = 2_000_000_000

_OTHER_KINDS = ("captions", "person_keypoints", "panoptic", "stuff", "image_info")
_LISTS = re.compile(r'"(images|annotations|licenses|categories)"\s*:\s*\[')
_ANOTHER_RECORD = re.compile(r"\}\s*[\r\n]\s*\{")


def json_files(root: Path) -> list[Path]:
    files = files_in(subfolder(root, "annotations") or root, ".json")
    return [file for file in files if not file.name.startswith(_OTHER_KINDS) and is_coco(file)]


def is_coco(path: Path) -> bool:
    """By its first lines. Any manifest may list `images`, so a short file needs more than that."""
    start = documents.start_of(path)
    if start.startswith("["):  # Annotations without their images, as the reader will say.
        return all(f'"{key}"' in start[:2000] for key in ("image_id", "category_id", "bbox"))
    lists = set(_LISTS.findall(start))
    is_long = len(start) > 30_000 and ('"file_name"' in start or lists != {"images"})
    return len(lists) >= (1 if is_long else 2) and not _ANOTHER_RECORD.search(start)


def read_file(path: Path, images: Path | None, repairs: Repairs) -> list[Annotation]:
    text = read_text(path, MAX_BYTES)
    where = "its syntax"
    try:
        # Outlines are most of a large file, and we have no use for them.
        content = json.loads(text, object_hook=_without_outline)
        del text
        where = "its categories"
        labels = _by_id(content["categories"], _label)
        where = "its images"
        annotations = _by_id(content["images"], lambda entry: _image(entry, path))
        for number, entry in enumerate(content["annotations"], 1):
            where = f"annotation {str(entry.get('id', number))[:40]}"
            for key, known in (("image_id", annotations), ("category_id", labels)):
                if _key(entry[key]) not in known:
                    raise ValueError(f"its {key} {entry[key]!r} is not listed")
            annotation = annotations[_key(entry["image_id"])]
            extras = entry.get("attributes")  # CVAT's.
            extras = extras if isinstance(extras, dict) else {}
            box = regions.from_corner(*map(float, entry["bbox"]))
            degrees = float(extras.get("rotation") or 0)
            corners = regions.rotated(box, degrees, annotation.source, repairs)
            annotation.add(corners, labels[_key(entry["category_id"])], extras | entry, repairs)
    except documents.MALFORMED as error:
        raise ValueError(
            "Expected COCO's images (id, file_name), categories (id, name) and annotations "
            "(image_id, category_id, bbox as x, y, width, height). Correct the file. "
            f"Received: '{path}', {where}: {documents.cause_of(error)}"
        ) from error
    subset = path.stem.rpartition("_")[2]  # instances_val2017.json describes val2017/.
    finder = ImageFinder.around(path, images, subset)
    return located(annotations.values(), finder, split_in(path.stem))


def _without_outline(entry: Entry) -> Entry:
    entry.pop("segmentation", None)
    return entry


def _by_id(entries: list[Entry], read: Callable[[Entry], T]) -> dict[str, T]:
    found = {_key(entry["id"]): read(entry) for entry in entries}
    if len(found) < len(entries):
        raise ValueError("two have the same id")
    return found


def _key(identity: object) -> str:
    return str(identity).removesuffix(".0")


def _label(category: Entry) -> str:
    if category["name"] is None or not str(category["name"]).strip():
        raise ValueError(f"id {category['id']!r} has no name")
    return class_name(category["name"])


def _image(entry: Entry, path: Path) -> Annotation:
    name = str(entry["file_name"]).strip()
    size = (float(entry.get("width") or 0), float(entry.get("height") or 0))
    return Annotation(f"'{name[:200]}' in '{path}'", name, size)
