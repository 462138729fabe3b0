"""One way in to every source of texts: tables, folders of them, and class folders of files."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from keras_aen.aliases import Data, Label
from keras_aen.data import archives, checks, folders, survey
from keras_aen.data.class_folders import MAX_TEXT_BYTES
from keras_aen.data.opening import brings_labels, open_items, stacked, weights_of
from keras_aen.data.parts import main_part
from keras_aen.data.source import reading
from keras_aen.data.splits import choose_split
from keras_aen.data.strings import composed, read_text
from keras_aen.data.tables.files import SUFFIXES, is_table_file


@dataclass(frozen=True, repr=False)
class LabelledTexts:
    """Texts, in the order of their rows. The attributes are as those of `LabelledImages`.

    Attributes:
        names: Where each text stands, such as `tickets.csv, line 7`.
    """

    texts: list[str]
    labels: Sequence[Label] | np.ndarray | None = None
    columns: Sequence[Label] | None = None
    weights: np.ndarray | None = None
    names: Sequence[str] = field(default=(), compare=False)
    origin: str = field(default="", compare=False)
    is_held_out: bool = field(default=False, compare=False)

    def __len__(self) -> int:
        return len(self.texts)


def open_texts(x: Data, split: str, kind: str = "label") -> LabelledTexts | None:
    """As `open_labelled`, for texts."""
    with reading(x) as source:
        if (opened := open_items(source, split, "texts", kind)) is None:
            return None
        items = opened.items
        if kind != "number":
            plain = [" ".join(composed(str(item.input)).split()) for item in items]
            names = [f"{item.name}, {str(item.input)[:40]!r}" for item in items]
            copies = checks.contradicted(plain, [item.label for item in items], names)
            items = [item for index, item in enumerate(items) if index not in copies]
    path = opened.part.path
    prefix = f"{path}, " if path and path.is_file() else ""
    return LabelledTexts(
        [str(item.input) for item in items],
        *stacked(items),
        weights_of(items),
        [archives.shown(prefix + item.name) for item in items],
        opened.part.origin(opened.split),
        opened.part.is_held_out(opened.split),
    )


def open_unlabelled_texts(x: Data) -> LabelledTexts:
    """Opens the texts to predict, with one for each row, even if it is empty.

    Of a folder of tables or a data set, the test split is read. Of any other folder, every `.txt`
    file is, sorted by path.
    """
    with reading(x) as source:
        path = folders.existing(source.data, "a table of texts") if source.is_path else None
        files = list(folders.walk(path, is_table_file)) if path and path.is_dir() else []
        are_chosen = source.split or source.input or source.where
        if files and all(map(folders.is_text_file, files)) and not are_chosen:
            texts = [read_text(Path(file), MAX_TEXT_BYTES).strip() for file in files]
            return LabelledTexts(texts, names=list(map(archives.shown, files)))
        if path and path.is_dir() and not files:
            raise ValueError(
                f"Expected texts, as the backbone takes texts. Received: '{source}', with none"
            )
        parts = survey.look(source, "texts", whole=not source.split)
        if (name := choose_split(parts, source.split or "test", str(source))) is None:
            raise ValueError(f"'{source}' has no validation split. Leave `split` out.")
        items = parts[name].read(None)
    if not any(item.input for item in items):
        raise ValueError(f"Expected texts. Received: {source}, which has none")
    names = [item.name for item in items]
    return LabelledTexts(
        [item.input for item in items], names=names, origin=parts[name].origin(name)
    )


def holds_texts(x: Data) -> bool:
    """Tells whether `x` is a path or a table that holds texts."""
    try:
        with reading(x) as source:
            return brings_labels(x) and main_part(survey.look(source)).holds == "texts"
    except (ValueError, OSError):
        return False


def names_table(x: object) -> bool:
    """Tells a path from a single text, for a backbone that takes texts."""
    if not isinstance(x, str):
        return isinstance(x, os.PathLike)
    path = os.path.expanduser(x)
    if os.path.isdir(path):
        return (os.sep in x and any(map(str.isalnum, x))) or (x != "." and _has_texts(Path(path)))
    if os.path.isfile(path):  # A word such as `help` stays a text, whatever files there are.
        return os.sep in x or bool(os.path.splitext(x)[1].strip("."))
    # A mistyped path must be an error, and a sentence that ends in a file's name must not.
    return x.lower().endswith((*SUFFIXES, ".zip")) and not any(map(str.isspace, x))


def _has_texts(folder: Path) -> bool:
    is_plain_name = any(map(str.isalnum, str(folder)))
    return is_plain_name and bool(folders.files_in(folder, ".txt") or holds_texts(folder))
