"""A store's files: the backbone once, and a file a task. Nothing here needs TensorFlow.

Every file appears whole or not at all. Writers take turns through lock files: one for each task,
held from reading it to replacing it, and one for the folder, held only for a write.
"""

import contextlib
import hashlib
import json
import os
import re
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NoReturn

from filelock import FileLock, Timeout

from keras_aen.aliases import Config, FilePath
from keras_aen.atomic import SCRATCH_PREFIX, replacing
from keras_aen.files.history import UNDO_STEPS, UNDONE, History, family_in, next_number, task_in
from keras_aen.files.task_header import LONGEST_JSON, parse_json, read_verified
from keras_aen.fingerprints import same_backbone
from keras_aen.versions import check_version

FORMAT_VERSION = 2
CURE_OF_DAMAGE = "Restore the file from a copy, go back with `keras-aen undo`, or remove it."
_SILENT_SECONDS = 10

Writer = Callable[[Path], object]


class ConflictError(FileExistsError):
    """Another command got in first, so a task was set aside instead of being stored."""


class StoreFolder:
    def __init__(self, path: FilePath) -> None:
        self.path = Path(path)
        self.backbone_path = self.path / "backbone.keras"
        self.history = History(self.path / "history")
        self._manifest_path = self.path / "store.json"
        self._tasks_path = self.path / "tasks"
        self._unfiled_path = self.path / "unfiled"
        self._turns: dict[str, FileLock] = {}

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

    @contextlib.contextmanager
    def turn(self, name: str) -> Iterator[None]:
        """While a thread holds it, no other changes the task. That thread may take it again."""
        self.path.mkdir(parents=True, exist_ok=True)
        self._check_links()
        key = hashlib.sha256(ascii(name).encode()).hexdigest()[:16]
        lock = self._turns.setdefault(name, FileLock(self.path / f".lock-{key}"))
        try:
            held = lock.acquire(_SILENT_SECONDS)
        except Timeout:
            warnings.warn(f"Waiting for another command that is changing {name!r}.", stacklevel=1)
            held = lock.acquire()
        with held:
            yield

    def add(self, name: str, write_task: Writer, manifest: Config, write_backbone: Writer) -> Path:
        """Stores a new task. `manifest` describes its backbone, and has its `fingerprint`."""
        with self._locked():
            if not self.exists:
                self.check_usable()
                with replacing(self._manifest_path) as scratch:
                    scratch.write_text(json.dumps({"format_version": FORMAT_VERSION, **manifest}))
                with replacing(self.backbone_path) as scratch:
                    write_backbone(scratch)
            if not same_backbone(self.manifest()["fingerprint"], manifest["fingerprint"]):
                self._set_aside(name, write_task, "made this store with another backbone")
            if self.files_of(name):
                self._set_aside(name, write_task, f"added a task named {name!r}")
            self.history.retire(name)
            path = _next_file(self._tasks_path, name)
            with replacing(path) as scratch:
                write_task(scratch)
            return path

    @contextlib.contextmanager
    def replace(self, name: str) -> Iterator["Replacement"]:
        """Read a task and write its next version. Others who would change it wait their turn.

        Example:

        >>> with folder.replace("shelf") as replacement:
        ...     model.load_task(replacement.current)
        ...     replacement.commit(partial(model.save_task, "shelf"))
        """
        self.find(name)
        with self.turn(name):
            current = self.find(name)
            yield Replacement(current, partial(self._commit, name, current, current.read_bytes()))

    def undo(self, name: str) -> Path:
        """Brings back the previous version, and returns where the undone one is kept."""
        self.find(name)
        with self.turn(name), self._locked():
            current = self.find(name)
            previous = self.previous(name)
            versions = self.history.versions(current, name)
            undone = self._overwrite(current, partial(shutil.copy, previous), UNDONE)
            for version in reversed(versions[versions.index(previous) :]):
                self.history.remove(version)
            return undone

    def delete(self, name: str) -> None:
        """Removes a task with all its versions, or only those if the task has gone already."""
        self.manifest()
        with self.turn(name), self._locked():
            stored = (*self.spare_files(), *self.task_files())
            versions = [file for file in stored if self.owner_of(file) == name]
            if not versions:
                raise self._no_task(name)
            families = set(map(family_in, versions)) - {None}
            for file in versions:
                self.history.remove(file)
        for file in self.task_files():
            if family_in(file) in families:
                copy = f"The task {task_in(file)!r} shares its first data with {name!r}"
                warnings.warn(f"{copy}, since one is a copy of the other. It stays.", stacklevel=1)

    def purge(self, spares: Iterable[Path]) -> None:
        """Removes some of the `spare_files`."""
        with self._locked():
            for file in spares:
                self.history.remove(file)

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

    def _commit(
        self, name: str, path: Path, old: bytes, write_task: Writer, keep_old: bool = True
    ) -> None:
        with self._locked():
            if not _holds(path, old):
                self._set_aside(name, write_task, f"removed or changed the task {name!r}")
            if keep_old:
                self._overwrite(path, write_task)
                self.history.trim(path)
            else:
                with replacing(path, follow_link=False) as scratch:
                    write_task(scratch)

    def _overwrite(self, path: Path, write: Writer, suffix: str = "") -> Path:
        """Returns the old file's copy in the history."""
        kept = self.history.keep(path, suffix)
        try:
            with replacing(path, follow_link=False) as scratch:
                write(scratch)
        except BaseException:
            if _holds(path, kept.read_bytes()):
                shutil.rmtree(kept.parent, ignore_errors=True)
            raise
        return kept

    def _set_aside(self, name: str, write_task: Writer, problem: str) -> NoReturn:
        spare = _next_file(self._unfiled_path, name)
        with replacing(spare) as scratch:
            write_task(scratch)
        raise ConflictError(
            f"Meanwhile another command {problem}. Your task is kept in '{spare}', which "
            "`load_task` reads."
        )

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        self.path.mkdir(parents=True, exist_ok=True)
        self._check_links()
        with FileLock(self.path / ".lock"):
            for folder in (self.path, *self._subfolders()):
                for leftover in folder.glob(f"{SCRATCH_PREFIX}*"):  # From a killed writer.
                    shutil.rmtree(leftover, ignore_errors=True)
            yield


@dataclass(frozen=True)
class Replacement:
    """A task's file, which no other command changes meanwhile, and the way to replace it.

    Attributes:
        commit: Takes a `Writer`. The old version goes to the history, unless `keep_old=False`.
    """

    current: Path
    commit: Callable[..., None]


def _next_file(folder: Path, name: str) -> Path:
    """The number keeps the order and makes it unique. The rest is only a hint for people."""
    hint = re.sub(r"[^A-Za-z0-9_]+", "-", name).strip("-")[:40]
    return folder / f"{next_number(folder):05}-{hint or 'task'}.safetensors"


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.read_bytes() == content
