"""Finds the image that a table or an annotation names, by its path or else by its name or id."""

import contextlib
import os
import re
from collections import Counter
from collections.abc import Sequence
from functools import cached_property, lru_cache
from pathlib import Path
from urllib.parse import unquote

from keras_aen.data import archives
from keras_aen.data.folders import IMAGE_FOLDERS, is_junk
from keras_aen.data.images import has_image_suffix
from keras_aen.data.splits import Split, is_nondescript, split_in, split_named
from keras_aen.data.strings import folded

MAX_DEPTH = 4
MAX_SEARCHED = 5_000_000
# Folders that hold tables or annotations, with the images beside them.
TABLE_FOLDERS = ("annotations", "labels", "splits", "meta", "metadata", "csv")

_LONGEST_PATH = 1024
_UPLOAD_PREFIX = re.compile(r"\A[0-9a-f]{8}(-|__)")  # Label Studio adds it to each file's name.

Parts = tuple[str, ...]  # The folders and the name in a path.
Matches = dict[Parts, list[Parts]]  # Files, by the folders above what a name spells out.


class ImageFinder:
    """The images around a file. Paths start at `home`, and names are searched for under `top`."""

    def __init__(self, home: Path, top: Path | None = None) -> None:
        self.home = home
        self._top = top or home
        self._listings: dict[str, dict[str, str]] = {}
        self._indices: dict[int, dict[str, list[Parts]]] = {}

    @classmethod
    def around(cls, file: Path, images: Path | None = None, subset: str = "") -> "ImageFinder":
        """For what `file` names. Its images may lie in `images`, or in a folder called `subset`."""
        home = top = images or file.parent
        if not images and home.absolute().name.lower() in TABLE_FOLDERS:
            top = home if archives.is_archive(home) else Path(os.path.normpath(home / ".."))
        own = (top / subset, top / "images" / subset) if re.fullmatch(r"\w[\w -]*", subset) else ()
        return cls(next(filter(os.path.isdir, own), home), top)

    def knows(self, written: str) -> bool:
        """Tells whether any image nearby has this path, name or id."""
        return bool(self._matches(path_parts(written), 1) or self._at_path(written))

    def locate(
        self, names: Sequence[str], split: Split | None = None, labels: Sequence[str] = ()
    ) -> list[str | None]:
        """Returns the file of each name. All are read by one rule, which half must bear out.

        So a missing `cat/1.jpg` never becomes `dog/1.jpg`.

        Args:
            split: The split that these images belong to, if that is known.
            labels: Each one's label, which may be the name of its folder.
        """
        direct = {name: self._at_path(name) for name in dict.fromkeys(names)}
        found = [direct[name] for name in names]
        if 2 * sum(map(bool, found)) > len(found):
            return found
        written = [path_parts(name) for name in names]
        longest = min(max(map(len, written), default=0), MAX_DEPTH + 1)
        rules = [(written, length) for length in range(longest, 0, -1)]
        if longest == 1 and any(labels):
            rules.insert(0, ([(own, *path) for own, path in zip(labels, written, strict=True)], 2))
        for paths, length in rules:
            matches = {path: self._matches(path, length) for path in dict.fromkeys(paths)}
            if 2 * sum(bool(matches[path]) for path in paths) >= len(paths):
                bases = self._bases(matches, split)
                files = {path: self._only(path, own, bases) for path, own in matches.items()}
                return [file or files[path] for file, path in zip(found, paths, strict=True)]
        return found

    def _at_path(self, written: str) -> str | None:
        path = os.path.join(self.home, written[:_LONGEST_PATH].replace("\\", "/"))
        if archives.leaves_archive(self.home, path):
            return None
        if not os.path.isfile(path):
            path = self._as_on_disk(path)
            if not os.path.isfile(path):
                return None
        return path if path == os.path.normpath(path) else str(Path(path))

    def _as_on_disk(self, path: str) -> str:
        """A list from another system may differ in case, and in the form of accents."""
        folder, name = os.path.split(path)
        if not name or folder.count("/") > 100:
            return path
        if folder not in self._listings:
            self._listings[folder] = {}
            real = folder if os.path.isdir(folder) else self._as_on_disk(folder)
            with contextlib.suppress(OSError, ValueError):
                paths = {own: os.path.join(real, own) for own in os.listdir(real or ".")}
                counts = Counter(map(folded, paths))
                sure = [own for own in paths if counts[folded(own)] == 1]
                self._listings[folder] = {folded(own): paths[own] for own in sure}
        return self._listings[folder].get(folded(name), path)

    def _matches(self, path: Parts, length: int) -> Matches:
        """The images whose paths end as the last `length` parts of `path` do."""
        if not path:
            return {}
        length = min(length, len(path))
        if length not in self._indices:
            self._indices[length] = {}
            for file in self._images:
                self._indices[length].setdefault(_key(file[-length:]), []).append(file)
        index = self._indices[length]
        uploaded = (*path[-length:-1], _UPLOAD_PREFIX.sub("", path[-1]))
        named = _split_of(path[:-length])  # `test/1.jpg` is never found in `train/`.
        matches: Matches = {}
        for file in index.get(_key(path[-length:])) or index.get(_key(uploaded), []):
            if not named or _split_of(file[:-length]) in (named, None):
                matches.setdefault(file[:-length], []).append(file)
        return matches

    def _bases(self, matches: dict[Parts, Matches], split: Split | None) -> set[Parts]:
        """The folders that are meant, where others have files of the same names."""
        choices = [own.keys() for own in matches.values() if own]
        counts = Counter(base for choice in choices for base in choice)
        bases = {base for base in counts if split and _split_of(base) in (split, None)}
        if 2 * sum(bool(choice & bases) for choice in choices) < len(choices):
            bases = set(counts)
        rivals = {base for choice in choices if len(choice & bases) > 1 for base in choice & bases}
        if not rivals:
            return bases
        exact = Counter(
            base
            for path, own in matches.items()
            for base, files in own.items()
            if any(file[-1] == path[-1] for file in files)
        )

        def merit(base: Parts) -> tuple[bool, ...]:
            is_plain = all(p.lower() in IMAGE_FOLDERS or is_nondescript(p) for p in base[-1:])
            is_own = split is not None and _split_of(base) == split
            has_most = [2 * own[base] > len(choices) for own in (counts, exact)]
            return *has_most, is_plain, is_own, counts[base] == len(choices)

        best, second = sorted(sorted(rivals), key=merit, reverse=True)[:2]
        if not merit(best)[0] or merit(best) == merit(second):
            raise ValueError(
                "Cannot tell which folder has the images: several have files of those names. Move "
                "the labels into the right one, or put that folder's name before each file's. "
                f"Received: {[str(self._top.joinpath(*base)) for base in sorted(rivals)[:10]]}"
            )
        return bases - rivals | {best}

    def _only(self, path: Parts, matches: Matches, bases: set[Parts]) -> str | None:
        files = [file for base, own in matches.items() if base in bases for file in own]
        if len(files) > 1:  # `7.jpg` beside `007.jpg` or `7.png`.
            files = [file for file in files if path[-1] in (file[-1], stem_of(file[-1]))] or files
        if len(files) > 1:
            raise ValueError(
                "Expected one image for each id. Add the suffix to the ids, or remove the other "
                f"files. Received: {[str(self._top.joinpath(*file)) for file in sorted(files)[:5]]}"
            )
        return str(self._top.joinpath(*files[0])) if files else None

    @cached_property
    def _images(self) -> list[Parts]:
        images: list[Parts] = []
        pending: list[Parts] = [()]
        seen = set()
        searched = 0
        for parts in pending:
            if (real := os.path.realpath(self._top.joinpath(*parts))) in seen:
                continue
            seen.add(real)
            with contextlib.suppress(OSError), os.scandir(real) as entries:
                for entry in (entry for entry in entries if not is_junk(entry.name)):
                    searched += 1
                    if has_image_suffix(entry.name):
                        images.append((*parts, entry.name))
                    elif len(parts) < MAX_DEPTH and os.path.isdir(entry):
                        pending.append((*parts, entry.name))
            if searched > MAX_SEARCHED:
                raise ValueError(
                    f"Expected at most {MAX_SEARCHED:,} files to search for images. Give each "
                    f"image's path in full. Received: '{self._top}'"
                )
        return images


def path_parts(written: str) -> Parts:
    """Returns the folders and the name in a path or URL from another machine."""
    written = written[:_LONGEST_PATH]
    if re.match(r"\w\w+://|/data/(upload|local-files)/", written):  # The last are Label Studio's.
        written = unquote(written.replace("?d=", "").partition("?")[0])
    return tuple(part for part in re.split(r"[/\\]", written) if part not in ("", ".", ".."))


def stem_of(name: str) -> str:
    return name.rpartition(".")[0] if has_image_suffix(name) else name


def _key(parts: Parts) -> str:
    stem = stem_of(parts[-1])
    if (digits := stem.removesuffix(".0")).isdecimal():  # Spreadsheets drop an id's leading zeros.
        stem = digits.lstrip("0") or "0"
    return folded("/".join((*parts[:-1], stem)))


@lru_cache(4096)
def _split_of(folders: Parts) -> Split | None:
    found = (test(name) for test in (split_named, split_in) for name in reversed(folders))
    return next(filter(None, found), None)
