"""Finds the files around some images that may hold labels, and that the reader did not use."""

import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from keras_aen.data import archives, documents
from keras_aen.data.boxes import coco, tabular, yolo_config, yolo_labels
from keras_aen.data.folders import is_junk
from keras_aen.data.label_sets import Label, Labels
from keras_aen.data.layout import Layout
from keras_aen.data.splits import split_in, split_named
from keras_aen.data.strings import folded, read_text
from keras_aen.data.tables import records
from keras_aen.data.tables.image_table import FOLDERS, open_table
from keras_aen.data.tables.labels import label_of
from keras_aen.data.tables.nearby import MOST_TABLES, NO_LABELS
from keras_aen.data.tables.targets import find_targets

_BINARY = (".xlsx", ".xls", ".ods", ".parquet", ".mat", ".npy", ".pkl")
_SUFFIXES = (*records.SUFFIXES, *_BINARY, ".xml", ".yaml", ".yml", ".names", ".labels", ".pbtxt")
_ABOUT_LABELS = re.compile(
    r"label|class|annot|categor|ground.?truth|synset|mapping|(?<![a-z])(gt|names?|tags|targets?|words)(?![a-z])"
)
_ANY_NAME = (".csv", ".tsv", ".json", ".jsonl", ".xml")  # These are judged by their content.
_LEFT_OUT = re.compile(r"exclu|ignore|bl[ao]ck.?list|mislabel|(?<![a-z])(bad|wrong|noisy)")
_LABEL_KEY = re.compile(
    r'<annotation|"(shapes|labels?|objects|annotations|class|category|tags|bbox)"\s*:'
)
_CODE = re.compile(r"[A-Za-z]?\d+|/m/\w+")  # A class that says nothing without a list of names.
_COMPARED_ROWS = 200
_LONGEST_NAME = 100
_LONGEST_LIST = 2_000_000


def unread_files(
    source: Path, layout: Layout, split: str, labels: Mapping[str, Labels], classes: Sequence[Label]
) -> list[str]:
    """Returns a line for each such file. One that only repeats what was read is left out.

    Args:
        source: What the user named. Who names a file has chosen among those with labels.
        labels: By the path of each image that was read. For images with boxes they are empty.
    """
    top = source if source.is_dir() else source.parent
    used = {layout.paths.get(split), *layout.doubted}
    role = split_in(split)
    by_folder = _images_by_folder(labels)
    files = [file for folder in _places(top, by_folder) for file in _documents_in(folder)]
    stems = set(itertools.chain(*by_folder.values())) if set(files) - used else set()
    stems |= {os.path.splitext(name)[0] for name in stems}
    lines = []
    if source.is_dir() and not layout.boxes:  # Readers of boxes name each image that has none.
        lines += _sidecars([file for file in files if file.stem in stems])
    others = (
        file
        for file in files
        if file.stem not in stems and file not in used and not _is_aside(file, layout)
        if split_in(file.stem) in (role, None) or not role
        if file.suffix.lower() in _ANY_NAME or _is_named(file) or _is_selection(file, split)
    )
    for file in itertools.islice(others, MOST_TABLES):
        if _is_selection(file, split):
            holds = source.is_dir() and "may say which images count, or in which split"
        elif file in layout.paths.values():
            holds = f"has labels too, which are not part of the split {split!r}"
        elif _lists_images(file, by_folder):
            holds = source.is_dir() and _other_labels(file, labels, bool(layout.boxes))
        elif file.suffix.lower() in _BINARY:
            holds = source.is_dir() and "is in a format that is not read. Save it as CSV"
        else:
            holds = _is_named(file) and _other_names(file, classes, source.is_dir())
        if holds:
            lines.append(f"'{archives.shown(str(file))}' {holds}")
    return lines


def unread_names(table: Path, classes: Sequence[Label]) -> list[str]:
    """As `unread_files`, for a table of texts: the lists that could name its numbered classes."""
    if not all(_CODE.fullmatch(str(label)) for label in classes):
        return []
    files = (f for f in _documents_in(table.parent) if _is_named(f) and f != table)
    most = _LONGEST_NAME * (len(classes) + 10)
    small = (file for file in files if file.stat().st_size < most and not split_in(file.stem))
    return [
        f"'{archives.shown(str(file))}' {holds}"
        for file in itertools.islice(small, MOST_TABLES)
        if (holds := _other_names(file, classes, in_folder=False))
    ]


def _images_by_folder(labels: Mapping[str, Labels]) -> dict[str, list[str]]:
    by_folder: dict[str, list[str]] = {}
    for file in labels:
        folder, _, name = file.rpartition(os.sep)
        by_folder.setdefault(folder, []).append(name)
    return by_folder


def _places(top: Path, by_folder: Mapping[str, object]) -> list[Path]:
    """The folders from `top` down to the images, the highest first."""
    places = {top}
    for folder in map(Path, by_folder):
        while folder not in places and folder.is_relative_to(top) and folder != folder.parent:
            places.add(folder)
            folder = folder.parent
    return sorted(places, key=lambda place: (len(place.parts), place))


def _documents_in(folder: Path, look_aside: bool = True) -> Iterator[Path]:
    try:
        names = os.listdir(folder)
    except OSError:
        return
    for name in sorted(n for n in names if n.lower().endswith(_SUFFIXES) or n.lower() in FOLDERS):
        if name.lower() in FOLDERS and look_aside:
            yield from _documents_in(folder / name, look_aside=False)
        elif not is_junk(name) and not name.startswith("~$") and os.path.isfile(folder / name):
            yield folder / name


def _is_named(file: Path) -> bool:
    is_sheet = file.suffix.lower() in _BINARY and (split_in(file.stem) or file.stem == "metadata")
    return bool(is_sheet or _ABOUT_LABELS.search(file.name.lower()))


def _is_selection(file: Path, split: str) -> bool:
    """Whether it is named as a list of images to leave out, or of splits that the data lacks."""
    is_split = not split and (split_named(file.stem) or "split" in file.stem.lower())
    return file.suffix.lower() == ".txt" and bool(is_split or _LEFT_OUT.search(file.stem.lower()))


def _is_aside(file: Path, layout: Layout) -> bool:
    """Whether it holds guesses or another kind of annotation, or the reader has dealt with it."""
    name = file.name.lower()
    is_yolo = file.suffix.lower() in (".txt", *yolo_config.SUFFIXES) or yolo_config.is_name_file(
        file
    )
    return (
        any(word in name for word in NO_LABELS)
        or name.startswith(coco.OTHER_KINDS)
        or (layout.form.startswith("YOLO") and is_yolo)
        or (layout.form.startswith("Pascal") and name.endswith(".xml"))
    )


def _sidecars(files: list[Path]) -> list[str]:
    """Files named as their images are may also hold captions, or a camera's settings."""
    for file in files[:: len(files) // MOST_TABLES + 1]:
        start = _start_of(file)
        if yolo_labels.is_line(start) or _LABEL_KEY.search(start) or len(start.split()) == 1:
            shown = archives.shown(str(file))
            return [f"{len(files):,} files named as the images are, such as '{shown}'"]
    return []


def _start_of(file: Path) -> str:
    try:
        return "" if file.suffix.lower() in _BINARY else documents.start_of(file)
    except OSError:
        return ""


def _lists_images(file: Path, by_folder: Mapping[str, list[str]]) -> bool:
    """By a name with an image's suffix, or by ids under a heading such as `image_id`."""
    start = _start_of(file).lower()
    suffixes = {os.path.splitext(names[0])[1].lower() for names in by_folder.values()} - {""}
    heading = set(re.findall("[a-z]+", start.partition("\n")[0]))
    # With `id` and `name`, it is a list of classes.
    has_ids = heading & {"image", "img", "file", "filename"} or heading & {"id", "name"} == {"id"}
    return bool(has_ids) or any(suffix in start for suffix in suffixes)


def _other_labels(file: Path, labels: Mapping[str, Labels], has_boxes: bool) -> str:
    """Says how a file that lists images differs from what was read, if it does."""
    vague = "names images" if _is_named(file) or _LABEL_KEY.search(_start_of(file)) else ""
    if has_boxes or file.suffix.lower() not in records.SUFFIXES:
        return vague
    try:
        table = open_table(file)
        table = replace(table, rows=table.rows[:: len(table.rows) // _COMPARED_ROWS + 1])
        if tabular.splits(table):
            return "has boxes"
        targets = find_targets(table)
        pairs = [
            (labels[image], label)
            for split, rows in table.splits.items()
            for image, row in zip(table.locate(split), rows, strict=True)
            if image and image in labels and (label := label_of(table, row, targets)) is not None
        ]
    except (ValueError, OSError):
        return vague
    distinct = {(_spelled(ours), _spelled(theirs)) for ours, theirs in pairs}
    values = {theirs for _, theirs in distinct}
    are_numbers = all(value.isdecimal() for value in values)
    if targets.guessed and not _is_named(file) and (are_numbers or 2 * len(values) > len(pairs)):
        return ""  # Sizes, captions or dates.
    if are_numbers and len(distinct) == len(dict(distinct)):
        return ""
    differing = sorted((ours, theirs) for ours, theirs in distinct if ours != theirs)
    return "".join(f"gives {b[:40]!r} to an image read as {a[:40]!r}" for a, b in differing[:1])


def _spelled(labels: Labels) -> str:
    names = labels if isinstance(labels, tuple) else (labels,)
    return folded(", ".join(map(str, names))).replace("_", " ")


def _other_names(file: Path, classes: Sequence[Label], in_folder: bool) -> str:
    """Says what a list of classes adds: names for their numbers, or other classes altogether."""
    try:
        text = _spelled(read_text(file, _LONGEST_LIST)[0])
    except (ValueError, OSError):
        return "may list classes" if in_folder else ""
    words = set(re.findall(r"\w+", text))
    names = [set(re.findall(r"\w+", _spelled(label))) for label in classes]
    if not any(map(str.isalpha, words.difference(*names))):
        return ""
    if all(_CODE.fullmatch(str(label)) for label in classes):
        return "may name the classes, which are only numbers here" if classes else ""
    is_unrelated = in_folder and 2 * sum(name <= words for name in names) < len(names)
    return f"does not list classes such as {str(classes[0])[:40]!r}" if is_unrelated else ""
