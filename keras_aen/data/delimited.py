"""Turns the bytes of a CSV file into rows of text, whatever program saved it."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

MAX_BYTES = 100_000_000

_DELIMITERS = ",;\t|"
# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_EXCEL_HINT = re.compile(r'"?sep=([^\r\n])"?[,;\t ]*(?=[\r\n])', re.I)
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
                f"file and label, or use class folders. Received: '{path}', of {size:,} bytes"
            )
        self._path = path
        text, self.legacy = _decode(path.read_bytes(), path)
        text = text.replace("\ufeff", "").rstrip("\x1a")  # Joined files have a mark in the middle.
        hint = _EXCEL_HINT.match(text)
        self._text = text[hint.end() :] if hint else text
        self.delimiters = hint[1] if hint else _DELIMITERS

    def rows(self, delimiter: str) -> Iterator[Row]:
        """Yields the rows, without their trailing empty cells."""
        # An unclosed quote swallows the rest of the file. The marker shows when that has happened;
        # the parser's strict mode would too, but it refuses a space after a closing quote.
        lines = io.StringIO(f"{self._text}\n{_END}", newline="")
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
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


def _decode(content: bytes, path: Path) -> tuple[str, bool]:
    error = ValueError(
        "Expected a CSV file in UTF-8, UTF-16 or Windows-1252. Save a spreadsheet as 'CSV UTF-8', "
        f"and unpack an archive first. Received: '{path}', which is not such text"
    )
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content.count(0) > len(content) / 8:
        # UTF-16 with no mark: the high byte of every delimiter and Latin letter is zero.
        little = content[1::2].count(0) > content[::2].count(0)
        encoding = "utf-16-le" if little else "utf-16-be"
    legacy = False
    try:
        if encoding:
            text = content.decode(encoding)
        else:
            # Line by line, since one program may have added rows to the file of another.
            lines = []
            for line in content.splitlines(keepends=True):
                try:
                    lines.append(line.decode("utf-8"))
                except UnicodeDecodeError:
                    lines.append(line.decode("cp1252"))
                    legacy = True
            text = "".join(lines)
    except UnicodeDecodeError as cause:
        raise error from cause
    if "\0" in text or content.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        raise error
    return text, legacy
