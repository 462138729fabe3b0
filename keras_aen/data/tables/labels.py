"""The labels that the rows of a table give."""

import functools
import re
from collections import Counter
from collections.abc import Collection

from keras_aen.aliases import Json, Label
from keras_aen.data import documents
from keras_aen.data.checks import refuse
from keras_aen.data.source import argument
from keras_aen.data.strings import class_name
from keras_aen.data.tables.columns import refuse_mark
from keras_aen.data.tables.table import Row, Table, is_marked, value_of

Labels = Label | tuple[Label, ...]  # A tuple where a sample can have several.


class Marks(tuple[bool, ...]):
    """A yes or no for each class, where the classes have no names but their places."""


def labels_in(table: Table, columns: list[int], separator: str | None) -> list[Labels | None]:
    """Each row's label. Integers and booleans keep their type, if the whole column has it."""
    if len(columns) > 1:
        return [_marked(table, row, columns) for row in table.rows]
    values = [value_of(cell) for cell in table.cells(columns[0])]
    filled = [value for value in values if value != ""]
    if {type(value) for value in filled} in ({int}, {bool}):
        return [None if value == "" else value for value in values]
    if _are_marks(filled):
        return [Marks(bool(is_marked(str(mark))) for mark in own) or None for own in values]
    of_text = functools.cache(lambda text: _label(text, separator) if text else None)
    labels = []
    for row, value in zip(table.rows, values, strict=True):
        try:
            labels.append(of_text(value) if isinstance(value, str) else _label(value, separator))
        except documents.MALFORMED as error:
            raise ValueError(
                f"Expected a label on one line, or a list of such, under "
                f"{table.titles[columns[0]][:80]!r}. Correct it, or name another column as "
                f"`label`. Received: {table.name}, {table.at(row)}: {documents.cause_of(error)}"
            ) from error
    return labels


def check_not_joined(labels: Collection[Labels | None], table: Table) -> None:
    """Refuses labels that seem to join others, as `rust spots` does but not `hot dog`."""
    classes = sorted(label for label in set(labels) if isinstance(label, str))
    for sign in "#|;,/+& ":
        parts = {label: _parts(label[:1000], sign) for label in classes}
        joined = [label for label in classes if len(parts[label]) > 1]
        sets = Counter(parts.values())
        uses = Counter(part for own in parts.values() for part in own)
        if sign in "#|;,":  # These seldom stand inside a name.
            likely = [label for label in joined if _are_shared(parts[label], uses, sets)]
        else:
            likely = [label for label in joined if _are_classes(parts[label], sets)]
        # Among hundreds of classes, a few such as `sea lion` join others by chance.
        if len(likely) > len(joined) / 4:
            refuse(
                f"Cells of {table.name} seem to hold several labels. To split them, pass "
                f"{argument('separator', sign)}.",
                [repr(label) for label in likely],
            )


def _parts(label: str, sign: str) -> frozenset[str]:
    return frozenset(filter(None, (part.strip(" \xa0[]{}") for part in label.split(sign))))


def _are_classes(parts: frozenset[str], sets: Counter[frozenset[str]]) -> bool:
    """Whether each part is a class too, or the same parts also come in another order."""
    return sets[parts] > 1 or all(frozenset([part]) in sets for part in parts)


def _are_shared(parts: frozenset[str], uses: Counter[str], sets: Counter[frozenset[str]]) -> bool:
    if all(re.fullmatch(r"-?\d+", part) for part in parts):
        return _are_classes(parts, sets)  # `2,5` may be a number.
    return all(uses[part] > 1 for part in parts) or any(frozenset([p]) in sets for p in parts)


def _marked(table: Table, row: Row, columns: list[int]) -> Labels | None:
    marks = {column: is_marked(row.cell(column)) for column in columns}
    for column in (column for column, mark in marks.items() if mark is None):
        refuse_mark(table, column)
    names = sorted(" ".join(table.titles[column].split()) for column in columns if marks[column])
    return tuple(names) if any(map(row.cell, columns)) else None


def _are_marks(values: list[Json]) -> bool:
    """Whether all are lists of 0 and 1 of one length, which have a place for each class."""
    if not all(isinstance(value, list) and len(value) > 1 for value in values):
        return False
    marks = {str(mark) for value in values for mark in value}
    is_numeric = not {mark.lower() for mark in marks} & {"yes", "no", ""}
    return len(set(map(len, values))) == 1 and is_numeric and None not in map(is_marked, marks)


def _label(value: Json, separator: str | None) -> Labels:
    if isinstance(value, dict) and isinstance(value.get("choices"), list):  # Label Studio's.
        value = value["choices"]
    elif isinstance(value, dict):  # spaCy has a 0 or a 1 for each class.
        if None in (marks := [is_marked(str(mark)) for mark in value.values()]):
            raise ValueError("it is a dict with other values than 0 and 1")
        value = [name for name, mark in zip(value, marks, strict=True) if mark]
    elif separator and isinstance(value, str):
        value = [part for part in value.split(separator) if part.strip()]
    if not isinstance(value, list):
        return class_name(value)
    if any(isinstance(item, float) and item % 1 for item in value):
        raise ValueError("it holds fractions. Pass probabilities as an array, in `y`")
    return tuple(sorted(set(map(class_name, value))))
