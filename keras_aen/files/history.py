"""The versions of a store's tasks that later ones replaced. The store's lock guards every change.

Each is a copy of the task's file, under the same name, in a numbered folder of its own. A folder
whose number is followed by a word, as in `00007-undone`, is only a backup: `undo` passes it by.
"""

import contextlib
import re
import shutil
from pathlib import Path

from keras_aen.atomic import replacing
from keras_aen.files.task_header import read_header

UNDO_STEPS = 30
UNDONE = "-undone"
_MOST_UNDONE = 10
_RETIRED = "-deleted"
_ANY = "(-[a-z]+)?"


class History:
    def __init__(self, path: Path) -> None:
        self.path = path

    def keep(self, file: Path, suffix: str = "") -> Path:
        """Copies a task's file into a new folder, and returns the copy."""
        for newest in self._copies(file, suffix)[-1:]:
            if newest.read_bytes() == file.read_bytes():  # A killed writer has made it already.
                return newest
        folder = self.path / f"{next_number(self.path):05}{suffix}"
        with replacing(folder, follow_link=False) as scratch:
            scratch.mkdir()
            shutil.copy(file, scratch)
        return folder / file.name

    def files(self, suffix: str = _ANY) -> list[Path]:
        """Those in the folders whose number is followed by `suffix`, oldest first."""
        folders = [
            folder
            for folder in self.path.glob("*")
            if re.fullmatch("[0-9]{1,9}" + suffix, folder.name) and not folder.is_symlink()
        ]
        folders.sort(key=lambda folder: int(folder.name.partition("-")[0]))
        return [file for folder in folders for file in folder.glob("[!.]*.safetensors")]

    def versions(self, current: Path, name: str) -> list[Path]:
        """Those that led to the file `current` of the task `name`, oldest first.

        A file too damaged to tell its task still counts, so that `undo` never skips a step.
        """
        unreadable = {current.name: name}
        return [f for f in self.files("") if (task_in(f) or unreadable.get(f.name)) == name]

    def previous(self, current: Path, name: str) -> Path | None:
        """The newest that differs from `current`. A copy by hand may have put one back already."""
        newest_first = reversed(self.versions(current, name))
        content = current.read_bytes()
        return next((file for file in newest_first if file.read_bytes() != content), None)

    def trim(self, current: Path) -> None:
        """Drops the oldest copies of the file `current`, so that the history stays bounded."""
        for suffix, most in (("", UNDO_STEPS), (UNDONE, _MOST_UNDONE)):
            for file in self._copies(current, suffix)[:-most]:
                self.remove(file)

    def retire(self, name: str) -> None:
        """A task that was removed by hand is no earlier version of a new one with its name."""
        for file in self.files(""):
            if task_in(file) == name:
                file.parent.rename(f"{file.parent}{_RETIRED}")

    def remove(self, file: Path) -> None:
        """Removes a task's file, and the folder that `keep` made for it."""
        file.unlink(missing_ok=True)
        if file.parent.parent == self.path:
            with contextlib.suppress(OSError):  # Someone has put other files there.
                file.parent.rmdir()

    def _copies(self, current: Path, suffix: str) -> list[Path]:
        return [file for file in self.files(suffix) if file.name == current.name]


def next_number(folder: Path) -> int:
    """One more than the highest that a name in `folder` starts with."""
    numbers = (re.match(r"[0-9]{1,9}(?![0-9])", path.name) for path in folder.glob("*"))
    return max((int(match[0]) for match in numbers if match), default=0) + 1


def task_in(file: Path) -> str | None:
    """The name in a task file's header, which is quick to read, or `None` if it is damaged."""
    with contextlib.suppress(ValueError, OSError):
        return str(read_header(file)["name"])
    return None


def family_in(file: Path) -> str | None:
    """What the header of a task has in common with those of its versions and copies."""
    with contextlib.suppress(ValueError, OSError):
        family = read_header(file)["blueprint"].get("family")
        return family and str(family)
    return None
