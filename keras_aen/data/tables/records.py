"""Makes a table of records that have types: JSON and data frames."""

import itertools
import json
import math
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from keras_aen.aliases import Json
from keras_aen.data import documents
from keras_aen.data.strings import read_text
from keras_aen.data.tables import label_studio
from keras_aen.data.tables.delimited import Row
from keras_aen.data.tables.table import Table, check_width

MAX_BYTES = 500_000_000

JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
SUFFIXES = (".csv", ".tsv", ".tab", ".txt", *JSON_SUFFIXES)

_MOST_EMPTY_CELLS = 20_000_000


def read_json(path: Path, most: int | None = None) -> Table:
    """Reads JSON lines or a list of records, or only the first `most` of them."""
    text, legacy = read_text(path, MAX_BYTES)
    values = list(itertools.islice(documents.json_values(text, path), most))
    unit = "line"
    if len(values) == 1 and isinstance(values[0][1], list):
        values, unit = list(enumerate(values[0][1][:most], 1)), "item"
    return replace(from_records(values, f"'{path}'", unit), legacy=legacy)


def is_table(path: Path) -> bool:
    """Tells whether a `.json` file holds records, rather than one object as COCO's does."""
    start = documents.start_of(path)
    return start.startswith("[") or bool(re.match(r"\{[^\r\n]*\}\s*[\r\n]\s*\{", start[:4096]))


def from_records(records: Iterable[tuple[int, Json]], name: str, unit: str) -> Table:
    """`records` are dicts, each with its number."""
    places: dict[str, int] = {}
    types: dict[int, set[type]] = {}
    rows, empty = [], 0
    for number, record in records:
        try:
            if not isinstance(record, Mapping):
                raise TypeError(f"it is of type {type(record).__name__}")
            cells = {}
            for key, value in label_studio.flattened(record).items():
                text, kind = _cell(value)
                column = places.setdefault(str(key).strip(), len(places))
                if text:
                    cells[column] = text
                    types.setdefault(column, set()).add(kind)
        except documents.MALFORMED as error:
            raise ValueError(
                'Expected records such as {"file_name": "1.jpg", "label": "cat"}. Correct it. '
                f"Received: {name}, {unit} {number}: {documents.cause_of(error)}"
            ) from error
        check_width(len(places), name)
        if cells:
            rows.append(Row(number, [cells.get(column, "") for column in range(max(cells) + 1)]))
            if (empty := empty + max(cells) + 1 - len(record)) > _MOST_EMPTY_CELLS:
                raise ValueError(f"Expected records with the same keys. Received: {name}")
    header = list(places)
    typed = {
        c: list if list in kinds else kinds.pop() if len(kinds) == 1 else str
        for c, kinds in types.items()
    }
    return Table(name, header, rows, types=typed, unit=unit)


def _cell(value: object) -> tuple[str, type]:
    """Returns a value's text and type. A whole float is an integer that a gap made a float."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "", str
    if isinstance(value, bool):
        return str(value), bool
    if isinstance(value, int | float) and abs(value) < 2**63 and value == int(value):
        return str(int(value)), int
    if isinstance(value, list | tuple | set | frozenset):
        return json.dumps(list(value), default=_plain), list
    if isinstance(value, dict):
        return json.dumps(value, default=_plain), dict
    return (os.fsdecode(value) if isinstance(value, bytes) else str(value)).strip(), str


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)
