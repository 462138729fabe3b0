"""Which columns of a table hold its labels: one that names them, or one of 0 and 1 a class."""

import re
from collections import Counter
from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple, NoReturn

from keras_aen.data.strings import number
from keras_aen.data.tables.delimited import Row
from keras_aen.data.tables.table import ROW_NUMBER, Table

_WORDS = {"true": True, "yes": True, "false": False, "no": False, "": False}
_UNSURE = re.compile(r"-1([.,]0*)?|0?[.,]\d+|\?|u|n/?a|nan|un(certain|sure|known)|maybe")
_NO_SAMPLE = re.compile(r"|-|(grand )?totals?:?|sum", re.I)  # A row of units or totals.
# Names of a label column that are also plausible as the name of a class.
_WEAK = re.compile(r"y|tags?|species|breed|choices?")


class Targets(NamedTuple):
    """Attributes:
    columns: The label column alone, or else a column for each class.
    guessed: Whether users should be told which column was taken.
    holds_marks: Whether the label column has a list of 0 and 1 in each cell, one for each class.
    """

    columns: list[int]
    guessed: bool = False
    holds_marks: bool = False


@lru_cache(1024)
def is_marked(cell: str) -> bool | None:
    """Whether a cell in a class's column gives the image that class. None if it is no mark."""
    try:
        return {0.0: False, 1.0: True}.get(number(cell))
    except ValueError:
        return _WORDS.get(cell.lower())


def marks_in(cell: str) -> list[bool]:
    """Reads a cell such as `[1, 0, 1]`. Any other gives an empty list."""
    if not cell.startswith(("[", "(")):
        return []
    marks = [is_marked(item) for item in cell.strip("[]()").replace(",", " ").split()]
    return [] if None in marks else list(map(bool, marks))


def find_targets(table: Table, used: Collection[int] = ()) -> Targets:
    """Takes the column named as a label, else the classes' columns, else the only one left.

    Args:
        used: Columns that have another role, besides those of the inputs and the splits.
    """
    table.check_row_lengths()
    targets = _label_columns(table, {table.input_column, table.split_column, *used})
    cells = {row.cell(targets.columns[0]) for row in table.rows} - {""}
    lengths = {len(marks_in(cell)) for cell in cells}
    return targets._replace(holds_marks=len(lengths) == 1 and min(lengths) > 1)


def _label_columns(table: Table, taken: set[int | None]) -> Targets:
    values: dict[int, Counter[str]] = {}
    rows = [row for row in table.rows if not _NO_SAMPLE.fullmatch(row.cell(table.input_column))]
    for row in rows:
        for column, cell in enumerate(row.cells):
            if cell:
                if column not in values:
                    values[column] = Counter()
                values[column][cell.lower()] += 1
    values = {c: v for c, v in values.items() if c not in taken}
    flags = [
        c for c in sorted(values) if None not in map(is_marked, values[c]) and _is_titled(table, c)
    ]
    for pattern in table.label_names:
        if named := [c for c in table.columns_named(pattern) if c != table.input_column]:
            if len(flags) > 1 and set(named) <= set(flags):
                return _label_or_class(table, rows, named, flags)
            # Of a class's number and its name, the name.
            worded = [c for c in named if not all(map(str.isdecimal, values.get(c, ())))]
            return Targets([table.only(worded or named, "label")])
    others = sorted(values.keys() - set(flags) - set(table.columns_named(ROW_NUMBER)))
    unsure = [c for c in others if _is_titled(table, c) and _has_unsure_marks(values[c], rows)]
    if unsure and len(flags) + len(unsure) > 1:
        _refuse_mark(table, rows, unsure[0])
    if len(flags) > 1:
        _check_beside_classes(table, {column: values[column] for column in others})
        return Targets(flags)
    worded = [c for c in others if not all(map(str.isdecimal, values[c]))]
    if not table.header and len(others) == 5 and worded == others[:1]:
        return Targets(worded)  # A class and its box, as Tiny ImageNet lists them.
    # It could as well be `width`, in a file that has lost its labels.
    return Targets([table.only(sorted(others + flags), "label")], guessed=bool(table.header))


def _is_titled(table: Table, column: int) -> bool:
    """A row number is 0 or 1 only in a table of two rows, and a class may be called `no`."""
    if column >= len(table.header) or not table.header[column]:
        return False
    return len(table.rows) > 2 or not ROW_NUMBER.fullmatch(table.keys[column])


def _label_or_class(table: Table, rows: list[Row], named: list[int], flags: list[int]) -> Targets:
    """Decides on a column of 0 and 1 that is called `y` or `label`, and stands among others."""
    marked = set(flags)
    counts = Counter(
        sum(bool(is_marked(cell)) for column, cell in enumerate(row.cells) if column in marked)
        for row in rows
    )
    is_one_hot = max(counts) == 1 and counts[1] >= 0.9 * len(rows)
    is_weak = all(_WEAK.fullmatch(table.keys[column]) for column in named)
    if is_one_hot + is_weak + (len(flags) > 2) > 1:
        return Targets(flags)
    return Targets([table.only(named, "label")], guessed=is_weak)


def _check_beside_classes(table: Table, others: dict[int, Counter[str]]) -> None:
    """Refuses a class's column with a wrong cell, and another column that could be the label."""
    for column, values in others.items():
        wrong = sum(count for cell, count in values.items() if is_marked(cell) is None)
        if 2 * wrong < values.total():
            _refuse_mark(table, table.rows, column)
        is_size = re.search("width|height|size", table.keys[column])
        if 1 < len(values) <= values.total() / 2 and not is_size:
            raise ValueError(
                "Cannot tell whether the columns of 0 and 1 are the classes, or the column "
                f"{table.header[column][:80]!r} is the label. Drop that column, or name it "
                f"'label'. Received: {table.name}"
            )


def _has_unsure_marks(values: Counter[str], rows: list[Row]) -> bool:
    """Tells a class's column that also has -1, `?` or a chance, or has only `x` and gaps."""
    other = [cell for cell in values if is_marked(cell) is None]
    if len(other) == len(values):
        return len(other) == 1 and len(other[0]) <= 2 and values.total() < len(rows)
    return all(map(_UNSURE.fullmatch, other))


def _refuse_mark(table: Table, rows: list[Row], column: int) -> NoReturn:
    row = next(row for row in rows if is_marked(row.cell(column)) is None)
    raise ValueError(
        "Expected 0 or 1 in a class's column. Replace such cells by the one that you mean, or "
        f"drop their rows or the column. Received: {table.name}, {table.at(row)}: "
        f"{row.cell(column)[:40]!r} under {str(table.header[column : column + 1])[1:-1][:80]}"
    )
