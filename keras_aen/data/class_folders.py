"""The layout in which a folder's name is the class, or the split, of the samples under it."""

import itertools
import os
import re
from collections import Counter
from pathlib import Path

from keras_aen.data import archives
from keras_aen.data.checks import refuse
from keras_aen.data.folders import (
    IMAGE_FOLDERS,
    IsSample,
    filled_folders,
    has_sample,
    is_text_file,
    loose_files,
    subfolders,
    walk,
)
from keras_aen.data.images import is_image
from keras_aen.data.splits import WHOLE, is_nondescript, split_folders, split_in
from keras_aen.data.strings import composed, read_text, warn_of
from keras_aen.data.tables.items import Item

MAX_TEXT_BYTES = 10_000_000  # Of a file that is one text.

# Folders that hold a kind of file, or a share of them, rather than a class.
_NO_CLASS = re.compile(
    r"annotations?|labels?|masks|imagesets|segmentation\w*|jpegimages"
    r"|(.*[\W_])?(part|batch|fold|shard|chunk|images)[\W_]?\d+",
    re.I,
)
# Folders that people and programs leave among the classes.
_LEFT_OVER = re.compile(
    r"(new|untitled) folder.{0,5}|to[ _-]?(do|review)|(test(ing)?|val(idation)?)[ _-]?(set|data)?"
    r"|((test|val)[ _-]?)?images|thumb(nail)?s|duplicates|augmented|backup|output|ignored?",
    re.I,
)
_COPY = re.compile(r"[ _-]+(copy|backup|resized|aug(mented)?|\(\d\))( \(?\d\)?)?\Z", re.I)


def could_be_class(name: str) -> bool:
    """Tells whether a folder's name says what its samples show, unlike `images` or `part_2`."""
    return not (is_nondescript(name) or _NO_CLASS.fullmatch(name))


def has_classes(folder: Path, is_texts: bool) -> bool:
    """Tells whether several sub-folders with samples are named like classes."""
    is_sample = is_text_file if is_texts else is_image
    paths = subfolders(folder)
    splits = split_folders([path.name for path in paths])
    named = (path for path in paths if could_be_class(path.name) and path.name not in splits)
    filled = (path for path in named if has_sample(path, is_sample))
    return len(list(itertools.islice(filled, 2))) == 2


def is_nested(folder: Path, is_sample: IsSample) -> bool:
    """Tells whether most samples lie in sub-folders, so that a stray file decides nothing."""
    loose = len(loose_files(folder, is_sample))
    nested = itertools.chain.from_iterable(walk(path, is_sample) for path in subfolders(folder))
    return any(itertools.islice(nested, loose, None))


def splits_among(filled: list[Path], is_sample: IsSample) -> list[Path]:
    """Those of a folder's sub-folders that are splits, not classes."""
    names = split_folders([path.name for path in filled])
    splits = [path for path in filled if path.name in names]
    others = [path.name for path in filled if path.name not in names]
    if others and not any(is_nested(path, is_sample) for path in splits):
        # Beside `car/` and `bus/`, a `train/` full of photos is a class.
        are_several = len(set(map(split_in, names))) > 1 and len(splits) >= len(others)
        return splits if are_several or any(re.search(r"[\W_]\D", own) for own in names) else []
    if others and len(splits) == 1:
        raise ValueError(
            f"Cannot tell whether '{splits[0]}' is a split or a class: it has sub-folders, and "
            "the folders beside it are not named as splits. For a split, pass that folder "
            "itself, or name the others 'val' or 'test'. For a class, move its samples out of "
            f"the sub-folders. Received: folders {names + others[:10]}"
        )
    return splits


def splits_of(root: Path, is_texts: bool) -> list[str]:
    """The whole, or the splits inside each class as in `cat/train/`. None without class folders."""
    is_sample = is_text_file if is_texts else is_image
    classes = filled_folders(root, is_sample)
    holds_kinds = any(path.name.lower() in IMAGE_FOLDERS for path in classes)
    if not classes or (holds_kinds and not any(could_be_class(path.name) for path in classes)):
        return []
    found: set[str] = set()
    for folder in classes:
        names = [path.name for path in filled_folders(folder, is_sample)]
        if not names or split_folders(names) != names or loose_files(folder, is_sample):
            return [WHOLE]
        found.update(names)
    return sorted(found) if len(classes) > 1 and len(set(map(split_in, found))) > 1 else [WHOLE]


def read_classes(root: Path, is_texts: bool, split: str, kind: str | None) -> list[Item]:
    """The samples of each class, or of its sub-folder `split`."""
    is_sample = is_text_file if is_texts else is_image
    found = {path.name: list(walk(path / split, is_sample)) for path in subfolders(root)}
    classes = {name: files for name, files in found.items() if files}
    place = archives.shown(str(root))
    refuse(
        f"Expected a folder for each class in '{place}', but these seem to be left over, or to "
        "hold a copy of the others. Move them away, or move their samples into the classes.",
        [
            repr(name)
            for name, files in classes.items()
            if _LEFT_OVER.fullmatch(name)
            or _holds_others(root / name, files, classes)
            or (_COPY.search(name) and _COPY.sub("", name) in classes)
        ],
    )
    if len(classes) == 1 and has_classes(root / min(classes), is_texts):
        refuse(
            f"Cannot tell whether {min(classes)!r} in '{place}' is a single class, or holds the "
            "classes. If its sub-folders are the classes, pass that folder itself."
        )
    warn_of(f"Ignored files in '{place}' that are in no class folder", loose_files(root, is_sample))
    empty = [] if split else sorted(found.keys() - classes.keys())
    warn_of(f"Ignored folders in '{place}' that hold no sample", empty)
    return [
        Item(read_text(Path(file), MAX_TEXT_BYTES).strip() if is_texts else file, label, file)
        for label, files in zip(map(composed, classes), classes.values(), strict=True)
        for file in files
    ]


def _holds_others(folder: Path, files: list[str], classes: dict[str, list[str]]) -> bool:
    """Whether most files lie in folders that are named as the other classes, as in a copy."""
    homes = Counter(file[len(str(folder)) :].rpartition(os.sep)[0] for file in files)
    inside = sum(
        count
        for home, count in homes.items()
        if any(n in classes and n != folder.name and not n.isdecimal() for n in home.split(os.sep))
    )
    return 2 * inside > len(files)
