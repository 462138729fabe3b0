"""Finds the image that an annotation means, wherever its folder has been moved."""

import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path, PurePosixPath

from keras_aen.data.folders import IMAGE_FOLDERS, children, images_under, path_parts, subfolder
from keras_aen.data.images import has_image_suffix
from keras_aen.data.splits import Split, split_named
from keras_aen.data.strings import folded


class ImageFinder:
    """Looks only under `folders` and their usual sub-folders. Earlier folders win."""

    def __init__(self, folders: Sequence[Path | None]) -> None:
        given = [folder for folder in dict.fromkeys(folders) if folder and os.path.isdir(folder)]
        inner = [subfolder(folder, *IMAGE_FOLDERS) for folder in given]
        self._inner = [folder for folder in inner if folder]
        self._folders = [f for pair in zip(inner, given, strict=True) for f in pair if f]
        self._homes: dict[str, ImageFinder] = {}

    def locate(self, names: Sequence[str], split: Split | None) -> dict[str, str | None]:
        """Finds the images of one annotation file. A missing one gets no namesake from elsewhere.

        So `b2/0.jpg` is not `b1/0.jpg` where other paths hold as they are written, and the
        `0.jpg` of a validation file is not `train/0.jpg` where most are in `val/`.
        """
        files = {name: self.by_name(name) for name in names}
        homes = {name: os.path.basename(os.path.dirname(f)) for name, f in files.items() if f}
        written = {name: folder for name in homes if (folder := _folder_in(name))}
        if any(folded(homes[name]) == folder for name, folder in written.items()):
            files |= {name: None for name, own in written.items() if folded(homes[name]) != own}
        roles = {home: split_named(home) for home in set(homes.values())}
        if split and 2 * sum(roles[home] == split for home in homes.values()) >= len(homes):
            strays = (name for name, home in homes.items() if roles[home] not in (split, None))
            files |= {name: None for name in strays if name not in written}
        return files

    def by_name(self, written: str) -> str | None:
        """By as much of the end of a path as exists, and else as `by_stem`."""
        parts = path_parts(written)
        name = parts[-1] if parts else ""
        stem = PurePosixPath(name).stem if has_image_suffix(name) else name
        for start in range(max(len(parts) - 4, 0), len(parts)):
            paths = [os.path.join(folder, *parts[start:]) for folder in self._folders]
            if found := next(filter(os.path.isfile, paths), None):
                return found
            # If its folder is there, the file is in it or missing.
            if start < len(parts) - 1 and _folder_in(written):
                for home in filter(os.path.isdir, map(os.path.dirname, paths)):
                    if home not in self._homes:
                        self._homes[home] = ImageFinder([Path(home)])
                    return self._homes[home].by_stem(stem)
        return self.by_stem(stem)

    def by_stem(self, stem: str, hint: str = "") -> str | None:
        """Whatever its suffix, case and form of accents. `hint` may settle which of several."""
        matches = next(filter(None, (index.get(folded(stem)) for index in self._indices)), [])
        for test in (lambda path: path.stem == stem, lambda path: path.name == hint):
            matches = [path for path in matches if test(path)] or matches
        if len(matches) > 1:
            raise ValueError(
                f"Expected one image named '{stem}'. Rename or remove the others. "
                f"Received: {[str(path) for path in matches[:5]]}"
            )
        return str(matches[0]) if matches else None

    @cached_property
    def _indices(self) -> list[dict[str, list[Path]]]:
        indices = []
        for folder in dict.fromkeys(self._folders):
            index: dict[str, list[Path]] = {}
            for path in images_under(folder) if folder in self._inner else children(folder):
                if has_image_suffix(path.name):
                    index.setdefault(folded(path.stem), []).append(path)
            indices.append(index)
        return indices


def _folder_in(written: str) -> str:
    """The folder that a path gives its file, unless that is just `images`."""
    folder = folded("".join(path_parts(written)[-2:-1]))
    return "" if folder in IMAGE_FOLDERS else folder
