"""Makes a table of records that have types: JSON, Parquet, data frames and data sets."""

import math
import os
from collections.abc import Collection, Iterable, Mapping
from functools import partial

import numpy as np
from PIL import Image

from keras_aen.aliases import Json
from keras_aen.data import documents, images
from keras_aen.data.finder import ImageFinder
from keras_aen.data.tables import label_studio
from keras_aen.data.tables.table import MAX_COLUMNS, Row, Table, Typed

_MOST_EMPTY_CELLS = 20_000_000


def from_records(
    records: Iterable[tuple[int, Json]],
    name: str,
    finder: ImageFinder,
    unit: str = "row",
    declared: Collection[str] = (),
) -> Table:
    """`records` are dicts, each with its number. `declared` are the keys that hold labels."""
    columns: dict[str, int] = {}
    questions = set(declared)
    rows = []
    empty = 0
    for number, record in records:
        try:
            if not isinstance(record, Mapping):
                raise TypeError(f"it is of type {type(record).__name__}")
            fields, answers = label_studio.flattened(record)
            questions.update(answers)
            cells = {
                columns.setdefault(str(key).strip(), len(columns)): _cell(value, unit, number)
                for key, value in (*fields.items(), *answers.items())
            }
        except documents.MALFORMED as error:
            raise ValueError(
                'Expected records such as {"text": "Hello", "label": "greeting"}. Correct it. '
                f"Received: {name}, {unit} {number}: {documents.cause_of(error)}"
            ) from error
        rows.append(Row(number, [cells.get(column, "") for column in range(len(columns))]))
        empty += len(columns) - len(cells)
        if empty > _MOST_EMPTY_CELLS or len(columns) > MAX_COLUMNS:
            raise ValueError(f"Expected records with the same few keys. Received: {name}")
    labels = [column for key, column in columns.items() if key in questions]
    return Table(name, list(columns), rows, finder, unit, labels)


def as_pixels(value: Json, name: str) -> np.ndarray:
    """Decodes an image that a record holds in place of a path."""
    if isinstance(value, Image.Image):
        return images.from_pillow(value)
    if isinstance(value, Mapping):
        value = value.get("bytes") or value["path"]
    if isinstance(value, bytes):
        return images.decode_image(value, name)
    return images.read_image(value) if isinstance(value, str) else np.asarray(value)


def _cell(value: Json, unit: str, number: int) -> str:
    """A whole float is an integer that a gap in its column made a float."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, Image.Image) or (isinstance(value, dict) and value.get("bytes")):
        value = partial(as_pixels, value, f"{unit} {number}")
    if callable(value):
        return Typed(f"{unit} {number}", value)
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**63:
        value = int(value)
    if isinstance(value, list | tuple | set | frozenset):
        return Typed(str(list(value)[:20]), list(value))
    if isinstance(value, int | dict):
        return Typed(str(value), value)
    return (os.fsdecode(value) if isinstance(value, bytes) else str(value)).strip()
