"""Where a store has its files: the backbone once, and a file a task. It needs no TensorFlow."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path

from keras_aen.aliases import Config, FilePath
from keras_aen.files.history import UNDO_STEPS, History, task_in
from keras_aen.files.task_header import LONGEST_JSON, parse_json, read_verified
from keras_aen.fingerprints import same_backbone
from keras_aen.versions import check_version

FORMAT_VERSION = 2
CURE_OF_DAMAGE = "Restore the file from a copy, go back with `keras-aen undo`, or remove it."


class StoreLayout:
    """The files of a store as they are now. It takes no lock and writes nothing."""

    def __init__(self, path: FilePath) -> None:
        self.path = Path(path)
        self.backbone_path = self.path / "backbone.keras"
        self.history = History(self.path / "history")
        self._manifest_path = self.path / "store.json"
        self._tasks_path = self.path / "tasks"
        self._unfiled_path = self.path / "unfiled"

    @property
    def exists(self) -> bool:
        # The manifest comes first, so a store whose making was cut short is still known as ours.
        return self._manifest_path.is_file() and self.backbone_path.is_file()

    def manifest(self) -> Config:
        if not self.exists:
            raise FileNotFoundError(
                f"'{self.path}' is not a store: it lacks store.json or backbone.keras. Check the "
                "path, or make one with `keras-aen learn`."
            )
        if (manifest := self._stored_manifest()) is None:
            raise ValueError(f"'{self._manifest_path}' is damaged. Restore it.")
        return manifest

    def task_files(self) -> list[Path]:
        return sorted(self._tasks_path.glob("[!.]*.safetensors"))

    def spare_files(self) -> list[Path]:
        """The versions that no longer answer: earlier, undone and set-aside ones."""
        return [*self.history.files(), *sorted(self._unfiled_path.glob("[!.]*.safetensors"))]

    def entries(self, on_damage: Callable[[str], None]) -> dict[str, tuple[Path, Config]]:
        """The file and header of each whole task, in order. One bad file does not hide the rest."""
        self.manifest()
        found: dict[str, tuple[Path, Config]] = {}
        for path in self.task_files():
            try:
                header = self._verified(path)
            except (ValueError, OSError) as error:
                if os.path.lexists(path):  # Else it was deleted meanwhile.
                    on_damage(f"Skipped a task: {error}")
                continue
            if found.setdefault(header["name"], (path, header))[0] != path:
                on_damage(f"Skipped '{path}': the task {header['name']!r} has an earlier file.")
        return found

    def find(self, name: str) -> Path:
        """The file of a task, which may be damaged. Of two files, the first whole one counts."""
        self.manifest()
        files = self.files_of(name)
        if not files:
            raise self._no_task(name)
        for path in files if len(files) > 1 else ():
            with contextlib.suppress(ValueError, OSError):
                self._verified(path)
                return path
        return files[0]

    def files_of(self, name: str) -> list[Path]:
        return [path for path in self.task_files() if self.owner_of(path) == name]

    def owner_of(self, file: Path) -> str:
        """The task's name in a file's header. If that is damaged, in a namesake's, or its hint."""
        if name := task_in(file):
            return name
        newest_first = (*self.task_files(), *reversed(self.history.files()))
        names = (task_in(other) for other in newest_first if other.name == file.name)
        return next(filter(None, names), file.stem.partition("-")[2] or file.stem)

    def previous(self, name: str) -> Path:
        """The file of the version that `undo` would bring back."""
        file = self.history.previous(self.find(name), name)
        if file is None:
            raise ValueError(
                f"The store has no earlier version of {name!r}. It keeps a task's last "
                f"{UNDO_STEPS}, except those that held data which was then forgotten."
            )
        self._verified(file)
        return file

    def check_usable(self) -> None:
        """Before learning, so that a wrong path costs no time."""
        self._check_links()
        if self.path.exists() and self._stored_manifest() is None and not self.exists:
            is_empty = self.path.is_dir() and not any(self.path.glob("[!.]*"))
            if not is_empty:
                raise FileExistsError(
                    f"'{self.path}' exists and is not a store. Name a new or empty folder."
                )
        if not self.exists and self.task_files():
            raise FileNotFoundError(f"'{self.backbone_path}' is missing. Restore it from a copy.")
        nearest = next(p for p in (self.path, *self.path.absolute().parents) if p.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise PermissionError(f"Cannot write in '{nearest}'. Choose another place.")

    def check_free(self, name: str) -> None:
        if self.files_of(name):
            raise FileExistsError(
                f"A task named {name!r} already exists. To add classes or samples to it, use "
                "`keras-aen extend`. Else choose another name, or run `keras-aen delete` first."
            )

    def check_outside(self, path: FilePath) -> None:
        """For a file or folder that a command is about to write."""
        target = Path(path).resolve()
        ours = (self._manifest_path, self.backbone_path, *self._subfolders())
        is_inside = any(target.is_relative_to(self.path.resolve() / own.name) for own in ours)
        if is_inside or self.path.resolve().is_relative_to(target):
            raise ValueError(f"Writing '{path}' would damage the store. Choose another path.")

    def _no_task(self, name: str) -> ValueError:
        names = [task for task in map(task_in, self.task_files()) if task]
        return ValueError(f"There is no task {name!r}. The tasks are {names}.")

    def _verified(self, path: Path) -> Config:
        header, _ = read_verified(path)
        if not same_backbone(header["blueprint"]["fingerprint"], self.manifest()["fingerprint"]):
            raise ValueError(f"'{path}' was learned on another backbone. Remove it.")
        return header

    def _stored_manifest(self) -> Config | None:
        if not self._manifest_path.is_file():
            return None
        with open(self._manifest_path, "rb") as file:
            try:
                manifest = parse_json(file.read(LONGEST_JSON + 1))
                version = manifest["format_version"]
            except (ValueError, LookupError, TypeError):
                return None
        check_version(version, FORMAT_VERSION, f"The store '{self.path}'")
        return manifest if isinstance(manifest.get("fingerprint"), str) else None

    def _subfolders(self) -> list[Path]:
        return [self._tasks_path, self.history.path, self._unfiled_path]

    def _check_links(self) -> None:
        """A store may have come as an archive, whose links could aim a write at any file."""
        written = [*self._subfolders(), *self.path.glob(".lock*")]
        if not self.exists:
            written += [self._manifest_path, self.backbone_path]
        if links := [path for path in written if path.is_symlink()]:
            raise FileExistsError(
                f"'{links[0]}' is a symbolic link, and a store is never written through one. "
                "Put what it points to in its place, or link to the whole store."
            )
