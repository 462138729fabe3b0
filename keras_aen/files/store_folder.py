"""A folder with the backbone once and a file a task. Reading its list needs no TensorFlow.

Every file appears whole or not at all, and writers take turns through a lock file.
"""

import contextlib
import hashlib
import json
import os
import re
import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NoReturn

from filelock import FileLock

from keras_aen.aliases import Config, FilePath
from keras_aen.atomic import SCRATCH_PREFIX, replacing
from keras_aen.files.history import History, next_number
from keras_aen.files.task_header import LONGEST_JSON, parse_json, read_header, read_verified
from keras_aen.fingerprints import same_backbone
from keras_aen.versions import check_version

FORMAT_VERSION = 2

Writer = Callable[[Path], object]


class ConflictError(FileExistsError):
    """Another command got in first, so a task was set aside instead of being stored."""


@dataclass(frozen=True)
class Replacement:
    """Attributes:
    current: The task's file, which no other command replaces meanwhile.
    commit: Writes the new version, and returns where the old one is kept.
    """

    current: Path
    commit: Callable[[Writer], Path]


class StoreFolder:
    def __init__(self, path: FilePath) -> None:
        self.path = Path(path)
        self.backbone_path = self.path / "backbone.keras"
        self._manifest_path = self.path / "store.json"
        self._tasks_folder = self.path / "tasks"
        self.history = History(self.path / "history")

    @property
    def exists(self) -> bool:
        # The manifest comes first, so a store whose making was cut short is still known as ours.
        return self._manifest_path.is_file() and self.backbone_path.is_file()

    def check_usable(self) -> None:
        """Before learning, so that a wrong path costs no time."""
        self._check_links()
        if self.path.exists() and not self.exists and self._stored_manifest() is None:
            names = os.listdir(self.path) if self.path.is_dir() else [self.path.name]
            if not self.path.is_dir() or any(not name.startswith(".") for name in names):
                raise FileExistsError(
                    f"'{self.path}' exists and is not a store. Name a new or empty folder."
                )
        if not self.exists and any(self._tasks_folder.glob("*.safetensors")):
            raise FileNotFoundError(f"'{self.backbone_path}' is missing. Restore it from a copy.")
        nearest = next(p for p in (self.path, *self.path.absolute().parents) if p.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise PermissionError(f"Cannot write in '{nearest}'. Choose another place.")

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
        return sorted(self._tasks_folder.glob("[!.]*.safetensors"))

    def entries(
        self, on_damage: Callable[[str], None], only: str | None = None
    ) -> dict[str, tuple[Path, Config]]:
        """The file and header of each whole task, in order. One bad file does not hide the rest."""
        fingerprint = self.manifest()["fingerprint"]
        found: dict[str, tuple[Path, Config]] = {}
        for path in self.task_files() if only is None else self._files_of(only):
            try:
                header, _ = read_verified(path)
            except (ValueError, OSError) as error:
                if os.path.lexists(path):  # Else it was deleted meanwhile.
                    on_damage(f"Skipped a task: {error}")
                continue
            if not same_backbone(header["blueprint"]["fingerprint"], fingerprint):
                on_damage(f"Skipped '{path}': it was learned on another backbone.")
            elif found.setdefault(header["name"], (path, header))[0] != path:
                on_damage(f"Skipped '{path}': the task {header['name']!r} has an earlier file.")
        return found

    def find(self, name: str) -> Path:
        faults: list[str] = []
        if entry := self.entries(faults.append, name).get(name):
            return entry[0]
        names = list(self.entries(lambda _: None))
        raise ValueError(" ".join([f"There is no task {name!r}. The tasks are {names}.", *faults]))

    def checksum_of(self, name: str) -> str | None:
        """It tells versions of a task apart, and is `None` if there is none."""
        with contextlib.suppress(ValueError, OSError, LookupError):
            return str(read_header(self._files_of(name)[0])["checksum"])
        return None

    def check_free(self, name: str) -> None:
        if self.exists and self.entries(lambda _: None, name):
            raise FileExistsError(
                f"A task named {name!r} already exists, and tasks never change. To add classes or "
                "images to it, use `keras-aen extend`. Else choose another name, or remove it with "
                "`keras-aen delete`."
            )

    def add(self, name: str, write_task: Writer, manifest: Config, write_backbone: Writer) -> None:
        """`manifest` describes the task's backbone, and has its `fingerprint`."""
        with self._locked():
            if not self.exists:
                self.check_usable()
                with replacing(self._manifest_path) as scratch:
                    scratch.write_text(json.dumps({"format_version": FORMAT_VERSION, **manifest}))
                with replacing(self.backbone_path) as scratch:
                    write_backbone(scratch)
            if not same_backbone(self.manifest()["fingerprint"], manifest["fingerprint"]):
                problem = "made this store with another backbone"
            elif self.entries(lambda _: None, name):
                problem = f"added a task named {name!r}"
            else:
                self.history.retire(name)
                write_task(_next_file(self._tasks_folder, name))
                return
            self._set_aside(name, write_task, problem)

    @contextlib.contextmanager
    def replace(self, name: str) -> Iterator[Replacement]:
        """Read a task and write its next version. Others who would replace it wait their turn.

        Example:

        >>> with store.replace("shelf") as replacement:
        ...     model.load_task(replacement.current)
        ...     kept = replacement.commit(partial(model.save_task, "shelf"))
        """
        self.find(name)
        with self._turn_at(name):
            current = self.find(name)
            yield Replacement(current, partial(self._commit, name, current, current.read_bytes()))

    def previous(self, name: str) -> Path:
        """The file of the version that `undo` would bring back."""
        if (file := self.history.previous(self._file_even_if_damaged(name), name)) is None:
            raise ValueError(
                f"The store has no earlier version of {name!r}. Only `extend`, `edit` and `forget` "
                f"keep one, in '{self.history.folder}'."
            )
        header, _ = read_verified(file)
        if not same_backbone(header["blueprint"]["fingerprint"], self.manifest()["fingerprint"]):
            raise ValueError(f"'{file}' was learned on another backbone. Remove its folder.")
        return file

    def undo(self, name: str) -> Path:
        """Brings back the previous version, and returns where the undone one is kept."""
        self.previous(name)
        with self._turn_at(name), self._locked():
            current, previous = self._file_even_if_damaged(name), self.previous(name)
            versions = self.history.versions(current, name)
            undone = self._overwrite(current, partial(shutil.copy, previous), "undone")
            for version in reversed(versions[versions.index(previous) :]):
                shutil.rmtree(version.parent)
            return undone

    def delete(self, name: str) -> None:
        self.manifest()
        with self._locked():
            self._file_even_if_damaged(name).unlink()
            self.history.retire(name)

    def check_outside(self, path: FilePath) -> None:
        """For a file or folder that a command is about to write."""
        target, store = Path(path).resolve(), self.path.resolve()
        files = (store / "store.json", store / "backbone.keras")
        inside = any(target.is_relative_to(store / f) for f in ("tasks", "history", "unfiled"))
        if target in files or inside or store.is_relative_to(target):
            raise ValueError(f"Writing '{path}' would damage the store. Choose another path.")

    def _file_even_if_damaged(self, name: str) -> Path:
        damaged = () if self.entries(lambda _: None, name) else self._files_of(name)
        return damaged[0] if damaged else self.find(name)

    def _turn_at(self, name: str) -> FileLock:
        self._check_links()
        key = hashlib.sha256(ascii(name).encode()).hexdigest()[:16]
        return FileLock(self.path / f".lock-{key}")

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

    def _files_of(self, name: str) -> list[Path]:
        """By their headers alone, which are quick to read."""
        files = []
        for path in self.task_files():
            with contextlib.suppress(ValueError, OSError):
                files += [path] * (read_header(path)["name"] == name)
        return files

    def _check_links(self) -> None:
        """A store may have come as an archive, whose links could aim a write at any file."""
        written = [self._tasks_folder, self.history.folder, self.path / "unfiled"]
        written += self.path.glob(".lock*")
        written += [] if self.exists else [self._manifest_path, self.backbone_path]
        if links := [path for path in written if path.is_symlink()]:
            raise FileExistsError(
                f"'{links[0]}' is a symbolic link, and a store is never written through one. "
                "Put what it points to in its place, or link to the whole store."
            )

    def _commit(self, name: str, path: Path, old: bytes, write_task: Writer) -> Path:
        with self._locked():
            if not _holds(path, old):
                self._set_aside(name, write_task, f"deleted or changed the task {name!r}")
            return self._overwrite(path, write_task)

    def _overwrite(self, path: Path, write: Writer, remark: str = "") -> Path:
        """Returns the old file's copy in the history."""
        kept = self.history.keep(path, remark)
        try:
            with replacing(path, follow_link=False) as scratch:
                write(scratch)
        except BaseException:
            if _holds(path, kept.read_bytes()):
                shutil.rmtree(kept.parent, ignore_errors=True)
            raise
        return kept

    def _set_aside(self, name: str, write_task: Writer, problem: str) -> NoReturn:
        with replacing(spare := _next_file(self.path / "unfiled", name)) as scratch:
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
            for folder in (self.path, self._tasks_folder, self.history.folder):
                for leftover in folder.glob(f"{SCRATCH_PREFIX}*"):  # From a killed writer.
                    shutil.rmtree(leftover, ignore_errors=True)
            yield


def _next_file(folder: Path, name: str) -> Path:
    """The number keeps the order and makes it unique. The rest is only a hint for people."""
    hint = re.sub(r"[^A-Za-z0-9_]+", "-", name).strip("-")[:40]
    return folder / f"{next_number(folder):05}-{hint or 'task'}.safetensors"


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.read_bytes() == content
