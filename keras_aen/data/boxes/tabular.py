"""A table with a row for each box."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from keras_aen.data.boxes import regions
from keras_aen.data.boxes.cells import ONLY_CLASS, columns_of_boxes, read_cells
from keras_aen.data.boxes.repair import (
    CROWD,
    DIFFICULT,
    Annotation,
    Marked,
    Reader,
    Repairs,
    located,
)
from keras_aen.data.checks import refuse
from keras_aen.data.source import Source, argument
from keras_aen.data.splits import Split
from keras_aen.data.strings import class_name, number
from keras_aen.data.tables.columns import split_column
from keras_aen.data.tables.qualifiers import check_unread
from keras_aen.data.tables.table import LABELS, Table, is_marked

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
_NUMBER = re.compile(r"-?\d+(\.\d+)?")


class _Coordinates(NamedTuple):
    kind: str  # A key of `_TO_CORNERS`.
    columns: list[int]  # Four, or one that holds all four numbers.


def reader(
    table: Table, part: Table, image: int, split: Split | None, source: Source
) -> Reader | None:
    """For the rows `part` of a table that has boxes. `image` is the column of the images."""
    coordinates = _coordinates(table, image)
    columns = coordinates.columns if coordinates else columns_of_boxes(table)

    def read(repairs: Repairs) -> list[Annotation]:
        if coordinates:
            label = _label_column(table, [image, *columns], source)
            flags = table.named(DIFFICULT) + table.named(CROWD)
            check_unread(part, {image, label, *columns, *flags}, source)
            annotations = _read_rows(part, image, label, coordinates, repairs)
        else:
            check_unread(part, {image, *columns}, source)
            annotations = read_cells(part, image, columns, repairs)
        return located(annotations, table.finder, split)

    return read if columns else None


def _coordinates(table: Table, image: int) -> _Coordinates | None:
    if not any(table.header):  # As RetinaNet's tools write it: file, x1, y1, x2, y2, class.
        rows = [row.cells for row in table.rows[:200] if len(row.cells) > 1]
        fitting = sum(len(r) == 6 and all(map(_NUMBER.fullmatch, r[1:5])) for r in rows)
        is_boxes = image == 0 and 2 * fitting > len(rows)
        return _Coordinates("corners", [1, 2, 3, 4]) if is_boxes else None
    for prefix in ("(?:b?box|boundingbox|bb)", ""):
        for kind, names in _SPELLINGS:
            found = [table.named(re.compile(f"{prefix}(?:{name})(?:px)?")) for name in names]
            if all(len(own) == 1 for own in found):
                columns = [own[0] for own in found]
                # The classes of an alphabet include X, Y, W and H.
                cells = {row.cell(column) for row in table.rows for column in columns}
                if not cells <= {"", "0", "1", "0.0", "1.0"}:
                    return _Coordinates(kind, columns)
    single = table.named(_ONE_CELL)
    cells = {row.cell(column) for row in table.rows[:200] for column in single}
    has_four = any(len(_NUMBER.findall(cell)) >= 4 for cell in cells)
    return _Coordinates("position", single[:1]) if has_four else None


def _read_rows(
    table: Table, image: int, label: int | None, coordinates: _Coordinates, repairs: Repairs
) -> list[Annotation]:
    kind, columns = coordinates
    sides = [
        [c for c in table.named(re.compile(f"(image|img)?({side})")) if c not in columns]
        for side in _SIDES
    ]
    flags = [table.named(DIFFICULT), table.named(CROWD)]
    annotations: dict[str, Annotation] = {}
    written = []
    seen = set()
    for row in table.rows:
        file = row.cell(image)
        cells = [row.cell(column) for column in columns]
        empty = Annotation(f"'{file[:200]}' in {table.name}", file, None)
        annotation = annotations.setdefault(file, empty)
        try:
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
            if not any(table.header) and (values[2] < values[0] or values[3] < values[1]):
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
        marks = [any(is_marked(row.cell(c)) for c in own) for own in flags]
        annotation.objects.append(Marked(_TO_CORNERS[kind](*values), name, *marks))
    if len(columns) == 1:
        regions.check_not_corners(written, table.name)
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


def _label_column(table: Table, taken: list[int], source: Source) -> int | None:
    if source.label:
        return table.column(source.label[0], "label")
    if not any(table.header):
        return 5
    free = [c for c in range(len(table.header)) if c not in (*taken, split_column(table))]
    worded = [c for c in free if not all(map(_NUMBER.fullmatch, table.sample(c)))]
    named = [c for names in (*LABELS, _NAME) for c in table.named(names) if c in free]
    if named:
        return next((column for column in named if column in worded), named[0])
    if worded:
        refuse(
            f"No column of {table.name} is named as the label, so every box would be an "
            f"'{ONLY_CLASS}'. Name one, as in {argument('label', table.titles[worded[0]])}."
        )
    return None


def _are_shares(boxes: Sequence[Sequence[float]]) -> bool:
    values = [value for box in boxes for value in box]
    return all(abs(value) <= 1.1 for value in values) and any(value % 1 for value in values)
