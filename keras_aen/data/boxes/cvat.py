"""CVAT's own XML export, for images and for video: one file for all of them."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element

from keras_aen.data import documents
from keras_aen.data.boxes import regions
from keras_aen.data.boxes.flags import flags_of
from keras_aen.data.boxes.repair import Annotation, Marked, Reader, Repairs
from keras_aen.data.finder import ImageFinder
from keras_aen.data.splits import WHOLE, split_in
from keras_aen.data.strings import class_name, number
from keras_aen.data.tables import records
from keras_aen.data.tables.image_table import ImageTable, files_around, with_files

MAX_BYTES = 300_000_000


def is_cvat(path: Path) -> bool:
    return bool(re.search(r"<annotations[\s>]", documents.start_of(path)[:2000]))


class Export:
    """Attributes:
    has_boxes: Whether it has any shape, rather than tags of whole images alone.
    """

    def __init__(self, path: Path, images: Path | None) -> None:
        self._path, self._images = path, images
        self._root = documents.read_xml(path, MAX_BYTES)[0]
        kinds = {shape.tag for image in self._root.iterfind("image") for shape in image}
        self.has_boxes = kinds != {"tag"}

    def tags(self) -> ImageTable:
        found = (
            {
                "file": image.get("name"),
                "label": [tag.get("label") for tag in image] or None,
                "split": image.get("subset"),
            }
            for image in self._root.iterfind("image")
        )
        table = records.from_records(enumerate(found, 1), f"'{self._path}'", "image")
        return with_files(table, files_around(self._path, self._images))

    def splits(self) -> dict[str, Reader]:
        subsets = {
            part.get("subset", WHOLE) for part in self._root if part.tag in ("image", "track")
        }
        return {subset: partial(self._read, subset) for subset in subsets or [WHOLE]}

    def _read(self, subset: str, repairs: Repairs) -> list[Annotation]:
        top = self._images or self._path.parent
        own = (
            [top / "images" / subset, top / subset]
            if re.fullmatch(r"\w[\w -]{0,99}", subset)
            else []
        )
        finder, where = ImageFinder([*own, top]), "its start"
        annotations: dict[object, Annotation] = {}
        parts = [part for part in self._root if part.get("subset", WHOLE) == subset]
        names = [part.get("name", "") for part in parts if part.tag == "image"]
        try:
            files = finder.locate(names, split_in(subset))
            for part in parts:
                if part.tag == "image":
                    where = f"image {part.get('name', '')[:200]!r}"
                    name = part.attrib["name"]
                    annotation = annotations[part] = self._image(name, part, files[name])
                    for shape in part:
                        _add(annotation, shape, shape, repairs)
                elif part.tag == "track":
                    where = f"track {part.get('id', '')[:20]}"
                    for shape in part.iterfind("*[@frame]"):
                        name = f"frame_{int(shape.attrib['frame']):06}"
                        if name not in annotations:
                            annotations[name] = self._image(name, None, finder.by_name(name))
                        if shape.get("outside") != "1":
                            _add(annotations[name], shape, part, repairs)
        except documents.MALFORMED as error:
            raise ValueError(
                "Expected CVAT's <image name> with <box label xtl ytl xbr ybr>. Correct the file. "
                f"Received: '{self._path}', {where}: {documents.cause_of(error)}"
            ) from error
        return list(annotations.values())

    def _image(self, name: str, image: Element | None, file: str | None) -> Annotation:
        source, size = f"'{name[:200]}' in '{self._path}'", None
        if image is not None:
            size = (number(image.get("width", "0")), number(image.get("height", "0")))
        return Annotation(source, file, size)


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
    marks = flags_of(attributes, source, repairs)
    annotation.objects.append(Marked(corners, class_name(labelled.attrib["label"]), *marks))
