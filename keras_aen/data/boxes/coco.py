"""COCO JSON files."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from keras_aen.data import documents
from keras_aen.data.boxes import regions
from keras_aen.data.boxes.flags import flags_of
from keras_aen.data.boxes.repair import Annotation, Marked, Repairs
from keras_aen.data.finder import ImageFinder
from keras_aen.data.folders import files_in, subfolder
from keras_aen.data.splits import split_in
from keras_aen.data.strings import class_name, decode, read_at_most

Entry = dict[str, Any]
T = TypeVar("T")

MAX_BYTES = 2_000_000_000

OTHER_KINDS = ("captions", "person_keypoints", "panoptic", "stuff", "image_info")
_KEYS = re.compile(r'"(images|annotations|licenses|categories)"\s*:\s*\[')


def json_files(root: Path) -> list[Path]:
    files = files_in(subfolder(root, "annotations") or root, ".json")
    return [file for file in files if not file.name.startswith(OTHER_KINDS) and _is_coco(file)]


def is_bare_list(path: Path) -> bool:
    """Tells COCO's annotations or results without their images from a table of records."""
    start = documents.start_of(path)[:2000]
    return all(f'"{key}"' in start for key in ("image_id", "category_id", "bbox"))


def _is_coco(path: Path) -> bool:
    start = documents.start_of(path)
    return start.startswith("{") and bool(_KEYS.search(start))


def read_file(path: Path, images: Path | None, repairs: Repairs) -> list[Annotation]:
    content, finder = _parse(path, repairs), _finder(path, images)
    where = "its categories"
    try:
        labels = _by_id(content["categories"], _label)
        where = "its images"
        files = finder.locate(list(map(_file_name, content["images"])), split_in(path.stem))
        annotations = _by_id(content["images"], lambda entry: _image(entry, path, files))
        for number, entry in enumerate(content["annotations"], 1):
            where = f"annotation {entry.get('id', number)}"
            for key, known in (("image_id", annotations), ("category_id", labels)):
                if _key(entry[key]) not in known:
                    raise ValueError(f"its {key} {entry[key]!r} is not listed")
            x, y, width, height = map(float, entry["bbox"])
            annotation = annotations[_key(entry["image_id"])]
            extras = entry.get("attributes")  # CVAT's.
            extras = extras if isinstance(extras, dict) else {}
            degrees = float(extras.get("rotation") or 0)
            flags = flags_of(extras | entry, annotation.source, repairs)
            box = regions.rotated(
                (x, y, x + width, y + height), degrees, annotation.source, repairs
            )
            annotation.objects.append(Marked(box, labels[_key(entry["category_id"])], *flags))
    except documents.MALFORMED as error:
        raise ValueError(
            "Expected COCO's images (id, file_name), categories (id, name) and annotations "
            "(image_id, category_id, bbox as x, y, width, height). Correct the file. "
            f"Received: '{path}', {where}: {documents.cause_of(error)}"
        ) from error
    return list(annotations.values())


def _parse(path: Path, repairs: Repairs) -> Entry:
    written = read_at_most(path, MAX_BYTES)
    try:
        text, legacy = decode(written)
        del written
        # Outlines are most of a large file, and we have no use for them.
        content = json.loads(text.lstrip("\ufeff"), object_hook=_without_outline)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"Expected JSON in UTF-8. Correct it, or export it again. Received: '{path}' ({error})"
        ) from error
    repairs.note("file read as Windows-1252", f"'{path}'", legacy)
    return content


def _without_outline(entry: Entry) -> Entry:
    entry.pop("segmentation", None)
    return entry


def _finder(path: Path, images: Path | None) -> ImageFinder:
    if images:
        return ImageFinder([images])
    here = path.absolute().parent if path.parent == Path() else path.parent
    root = here.parent if here.name.lower() == "annotations" else here
    own = path.stem.rpartition("_")[2]  # instances_val2017.json describes val2017/.
    own = own if own.strip(".") else path.name
    return ImageFinder([root / own, root / "images" / own, here, root, root / "data"])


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


def _file_name(image: Entry) -> str:
    return str(image["file_name"]).strip()


def _image(entry: Entry, path: Path, files: dict[str, str | None]) -> Annotation:
    name = _file_name(entry)
    size = (float(entry.get("width") or 0), float(entry.get("height") or 0))
    return Annotation(f"'{name[:200]}' in '{path}'", files[name], size)
