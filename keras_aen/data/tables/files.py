"""Finds the image that a table's cell names: by its path, or by its name or id in a folder."""

import contextlib
import os
import re
from collections import Counter
from collections.abc import Sequence
from functools import cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple

from keras_aen.data import archives
from keras_aen.data.folders import IMAGE_FOLDERS, is_junk, path_parts
from keras_aen.data.images import has_image_suffix
from keras_aen.data.splits import Split, is_nondescript, split_in, split_named
from keras_aen.data.strings import composed, folded

MAX_DEPTH = 4
MAX_SEARCHED = 5_000_000

_LONGEST_PATH = 1024
_UPLOAD_PREFIX = re.compile(r"\A[0-9a-f]{8}(-|__)")  # Label Studio adds it to each file's name.

Parts = tuple[str, ...]


class _Match(NamedTuple):
    base: Parts  # The folders between the top of the search and what the cell spells out.
    file: Parts


class Files:
    """The files around a table.

    Args:
        folder: What paths are relative to.
        top: Where images are searched for by name, if not under `folder`.
    """

    def __init__(self, folder: Path, top: Path | None = None) -> None:
        self.folder, self._top = folder, top or folder
        self._listings: dict[str, dict[str, list[str]]] = {}
        self._indices: dict[int, dict[str, list[Parts]]] = {}

    def at_path(self, cell: str) -> str | None:
        """Returns the file whose path a cell gives, or None if there is no such file."""
        if len(cell) > _LONGEST_PATH:
            return None
        written = cell.replace("\\", "/")
        for path in [os.path.join(self.folder, own) for own in dict.fromkeys((cell, written))]:
            if archives.leaves_archive(self.folder, path):
                return None
            if os.path.isfile(path):  # Making a `Path` costs more than finding the file.
                return path if path == os.path.normpath(path) else str(Path(path))
        # A list made on another system may differ in the form of accents and in case.
        path = str(self.folder)
        for part in Path(written).parts:
            if not os.path.exists(os.path.join(path, part)):
                matches = self._listing(path).get(folded(part), [])
                if len(matches) > 1:
                    matches = [name for name in matches if composed(name) == composed(part)]
                if len(matches) != 1:
                    return None
                part = matches[0]
            path = os.path.join(path, part)
        return str(Path(path)) if os.path.isfile(path) else None

    def has_name(self, cell: str) -> bool:
        """Tells whether any image nearby has the name or id that a cell ends with."""
        return len(cell) <= _LONGEST_PATH and bool(self._matches(tuple(path_parts(cell)), 1))

    def locate(
        self, cells: Sequence[str], labels: Sequence[str], split: Split | None
    ) -> list[str | None]:
        """Returns the file of each cell. All are read by one rule, which half must bear out.

        So the row of a missing `cat/1.jpg` never gets `dog/1.jpg`.

        Args:
            labels: Each row's label, which may be the name of its image's folder.
            split: The split that these rows belong to, if the table says.
        """
        direct = {cell: self.at_path(cell) for cell in dict.fromkeys(cells)}
        found = [direct[cell] for cell in cells]
        if 2 * sum(map(bool, found)) > len(found):
            return found
        written = [tuple(path_parts(cell[:_LONGEST_PATH])) for cell in cells]
        longest = min(max(map(len, written), default=0), MAX_DEPTH + 1)
        readings = [(written, length) for length in range(longest, 0, -1)]
        if longest == 1 and any(labels):
            in_class = [(label, *parts) for label, parts in zip(labels, written, strict=True)]
            readings.insert(0, (in_class, 2))
        for paths, length in readings:
            matches = {path: self._matches(path, length) for path in dict.fromkeys(paths)}
            if 2 * sum(bool(matches[path]) for path in paths) >= len(paths):
                bases = self._bases(list(matches.values()), split)
                files = {path: self._only(own, bases) for path, own in matches.items()}
                return [file or files[path] for file, path in zip(found, paths, strict=True)]
        return found

    def _matches(self, path: Parts, length: int) -> list[_Match]:
        """Returns the images whose paths end as the last `length` parts of `path` do."""
        if not path:
            return []
        length = min(length, len(path))
        named = _split_of(path[:-length])  # `test/1.jpg` is never found in `train/`.
        for name in dict.fromkeys((path[-1], _UPLOAD_PREFIX.sub("", path[-1]))):
            files = self._index(length).get(_key((*path[-length:-1], name)), [])
            if has_image_suffix(name):
                files = [file for file in files if folded(file[-1]) == folded(name)]
            matches = [_Match(file[:-length], file) for file in files]
            if len(matches) > 1:  # `7.jpg` beside `007.jpg`.
                exact = {m for m in matches if name in (m.file[-1], _stem(m.file[-1]))}
                settled = {match.base for match in exact}
                matches = [m for m in matches if m in exact or m.base not in settled]
            if named:
                matches = [m for m in matches if _split_of(m.base) in (named, None)]
            if matches:
                return matches
        return []

    def _bases(self, matches: list[list[_Match]], split: Split | None) -> set[Parts]:
        """Returns the folders that the table means, where others use the same names."""
        choices = Counter(frozenset(match.base for match in own) for own in matches if own)
        counts: Counter[Parts] = Counter()
        for choice, rows in choices.items():
            counts.update(dict.fromkeys(choice, rows))
        bases, half = set(counts), choices.total() / 2
        fitting = {base for base in bases if split and _split_of(base) in (split, None)}
        if sum(rows for choice, rows in choices.items() if choice & fitting) >= half:
            bases = fitting
        rivals = {base for choice in choices if len(choice & bases) > 1 for base in choice & bases}
        if not rivals:
            return bases

        def merit(base: Parts) -> tuple[bool, bool, bool, int]:
            is_plain = all(p.lower() in IMAGE_FOLDERS or is_nondescript(p) for p in base[-1:])
            is_own = split is not None and _split_of(base) == split
            return counts[base] > half, is_plain, is_own, counts[base]

        best, second = sorted(sorted(rivals), key=merit, reverse=True)[:2]
        if counts[best] <= half or merit(best) == merit(second):
            raise ValueError(
                "Cannot tell which folder has the table's images: several have files of those "
                "names. Move the table into the right one, or put that folder's name before each "
                f"file's. Received: {[str(self._top.joinpath(*b)) for b in sorted(rivals)[:10]]}"
            )
        return bases - rivals | {best}

    def _only(self, matches: list[_Match], bases: set[Parts]) -> str | None:
        files = [str(self._top.joinpath(*match.file)) for match in matches if match.base in bases]
        if len(files) > 1:
            raise ValueError(
                "Expected one image for each id. Add the suffix to the table's cells, or remove "
                f"the other files. Received: {sorted(files)[:5]}"
            )
        return files[0] if files else None

    def _index(self, length: int) -> dict[str, list[Parts]]:
        if length not in self._indices:
            index = self._indices[length] = {}
            for file in self._images:
                if len(file) >= length:
                    index.setdefault(_key(file[-length:]), []).append(file)
        return self._indices[length]

    @cached_property
    def _images(self) -> list[Parts]:
        images: list[Parts] = []
        pending: list[Parts] = [()]
        seen, searched = set(), 0
        for parts in pending:
            if (real := os.path.realpath(self._top.joinpath(*parts))) in seen:
                continue
            seen.add(real)
            with contextlib.suppress(OSError), os.scandir(real) as entries:
                for entry in entries:
                    searched += 1
                    if is_junk(entry.name):
                        continue
                    if has_image_suffix(entry.name):
                        images.append((*parts, entry.name))
                    elif len(parts) < MAX_DEPTH and os.path.isdir(entry.path):
                        pending.append((*parts, entry.name))
            if searched > MAX_SEARCHED:
                raise ValueError(
                    f"Expected at most {MAX_SEARCHED:,} files to search for a table's images. Give "
                    f"each image's path in the table. Received: '{self._top}'"
                )
        return images

    def _listing(self, folder: str) -> dict[str, list[str]]:
        if folder not in self._listings:
            listing = self._listings[folder] = {}
            with contextlib.suppress(OSError, ValueError):
                for name in os.listdir(folder):
                    listing.setdefault(folded(name), []).append(name)
        return self._listings[folder]


def _stem(name: str) -> str:
    return os.path.splitext(name)[0] if has_image_suffix(name) else name


def _key(parts: Parts) -> str:
    stem = _stem(parts[-1])
    if (digits := stem.removesuffix(".0")).isdecimal():  # Spreadsheets drop an id's leading zeros.
        stem = digits.lstrip("0") or "0"
    return folded("/".join((*parts[:-1], stem)))


@lru_cache(4096)
def _split_of(folders: Parts) -> Split | None:
    for test in (split_named, split_in):
        if split := next(filter(None, map(test, reversed(folders))), None):
            return split
    return None
