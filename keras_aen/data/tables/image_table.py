"""A table that lists images, and which of its columns names their files.

The cells that name existing files settle the delimiter, the header and the file column. That is
evidence, where counting commas would be a guess.
"""

import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from keras_aen.data import archives
from keras_aen.data.images import has_image_suffix
from keras_aen.data.splits import split_in, split_named
from keras_aen.data.tables import records
from keras_aen.data.tables.delimited import DelimitedText, Row, sample_of
from keras_aen.data.tables.files import Files
from keras_aen.data.tables.table import LABELS, ROW_NUMBER, Table, check_width, key_of, only_column

# Folders that hold tables, with the images beside them.
FOLDERS = ("annotations", "labels", "splits", "meta", "metadata", "csv")
FILE = re.compile(r"(image|img|photo|picture)?(file)?(name|path|id)?s?|fname|idcode")


@dataclass(kw_only=True)
class ImageTable(Table):
    """Attributes:
    splits_by_folder: Whether paths such as `test/1.jpg` tell the splits, if no column does.
    """

    files: Files
    splits_by_folder: bool = False

    def locate(self, split: str, label_column: int | None = None) -> list[str | None]:
        """Returns the file of each row of a split, or None where there is no such file."""
        rows = self.splits[split]
        labels = [] if label_column is None else [row.cell(label_column) for row in rows]
        role = split_in(split or Path(self.name.strip("'")).stem)
        return self.files.locate([row.cell(self.input_column) for row in rows], labels, role)

    def _implied_splits(self) -> list[str]:
        """The first folder in each row's path, if all are splits and there are several."""
        if not self.splits_by_folder:
            return []
        cells = (row.cell(self.input_column).replace("\\", "/") for row in self.rows)
        tops = [cell.removeprefix("./").partition("/")[0] for cell in cells]
        roles = set(map(split_named, set(tops))) if len(set(tops)) < 10 else {None}
        return tops if None not in roles and len(roles) > 1 else []


def open_table(path: Path, images: Path | None = None) -> ImageTable:
    """`images` is the folder of the images, if the user named one."""
    files = files_around(path, images)
    if path.suffix.lower() in records.JSON_SUFFIXES:
        return with_files(records.read_json(path), files)
    return _read_delimited(path, files)


def with_files(table: Table, files: Files) -> ImageTable:
    """Finds the column that names the images, for a table whose header is known."""
    columns = _file_columns(table.rows, _file_tests(files), table.name)[0]
    column = _file_column(columns, table.header, table.rows, table.name)
    return ImageTable(**vars(replace(table, input_column=column)), files=files)


def files_around(path: Path, images: Path | None) -> Files:
    if images:
        return Files(images)
    folder = path.parent
    is_aside = folder.absolute().name.lower() in FOLDERS and not archives.is_archive(folder)
    return Files(folder, Path(os.path.normpath(folder / "..")) if is_aside else None)


def _read_delimited(path: Path, files: Files) -> ImageTable:
    name, text = f"'{path}'", DelimitedText(path)
    tests = _file_tests(files)
    samples = {delimiter: text.first_rows(delimiter) for delimiter in text.delimiters}
    rows = list(text.rows(_delimiter(samples, tests)))
    check_width(max((len(row.cells) for row in rows), default=0), name)
    columns, names_file = _file_columns(rows, tests, name)
    header, start = _find_header(rows, columns, names_file)
    # Files joined end to end repeat their header.
    rows = [row for row in rows[start:] if row.cells != header]
    column = _file_column(columns, header, rows, name)
    return ImageTable(name, header, rows, column, text.legacy, files=files)


def _file_tests(files: Files) -> list[Callable[[str], object]]:
    """Signs that a cell names an image, the surest first. Only the later ones search folders."""
    has_name = cache(files.has_name)
    return [
        cache(files.at_path),
        lambda cell: has_image_suffix(cell) and has_name(cell),
        has_name,
        has_image_suffix,
    ]


def _delimiter(samples: dict[str, list[Row]], tests: Sequence[Callable[[str], object]]) -> str:
    """Ranks a delimiter by the files that it reveals, then by the rows that it divides."""
    revealed = dict.fromkeys(samples, 0)
    for test in tests:
        revealed = {d: sum(any(map(test, r.cells)) for r in rows) for d, rows in samples.items()}
        if any(revealed.values()):
            break

    def merit(delimiter: str) -> tuple[int, bool, int]:
        divided = sum(len(row.cells) > 1 for row in samples[delimiter])
        return revealed[delimiter], delimiter != " ", divided

    return max(samples, key=merit)


def _file_columns(
    rows: list[Row], tests: Sequence[Callable[[str], object]], name: str
) -> tuple[list[int], Callable[[str], object]]:
    """Returns the columns that name files, the one with the most first, and what showed it."""
    sample = sample_of(rows)
    for test in tests:
        counts = Counter(c for row in sample for c, cell in enumerate(row.cells) if test(cell))
        if counts:
            most = max(counts.values())
            return [column for column, count in counts.most_common() if 2 * count > most], test
    first = f"which starts with {[row.cells for row in rows[:2]]}" if rows else "which is empty"
    raise ValueError(
        "Expected rows such as 'photos/1.jpg,cat': a label, and the path of an image or the name "
        "or id of one in a folder beside the table. Cells are divided by a comma, semicolon or "
        f"tab. Received: {name}, in which no cell names an image, and {first[:300]}"
    )


def _file_column(columns: list[int], header: list[str], rows: list[Row], name: str) -> int:
    """Where images have numbers as names, row numbers and labels seem to name them too."""
    keys = dict(enumerate(map(key_of, header)))
    sample = sample_of(rows)
    named = [column for column in columns if FILE.fullmatch(keys.get(column, "?"))]
    for vague in ("", "id"):
        named = [column for column in named if keys[column] != vague] or named
    if any(has_image_suffix(row.cell(column)) for row in sample for column in columns):
        return only_column(named or columns, "file", header, name)
    others = [c for c in columns if not any(p.fullmatch(keys.get(c, "?")) for p in LABELS)]
    ids = [column for column in named if keys[column]] or others
    surer = [c for c, key in keys.items() if key not in ("", "id", "name") and FILE.fullmatch(key)]
    if surer and all(ROW_NUMBER.fullmatch(keys.get(column, "")) for column in ids):
        ids = surer  # Its files are missing, which the rows' numbers must not hide.
    distinct = {column: len({row.cell(column) for row in sample}) for column in ids}
    most = max(distinct.values(), default=0)
    return only_column(
        [column for column in ids if 2 * distinct[column] > most], "file", header, name
    )


def _find_header(
    rows: list[Row], columns: list[int], names_file: Callable[[str], object]
) -> tuple[list[str], int]:
    """Returns the header, empty if there is none, and the index of the first row of data."""
    column = columns[0]
    cells = (row.cell(column) for row in rows)
    first = next(i for i, cell in enumerate(cells) if has_image_suffix(cell) or names_file(cell))
    above = range(first - 1, -1, -1)
    # A title fills one cell, so a single cell is a header only if the data has one column too.
    wide = [i for i in above if len(rows[i].cells) >= min(2, len(rows[first].cells))]
    for index in wide:
        keys = list(filter(None, map(key_of, rows[index].cells)))
        if any(pattern.fullmatch(key) for pattern in (FILE, *LABELS) for key in keys):
            return rows[index].cells, index + 1
    if wide and rows[wide[0]].cell(column):
        return rows[wide[0]].cells, wide[0] + 1
    return [], first
