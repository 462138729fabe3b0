"""From a table to its splits, and from a split to its texts or images with their labels."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from keras_aen.data.checks import refuse
from keras_aen.data.source import NoLabelsError, Source
from keras_aen.data.splits import WHOLE, Split, plain_spelling, split_named
from keras_aen.data.strings import composed, listed, number, warn_of
from keras_aen.data.tables import columns
from keras_aen.data.tables.labels import Labels, check_not_joined, labels_in
from keras_aen.data.tables.qualifiers import check_unread
from keras_aen.data.tables.table import LABELS, Row, Table, value_of


class Item(NamedTuple):
    """One sample of any source, before it is checked.

    Attributes:
        input: A text, an image's file, or a function that gives an image.
        name: Where it stands, such as `line 7`.
    """

    input: str | Callable[[], np.ndarray]
    label: Labels | None
    name: str
    weight: float | None = None


def splits_of(table: Table, paths: int | None, by_folder: bool) -> dict[str, Table]:
    """The rows by the split that a column names or, `by_folder`, that their `paths` start with."""
    names: list[str] = []
    if (column := columns.split_column(table)) is not None:
        names = table.cells(column)
    elif by_folder and paths is not None:
        cells = (cell.replace("\\", "/").removeprefix("./") for cell in table.cells(paths))
        tops = [cell.partition("/")[0] for cell in cells]
        roles = set(map(split_named, set(tops))) if len(set(tops)) < 10 else set()
        names = tops if len(roles) > 1 and None not in roles else []
    splits: dict[str, list[Row]] = {}
    for name, row in zip(names, table.rows, strict=False):
        splits.setdefault(plain_spelling(name) or "(empty)", []).append(row)
    return {name: replace(table, rows=rows) for name, rows in splits.items()} or {WHOLE: table}


def text_items(
    table: Table, part: Table, inputs: list[int], source: Source, kind: str | None
) -> list[Item]:
    """The texts of `part`, a split of `table`. To predict on, `kind` is None and all rows stay."""
    column = table.only(inputs, "input")
    for row in part.rows:
        if isinstance(getattr(row.cell(column), "value", None), list | dict):
            raise ValueError(
                f"Expected one text in each cell under {table.titles[column][:80]!r}. Received: "
                f"{table.name}, {table.at(row)}: {row.cell(column)[:80]}"
            )
    texts = [str(cell) for cell in part.cells(column)]
    if kind is None:
        return [Item(text, None, table.at(row)) for text, row in zip(texts, part.rows, strict=True)]
    items = _labelled(table, part, column, source, kind)[0]
    return [Item(text, *item[1:]) for item, text in zip(items, texts, strict=True)]


def image_items(
    table: Table, part: Table, column: int, split: Split | None, source: Source, kind: str | None
) -> list[Item]:
    """As `text_items`. Labelled files come sorted, so that the order of rows changes no result."""
    cells = part.cells(column)
    if kind is None:
        items = [Item("", None, table.at(row)) for row in part.rows]
        hints = next((part.cells(own) for own in table.named(LABELS[0])), [])
    else:
        items, hints = _labelled(table, part, column, source, kind)
    is_embedded = any(callable(value_of(cell)) for cell in part.sample(column))
    found = list(map(value_of, cells)) if is_embedded else table.finder.locate(cells, split, hints)
    rows = list(zip(items, cells, found, strict=True))
    missing = [f"{item.name}: {cell or '(empty)'}" for item, cell, file in rows if not file]
    problem = (
        f"Cannot find {len(missing):,} of the {len(rows):,} images of {table.name}. Expected paths "
        f"that are absolute or relative to '{table.finder.home.absolute()}', or the names of "
        "images in a folder there. Mend or remove those rows."
    )
    if missing and (kind is None or len(missing) == len(rows)):  # Results would slip.
        raise ValueError(f"{problem} Received:{listed(missing)}")
    if 2 * len(missing) > len(rows):
        refuse(problem, missing)
    warn_of(f"Skipped {len(missing):,} of {len(rows):,} rows of {table.name}: no file", missing)
    items = [Item(file, *item[1:]) for item, _, file in rows if file]
    if kind is None or is_embedded:
        return items
    distinct = {(item.input, item.label): item for item in reversed(items)}
    repeats = [item.name for item in items if distinct[item.input, item.label] is not item]
    warn_of(f"Skipped rows of {table.name} that repeat an earlier one", repeats)
    return sorted(distinct.values(), key=_order)


def _labelled(
    table: Table, part: Table, column: int, source: Source, kind: str
) -> tuple[list[Item], list[str]]:
    """Items that have no input yet, and the cells of their label column."""
    weights = [own for own, key in enumerate(table.keys) if key == "sampleweight"][:1]
    taken = {column, columns.split_column(table), *weights}
    labels = columns.label_columns(table, taken, source)
    if column in labels:
        table.ask([], "input")
    found = labels_in(part, labels, source.separator)
    if all(label is None for label in found):
        raise NoLabelsError(f"Expected labels. Received: {table.name}, whose labels are empty")
    check_unread(part, {*taken, *labels}, source)
    if kind != "number":
        check_not_joined(found, table)
    items = [
        Item("", label, table.at(row), _weight(table, row, weights[0]) if weights else None)
        for label, row in zip(found, part.rows, strict=True)
    ]
    return items, part.cells(labels[0])


def _weight(table: Table, row: Row, column: int) -> float:
    try:
        if not 0 <= (weight := number(row.cell(column))) < 1e30:
            raise ValueError(f"it is {weight}")
    except ValueError as error:
        raise ValueError(
            "Expected a weight of 0 or more in each row. Correct it, or drop the column. "
            f"Received: {table.name}, {table.at(row)}: {error}"
        ) from error
    return weight


def _order(item: Item) -> str:
    """That of the same images in class folders."""
    names = item.label if isinstance(item.label, tuple) else (item.label,)
    return "\0".join((*map(str, names), "", composed(str(item.input)).replace(os.sep, "\0")))
