"""Finds the images in a folder, and their classes and splits in its layout."""

import os
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from urllib.parse import unquote

from keras_aen.data import archives
from keras_aen.data.images import is_image
from keras_aen.data.label_sets import Pairs
from keras_aen.data.splits import WHOLE, is_nondescript, split_folders, split_in
from keras_aen.data.strings import composed, listed, warn_of

IMAGE_FOLDERS = ("jpegimages", "images", "imgs", "img")

# Folders that hold a kind of file, or a share of them, rather than a class.
_NO_CLASS = re.compile(
    r"annotations?|labels?|masks|imagesets|segmentation\w*|jpegimages"
    r"|(.*[\W_])?(part|batch|fold|shard|chunk|images)[\W_]?\d+",
    re.I,
)
# What operating systems, archivers and file servers leave behind, besides names with a leading dot.
_JUNK = {
    "$recycle.bin",
    "@eadir",
    "__macosx",
    "__pycache__",
    "desktop.ini",
    "lost+found",
    "system volume information",
    "thumbs.db",
}


def existing(source: str | os.PathLike[str], expected: str) -> Path:
    """Returns the file or folder that users name, or for a zip archive its unpacked content."""
    # `Path("")` is the working folder, which an unset shell variable must not select.
    text = os.path.expanduser(source)
    if not (os.path.isdir(text) or os.path.isfile(text)):
        raise FileNotFoundError(
            f"Expected {expected}. Check the path. Received: '{text}', which is no file or folder"
        )
    return archives.unpacked(Path(text))


def path_parts(written: str) -> list[str]:
    """Returns the folders and the name in a path or URL from another machine."""
    if re.match(r"\w\w+://|/data/(upload|local-files)/", written):  # The last are Label Studio's.
        written = unquote(written.replace("?d=", "").partition("?")[0])
    return [part for part in re.split(r"[/\\]", written) if part not in ("", ".", "..")]


def images_under(folder: Path) -> Iterator[Path]:
    """Yields the images in a folder and its sub-folders, sorted by path."""
    return map(Path, _walk(folder, in_order=True))


def has_images(folder: Path) -> bool:
    return any(_walk(folder, in_order=False))


def children(folder: Path) -> list[Path]:
    return _sorted(folder, os.listdir(folder))


def files_in(folder: Path, *suffixes: str) -> list[Path]:
    """Returns the files directly in `folder` that have one of the suffixes, in any case."""
    names = [name for name in os.listdir(folder) if name.lower().endswith(suffixes)]
    return [path for path in _sorted(folder, names) if os.path.isfile(path)]


def subfolders(folder: Path) -> list[Path]:
    """Returns the folders in `folder`, without links that lead back to it or above it."""
    with os.scandir(folder) as entries:
        names = [e.name for e in entries if not e.is_file(follow_symlinks=False)]
    real = folder.resolve()
    return [
        path
        for path in _sorted(folder, names)
        if os.path.isdir(path) and not real.is_relative_to(path.resolve())
    ]


def subfolder(folder: Path, *names: str) -> Path | None:
    """The first of `names` that `folder` has, in any case."""
    found = {path.name.lower(): path for path in subfolders(folder)}
    return next((found[name] for name in names if name in found), None)


def split_subfolders(folder: Path) -> list[Path]:
    return [folder / name for name in split_folders([path.name for path in subfolders(folder)])]


def is_junk(name: str) -> bool:
    return name[0] == "." or name.lower() in _JUNK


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


def lone_folder(root: Path) -> Path | None:
    """Returns the folder that holds all the images under `root`, if there is one."""
    filled = _filled(root)
    return filled[0] if len(filled) == 1 and not _loose_images(root) else None


def class_splits(root: Path) -> dict[str, Callable[[], Pairs]]:
    """Returns a reader for each split of class folders."""
    while inner := _wrapped(root):
        root = inner
    splits, others = _find_splits(root)
    if splits:
        return {name: partial(_read_split, root / name, others) for name in splits}
    filled = _filled(root)
    if inner_splits := _splits_in_each(filled):
        return {name: partial(_read_classes, root, name) for name in inner_splits}
    return {WHOLE: partial(_read_classes, root)}


def contents(folder: Path) -> str:
    """Lists what a folder holds, for a message."""
    others = [path for path in children(folder) if os.path.isdir(path) or not is_image(path)]
    images = len(children(folder)) - len(others)
    lines = [path.name + "/" * os.path.isdir(path) for path in others]
    return listed([f"{images:,} image(s)"] * bool(images) + lines) or " nothing"


def _walk(folder: Path, in_order: bool) -> Iterator[str]:
    """Text, since a `Path` for each of many files costs more than listing them does."""
    # A link to a folder above this one, or to one already read, would go round in circles.
    above = [*Path(os.path.abspath(folder)).parents, *folder.resolve().parents]
    seen = {os.path.realpath(path) for path in above} - {os.path.realpath(folder)}
    pending = [str(folder)]
    while pending:
        path = pending.pop()
        if not os.path.isdir(path):
            if is_image(path):
                yield path
        elif (real := os.path.realpath(path)) not in seen:
            seen.add(real)
            start = "" if path == "." else os.path.join(path, "")
            if in_order:
                pending += [start + name for name in reversed(_in_order(os.listdir(path)))]
                continue
            with os.scandir(path) as entries:
                for name in (entry.name for entry in entries if not is_junk(entry.name)):
                    if os.path.isdir(start + name):
                        pending.append(start + name)
                    elif is_image(start + name):
                        yield start + name


def _in_order(names: list[str]) -> list[str]:
    # macOS stores accents decomposed, which would sort differently.
    return [name for name in sorted(sorted(names), key=composed) if not is_junk(name)]


def _sorted(folder: Path, names: list[str]) -> list[Path]:
    return [folder / name for name in _in_order(names)]


def _filled(folder: Path) -> list[Path]:
    return [path for path in subfolders(folder) if has_images(path)]


def _loose_images(folder: Path) -> list[str]:
    return [path.name for path in children(folder) if not os.path.isdir(path) and is_image(path)]


def _wrapped(root: Path) -> Path | None:
    """Returns the folder inside a level that only unpacking or tidiness has added."""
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
    filled = [path.name for path in _filled(root)]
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
    return splits, others + _loose_images(root) if splits else []


def _splits_in_each(classes: list[Path]) -> list[str]:
    """Returns the splits of a layout such as `cat/train/` and `cat/test/`."""
    found: set[str] = set()
    for folder in classes:
        names = [path.name for path in _filled(folder)]
        if not names or split_folders(names) != names or _loose_images(folder):
            return []
        found.update(names)
    return sorted(found) if len(classes) > 1 and len(set(map(split_in, found))) > 1 else []


def _holds_classes(folder: Path) -> bool:
    """Tells whether most images lie in sub-folders, so that a stray file decides nothing."""
    top = "" if folder == Path() else str(folder)
    nested = [os.path.dirname(file) != top for file in _walk(folder, in_order=False)]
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
    classes = {path.name: list(_walk(path / split, True)) for path in subfolders(folder)}
    filled = [name for name, files in classes.items() if files]
    loose = _loose_images(folder)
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
