"""CVAT's own XML export, for images and for video: one file for all of them."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element

from keras_aen.data import documents, folders
from keras_aen.data.boxes import regions
from keras_aen.data.boxes.repair import Annotation, Reader, Repairs, located
from keras_aen.data.finder import ImageFinder
from keras_aen.data.splits import WHOLE, split_in
from keras_aen.data.strings import class_name, number
from keras_aen.data.tables.files import MOST_TABLES
from keras_aen.data.tables.records import from_records
from keras_aen.data.tables.table import Table

MAX_BYTES = 300_000_000


def is_cvat(path: Path) -> bool:
    return bool(re.search(r"<annotations[\s>]", documents.start_of(path)[:2000]))


def files_in(root: Path) -> list[Path]:
    places = filter(None, (root, folders.subfolder(root, "annotations")))
    found = (folders.files_in(place, ".xml") for place in places)
    return [path for paths in found if len(paths) <= MOST_TABLES for path in paths if is_cvat(path)]


class Export:
    """A parsed file, which `has_boxes` unless it only has tags of whole images."""

    def __init__(self, path: Path, images: Path | None) -> None:
        self._path, self._images = path, images
        self._root = documents.read_xml(path, MAX_BYTES)
        kinds = {shape.tag for image in self._root.iterfind("image") for shape in image}
        self.has_boxes = kinds != {"tag"}

    def tags(self) -> Table:
        found = (
            {
                "file": image.get("name"),
                "label": [tag.get("label") for tag in image] or None,
                "split": image.get("subset"),
            }
            for image in self._root.iterfind("image")
        )
        finder = ImageFinder.around(self._path)
        return from_records(enumerate(found, 1), f"'{self._path}'", finder, "image")

    def splits(self) -> dict[str, Reader]:
        subsets = {
            part.get("subset", WHOLE) for part in self._root if part.tag in ("image", "track")
        }
        return {subset: partial(self._read, subset) for subset in subsets or [WHOLE]}

    def _read(self, subset: str, repairs: Repairs) -> list[Annotation]:
        parts = [part for part in self._root if part.get("subset", WHOLE) == subset]
        annotations: dict[str, Annotation] = {}
        where = "its start"

        def image(name: str, size: tuple[float, float] | None = None) -> Annotation:
            empty = Annotation(f"'{name[:200]}' in '{self._path}'", name, size)
            if size and name in annotations:
                raise ValueError("it stands twice")
            return annotations.setdefault(name, empty)

        try:
            for part in parts:
                where = f"{part.tag[:20]} {part.get('name', part.get('id', ''))[:200]!r}"
                if part.tag == "image":
                    size = number(part.get("width", "0")), number(part.get("height", "0"))
                    annotation = image(part.attrib["name"], size)
                    for shape in part:
                        _add(annotation, shape, shape, repairs)
                for shape in part.iterfind("*[@frame]") if part.tag == "track" else ():
                    annotation = image(f"frame_{int(shape.attrib['frame']):06}")
                    if shape.get("outside") != "1":
                        _add(annotation, shape, part, repairs)
        except documents.MALFORMED as error:
            raise ValueError(
                "Expected CVAT's <image name> with <box label xtl ytl xbr ybr>. Correct the file. "
                f"Received: '{self._path}', {where}: {documents.cause_of(error)}"
            ) from error
        finder = ImageFinder.around(self._path, self._images, subset)
        return located(annotations.values(), finder, split_in(subset))


def _add(annotation: Annotation, shape: Element, labelled: Element, repairs: Repairs) -> None:
    def numbers(keys: str) -> list[float]:
        return [number(shape.attrib[key]) for key in keys.split()]

    source = annotation.source
    corners: Sequence[float]
    if shape.tag == "box":
        corners = numbers("xtl ytl xbr ybr")
    elif shape.tag == "polygon":
        points = re.split("[,;]", shape.attrib["points"])
        corners = regions.around(list(map(number, points)), source, repairs)
    elif shape.tag == "mask":
        corners = regions.from_corner(*numbers("left top width height"))
        corners = regions.around(corners, source, repairs)
    elif shape.tag == "ellipse":
        x, y, across, down = numbers("cx cy rx ry")
        corners = regions.around(regions.from_centre(x, y, 2 * across, 2 * down), source, repairs)
    else:
        kind = "tag of a whole image" if shape.tag == "tag" else "shape with no area"
        repairs.note(f"{kind} dropped", source)
        return
    corners = regions.rotated(corners, number(shape.get("rotation", "0")), source, repairs)
    attributes = {own.get("name", ""): own.text for own in shape.iterfind("attribute")}
    annotation.add(corners, class_name(labelled.attrib["label"]), attributes, repairs)
