"""Finds the image that an annotation means, wherever its folder has been moved."""

import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path, PurePosixPath

from keras_aen.data.folders import IMAGE_FOLDERS, children, images_under, path_parts, subfolder
from keras_aen.data.images import has_image_suffix
from keras_aen.data.strings import folded


class ImageFinder:
    """Looks only under `folders` and their usual sub-folders. Earlier folders win."""

    def __init__(self, folders: Sequence[Path | None]) -> None:
        given = [folder for folder in dict.fromkeys(folders) if folder and os.path.isdir(folder)]
        inner = [subfolder(folder, *IMAGE_FOLDERS) for folder in given]
        self._inner = [folder for folder in inner if folder]
        self._folders = [f for pair in zip(inner, given, strict=True) for f in pair if f]

    def by_name(self, written: str) -> str | None:
        """By as much of the end of a path as exists, and else as `by_stem`."""
        parts = path_parts(written)
        for start in range(max(len(parts) - 4, 0), len(parts)):
            for folder in self._folders:
                if os.path.isfile(path := os.path.join(folder, *parts[start:])):
                    return path
        name = parts[-1] if parts else ""
        return self.by_stem(PurePosixPath(name).stem if has_image_suffix(name) else name)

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
