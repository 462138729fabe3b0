"""Rows of text under a header, whatever they came from and whatever they list."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

from keras_aen.data.splits import WHOLE, plain_spelling, split_named
from keras_aen.data.tables.delimited import Row

MAX_COLUMNS = 20_000

# Headers are compared in lower case, without spaces and punctuation.
# The first pattern that matches a column wins, so `class_name` is preferred to `class_id`.
LABELS = (
    re.compile(r"(label|class|category)(name)?|labels|classes|classlabel"),
    re.compile(r"(label|class|category)(id|idx|index)|target|tag|y|species|breed"),
    re.compile(r"choices?|tags|categories|diagnosis"),
)
ROW_NUMBER = re.compile(r"id|index|idx|no|row|unnamed0|")
_SPLIT = re.compile(r"split|subset|set|partition")
_LIKE_SPLIT = re.compile(r"dataset|usage|phase|stage|mode|fold|(data)?split(name|type)?")


@dataclass
class Table:
    """The text of a CSV file, a JSON lines file or a data frame.

    Attributes:
        name: What to call it in a message.
        header: Empty if it has none.
        rows: The rows below the header.
        input_column: The index of the column that holds the texts, or names the images.
        legacy: Whether Windows-1252 was assumed.
        types: `int`, `bool` or `list`, for the columns that the source gave such a type.
        unit: What the numbers of its rows count.
    """

    label_names: ClassVar[tuple[re.Pattern[str], ...]] = LABELS

    name: str
    header: list[str]
    rows: list[Row]
    input_column: int = 0
    legacy: bool = False
    types: Mapping[int, type] = field(default_factory=dict)
    unit: str = "line"

    @cached_property
    def keys(self) -> list[str]:
        return [key_of(cell) for cell in self.header]

    def columns_named(self, pattern: re.Pattern[str]) -> list[int]:
        return [column for column, key in enumerate(self.keys) if pattern.fullmatch(key)]

    def at(self, row: Row) -> str:
        return f"{self.unit} {row.line}"

    def only(self, columns: list[int], role: str) -> int:
        return only_column(columns, role, self.header, self.name)

    @cached_property
    def split_column(self) -> int | None:
        """The column that assigns rows to splits, if there is one."""
        for pattern, enough in ((_SPLIT, any), (_LIKE_SPLIT, all)):
            for column in self.columns_named(pattern):
                values = {row.cell(column) for row in self.rows}
                if enough(map(split_named, values)) and (enough is any or len(values) > 1):
                    return column
        return None

    @cached_property
    def splits(self) -> dict[str, list[Row]]:
        """The rows by the split that they name."""
        if (column := self.split_column) is not None:
            names = [row.cell(column) for row in self.rows]
        elif not (names := self._implied_splits()):
            return {WHOLE: self.rows}
        splits: dict[str, list[Row]] = {}
        for name, row in zip(names, self.rows, strict=True):
            splits.setdefault(plain_spelling(name) or "(empty)", []).append(row)
        return splits

    def check_row_lengths(self) -> None:
        for row in self.rows:
            if self.header and len(row.cells) > len(self.header):
                raise ValueError(
                    f"Expected at most {len(self.header)} cells in a row, as in the header. "
                    "Name every column, and put quotes around a cell that holds the delimiter. "
                    f"Received: {self.name}, {self.at(row)}: {str(row.cells)[:300]}"
                )

    def _implied_splits(self) -> list[str]:
        """The split of each row, if something other than a column tells it."""
        return []


def check_width(columns: int, name: str) -> None:
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"Expected at most {MAX_COLUMNS:,} columns. Drop those other than inputs and labels. "
            f"Received: {name}, with {columns:,}"
        )


def key_of(header: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", header[:200]).lower())


def only_column(columns: list[int], role: str, header: list[str], name: str) -> int:
    if len(columns) == 1:
        return columns[0]
    names = str([header[c] if c < len(header) else c + 1 for c in columns])[:500]
    found = f"in which any of the columns {names} could be it" if columns else "which has none"
    raise ValueError(
        f"Expected one {role} column. Give the table a header in which that column is named "
        f"'{role}', and no other has a like name. Received: {name}, {found}"
    )
