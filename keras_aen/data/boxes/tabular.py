"""Boxes in a table: a row a box, or a row an image with its boxes as JSON in a cell."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from keras_aen.aliases import Json
from keras_aen.data import documents
from keras_aen.data.boxes import regions
from keras_aen.data.boxes.repair import Annotation, Marked, Reader, Repairs
from keras_aen.data.strings import class_name, number
from keras_aen.data.tables import label_studio
from keras_aen.data.tables.delimited import Row
from keras_aen.data.tables.image_table import ImageTable
from keras_aen.data.tables.table import LABELS

ONLY_CLASS = "object"  # For boxes that have no label.

_LEFT, _TOP = "xmin|minx|left|xtl", "ymin|miny|top|ytl"
_SIDES = ("w|width", "h|height")
_SPELLINGS = (
    ("corners", (_LEFT, _TOP, "xmax|maxx|right|xbr", "ymax|maxy|bottom|ybr")),
    ("corners", ("x0", "y0", "x1", "y1")),
    ("corners", ("x1", "y1", "x2", "y2")),
    ("centre", ("xc|cx|xcent(er|re)|cent(er|re)x", "yc|cy|ycent(er|re)|cent(er|re)y", *_SIDES)),
    ("corner", (f"{_LEFT}|x1", f"{_TOP}|y1", *_SIDES)),
    ("position", ("x", "y", *_SIDES)),
)
_TO_CORNERS: dict[str, Callable[..., list[float]]] = {
    "corners": lambda *corners: list(corners),
    "centre": regions.from_centre,
    "corner": regions.from_corner,
    "position": regions.from_corner,
}
_ONE_CELL = re.compile(r"bbox|box|boundingbox")
_NAME = re.compile(r"name|object(name|type)?|type")
_REGIONS = re.compile(r'"(original_width|coordinates|bbox)"')
_NUMBER = re.compile(r"-?\d+(\.\d+)?")


class _Coordinates(NamedTuple):
    kind: str  # A key of `_TO_CORNERS`.
    columns: list[int]  # Four, or one that holds all four numbers.


def splits(table: ImageTable) -> dict[str, Reader]:
    """Returns a reader for each split, or none if the table has no boxes."""
    if coordinates := _coordinates(table):
        return {name: partial(_read_rows, table, coordinates, name) for name in table.splits}
    columns = {
        column
        for row in table.rows
        for column, cell in enumerate(row.cells)
        if cell.startswith(("[{", "{")) and _REGIONS.search(cell)
    }
    if not columns:
        return {}
    return {name: partial(_read_cells, table, sorted(columns), name) for name in table.splits}


def _coordinates(table: ImageTable) -> _Coordinates | None:
    if not table.header:  # As RetinaNet's tools write it: file, x1, y1, x2, y2, class.
        rows = [row.cells for row in table.rows[:200] if len(row.cells) > 1]
        fitting = sum(len(r) == 6 and all(map(_NUMBER.fullmatch, r[1:5])) for r in rows)
        is_boxes = table.input_column == 0 and 2 * fitting > len(rows)
        return _Coordinates("corners", [1, 2, 3, 4]) if is_boxes else None
    for prefix in ("(?:b?box|boundingbox|bb)", ""):
        for kind, names in _SPELLINGS:
            found = [
                table.columns_named(re.compile(f"{prefix}(?:{name})(?:px)?")) for name in names
            ]
            if all(found):
                columns = [table.only(own, "coordinate") for own in found]
                # The classes of an alphabet include X, Y, W and H.
                cells = {row.cell(column) for row in table.rows for column in columns}
                if not cells <= {"", "0", "1", "0.0", "1.0"}:
                    return _Coordinates(kind, columns)
    single = table.columns_named(_ONE_CELL)
    cells = {row.cell(column) for row in table.rows[:200] for column in single}
    has_four = any(len(_NUMBER.findall(cell)) >= 4 for cell in cells)
    return _Coordinates("position", [table.only(single, "bbox")]) if has_four else None


def _read_rows(
    table: ImageTable, coordinates: _Coordinates, split: str, repairs: Repairs
) -> list[Annotation]:
    table.check_row_lengths()
    kind, columns = coordinates
    label = _label_column(table, columns)
    sides = [
        [c for c in table.columns_named(re.compile(f"(image|img)?({side})")) if c not in columns]
        for side in _SIDES
    ]
    flags = [table.columns_named(re.compile(key)) for key in ("(is)?difficult", "(is)?crowd")]
    annotations: dict[str, Annotation] = {}
    written, seen = [], set()
    for file, row in zip(table.locate(split), table.splits[split], strict=True):
        cell, cells = row.cell(table.input_column), [row.cell(column) for column in columns]
        try:
            if (annotation := annotations.get(file or cell)) is None:
                annotation = Annotation(f"'{cell[:200]}' in {table.name}", file, None)
                annotations[file or cell] = annotation
            if file is None:
                continue
            if all(sides) and any(row.cell(side[0]) for side in sides):
                width, height = (number(row.cell(side[0]) or "0") for side in sides)
                if annotation.size not in (None, (width, height)):
                    raise ValueError("an earlier row gives the image another size")
                annotation.size = (width, height)
            if all(cell in ("", "[]") for cell in cells):
                has_label = label is not None and bool(row.cell(label))
                repairs.note("label with no box dropped", annotation.source, has_label)
                continue
            if len(cells) == 1:
                cells = re.split(r"[\s,;]+", cells[0].strip("[]() "))
            name = ONLY_CLASS if label is None else class_name(row.cell(label))
            if len(cells) != 4:
                raise ValueError(f"a box has {len(cells)} numbers")
            written.append(values := tuple(map(number, cells)))
            if not table.header and (values[2] < values[0] or values[3] < values[1]):
                raise ValueError("with no header, a box must be x1, y1, x2, y2")
        except ValueError as error:
            raise ValueError(
                "Expected a label and four numbers for each box. Correct the row. "
                f"Received: {table.name}, {table.at(row)}: {error}"
            ) from error
        if (file, name, values) in seen:
            repairs.note("repeated box dropped", annotation.source)
            continue
        seen.add((file, name, values))
        marks = [any(row.cell(c).lower() in ("1", "true") for c in own) for own in flags]
        annotation.objects.append(Marked(_TO_CORNERS[kind](*values), name, *marks))
    if label is None:
        repairs.note(
            f"table with no column named 'label', read as the class '{ONLY_CLASS}'", table.name
        )
    if table.legacy:
        repairs.note("file read as Windows-1252", table.name)
    if len(columns) == 1:
        _note_if_corners(written, table, repairs)
    if _are_shares(written):
        if kind == "position":
            raise ValueError(
                "Cannot tell whether x and y, from 0 to 1, are a box's centre or its corner. Name "
                "the columns x_center and y_center, or xmin and ymin, beside width and height. "
                f"Received: {table.name}"
            )
        for annotation in annotations.values():
            annotation.relative = True
    return list(annotations.values())


def _label_column(table: ImageTable, coordinates: list[int]) -> int | None:
    if not table.header:
        return 5
    taken = (table.input_column, *coordinates)
    for pattern in (*LABELS, _NAME):
        if named := [column for column in table.columns_named(pattern) if column not in taken]:
            worded = [
                c for c in named if not all(row.cell(c).isdecimal() for row in table.rows[:1])
            ]
            return table.only(worded or named, "label")
    return None


def _are_shares(boxes: Sequence[Sequence[float]]) -> bool:
    values = [value for box in boxes for value in box]
    return all(abs(value) <= 1.1 for value in values) and any(value % 1 for value in values)


def _note_if_corners(boxes: Sequence[Sequence[float]], table: ImageTable, repairs: Repairs) -> None:
    if boxes and all(box[2] > box[0] and box[3] > box[1] for box in boxes):
        repairs.note(
            "bbox taken as x, y, width, height, not as two corners", table.name, len(boxes)
        )


def _read_cells(
    table: ImageTable, columns: list[int], split: str, repairs: Repairs
) -> list[Annotation]:
    annotations: dict[str, Annotation] = {}
    written: list[Sequence[float]] = []
    for file, row in zip(table.locate(split), table.splits[split], strict=True):
        cell = row.cell(table.input_column)
        annotation = Annotation(f"'{cell[:200]}' in {table.name}", file, None)
        # Label Studio's short exports leave the cell of an annotation with no box empty.
        if not any(map(row.cell, columns)) and "annotationid" not in table.keys:
            repairs.note("image skipped, not annotated", annotation.source)
            continue
        try:
            for content in (json.loads(row.cell(c)) for c in columns if row.cell(c)):
                if isinstance(content, dict):
                    written += content["bbox"]
                    annotation.objects += _hub_objects(content)
                else:
                    for region in content:
                        _add_region(annotation, region, repairs)
            spare = _spare_annotations(table, row) + ((file or cell) in annotations)
        except documents.MALFORMED as error:
            raise ValueError(
                "Expected boxes as Label Studio, Create ML or Hugging Face writes them. Correct "
                f"them. Received: {table.name}, {table.at(row)}: {documents.cause_of(error)}"
            ) from error
        repairs.note(
            "image with several annotations, the latest taken", annotation.source, spare > 0
        )
        annotations[file or cell] = annotation
    _note_if_corners([list(map(float, box)) for box in written], table, repairs)
    return list(annotations.values())


def _spare_annotations(table: ImageTable, row: Row) -> int:
    if label_studio.SPARE not in table.header:
        return 0
    return int(row.cell(table.header.index(label_studio.SPARE)) or 0)


def _hub_objects(content: Json) -> Iterator[Marked]:
    keys = ("category", "categories", "label", "labels")
    key = next((key for key in keys if key in content), keys[0])
    for box, label in zip(content["bbox"], content[key], strict=True):
        yield Marked(regions.from_corner(*map(float, box)), class_name(label))


def _add_region(annotation: Annotation, region: Json, repairs: Repairs) -> None:
    source = annotation.source
    if "coordinates" in region:  # Create ML.
        box = [float(region["coordinates"][key]) for key in ("x", "y", "width", "height")]
        annotation.objects.append(Marked(regions.from_centre(*box), class_name(region["label"])))
        return
    # Label Studio gives percentages of the image, and turns a box about its first corner.
    width, height = float(region["original_width"]), float(region["original_height"])
    scale = (width / 100, height / 100) * 2
    corners: Sequence[float]
    if "points" in region:
        points = [(float(x) * scale[0], float(y) * scale[1]) for x, y in region["points"]]
        corners = regions.around(points, source, repairs)
    elif "height" in region:
        keys = ("x", "y", "width", "height")
        box = [float(region[key]) * side for key, side in zip(keys, scale, strict=True)]
        degrees = float(region.get("rotation") or 0)
        corners = regions.rotated(regions.from_corner(*box), degrees, source, repairs, False)
    else:
        repairs.note("region dropped, neither a rectangle nor a polygon", source)
        return
    labels = [label for key, own in region.items() if key.endswith("labels") for label in own]
    repairs.note(f"box with no label read as '{ONLY_CLASS}'", source, not labels)
    shares = [corner / (100 * side) for corner, side in zip(corners, scale, strict=True)]
    annotation.objects += [Marked(shares, class_name(label)) for label in labels or [ONLY_CLASS]]
    annotation.size, annotation.relative = (width, height), True
