"""The label that a row of a table gives."""

import json

from keras_aen.data import documents
from keras_aen.data.label_sets import Labels, Marks
from keras_aen.data.strings import class_name
from keras_aen.data.tables.delimited import Row
from keras_aen.data.tables.table import Table
from keras_aen.data.tables.targets import Targets, is_marked, marks_in


def splits_with_labels(table: Table, targets: Targets) -> list[str]:
    splits = [
        split
        for split, rows in table.splits.items()
        if any(row.cell(column) for row in rows for column in targets.columns)
    ]
    if not splits:
        raise no_labels(table)
    return splits


def no_labels(table: Table) -> ValueError:
    return ValueError(
        f"Expected labels. Fill in the label column. Received: {table.name}, where it is empty"
    )


def label_of(table: Table, row: Row, targets: Targets) -> Labels | None:
    columns = targets.columns
    cell, kind = row.cell(columns[0]), table.types.get(columns[0])
    try:
        if len(columns) > 1:
            if not any(map(row.cell, columns)):
                return None
            marked = {class_name(table.header[c]) for c in columns if is_marked(row.cell(c))}
            return tuple(sorted(marked))
        if not cell:
            return None
        if targets.holds_marks:
            return Marks(marks_in(cell))
        if kind is int or kind is bool:
            return int(cell) if kind is int else cell == "True"
        if (kind is list and cell[0] == "[") or cell.startswith('{"choices":'):  # Label Studio's.
            items = json.loads(cell)
            items = items["choices"] if isinstance(items, dict) else items
            if any(isinstance(item, float) and item % 1 for item in items):
                raise ValueError("it holds fractions. Pass probabilities as an array, in `y`")
            return tuple(sorted(set(map(class_name, items))))
        return class_name(cell)
    except documents.MALFORMED as error:
        raise ValueError(
            "Expected a label on one line, or a list of such. Correct it, or close the quote "
            f"before it. Received: {table.name}, {table.at(row)}: {documents.cause_of(error)}"
        ) from error
