"""A table of texts: its delimiter, its header, and which column holds the texts.

A text can hold any delimiter, so the header's names settle these, and else the rows' widths.
"""

import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

from keras_aen.data.tables import records
from keras_aen.data.tables.delimited import SAMPLE_ROWS, DelimitedText, Row, sample_of
from keras_aen.data.tables.table import LABELS, ROW_NUMBER, Table, check_width, key_of

# As with labels, the first pattern that matches a column wins.
TEXTS = (
    re.compile(r"te[xk]s?t[eos]?"),
    re.compile(
        r"(user|customer|input|raw|full)?(sentence|utterance|query|question|request|message|review"
        r"|comment|tweet|body|content|document|phrase|sms|prompt|instruction|input|text)s?"
        r"(text|body)?"
    ),
    re.compile(r"(?!label|class|category|intent).+text|description|abstract|article|post"),
    re.compile(r"title|headline|subject|summary"),
)
_LABELS = (
    re.compile(r"(class)?labels?(name|text)?"),
    re.compile(r"(class|category|intent)(name)?|classes|intents"),
    re.compile(rf"{LABELS[1].pattern}|intentid|sentiment|topics?|emotions?"),
    LABELS[2],
)
_NO_DELIMITER = "\x1f"  # Reads each line as one cell.
_MOST_TITLE_ROWS = 20


@dataclass
class TextTable(Table):
    """Attributes:
    guessed: Whether users should be told which column was taken as the texts.
    """

    label_names: ClassVar[tuple[re.Pattern[str], ...]] = _LABELS

    guessed: bool = False


def read_table(path: Path, only_start: bool = False) -> Table:
    """Reads a file's header and rows or, with `only_start`, enough to tell what it holds."""
    if path.suffix.lower() in records.JSON_SUFFIXES:
        return records.read_json(path, SAMPLE_ROWS if only_start else None)
    name, text = f"'{path}'", DelimitedText(path)
    delimiter = _delimiter(text, is_plain=path.suffix.lower() == ".txt")
    if only_start:
        rows = text.first_rows(delimiter) or text.first_rows(delimiter, quoted=False)
    else:
        rows = _rows(text, delimiter, path)
    check_width(max((len(row.cells) for row in rows), default=0), name)
    header, start = _find_header(rows)
    rows = [row for row in rows[start:] if row.cells != header]  # Joined files repeat it.
    return Table(name, header, rows, legacy=text.legacy)


def with_texts(table: Table) -> TextTable:
    """Takes the column named as the texts, or else the one with by far the most letters."""
    if not table.rows:
        raise ValueError(f"Expected rows of text and label. Received: {table.name}, with no rows")
    letters: Counter[int] = Counter()
    for row in sample_of(table.rows):
        letters.update({c: sum(map(str.isalpha, cell)) for c, cell in enumerate(row.cells)})
    named = next(filter(None, map(table.columns_named, TEXTS)), [])
    if named:
        column = table.only(named, "text")
    else:
        labels = {c for names in _LABELS for c in table.columns_named(names)}
        others = [c for c in +letters if c not in labels and c != table.split_column]
        variety = {c: len({row.cell(c) for row in sample_of(table.rows)}) for c in others}
        merit = {c: letters[c] * variety[c] for c in others}
        column = table.only([c for c in others if 2 * merit[c] > max(merit.values())], "text")
    is_plain = bool(table.columns_named(TEXTS[0])) or not table.header
    has_rival = any(
        2 * count > letters[column]
        for c, count in letters.items()
        if c != column and not _is_label(table.keys[c : c + 1])
    )
    return TextTable(
        **vars(replace(table, input_column=column)), guessed=has_rival and not is_plain
    )


def _is_label(keys: list[str]) -> bool:
    return any(names.fullmatch(key) for names in _LABELS for key in keys)


def _is_text(keys: list[str]) -> bool:
    return any(names.fullmatch(key) for names in TEXTS for key in keys)


def _named_header(rows: list[Row]) -> tuple[int, int]:
    """Returns how many of text and label the likeliest header names, and its index."""
    top = rows[:_MOST_TITLE_ROWS]
    for index, row in enumerate(top):
        keys = list(map(key_of, row.cells))
        if _is_text(keys) and _is_label(keys):
            return 2, index
    width = _usual_width(rows)[0]
    # Titles are narrower than the rows. Below the first full row, `review` is a class.
    index = next((i for i, row in enumerate(top) if len(row.cells) >= width), 0)
    below = {
        cell for row in rows[index + 1 :] if row.cells != rows[index].cells for cell in row.cells
    }
    keys = [
        key_of(cell) for row in top[index : index + 1] for cell in row.cells if cell not in below
    ]
    return int(_is_text(keys) or _is_label(keys)), index


def _usual_width(rows: list[Row]) -> tuple[int, float]:
    """Returns the commonest number of cells, and the share of the rows that have it."""
    widths = Counter(len(row.cells) for row in rows)
    width = max(widths, key=lambda cells: (widths[cells], cells), default=0)
    return width, widths[width] / max(len(rows), 1)


def _delimiter(text: DelimitedText, is_plain: bool) -> str:
    """Args:
    is_plain: Whether the file is `.txt`, which is a line a text unless it is clearly more.
    """

    def merit(delimiter: str) -> tuple[int, float, bool]:
        rows = text.first_rows(delimiter)
        if delimiter == "\t":
            rows = max(
                rows, text.first_rows(delimiter, quoted=False), key=lambda r: _usual_width(r)[1]
            )
        (names, index), (width, share) = _named_header(rows), _usual_width(rows)
        if names and len(rows[index].cells) > 1:
            return names, share, delimiter == "\t"
        # Every sentence may happen to have a comma, but then its halves are no labels.
        is_table = (
            width > 1 and share > 0.5 and (delimiter == "\t" or _has_short_column(rows, is_plain))
        )
        return 0, share if is_table else 0, delimiter == "\t"

    merits = {delimiter: merit(delimiter) for delimiter in text.delimiters.replace(" ", "")}
    best = max(merits, key=merits.__getitem__, default=_NO_DELIMITER)
    if merits and merits[best][0]:
        return best
    has_one_column = _named_header(text.first_rows(_NO_DELIMITER))[0]
    return best if merits and merits[best][1] and not has_one_column else _NO_DELIMITER


def _has_short_column(rows: list[Row], must_repeat: bool) -> bool:
    """Whether some column looks like labels or ids: single words, or values that come back."""
    for column in range(_usual_width(rows)[0]):
        cells = [row.cell(column) for row in rows]
        if 3 * len(set(cells)) <= 2 * len(cells) or (
            not must_repeat and 2 * sum(" " in c for c in cells) < len(cells)
        ):
            return True
    return False


def _rows(text: DelimitedText, delimiter: str, path: Path) -> list[Row]:
    """A quote that encloses no cell would swallow the rows up to the next quote."""
    is_lines = delimiter == _NO_DELIMITER
    if is_lines and path.suffix.lower() == ".txt":
        return list(text.rows(delimiter, quoted=False))
    if (line := text.stray_quote(delimiter)) is None:
        return list(text.rows(delimiter))
    rows = list(text.rows(delimiter, quoted=False))
    width = _usual_width(rows)[0]
    # Files with tabs, and those that scripts write, often treat quotes as plain characters.
    below_titles = rows[_named_header(rows)[1] :]
    if all(
        len(row.cells) == width or (delimiter == "\t" and len(row.cells) < width)
        for row in below_titles
    ):
        return rows
    raise ValueError(
        "Expected a quote that starts a cell to end it too, and quotes inside a cell to be "
        f"doubled. Close or remove the quote. Received: '{path}', line {line}"
    )


def _find_header(rows: list[Row]) -> tuple[list[str], int]:
    """Returns the header, empty if there is none, and the index of the first row of data."""
    sample = sample_of(rows)
    names, index = _named_header(sample)
    if names or (rows and _stands_out(rows[index], rows[index + 1 :])):
        return rows[index].cells, index + 1
    # Without a header, a short first row may be a title or a text that has no label.
    return [], 0


def _stands_out(first: Row, rest: list[Row]) -> bool:
    """Tells a header in words that we do not know: short names, none of which is a value."""
    if len(first.cells) < 2 or any(len(cell.split()) > 2 for cell in first.cells):
        return False
    rest = [row for row in rest if row.cells != first.cells]
    columns = [Counter(row.cell(c) for row in rest) for c in range(min(len(first.cells), 50))]
    if any(cell in column for cell, column in zip(first.cells, columns, strict=False)):
        return False
    has_classes = any(2 * len(column) <= len(rest) for column in columns)
    return has_classes or any(
        ROW_NUMBER.fullmatch(key_of(c)) for c in first.cells if c[:1].isalpha()
    )
