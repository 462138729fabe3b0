"""Pairs the images that a table lists with their labels."""

import os
from collections.abc import Callable
from functools import partial

from keras_aen.data.label_sets import Labels, Pairs
from keras_aen.data.strings import composed, listed, warn_of
from keras_aen.data.tables import doubts
from keras_aen.data.tables.delimited import Row
from keras_aen.data.tables.image_table import ImageTable
from keras_aen.data.tables.labels import label_of, no_labels, splits_with_labels
from keras_aen.data.tables.table import LABELS
from keras_aen.data.tables.targets import Targets, find_targets


def listed_files(table: ImageTable, skip_missing: bool = True) -> list[str]:
    """Returns the files that a table lists, in the order of its rows."""
    label = next(iter(table.columns_named(LABELS[0])), None)
    located = [
        pair
        for split, rows in table.splits.items()
        for pair in zip(table.locate(split, label), rows, strict=True)
    ]
    located.sort(key=lambda pair: pair[1].line)
    if skip_missing:
        return [file for file, _ in _existing(table, located)]
    return [file or row.cell(table.input_column) for file, row in located]


def labelled_splits(
    table: ImageTable, targets: Targets | None = None
) -> dict[str, Callable[[], Pairs]]:
    """Returns a reader for each split in which some row has a label."""
    targets = targets or find_targets(table)
    splits = splits_with_labels(table, targets)
    return {split: partial(_read, table, targets, split) for split in splits}


def _read(table: ImageTable, targets: Targets, split: str) -> Pairs:
    """The order is that of the same images in class folders, so sorting rows changes no result."""
    name, columns = table.name, targets.columns
    doubts.warn_of_columns(table, targets, split)
    files = table.locate(split, columns[0] if len(columns) == 1 else None)
    labels: dict[str, Labels] = {}
    unlabelled, repeated = [], []
    for file, row in _existing(table, list(zip(files, table.splits[split], strict=True))):
        if (label := label_of(table, row, targets)) is None:
            unlabelled.append(f"{table.at(row)}: {file}")
        elif file not in labels:
            labels[file] = label
        elif labels[file] == label:
            repeated.append(f"{table.at(row)}: {file}")
        else:
            raise ValueError(
                f"Expected one row for each image. Keep one of its rows. "
                f"{doubts.HOW_TO_ASK}. Received: "
                f"{name}, {table.at(row)}: '{file}' is both {labels[file]!r:.80} "
                f"and {label!r:.80}"
            )
    if not labels:
        raise no_labels(table)
    warn_of(f"Skipped rows of {name} that have no label", unlabelled)
    # A copy could land in the held-out data and inflate its accuracy.
    warn_of(f"Skipped rows of {name} that repeat an earlier one", repeated)
    doubts.warn_of_labels(table, labels.values())
    return sorted(labels.items(), key=_order)


def _order(pair: tuple[str, Labels]) -> str:
    file, label = pair
    names = label if isinstance(label, tuple) else (label,)
    return "\0".join((*map(str, names), "", composed(file).replace(os.sep, "\0")))


def _existing(table: ImageTable, located: list[tuple[str | None, Row]]) -> list[tuple[str, Row]]:
    """Keeps the rows that have a file, and warns of the others."""
    found = [(file, row) for file, row in located if file]
    missing = [
        f"{table.at(row)}: {row.cell(table.input_column)[:150] or '(empty)'}"
        for file, row in located
        if not file
    ]
    if not found:
        raise ValueError(
            f"Expected paths that are absolute or relative to '{table.files.folder.absolute()}', "
            "or the names of images in a folder there. Mend them, or move the table. "
            f"Received: {table.name}, none of whose files exist:{listed(missing)}"
        )
    count = f"{len(missing)} of {len(located)}"
    warn_of(f"Skipped {count} rows of {table.name}: file not found", missing)
    return found
