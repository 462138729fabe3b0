"""Rows of text under a header, whatever they came from and whatever they list."""

import contextlib
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, NoReturn

from keras_aen.data.finder import ImageFinder
from keras_aen.data.source import argument
from keras_aen.data.strings import folded, key_of, number

MAX_COLUMNS = 20_000
SAMPLE_ROWS = 200

# The obvious names of columns, as `key_of` spells them. An earlier pattern wins over a later one.
TEXTS = (
    re.compile(r"te[xk]s?t[eos]?"),
    re.compile(
        r"(user|customer|input|raw|full)?(sentence|utterance|query|question|request|message|review"
        r"|comment|tweet|body|content|document|phrase|sms|prompt|instruction|input|text)s?"
        r"(text|body)?|(?!label|class|category|intent).+text|description|abstract|article|post"
    ),
)
FILES = (
    re.compile(r"(image|img|photo|picture)(file)?(name|path|id|url)?s?|file(name|path|id)?s?"),
    re.compile(r"paths?|fname|idcode|name"),
    re.compile(r"id"),
)
LABELS = (
    re.compile(r"(class)?labels?(name|text)?"),
    re.compile(r"(class|category|intent)(name)?|classes|intents"),
    re.compile(
        r"(label|class|category|intent)(id|idx|index)|target|tag|y|species|breed|sentiment"
        r"|topics?|emotions?"
    ),
    re.compile(r"choices?|tags|categories|diagnosis"),
)
ROW_NUMBER = re.compile(r"id|index|idx|no|row|unnamed0|")

_MARKS = {"true": True, "yes": True, "false": False, "no": False, "": False}
_PYTHON_ITEM = re.compile(r"""'([^'\\]*)'|"([^"\\]*)"|(-?[\d.]+|True|False)""")


class Typed(str):
    """The text of a cell to which its source gave a type. An image's `value` is its reader."""

    value: Any

    def __new__(cls, text: str, value: Any) -> "Typed":
        cell = super().__new__(cls, text)
        cell.value = value
        return cell


class Row(NamedTuple):
    """The trimmed cells of a row, and the line on which it starts."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Table:
    """A CSV file, a sheet, or records from a file or from memory.

    Attributes:
        name: What to call it in a message.
        header: A name for each column. Where the source has none, the name is empty.
        finder: For the images that it names.
        unit: What the numbers of its rows count.
        declared: The columns that the source itself declares to be labels.
    """

    name: str
    header: list[str]
    rows: list[Row]
    finder: ImageFinder
    unit: str = "line"
    declared: Sequence[int] = ()

    def __post_init__(self) -> None:
        if len(self.header) > MAX_COLUMNS:
            raise ValueError(
                f"Expected at most {MAX_COLUMNS:,} columns. Drop those other than inputs and "
                f"labels. Received: {self.name}, with {len(self.header):,}"
            )

    @cached_property
    def keys(self) -> list[str]:
        return [key_of(name) for name in self.header]

    @cached_property
    def titles(self) -> list[str]:
        """What users call each column: its name, or else its number from 1."""
        return [name or str(column + 1) for column, name in enumerate(self.header)]

    def named(self, pattern: re.Pattern[str]) -> list[int]:
        return [column for column, key in enumerate(self.keys) if pattern.fullmatch(key)]

    def at(self, row: Row) -> str:
        return f"{self.unit} {row.line}"

    def cells(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.rows]

    def sample(self, column: int) -> list[str]:
        """Filled cells from all over a column, since rows are often sorted."""
        rows = self.rows[:: len(self.rows) // SAMPLE_ROWS + 1]
        return [cell for row in rows if (cell := row.cell(column))]

    def column(self, title: str, role: str) -> int:
        """The column that the user gave as the argument `role`."""
        exact = [column for column, own in enumerate(self.titles) if own == title]
        alike = [column for column, own in enumerate(self.titles) if folded(own) == folded(title)]
        if len(exact or alike) != 1:
            raise ValueError(
                f"Expected `{role}` to name one column of {self.name}, which has "
                f"{str(self.titles)[:600]}. Received: {title[:80]!r}"
            )
        return (exact or alike)[0]

    def only(self, columns: Sequence[int], role: str) -> int:
        return columns[0] if len(columns) == 1 else self.ask(columns, role)

    def ask(self, columns: Sequence[int], role: str) -> NoReturn:
        """Shows the columns that could be the `role`, and the argument that settles it."""
        columns = columns or range(len(self.header))
        lines = [
            f"\n  {self.titles[column][:60]!r}, with "
            + ", ".join(repr(cell[:30]) for cell in list(dict.fromkeys(self.sample(column)))[:3])
            for column in columns[:10]
        ]
        cure = argument(role, self.titles[columns[0]] if columns else "COLUMN")
        raise ValueError(
            f"Cannot tell which column of {self.name} is the {role}. Name it, as in {cure}. "
            f"Received: the columns{''.join(lines)}"
        )


@lru_cache(1024)
def is_marked(cell: str) -> bool | None:
    """Whether a cell says yes or no, in numbers or in words. None if it says neither."""
    try:
        return {0.0: False, 1.0: True}.get(number(cell))
    except ValueError:
        return _MARKS.get(cell.lower())


def value_of(cell: str) -> Any:
    """A cell's typed value, or the list or dict that JSON or pandas wrote into it, or its text."""
    if isinstance(cell, Typed):
        return cell.value
    if not cell.startswith(("[", "{", "(")):
        return cell
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(cell)
    is_enclosed = cell[:1] + cell[-1:] == "[]" or (cell[:1] + cell[-1:] == "()" and "," in cell)
    if is_enclosed and not _PYTHON_ITEM.sub("", cell[1:-1]).strip(", \n"):
        return ["".join(groups) for groups in _PYTHON_ITEM.findall(cell)]
    return cell
