"""Reads the layout in which a folder's name is the class, or the split, of the images under it."""

import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from keras_aen.data import archives
from keras_aen.data.folders import (
    IMAGE_FOLDERS,
    contents,
    has_images,
    lone_folder,
    loose_images,
    split_subfolders,
    subfolders,
    walk,
    with_images,
)
from keras_aen.data.label_sets import Pairs
from keras_aen.data.splits import WHOLE, is_nondescript, split_folders, split_in
from keras_aen.data.strings import composed, warn_of

# Folders that hold a kind of file, or a share of them, rather than a class.
_NO_CLASS = re.compile(
    r"annotations?|labels?|masks|imagesets|segmentation\w*|jpegimages"
    r"|(.*[\W_])?(part|batch|fold|shard|chunk|images)[\W_]?\d+",
    re.I,
)


def could_be_class(name: str) -> bool:
    """Tells whether a folder's name says what its images show, unlike `images` or `part_2`."""
    return not (is_nondescript(name) or _NO_CLASS.fullmatch(name))


def class_folders(root: Path) -> list[Path]:
    """Returns the folders named like classes, if a split or else `root` has several with images."""
    splits = sorted(split_subfolders(root), key=lambda path: split_in(path.name) != "train")
    for place in (*splits, root):
        named = [p for p in subfolders(place) if could_be_class(p.name) and p not in splits]
        filled = (path for path in named if has_images(path))
        if next(filled, None) and next(filled, None):
            return named
    return []


def unwrapped(root: Path) -> Path:
    """Passes through the levels that only unpacking or tidiness has added."""
    while inner := _wrapped(root):
        root = inner
    return root


def class_splits(root: Path) -> dict[str, Callable[[], Pairs]]:
    """Returns a reader for each split of class folders."""
    root = unwrapped(root)
    splits, others = _find_splits(root)
    if splits:
        return {name: partial(_read_split, root / name, others) for name in splits}
    filled = with_images(root)
    if inner_splits := _splits_in_each(filled):
        return {name: partial(_read_classes, root, name) for name in inner_splits}
    return {WHOLE: partial(_read_classes, root)}


def _wrapped(root: Path) -> Path | None:
    inner = lone_folder(root)
    if inner is None or not _holds_classes(inner):
        return None
    if inner.name.lower() == root.name.lower():
        return inner
    if split_folders([inner.name]):
        return inner if split_subfolders(inner) else None
    has_splits = any(map(_holds_classes, split_subfolders(inner)))
    return inner if has_splits or archives.is_archive(root) or is_nondescript(inner.name) else None


def _find_splits(root: Path) -> tuple[list[str], list[str]]:
    """Returns the names of the split folders, if any, and of what else holds images beside them."""
    filled = [path.name for path in with_images(root)]
    splits = split_folders(filled)
    others = [name for name in filled if name not in splits]
    if others and not any(_holds_classes(root / name) for name in splits):
        # Beside `car/` and `bus/`, a `train/` full of photos is a class.
        several = len(set(map(split_in, splits))) > 1 and len(splits) >= len(others)
        if not several and not any(re.search(r"[\W_]\D", name) for name in splits):
            return [], []
    elif others and len(splits) == 1:
        raise ValueError(
            f"Cannot tell whether '{root / splits[0]}' is a split or a class: it has sub-folders, "
            "and the folders beside it are not named as splits. For a split, pass that folder "
            "itself, or name the others 'val' or 'test'. For a class, move its images out of the "
            f"sub-folders. Received: folders {splits + others[:10]}"
        )
    return splits, others + loose_images(root) if splits else []


def _splits_in_each(classes: list[Path]) -> list[str]:
    """Returns the splits of a layout such as `cat/train/` and `cat/test/`."""
    found: set[str] = set()
    for folder in classes:
        names = [path.name for path in with_images(folder)]
        if not names or split_folders(names) != names or loose_images(folder):
            return []
        found.update(names)
    return sorted(found) if len(classes) > 1 and len(set(map(split_in, found))) > 1 else []


def _holds_classes(folder: Path) -> bool:
    """Tells whether most images lie in sub-folders, so that a stray file decides nothing."""
    top = "" if folder == Path() else str(folder)
    nested = [os.path.dirname(file) != top for file in walk(folder, in_order=False)]
    return 2 * sum(nested) > len(nested)


def _read_split(folder: Path, beside: list[str]) -> Pairs:
    root = folder.parent
    while (inner := lone_folder(folder)) and _holds_classes(inner):
        if inner.name.lower() != folder.name.lower() and not is_nondescript(inner.name):
            break
        folder = inner
    pairs = _read_classes(folder)
    warn_of(f"Ignored what lies beside the split folders of '{root}'", beside)
    return pairs


def _read_classes(folder: Path, split: str = WHOLE) -> Pairs:
    classes = {path.name: list(walk(path / split, True)) for path in subfolders(folder)}
    filled = [name for name, files in classes.items() if files]
    loose = loose_images(folder)
    holds_kinds = any(name.lower() in IMAGE_FOLDERS for name in filled)
    if not filled or (holds_kinds and not any(map(could_be_class, filled))):
        raise ValueError(
            "Expected a folder for each class with its images inside, such as 'cat/1.jpg' and "
            "'dog/2.jpg'. Sort the images into such folders, or pass a table of file and label, or "
            f"the folder that has their annotations. Received: '{folder}', with "
            f"{'no class folders' if loose or filled else 'no images'}. It holds:{contents(folder)}"
        )
    if len(filled) == 1 and not loose and _holds_classes(folder / filled[0]):
        # Unpacking an archive often adds such a level.
        warn_of(
            f"Found a single class in '{folder}'. If its sub-folders are the classes or splits, "
            "pass this folder instead",
            [str(folder / filled[0])],
        )
    warn_of(f"Ignored images in '{folder}' that are in no class folder", loose)
    warn_of(
        f"Ignored folders in '{folder}' that hold no image",
        [name for name, files in classes.items() if not files and not split],
    )
    named = ((composed(name), files) for name, files in classes.items())
    return [(file, label) for label, files in named for file in files]
