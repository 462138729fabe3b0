"""One way in to every table of texts: a file, a folder of splits, a DataFrame or a data set."""

import functools
import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ParamSpec, TypeVar

import numpy as np

from keras_aen.aliases import Data
from keras_aen.data import archives, text_sources
from keras_aen.data.checks import warn_of_unread
from keras_aen.data.label_sets import Label, Labels, gathered
from keras_aen.data.splits import WHOLE, choose_split
from keras_aen.data.strings import composed, number, warn_of
from keras_aen.data.tables import doubts, records
from keras_aen.data.tables.delimited import Row
from keras_aen.data.tables.labels import label_of, splits_with_labels
from keras_aen.data.tables.targets import find_targets
from keras_aen.data.tables.text_table import TextTable
from keras_aen.data.text_sources import holds_texts
from keras_aen.data.unread import unread_names

P = ParamSpec("P")
T = TypeVar("T")


@dataclass(frozen=True, repr=False)
class LabelledTexts:
    """Texts, in the order of their rows.

    Attributes:
        labels: The class of each text, or a row of 0 and 1 for each where a text can have
            several. None for texts to predict.
        columns: The classes that the columns of such rows stand for.
        weights: How much each text counts, if the table says.
        names: Where each text stands, such as `line 7`.
        origin: Where they were found, in words for users.
    """

    texts: list[str]
    labels: Sequence[Label] | np.ndarray | None = None
    columns: Sequence[Label] | None = None
    weights: np.ndarray | None = None
    names: Sequence[str] = field(default=(), compare=False)
    origin: str = field(default="", compare=False)

    def __len__(self) -> int:
        return len(self.texts)

    def __repr__(self) -> str:
        classes = self.columns or set(() if self.labels is None else self.labels)
        return f"<LabelledTexts texts={len(self)} classes={len(classes)}>"


def open_texts(source: Data, split: str, multi_label: bool = False) -> LabelledTexts | None:
    """Opens texts with their classes. Rows that lack either are skipped with a warning.

    The arguments and the result are as for `open_labelled`.
    """
    parts, name = text_sources.parts_of(source), text_sources.name_of(source)
    # A lone table may have its splits in a column.
    while (chosen := WHOLE if WHOLE in parts else choose_split(parts, split, name)) is not None:
        table = parts.pop(chosen)()
        weights = [column for column, key in enumerate(table.keys) if key == "sampleweight"][:1]
        try:
            targets = find_targets(table, weights)
            inner = splits_with_labels(table, targets)
        except ValueError:
            # Contests withhold the labels of their test split.
            if split == "test" and choose_split(parts, "validation", name) and _is_bare(table):
                continue
            raise
        part = WHOLE if chosen and inner == [WHOLE] else choose_split(inner, split, name)
        if part is None:
            return None
        _warn_of_texts(table)
        doubts.warn_of_columns(table, targets, part, weights)
        labelled = _complete(table, part, lambda row: label_of(table, row, targets))  # noqa: B023
        doubts.warn_of_labels(table, (label for _, label in labelled))
        _warn_of_conflicts(table, labelled)
        pairs = [(table.at(row), label) for row, label in labelled]
        kept, labels, columns = gathered(pairs, multi_label, "texts")
        if isinstance(source, str | os.PathLike):
            warn_of_unread(unread_names(Path(table.name[1:-1]), columns or list(set(labels))))
        rows = [labelled[index][0] for index in kept]
        given = _weights(table, rows, weights[0]) if weights else None
        return replace(
            _texts(table, rows, chosen or part), labels=labels, columns=columns, weights=given
        )
    return None


def splits_of_texts(source: Data) -> list[str]:
    """The names that `open_texts` takes: of the source's files, or else in its split column."""
    parts = text_sources.parts_of(source)
    return list(parts[WHOLE]().splits if WHOLE in parts else parts)


def open_unlabelled_texts(source: Data) -> LabelledTexts:
    """Opens texts to predict: every row of a table, or the test split of a folder or data set.

    Empty cells of a file are skipped. Those of data in memory stay, so that results line up with
    its rows. Both get a warning.
    """
    parts = text_sources.parts_of(source)
    split = choose_split(parts, "test", text_sources.name_of(source)) or WHOLE
    table = parts[split]()
    table.check_row_lengths()
    _warn_of_texts(table)
    empty = [table.at(row) for row in table.rows if not row.cell(table.input_column)]
    if len(empty) == len(table.rows):
        raise ValueError(f"Expected texts. Received: {table.name}, whose text column is empty")
    if isinstance(source, str | os.PathLike):
        warn_of(f"Skipped rows of {table.name} that have no text", empty)
        return _texts(table, [row for row in table.rows if row.cell(table.input_column)], split)
    filled = {row.line: row for row in table.rows}
    count = text_sources.rows_in(source, split)
    rows = [filled.get(line, Row(line, [])) for line in range(count)]
    empty = [table.at(row) for row in rows if not row.cell(table.input_column)]
    warn_of(f"Rows of {table.name} have no text, so their results mean nothing", empty)
    return _texts(table, rows, split)


def names_table(x: object) -> bool:
    """Tells a path from a single text, for a backbone that takes texts."""
    if not isinstance(x, str):
        return isinstance(x, os.PathLike)
    path = os.path.expanduser(x)
    if os.path.isdir(path):
        return (os.sep in x and any(map(str.isalnum, x))) or (x != "." and holds_texts(x))
    has_suffix = x.lower().endswith((*records.SUFFIXES, ".zip"))
    # A mistyped path must be an error, and a sentence that ends in a file's name must not.
    return has_suffix and (os.path.isfile(path) or not any(map(str.isspace, x)))


def refusing_texts(open_images: Callable[P, T]) -> Callable[P, T]:
    """Makes a reader of images say so when it fails because its source holds texts."""

    @functools.wraps(open_images)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return open_images(*args, **kwargs)
        except ValueError:
            given = args[0] if isinstance(args[0], list | tuple) else args[:1]
            for source in filter(holds_texts, given[:20]):
                raise ValueError(
                    "Expected images, since the backbone takes images. For texts, wrap "
                    "`keras_aen.backbones.text_encoder()`, or name a new store. "
                    f"Received: '{text_sources.name_of(source)}', which holds texts"
                ) from None
            raise

    return checked


def _is_bare(table: TextTable) -> bool:
    """Whether no cell under a label's name is filled."""
    named = [column for names in table.label_names for column in table.columns_named(names)]
    return not any(row.cell(column) for row in table.rows for column in named)


def _complete(
    table: TextTable, split: str, label_in: Callable[[Row], Labels | None]
) -> list[tuple[Row, Labels]]:
    """Keeps the rows that have a text and a label, with one warning for the others."""
    complete, lacking = [], []
    for row in table.splits[split]:
        if not row.cell(table.input_column):
            lacking.append(f"{table.at(row)}: no text")
        elif (label := label_in(row)) is None:
            lacking.append(f"{table.at(row)}: no label")
        else:
            complete.append((row, label))
    if not complete:
        raise ValueError(
            f"Expected rows with a text and a label. Received: {table.name}, with none"
        )
    count = f"{len(lacking):,} of {len(table.splits[split]):,}"
    warn_of(f"Skipped {count} rows of {table.name} with an empty cell", lacking)
    return complete


def _texts(table: TextTable, rows: list[Row], split: str) -> LabelledTexts:
    """How a file stores line ends, spaces and accents must not change a text's tokens."""
    cells = (row.cell(table.input_column).replace("\xa0", " ") for row in rows)
    texts = [composed(cell.replace("\r\n", "\n").replace("\r", "\n")) for cell in cells]
    place = table.name
    if place.startswith("'"):
        place = f"a table in '{archives.shown(place[1:-1])}'"
    origin = f"the split '{split}' of {place}" if split else place
    return LabelledTexts(texts, names=list(map(table.at, rows)), origin=origin)


def _weights(table: TextTable, rows: list[Row], column: int) -> np.ndarray:
    weights = np.ones(len(rows), "float32")
    for index, row in enumerate(rows):
        try:
            if not 0 <= (weight := number(row.cell(column))) < 1e30:
                raise ValueError(f"it is {weight}")
        except ValueError as error:
            raise ValueError(
                "Expected a weight of 0 or more in each row. Correct it, or drop the column. "
                f"Received: {table.name}, {table.at(row)}: {error}"
            ) from error
        weights[index] = weight
    return weights


def _warn_of_texts(table: TextTable) -> None:
    if table.guessed:
        warn_of(
            f"No column of {table.name} is named 'text', so the texts are taken from",
            table.header[table.input_column :][:1],
        )
    if table.legacy:
        cells = (row.cell(table.input_column) for row in table.rows)
        warn_of(
            f"Read {table.name} as Windows-1252. If these texts look wrong, save it as UTF-8",
            [repr(cell[:80]) for cell in cells if not cell.isascii()][:3],
        )


def _warn_of_conflicts(table: TextTable, labelled: list[tuple[Row, Labels]]) -> None:
    """Real sets label a few texts twice. Where many are, each row is one of several labels."""
    pairs = dict.fromkeys((row.cell(table.input_column), label) for row, label in labelled)
    counts = Counter(text for text, _ in pairs)
    several = [repr(text[:80]) for text, count in counts.items() if count > 1]
    if 10 * len(several) > len(counts):
        warn_of(
            f"Texts in {table.name} have rows with different labels. {doubts.HOW_TO_ASK}", several
        )
