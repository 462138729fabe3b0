"""Lists files, folders and images, in one order on every system and without their junk."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from keras_aen.data import archives
from keras_aen.data.images import is_image
from keras_aen.data.splits import split_folders
from keras_aen.data.strings import composed, listed

IMAGE_FOLDERS = ("jpegimages", "images", "imgs", "img")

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
    return map(Path, walk(folder, in_order=True))


def has_images(folder: Path) -> bool:
    return any(walk(folder, in_order=False))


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


def lone_folder(root: Path) -> Path | None:
    """Returns the folder that holds all the images under `root`, if there is one."""
    filled = with_images(root)
    return filled[0] if len(filled) == 1 and not loose_images(root) else None


def contents(folder: Path) -> str:
    """Lists what a folder holds, for a message."""
    others = [path for path in children(folder) if os.path.isdir(path) or not is_image(path)]
    images = len(children(folder)) - len(others)
    lines = [path.name + "/" * os.path.isdir(path) for path in others]
    return listed([f"{images:,} image(s)"] * bool(images) + lines) or " nothing"


def walk(folder: Path, in_order: bool) -> Iterator[str]:
    """The images under a folder as text, since a `Path` for each costs more than listing them."""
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


def with_images(folder: Path) -> list[Path]:
    """The sub-folders that have an image at any depth."""
    return [path for path in subfolders(folder) if has_images(path)]


def loose_images(folder: Path) -> list[str]:
    return [path.name for path in children(folder) if not os.path.isdir(path) and is_image(path)]
