"""A table with a row for each box."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from keras_aen.data.boxes import regions
from keras_aen.data.boxes.cells import ONLY_CLASS, columns_of_boxes, read_cells
from keras_aen.data.boxes.flags import CROWD, DIFFICULT
from keras_aen.data.boxes.repair import Annotation, Marked, Reader, Repairs
from keras_aen.data.strings import class_name, number
from keras_aen.data.tables.image_table import ImageTable
from keras_aen.data.tables.qualifiers import unread_columns
from keras_aen.data.tables.table import LABELS
from keras_aen.data.tables.targets import is_marked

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


def splits(table: ImageTable) -> dict[str, Reader]:
    """Returns a reader for each split, or none if the table has no boxes."""
    if coordinates := _coordinates(table):
        return {name: partial(_read_rows, table, coordinates, name) for name in table.splits}
    if not (columns := columns_of_boxes(table)):
        return {}
    return {name: partial(read_cells, table, columns, name) for name in table.splits}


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
    flags = [table.columns_named(DIFFICULT), table.columns_named(CROWD)]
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
        marks = [any(is_marked(row.cell(c)) for c in own) for own in flags]
        annotation.objects.append(Marked(_TO_CORNERS[kind](*values), name, *marks))
    if label is None:
        repairs.note(
            f"table with no column named 'label', read as the class '{ONLY_CLASS}'", table.name
        )
    if table.legacy:
        repairs.note("file read as Windows-1252", table.name)
    if len(columns) == 1:
        regions.note_if_corners(written, table.name, repairs)
    labels = () if label is None else (label,)
    for line in unread_columns(
        table, table.splits[split], labels, (*columns, *flags[0], *flags[1])
    ):
        repairs.note("column not read, which may change what a label means", line)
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
