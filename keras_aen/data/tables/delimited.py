"""CSV files and sheets: cells of text, among which the header has to be found."""

import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from keras_aen.data.checks import refuse
from keras_aen.data.finder import ImageFinder
from keras_aen.data.images import has_image_suffix
from keras_aen.data.source import Source, argument
from keras_aen.data.strings import folded, key_of, read_text, warn
from keras_aen.data.tables.table import FILES, LABELS, ROW_NUMBER, SAMPLE_ROWS, TEXTS, Row, Table

MAX_BYTES = 100_000_000

_NO_DELIMITER = "\x1f"  # Reads each line as one cell.
_EXCEL_HINT = re.compile(r'"?sep=([^\n"])"?[,;\t ]*(?=\n)', re.I)
_NUMBER = re.compile(r"-?[\d.,]+")
_TOTALS = re.compile(r"((grand )?totals?|sum):? [-\d., ]+", re.I)
_MOST_TITLE_ROWS = 20
_SAMPLE_CHARACTERS = 1_000_000


def read_delimited(path: Path, name: str, source: Source, of_images: bool) -> Table:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_BYTES))
    text = read_text(path, MAX_BYTES)
    is_plain = path.suffix.lower() == ".txt"
    if hint := _EXCEL_HINT.match(text):
        text, delimiter = text[hint.end() :], hint[1]
    else:
        choices = _NO_DELIMITER + ("\t,;| " if is_plain and of_images else "\t,;|")
        start = text[:_SAMPLE_CHARACTERS]
        delimiter = max(choices, key=lambda own: _merit(start, own, source, is_plain))
    if delimiter == _NO_DELIMITER and is_plain:
        lines = enumerate(text.rstrip().split("\n"), 1)
        rows = [Row(n, [line.strip()]) for n, line in lines if line.strip() or not of_images]
    else:
        rows = _all_rows(text, delimiter, path)
    return with_header(name, rows, path, source, "line")


def with_header(name: str, rows: list[Row], path: Path, source: Source, unit: str) -> Table:
    """A table of the rows below the header, which may have a title above it, or be missing."""
    filled = [row for row in rows[:SAMPLE_ROWS] if any(row.cells)]
    top = _header(filled, source)[0]
    if top is None:
        header = [""] * max((len(row.cells) for row in rows), default=0)
        if len(header) == 1 and path.suffix.lower() != ".txt":
            _check_first_text(name, filled)
        if _most_name_images(filled):
            rows = list(itertools.dropwhile(lambda row: not _names_image(row), rows))
    else:
        header = top.cells  # Files that were joined repeat it.
        rows = [row for row in rows if row.line > top.line and row.cells != header]
    for row in rows:
        if len(row.cells) > len(header):
            raise ValueError(
                f"Expected at most {len(header)} cells in a row, as in the header. Name every "
                "column, and put quotes around a cell that holds the delimiter. "
                f"Received: {name}, {unit} {row.line}: {str(row.cells)[:300]}"
            )
    rows = [row for row in rows if len(header) == 1 or any(row.cells)]
    if rows and _TOTALS.fullmatch(" ".join(rows[-1].cells).strip()[:1000]):
        warn(f"Skipped the totals of {name}, in {unit} {rows.pop().line}.")
    return Table(name, header, rows, ImageFinder.around(path), unit)


def trimmed(cells: Sequence[str]) -> list[str]:
    kept = list(map(str.strip, cells))
    while kept and not kept[-1]:
        kept.pop()
    return kept


def _rows(text: str, delimiter: str, quoted: bool = True, strict: bool = False) -> Iterator[Row]:
    """Without blank rows. A lone `""` is none: it is how an empty cell of one column is saved."""
    lines = io.StringIO(text, newline="").readlines()
    reader = csv.reader(
        lines,
        delimiter=delimiter,
        skipinitialspace=True,
        quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE,
        strict=strict,
    )
    line = 1
    try:
        for cells in map(trimmed, reader):
            if cells or lines[line - 1].startswith('"'):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error:
        raise ValueError(f"line {line}") from None


def _all_rows(text: str, delimiter: str, path: Path) -> list[Row]:
    """A quote that encloses no cell would swallow the rows up to the next quote."""
    with contextlib.suppress(ValueError):
        return list(_rows(text, delimiter, strict=True))
    try:
        tight = re.sub(rf'"[ \xa0]+(?=\n|\Z|{re.escape(delimiter)})', '"', text)
        return list(_rows(tight, delimiter, strict=True))
    except ValueError as error:
        if delimiter in ("\t", _NO_DELIMITER):  # Such files often have quotes as plain characters.
            return list(_rows(text, delimiter, quoted=False))
        raise ValueError(
            "Expected a quote that starts a cell to end it too, and quotes inside a cell to be "
            f"doubled. Close or remove the quote. Received: '{path}', {error}"
        ) from None


def _merit(text: str, delimiter: str, source: Source, is_plain: bool) -> tuple[int, float]:
    """A text can hold any delimiter, so names in the header count most, and equal widths least."""
    readings = [
        [row for row in itertools.islice(_rows(text, delimiter, quoted), SAMPLE_ROWS) if row.cells]
        for quoted in ((True, False) if delimiter == "\t" else (True,))
    ]
    rows = max(readings, key=lambda own: _usual_width(own)[1])
    width, share = _usual_width(rows)
    header, names = _header(rows, source)
    if delimiter == _NO_DELIMITER:
        return (2, 0) if names else (0, 1)
    if header and names and len(header.cells) > 1 and (delimiter != " " or names > 1):
        return 4 + names, share
    if width > 1 and _most_name_images(rows) and (delimiter != " " or _has_labels(rows, False)):
        cells = (cell for row in rows for cell in row.cells if has_image_suffix(cell))
        return 3, share + sum(not set(cell) & set("\t,;|") for cell in cells)
    # Every sentence may happen to have a comma, but then its halves are no labels.
    is_table = width > 1 and share > 0.5 and (delimiter == "\t" or _has_labels(rows, is_plain))
    return (1, share) if is_table else (0, 0)


def _header(rows: list[Row], source: Source) -> tuple[Row | None, int]:
    """The header among the first rows, and how many of input and label it names."""
    top = list(itertools.takewhile(lambda row: not _names_image(row), rows[:_MOST_TITLE_ROWS]))
    asked = {folded(name) for name in (source.input, *source.label) if name}
    asked = {name for name in asked if not name.isdecimal()}
    for row in top:
        if asked and len(asked & set(map(folded, row.cells))) >= min(len(asked), 2):
            return row, 3
    for row in top:
        if _names(row, (*TEXTS, *FILES)) and _names(row, LABELS):
            return row, 2
    # A title is narrower than the rows, and a header's names are no values of their columns.
    width = _usual_width(rows)[0]
    full = [row for row in top if len(row.cells) >= width][:3]
    fresh = [row for row in full if not _recurs(row, rows)]
    for row in fresh:
        if _names(row, (*TEXTS, *FILES, *LABELS) if row is full[0] else (TEXTS[0], LABELS[0])):
            return row, 1
    if fresh and _most_name_images(rows):
        return fresh[-1], 0
    return next((row for row in fresh[:1] if row is full[0] and _stands_out(row, rows)), None), 0


def _names(row: Row, patterns: Sequence[re.Pattern[str]]) -> bool:
    keys = [key_of(cell) for cell in row.cells[:1000] if len(cell) < 40 and cell.count(" ") < 2]
    return any(pattern.fullmatch(key) for pattern in patterns for key in keys)


def _names_image(row: Row) -> bool:
    return any(map(has_image_suffix, row.cells[:50]))


def _most_name_images(rows: list[Row]) -> bool:
    return 2 * sum(map(_names_image, rows)) >= len(rows) > 0


def _columns_below(first: Row, rows: list[Row]) -> list[list[str]]:
    below = [row for row in rows if row.line > first.line and row.cells != first.cells]
    return [[row.cell(column) for row in below] for column in range(min(len(first.cells), 50))]


def _recurs(first: Row, rows: list[Row]) -> bool:
    pairs = zip(first.cells, _columns_below(first, rows), strict=False)
    return any(cell and cell in column for cell, column in pairs)


def _stands_out(first: Row, rows: list[Row]) -> bool:
    """Tells a header in words that we do not know: short names, above classes or numbers."""
    if len(first.cells) < 2 or any(len(cell.split()) > 3 for cell in first.cells):
        return False
    return any(
        0 < 2 * len(set(column)) <= len(column)
        or (cell[:1].isalpha() and column and all(map(_NUMBER.fullmatch, column)))
        or (cell[:1].isalpha() and ROW_NUMBER.fullmatch(key_of(cell)))
        for cell, column in zip(first.cells, _columns_below(first, rows), strict=False)
    )


def _check_first_text(name: str, rows: list[Row]) -> None:
    """A header that is taken for a text would shift every result."""
    first, *rest = (row.cell(0) for row in rows or [Row(0, [])])
    if first.isidentifier() and 2 * sum(" " in cell for cell in rest) > len(rest):
        refuse(
            f"Cannot tell whether the first row of {name} is a header or a text. For a header, "
            f"pass {argument('input', first)}. Received: {first[:80]!r}"
        )


def _usual_width(rows: list[Row]) -> tuple[int, float]:
    """The commonest number of cells, and the share of the rows that have it."""
    widths = Counter(len(row.cells) for row in rows)
    width = max(widths, key=lambda cells: (widths[cells], cells), default=0)
    return width, widths[width] / max(len(rows), 1)


def _has_labels(rows: list[Row], must_repeat: bool) -> bool:
    """Whether some column looks like labels or ids: values that come back, or single words."""
    for column in range(min(_usual_width(rows)[0], 50)):
        cells = [row.cell(column) for row in rows]
        are_words = 2 * sum(" " in cell for cell in cells) < len(cells)
        if 3 * len(set(cells)) <= 2 * len(cells) or (are_words and not must_repeat):
            return True
    return False
