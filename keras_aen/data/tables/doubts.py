"""Warnings for what a table may mean other than it was read."""

import re
from collections import Counter
from collections.abc import Iterable

from keras_aen.data.label_sets import Labels
from keras_aen.data.splits import WHOLE, split_named
from keras_aen.data.strings import look_alikes, warn_of
from keras_aen.data.tables.qualifiers import warn_of_unread
from keras_aen.data.tables.table import Table
from keras_aen.data.tables.targets import Targets

HOW_TO_ASK = (
    "For several labels a sample, give each class a column of 0 and 1, as pandas's "
    "`str.get_dummies` does, or use lists in a JSON lines file or a DataFrame"
)


def warn_of_columns(table: Table, targets: Targets, split: str, used: Iterable[int] = ()) -> None:
    """`used` are the columns that were read besides the inputs, labels and splits."""
    name, columns = table.name, targets.columns
    if targets.guessed:
        warn_of(
            f"No column of {name} is named 'label', so the labels are taken from",
            [table.header[columns[0]]],
        )
    if split != WHOLE and split_named(split):
        stray = [(s, rows) for s, rows in table.splits.items() if not split_named(s)]
        warn_of(
            f"Skipped rows of {name} whose split is not train, validation or test",
            [f"{table.at(row)}: {value[:80]!r}" for value, rows in stray for row in rows],
        )
    warn_of_unread(table, table.splits[split], columns, used)


def warn_of_labels(table: Table, labels: Iterable[Labels]) -> None:
    distinct = set(labels)
    sets = [label if isinstance(label, tuple) else (label,) for label in distinct]
    classes = sorted({name for names in sets for name in names if isinstance(name, str)})
    warn_of(
        f"Labels in {table.name} differ only in case, spacing or a point, and count as different "
        "classes",
        look_alikes(classes),
    )
    fractions = [label for label in classes if re.fullmatch(r"-?\d+[.,]\d*[1-9]", label[:40])]
    if len(fractions) > max(10, len(classes) / 2):
        warn_of(
            f"Labels in {table.name} look like measurements, but each is a class. For regression, "
            "use `add_task(name, head=...)`",
            fractions,
        )
    if table.legacy:
        # A file name proves the code page right by existing. Nothing does that for a label.
        warn_of(
            f"Read {table.name} as Windows-1252. If these labels look wrong, save it as UTF-8",
            [label for label in classes if not label.isascii()],
        )
    if not any(isinstance(label, tuple) for label in distinct):
        warn_of(
            f"Cells of {table.name} look like lists of labels, but each counts as one class. "
            + HOW_TO_ASK,
            _like_lists(classes),
        )


def _like_lists(classes: list[str]) -> list[str]:
    """Returns the labels that seem to combine others, as `rust spots` does but not `hot dog`."""
    for separator in (r"[,;|]", r"[\s,;|/+&]"):
        items = {
            label: frozenset(filter(None, (p.strip(" []{}()'\"") for p in parts)))
            for label in classes
            if len(parts := re.split(separator, label)) <= 100
        }
        several = {label: own for label, own in items.items() if len(own) > 1}
        sets, uses = Counter(items.values()), Counter(i for own in items.values() for i in own)
        sure = [
            label
            for label, own in several.items()
            if sets[own] > 1 or label[0] in "[{" or all(frozenset([i]) in sets for i in own)
        ]
        grown = [label for label, own in several.items() if any(own - {i} in sets for i in own)]
        shared = [label for label, own in several.items() if all(uses[i] > 1 for i in own)]
        # Among hundreds of classes, a few such as `sea lion` combine others by chance.
        if separator == r"[,;|]":
            likely = len({*sure, *grown, *shared}) > len(several) / 4
        else:
            likely = len(sure) > len(several) / 4 or len(grown) > max(2, len(several) / 2)
        if likely:
            return list(several)
    return []
