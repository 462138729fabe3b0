"""The tables that lie in a folder of images, and whether they contradict what was read."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

from keras_aen.data import archives
from keras_aen.data.checks import refuse
from keras_aen.data.class_folders import could_be_class
from keras_aen.data.folders import files_in
from keras_aen.data.source import Source
from keras_aen.data.splits import split_in
from keras_aen.data.strings import folded
from keras_aen.data.tables import columns
from keras_aen.data.tables.files import open_tables, tables_in
from keras_aen.data.tables.labels import Labels, labels_in
from keras_aen.data.tables.table import LABELS

_METADATA = ("metadata.csv", "metadata.jsonl", "metadata.parquet")
_LEFT_OUT = re.compile(r"exclu|ignore|bl[ao]ck.?list|mislabel")


def overrule_folders(root: Path, is_texts: bool) -> bool:
    """Whether a table gives the labels, though there are folders that look like classes."""
    top = os.path.join(os.path.abspath(root), "")
    for path in tables_in(root):
        is_metadata = path.name.lower() in _METADATA
        if is_texts and split_in(path.stem) == "train" and path.suffix.lower() != ".txt":
            return True
        if is_texts or not (is_metadata or split_in(path.stem) == "train"):
            continue
        labels = _labels_by_file(path, "file_name" if is_metadata else None)
        homes = {file: file.removeprefix(top).split(os.sep)[:-1] for file in labels}
        classes = {file: "/".join(filter(could_be_class, home)) for file, home in homes.items()}
        if labels and not any(classes.values()):  # Beside a contest's images lie other folders.
            return True
        # On Hugging Face it wins, unless it only repeats or numbers the folders.
        pairs = {(classes[file], _spelled(label)) for file, label in labels.items()}
        is_repeat = all(label.isdecimal() or label == _spelled(name) for name, label in pairs)
        if is_metadata and not (is_repeat and _are_one_to_one(pairs)):
            return True
    return False


def check_other_labels(root: Path, used: Path, split: str, labels: Mapping[str, Labels]) -> None:
    """Refuses a file under the folder that the user gave, if it disagrees with `used`."""
    places = dict.fromkeys((root, used if used.is_dir() else root))
    lists = [file for place in places for file in files_in(place, ".txt")]
    refuse(
        "These files seem to list images to leave out. Remove those images, and then the list.",
        [archives.shown(str(file)) for file in lists if _LEFT_OUT.search(file.stem.lower())],
    )
    for path in (path for place in places for path in tables_in(place)):
        if path == used or split_in(path.stem) not in (
            None,
            split_in(split) or split_in(path.stem),
        ):
            continue
        theirs = _labels_by_file(path, None)
        common = ((label, theirs.get(os.path.abspath(file))) for file, label in labels.items())
        pairs = (
            {(_spelled(a), _spelled(b)) for a, b in common if b is not None} if theirs else set()
        )
        ours = {name for name in map(_spelled, set(labels.values())) if not name.isdecimal()}
        if not _are_one_to_one(pairs) or any(b != a and b in ours for a, b in pairs):
            refuse(
                f"Cannot tell whether '{archives.shown(str(path))}' or "
                f"'{archives.shown(str(used))}' gives the labels, since they disagree. Pass the "
                "table that you mean itself, or move the other away.",
                [f"{a!r} is {b!r} there" for a, b in sorted(pairs) if a != b],
            )


def _labels_by_file(path: Path, input: str | None) -> dict[str, Labels]:
    """Empty for a file that is no table of images with an obvious label."""
    source = Source(path, input)
    try:
        table = next(iter(open_tables(path, source, of_images=True).values()))
        if not (any(map(table.named, LABELS)) or table.declared or "label" in path.stem.lower()):
            return {}
        column = columns.image_column(table, source)
        own = columns.label_columns(table, {column, columns.split_column(table)}, source)
        files = table.finder.locate(table.cells(column), split_in(path.stem), table.cells(own[0]))
        pairs = zip(files, labels_in(table, own, None), strict=True)
    except (ValueError, ImportError):
        return {}
    return {os.path.abspath(file): label for file, label in pairs if file and label is not None}


def _spelled(labels: Labels) -> str:
    names = labels if isinstance(labels, tuple) else (labels,)
    return folded(", ".join(map(str, names))).replace("_", " ")


def _are_one_to_one(pairs: set[tuple[str, str]]) -> bool:
    return len(pairs) == len({a for a, _ in pairs}) == len({b for _, b in pairs})
