"""Turns the bytes of a CSV file into rows of text, whatever program saved it."""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from keras_aen.data.strings import decode

MAX_BYTES = 100_000_000

SAMPLE_ROWS = 200

_SAMPLE_CELLS = 5_000
_DELIMITERS = ",;\t|"
_EXCEL_HINT = re.compile(r'"?sep=([^\r\n"])"?[,;\t ]*(?=[\r\n])', re.I)
_END = "\0"


class Row(NamedTuple):
    """The trimmed cells of a row that is not blank, and the line on which it starts."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class DelimitedText:
    """A decoded CSV file.

    Attributes:
        delimiters: The delimiters that it may use.
        legacy: Whether it is not Unicode, so that Windows-1252 was assumed.
    """

    def __init__(self, path: Path) -> None:
        if (size := path.stat().st_size) > MAX_BYTES:
            raise ValueError(
                f"Expected a CSV file of at most {MAX_BYTES:,} bytes. Drop the columns other than "
                f"inputs and labels, or split it. Received: '{path}', of {size:,} bytes"
            )
        self._path = path
        text, self.legacy = _decode(path.read_bytes(), path)
        text = text.replace("\ufeff", "").rstrip("\x1a")  # Joined files have a mark in the middle.
        hint = _EXCEL_HINT.match(text)
        self._text = text[hint.end() :] if hint else text
        # Lists of `file label` are common as `.txt`.
        self.delimiters = hint[1] if hint else _DELIMITERS + " " * (path.suffix.lower() == ".txt")

    def first_rows(self, delimiter: str, quoted: bool = True) -> list[Row]:
        """A sample by which to judge a delimiter."""
        rows: list[Row] = []
        with contextlib.suppress(ValueError):  # Raised again if this delimiter is chosen.
            rows.extend(itertools.islice(self.rows(delimiter, quoted), SAMPLE_ROWS))
        return sample_of(rows)

    def stray_quote(self, delimiter: str) -> int | None:
        """The first line on which a quote starts a cell and does not enclose it."""
        tight = re.sub(r'" +(?=[\r\n]|\Z|' + re.escape(delimiter) + ")", '"', self._text)
        lines = io.StringIO(tight, newline="")
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
        line = 1
        try:
            for _ in reader:
                line = reader.line_num + 1
        except csv.Error:
            return line
        return None

    def rows(self, delimiter: str, quoted: bool = True) -> Iterator[Row]:
        """Yields the rows, without their trailing empty cells.

        Args:
            quoted: Whether quotes enclose cells, rather than being characters like any other.
        """
        # An unclosed quote swallows the rest of the file. The marker shows when that has happened;
        # the parser's strict mode would too, but it refuses a space after a closing quote.
        lines = io.StringIO(f"{self._text}\n{_END}", newline="")
        quoting: Literal[0, 3] = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, quoting=quoting)
        line = 1
        try:
            for cells in reader:
                if cells == [_END]:
                    return
                if cells and cells[-1].endswith(_END):
                    break
                cells = [cell.strip() for cell in cells]
                while cells and not cells[-1]:
                    cells.pop()
                if cells:
                    yield Row(line, cells)
                line = reader.line_num + 1
        except csv.Error:
            pass
        raise ValueError(
            f"Expected every quote to be closed, and cells of at most {csv.field_size_limit():,} "
            f"characters. Close or remove the quote. Received: '{self._path}', line {line}"
        )


def sample_of(rows: Iterable[Row]) -> list[Row]:
    """The first rows, and fewer of them where they are wide."""
    sample, cells = [], 0
    for row in itertools.islice(rows, SAMPLE_ROWS):
        sample.append(Row(row.line, row.cells[: 4 * _SAMPLE_CELLS]))
        if (cells := cells + len(row.cells)) > _SAMPLE_CELLS and len(sample) > 4:
            break
    return sample


def _decode(content: bytes, path: Path) -> tuple[str, bool]:
    error = ValueError(
        "Expected a CSV file in UTF-8, UTF-16 or Windows-1252. Save a spreadsheet as 'CSV UTF-8', "
        f"and unpack any archive but a zip file first. Received: '{path}', which is not such text"
    )
    try:
        text, legacy = decode(content)
    except UnicodeDecodeError as cause:
        raise error from cause
    if "\0" in text or content.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        raise error
    return text, legacy
