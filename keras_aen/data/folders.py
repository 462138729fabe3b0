"""Lists files, folders and samples, in one order on every system and without their junk."""

import itertools
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from keras_aen.data import archives
from keras_aen.data.images import is_image
from keras_aen.data.splits import split_folders
from keras_aen.data.strings import composed, listed

IMAGE_FOLDERS = ("jpegimages", "images", "imgs", "img")

# What operating systems, archivers and file servers leave behind.
_JUNK_STARTS = (".", "~$", "$recycle.bin", "@eadir", "__macosx", "__pycache__")
_JUNK = ("desktop.ini", "lost+found", "system volume information", "thumbs.db")

IsSample = Callable[[str], bool]


def is_text_file(path: str) -> bool:
    return path.lower().endswith(".txt") and os.path.isfile(path)


def existing(source: str | os.PathLike[str], expected: str) -> Path:
    """Returns the file or folder that users name, or for a zip archive its unpacked content."""
    # `Path("")` is the working folder, which an unset shell variable must not select.
    text = os.path.expanduser(source)
    if not (os.path.isdir(text) or os.path.isfile(text)):
        raise FileNotFoundError(
            f"Expected {expected}. Check the path. Received: '{text}', which is no file or folder"
        )
    return archives.unpacked(Path(text))


def walk(folder: Path, is_sample: IsSample = is_image) -> Iterator[str]:
    """The samples under a folder, sorted by path. A `Path` for each costs more than the listing."""
    # A link to a folder above this one, or to one already read, would go round in circles.
    above = [*Path(os.path.abspath(folder)).parents, *folder.resolve().parents]
    seen = {os.path.realpath(path) for path in above} - {os.path.realpath(folder)}
    pending = [(str(folder), folder.is_dir())]
    while pending:
        path, is_folder = pending.pop()
        if not is_folder:
            if is_sample(path):
                yield path
        elif (real := os.path.realpath(path)) not in seen:
            seen.add(real)
            start = "" if path == "." else os.path.join(path, "")
            entries = _entries(path)
            pending += [(start + name, entries[name]) for name in reversed(_in_order(entries))]


def has_sample(folder: Path, is_sample: IsSample) -> bool:
    """Most folders show one among their first entries, which spares listing them all."""
    with os.scandir(folder) as entries:
        first = [
            e.path for e in itertools.islice(entries, 8) if e.is_file() and not is_junk(e.name)
        ]
    return any(map(is_sample, first)) or any(walk(folder, is_sample))


def files_in(folder: Path, *suffixes: str) -> list[Path]:
    """Returns the files directly in `folder` that have one of the suffixes, in any case."""
    names = [name for name in os.listdir(folder) if name.lower().endswith(suffixes)]
    return [folder / name for name in _in_order(names) if os.path.isfile(folder / name)]


def subfolders(folder: Path) -> list[Path]:
    """Returns the folders in `folder`, without links that lead back to it or above it."""
    names = _in_order([name for name, is_folder in _entries(folder).items() if is_folder])
    real = folder.resolve()
    return [folder / name for name in names if not real.is_relative_to((folder / name).resolve())]


def subfolder(folder: Path, *names: str) -> Path | None:
    """The first of `names` that `folder` has, in any case."""
    found = {path.name.lower(): path for path in subfolders(folder)}
    return next((found[name] for name in names if name in found), None)


def split_subfolders(folder: Path) -> list[Path]:
    return [folder / name for name in split_folders([path.name for path in subfolders(folder)])]


def filled_folders(folder: Path, is_sample: IsSample = is_image) -> list[Path]:
    """The sub-folders that have a sample at any depth."""
    return [path for path in subfolders(folder) if has_sample(path, is_sample)]


def loose_files(folder: Path, is_sample: IsSample = is_image) -> list[str]:
    """The names of the samples that lie directly in a folder."""
    names = _in_order([name for name, is_folder in _entries(folder).items() if not is_folder])
    return [name for name in names if is_sample(os.path.join(folder, name))]


def contents(folder: Path) -> str:
    """Lists what a folder holds, for a message."""
    images = set(loose_files(folder))
    entries = _entries(folder)
    others = [f"{n}/" if entries[n] else n for n in _in_order(entries) if n not in images]
    return listed([f"{len(images):,} image(s)", *others] if images else others) or " nothing"


def is_junk(name: str) -> bool:
    name = name.lower()
    return name.startswith(_JUNK_STARTS) or name in _JUNK


def _entries(folder: str | Path) -> dict[str, bool]:
    """Whether each name is a folder. A link that leads nowhere is none."""
    with os.scandir(folder) as entries:
        return {e.name: os.path.isdir(e) if e.is_symlink() else e.is_dir() for e in entries}


def _in_order(names: list[str] | dict[str, bool]) -> list[str]:
    # macOS stores accents decomposed, which would sort differently.
    return [name for name in sorted(sorted(names), key=composed) if not is_junk(name)]
