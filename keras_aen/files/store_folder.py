"""Writing to a store's folder. Nothing here needs TensorFlow.

Every file appears whole or not at all. Writers take turns through lock files: one for each task,
held from reading it to replacing it, and one for the folder, held only for a write.
"""

import contextlib
import hashlib
import json
import re
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NoReturn

from filelock import FileLock, Timeout

from keras_aen.aliases import Config, FilePath
from keras_aen.atomic import SCRATCH_PREFIX, replacing
from keras_aen.files.history import UNDONE, family_in, next_number, task_in
from keras_aen.files.store_layout import FORMAT_VERSION, StoreLayout
from keras_aen.fingerprints import same_backbone

_SILENT_SECONDS = 10

Writer = Callable[[Path], object]


class ConflictError(FileExistsError):
    """Another command got in first, so a task was set aside instead of being stored."""


class StoreFolder(StoreLayout):
    def __init__(self, path: FilePath) -> None:
        super().__init__(path)
        self._turns: dict[str, FileLock] = {}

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

    def replace(self, name: str, write_task: Writer, keep_old: bool = True) -> Path:
        """Stores a task's next version. Take its `turn` before you read the one that it follows."""
        with self._locked():
            path = self.find(name)
            if keep_old:
                self._overwrite(path, write_task)
                self.history.trim(path)
            else:
                with replacing(path, follow_link=False) as scratch:
                    write_task(scratch)
            return path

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

    def _overwrite(self, path: Path, write: Writer, suffix: str = "") -> Path:
        """Returns the old file's copy in the history."""
        kept = self.history.keep(path, suffix)
        try:
            with replacing(path, follow_link=False) as scratch:
                write(scratch)
        except BaseException:
            if path.read_bytes() == kept.read_bytes():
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


def _next_file(folder: Path, name: str) -> Path:
    """The number keeps the order and makes it unique. The rest is only a hint for people."""
    hint = re.sub(r"[^A-Za-z0-9_]+", "-", name).strip("-")[:40]
    return folder / f"{next_number(folder):05}-{hint or 'task'}.safetensors"
