"""The tables that lie in a folder of images, and whether they contradict its class folders."""

import os
from collections import Counter
from pathlib import Path

from keras_aen.data import documents
from keras_aen.data.folders import files_in, subfolder
from keras_aen.data.splits import split_in
from keras_aen.data.strings import folded
from keras_aen.data.tables import records
from keras_aen.data.tables.image_table import FOLDERS, open_table
from keras_aen.data.tables.targets import find_targets

MOST_TABLES = 20  # A folder with more has a file an image.

_METADATA = ("metadata.csv", "metadata.jsonl")
NO_LABELS = ("submission", "prediction")  # Their labels are placeholders or guesses.

Cells = tuple[str, ...]


def tables_in(root: Path) -> list[Path]:
    found = []
    for folder in (root, *(subfolder(root, name) for name in FOLDERS)):
        files = files_in(folder, *records.SUFFIXES) if folder else []
        own = [
            file
            for file in files
            if file.suffix.lower() != ".txt" or split_in(file.stem) or "label" in file.stem.lower()
            if not any(word in file.name.lower() for word in NO_LABELS)
        ]
        found += own[:1] if len(own) > MOST_TABLES and own[0].suffix == ".json" else own
    return found[:MOST_TABLES]


def has_own_metadata(classes: list[Path], is_settled: bool) -> bool:
    """Whether a metadata file gives the labels in place of these folders, as on Hugging Face.

    One that only repeats or numbers the folders does not, unless another split `is_settled`.
    """
    for path in files_in(classes[0].parent, *_METADATA):
        if path.name.lower() in _METADATA and "file_name" in documents.start_of(path):
            by_folder = _labels_by_folder(path, classes)
            pairs = {(name, label) for name, own in by_folder.items() if name for label in own}
            is_one_to_one = len(pairs) == len(dict(pairs)) == len({label for _, label in pairs})
            is_repeat = all(
                len(label) > 1 or label[0].isdecimal() or folded(label[0]) == folded(name)
                for name, label in pairs
            )
            return bool(pairs) and (is_settled or not (is_one_to_one and is_repeat))
    return False


def lists_other_images(path: Path, classes: list[Path]) -> bool:
    """Tells whether a table labels images that lie in none of the class folders."""
    return _labels_by_folder(path, classes).keys() == {None}


def doubt_about(path: Path, classes: list[Path]) -> str | None:
    """Compares a table's labels with the class folders that its images lie in."""
    by_folder = _labels_by_folder(path, classes)
    by_folder.pop(None, None)
    usual = [labels.most_common(1)[0] for labels in by_folder.values()]
    agreeing, rows = sum(count for _, count in usual), sum(map(Counter.total, by_folder.values()))
    distinct = len({label for label, _ in usual})
    if distinct == len(usual) and 3 * agreeing >= 2 * rows:
        return None
    if agreeing == rows:
        return f"'{path}' has {distinct} labels for {len(usual)} folders"
    raise ValueError(
        "Cannot tell whether the folders or the table give the classes, since they disagree. Pass "
        f"the table itself, or move it away. Received: '{path}', and the folders "
        f"{[folder.name for folder in classes[:10]]}"
    )


def _labels_by_folder(path: Path, classes: list[Path]) -> dict[str | None, Counter[Cells]]:
    """Empty for a file that is no table with a column named as the label."""
    try:
        table = open_table(path)
        if (targets := find_targets(table)).guessed or not table.header:
            return {}
        split, rows = max(table.splits.items(), key=lambda part: len(part[1]))
        files = table.locate(split, targets.columns[0])
    except ValueError:
        return {}
    top, names = os.path.join(os.path.abspath(classes[0].parent), ""), {c.name for c in classes}
    by_folder: dict[str | None, Counter[Cells]] = {}
    for file, row in zip(files, rows, strict=True):
        if file and any(label := tuple(map(row.cell, targets.columns))):
            name = os.path.abspath(file).removeprefix(top).partition(os.sep)[0]
            by_folder.setdefault(name if name in names else None, Counter())[label] += 1
    return by_folder
