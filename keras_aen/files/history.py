"""The versions of a store's tasks that later ones replaced. The store's lock guards every change.

Each is a copy of the task's file, under the same name, in a numbered folder of its own. A folder
whose number is followed by a word, as in `00007-undone`, is only a backup: `undo` passes it by.
"""

import contextlib
import filecmp
import re
import shutil
from pathlib import Path

from keras_aen.atomic import replacing
from keras_aen.files.task_header import read_header


class History:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def keep(self, file: Path, remark: str = "") -> Path:
        """Copies a task's file into a new folder, and returns the copy."""
        folder = self.folder / f"{next_number(self.folder):05}{'-' * bool(remark)}{remark}"
        with replacing(folder, follow_link=False) as scratch:
            scratch.mkdir()
            shutil.copy(file, scratch)
        return folder / file.name

    def versions(self, current: Path, name: str) -> list[Path]:
        """Those that led to the file `current` of the task `name`, oldest first.

        A file too damaged to tell its task still counts, so that `undo` never skips a step.
        """
        return [
            file
            for file in self._files()
            if (stored := _task_in(file)) == name or (stored is None and file.name == current.name)
        ]

    def previous(self, current: Path, name: str) -> Path | None:
        """The newest that differs from `current`. A copy by hand may have put one back already."""
        newest_first = reversed(self.versions(current, name))
        return next((f for f in newest_first if not filecmp.cmp(f, current, shallow=False)), None)

    def retire(self, name: str) -> None:
        """A task that was deleted is no earlier version of a new one with its name."""
        for file in self._files():
            if _task_in(file) == name:
                file.parent.rename(f"{file.parent}-deleted")

    def _files(self) -> list[Path]:
        steps = [
            folder
            for folder in self.folder.glob("*")
            if re.fullmatch("[0-9]{1,9}", folder.name) and not folder.is_symlink()
        ]
        steps.sort(key=lambda folder: int(folder.name))
        return [file for folder in steps for file in folder.glob("[!.]*.safetensors")]


def next_number(folder: Path) -> int:
    """One more than the highest that a name in `folder` starts with."""
    numbers = (re.match(r"[0-9]{1,9}(?![0-9])", path.name) for path in folder.glob("*"))
    return max((int(match[0]) for match in numbers if match), default=0) + 1


def _task_in(file: Path) -> str | None:
    with contextlib.suppress(ValueError, OSError):
        return str(read_header(file)["name"])
    return None
