"""Finds the tables of a source of texts, and tells them from tables that list images."""

import os
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

from keras_aen.aliases import Data
from keras_aen.data import folders, images
from keras_aen.data.class_folders import class_folders
from keras_aen.data.layout import refuse_several
from keras_aen.data.splits import WHOLE, split_in, split_named, split_word
from keras_aen.data.tables import in_memory, records
from keras_aen.data.tables.delimited import SAMPLE_ROWS, sample_of
from keras_aen.data.tables.files import Files
from keras_aen.data.tables.image_table import FILE, files_around
from keras_aen.data.tables.nearby import tables_in
from keras_aen.data.tables.table import Table
from keras_aen.data.tables.text_table import TEXTS, TextTable, read_table, with_texts

FORMS = "a CSV, TSV or JSON lines file of texts, or a folder with such files as train and test"

_DEEPEST = 3


def holds_texts(source: Data) -> bool:
    """Tells whether `source` is a table of texts, or a folder or data set of such tables."""
    try:
        if splits := in_memory.hub_splits(source):
            first = next(iter(splits.values()))
            if in_memory.has_image_column(first):
                return False
            return _is_texts(in_memory.hub_table(first, SAMPLE_ROWS), Files(Path()))
        if in_memory.is_frame(source):
            return _is_texts(in_memory.frame_table(source.iloc[:SAMPLE_ROWS]), Files(Path()))
        if not isinstance(source, str | os.PathLike):
            return False
        path = folders.existing(source, FORMS)
        if path.is_dir() and class_folders(path):
            return False
        tables = {file: read_table(file, only_start=True) for file in _files(path)}
        is_own = path.is_file() or not folders.has_images(path)
        return any(
            _has_prose(table) and (is_own or bool(table.columns_named(TEXTS[0])))
            for table in tables.values()
        ) and not any(_lists_images(own, files_around(file, None)) for file, own in tables.items())
    except (ValueError, OSError):
        return False


def parts_of(source: Data) -> dict[str, Callable[[], TextTable]]:
    """Returns a reader for each split that has a table of its own."""
    if splits := in_memory.hub_splits(source):
        return {name: partial(_hub_texts, part) for name, part in splits.items()}
    if in_memory.is_frame(source):
        return {WHOLE: lambda: _checked(in_memory.frame_table(source))}
    path = folders.existing(source, FORMS)
    if path.is_file():
        if images.is_image(path):
            raise _not_texts(f"'{source}', an image")
        return {WHOLE: partial(_file_texts, path)}
    if class_folders(path) or (not (files := _files(path)) and folders.has_images(path)):
        raise _not_texts(f"'{source}', which holds images")
    if not files:
        raise ValueError(
            f"Expected {FORMS}. Received: '{source}', which holds:{folders.contents(path)}"
        )
    named = {file: name for file in files if (name := _split_name(file, path))}
    if not named and len(files) > 1:
        refuse_several(files)
    words = [split_word(name) for name in named.values()]
    parts = {
        word if word and words.count(word) == 1 else str(file.relative_to(path)): file
        for file, word in zip(named, words, strict=True)
    }
    return {name: partial(_file_texts, file) for name, file in (parts or {WHOLE: files[0]}).items()}


def name_of(source: Data) -> str:
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    return "the DataFrame" if in_memory.is_frame(source) else "the data set"


def rows_in(source: Data, split: str) -> int:
    """The length of a DataFrame, or of one split of a Hugging Face data set."""
    return len(splits[split] if (splits := in_memory.hub_splits(source)) else source)


def _files(path: Path, depth: int = 0) -> list[Path]:
    """The tables at `path`, in its split folders, or in a folder that only wraps them."""
    if path.is_file():
        return [path] if _is_table(path) else []
    places = (path, *folders.split_subfolders(path))
    files = [file for place in places for file in tables_in(place) if _is_table(file)]
    inner = folders.subfolders(path)
    return (
        _files(inner[0], depth + 1) if not files and len(inner) == 1 and depth < _DEEPEST else files
    )


def _is_table(path: Path) -> bool:
    suffix = path.suffix.lower()
    return suffix in records.SUFFIXES and (suffix != ".json" or records.is_table(path))


def _split_name(file: Path, top: Path) -> str | None:
    if split_in(file.stem):
        return file.stem
    return file.parent.name if file.parent != top and split_named(file.parent.name) else None


def _file_texts(path: Path) -> TextTable:
    return _checked(read_table(path))


def _hub_texts(dataset: Data) -> TextTable:
    table = in_memory.hub_table(dataset)
    if in_memory.has_image_column(dataset) and not any(map(table.columns_named, TEXTS)):
        raise _not_texts("a data set of images")
    return _checked(table)


def _checked(table: Table) -> TextTable:
    """A table may have both images and texts, if it names the texts as such."""
    if not any(map(table.columns_named, TEXTS)) and _lists_images(table, None):
        raise _not_texts(f"{table.name}, which lists images")
    return with_texts(table)


def _not_texts(received: str) -> ValueError:
    return ValueError(
        "Expected texts, since the backbone takes texts. For images, wrap a backbone such as "
        f"`keras_aen.backbones.resnet18()`, or name a new store. Received: {received}"
    )


def _is_texts(table: Table, files: Files) -> bool:
    return _has_prose(table) and not _lists_images(table, files)


def _lists_images(table: Table, files: Files | None) -> bool:
    """Whether most cells of some column end as images do, or are the ids of some among `files`."""
    rows = sample_of(table.rows)
    known = {c for names in (*TEXTS, *TextTable.label_names) for c in table.columns_named(names)}
    for column in range(max((len(row.cells) for row in rows), default=0)):
        cells = {row.cell(column) for row in rows} - {""}
        # A list of `file label` has no delimiter that a table of texts could have.
        if 2 * sum(
            any(map(images.has_image_suffix, (c, c.partition(" ")[0]))) for c in cells
        ) > len(cells):
            return True
        is_id = column not in known and 2 * len(cells) > len(rows)
        if is_id and table.columns_named(TEXTS[0]):  # Row numbers must not match stray images.
            is_id = column in table.columns_named(FILE) and table.keys[column] not in ("", "id")
        if (
            files
            and is_id
            and 2 * sum(files.has_name(c) or files.has_name(c.partition(" ")[0]) for c in cells)
            > len(cells)
        ):
            return True
    return False


def _has_prose(table: Table) -> bool:
    """Whether a column is named as texts, or holds several words a cell."""
    rows = sample_of(table.rows)
    if any(map(table.columns_named, TEXTS[:2])):
        return any(
            not cell.isdecimal()
            for names in TEXTS[:2]
            for c in table.columns_named(names)
            for row in rows
            if (cell := row.cell(c))
        )
    wordy = Counter(c for row in rows for c, cell in enumerate(row.cells) if _is_wordy(cell))
    return 2 * max(wordy.values(), default=0) > len(rows)


def _is_wordy(cell: str) -> bool:
    """Chinese, Japanese and Thai put no spaces between words."""
    letters = sum(map(str.isalpha, cell))
    has_words = cell.count(" ") > 1 or (not cell.isascii() and letters > 3)
    return has_words and 2 * letters > len(cell) and not cell.startswith(("[", "{"))
