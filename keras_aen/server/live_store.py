"""Following a store while commands write to it. It takes no lock and writes nothing."""

import contextlib
import functools
import gc
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from keras_aen.backbones.devices.hardware import return_memory
from keras_aen.data.feeds.photos import PhotoFitter
from keras_aen.files.model_file import cause_of
from keras_aen.files.store_folder import StoreFolder
from keras_aen.fingerprints import same_backbone
from keras_aen.model import sibling_of, wrapped_of
from keras_aen.server.answers import Snapshot
from keras_aen.store.loaded import LoadedStore
from keras_aen.tasks.task import Task

# Polling also works on network shares and in containers, where notifications get lost.
POLL_SECONDS = 0.5

Stamp = tuple[int, ...]


class _File(NamedTuple):
    """A task file as it was last seen, and the last task that could be loaded from it."""

    stamp: Stamp
    loaded: tuple[str, Task] | None
    problem: str | None = None


class LiveStore:
    """Attributes:
    snapshot: What is served now. It is replaced whole, once its tasks have answered.
    problems: Why some of the store is not served as it is on disk.
    """

    def __init__(self, store: StoreFolder, say: Callable[[str], None]) -> None:
        self._store, self._say = store, say
        self._files: dict[Path, _File] = {}
        self._fingerprint: str | None = None
        self._refused_backbone: Stamp | None = None
        self._unchanging = contextlib.ExitStack()
        self.problems: list[str] = []
        self.snapshot: Snapshot
        self._report(self._catch_up())

    def refresh(self) -> None:
        before = self.snapshot
        try:
            self._report(self._catch_up())
        except Exception as error:  # Whatever happens to the folder, the old tasks keep serving.
            self._report(
                [f"The store cannot be read, so it is served as it was. {cause_of(error)}"]
            )
        if self.snapshot is not before:
            self._say(_changes(_tasks_in(before), _tasks_in(self.snapshot)))
            del before
            gc.collect()  # Traced functions are freed only as cycles.
            return_memory()

    @contextlib.contextmanager
    def following(self) -> Iterator[None]:
        stopped = threading.Event()

        def follow() -> None:
            while not stopped.wait(POLL_SECONDS):
                self.refresh()

        (thread := threading.Thread(target=follow, name="store")).start()
        try:
            yield
        finally:
            stopped.set()
            thread.join()

    def _catch_up(self) -> list[str]:
        """Returns the problems that remain."""
        fingerprint = self._store.manifest()["fingerprint"]
        is_new = not same_backbone(fingerprint, self._fingerprint)
        if is_new and _stamp(self._store.backbone_path) == self._refused_backbone:
            return self.problems
        base, seen = (self._opened(), {}) if is_new else (self.snapshot, self._files)
        files = {}
        for path in self._store.task_files():
            with contextlib.suppress(FileNotFoundError):  # It was deleted meanwhile.
                stamp, last = _stamp(path), seen.get(path)
                is_same = last is not None and last.stamp == stamp
                files[path] = last if last and is_same else _read(path, stamp, last, base)
        tasks, problems = _served(files)
        if is_new or tasks != _tasks_in(base):
            snapshot = Snapshot(sibling_of(base.model, tasks), base.fitter_for)
            snapshot.rehearse(None)
            self.snapshot = snapshot
        self._files, self._fingerprint, self._refused_backbone = files, fingerprint, None
        return problems

    def _opened(self) -> Snapshot:
        """With no tasks. A backbone that fails is not read again until its file changes."""
        self._refused_backbone = _stamp(self._store.backbone_path)
        model = LoadedStore(self._store).model_with()
        backbone = wrapped_of(model).backbone
        self._unchanging.close()
        self._unchanging.enter_context(backbone.fingerprint.held())  # Not hashed for each task.
        fitter_for = functools.lru_cache(32)(lambda shape: PhotoFitter(backbone, shape, list))
        return Snapshot(model, fitter_for)

    def _report(self, problems: list[str]) -> None:
        for problem in problems:
            if problem not in self.problems:
                self._say(problem)
        self.problems = problems


def _read(path: Path, stamp: Stamp, last: _File | None, base: Snapshot) -> _File:
    trial = Snapshot(sibling_of(base.model, {}), base.fitter_for)
    try:
        task = trial.model.load_task(path)
        trial.rehearse(name := trial.model.tasks[0])
    except Exception as error:
        loaded = last.loaded if last else None
        outcome = f"The earlier {loaded[0]!r} is still served" if loaded else "It is left out"
        cause = cause_of(error).replace(os.fspath(path), path.name)
        return _File(stamp, loaded, f"Cannot use '{path.name}'. {outcome}. {cause}")
    return _File(stamp, (name, task))


def _served(files: dict[Path, _File]) -> tuple[dict[str, Task], list[str]]:
    """Of two files with one task's name the first counts, as in every command."""
    tasks: dict[str, Task] = {}
    problems = [file.problem for file in files.values() if file.problem]
    for path, file in files.items():
        if file.loaded and tasks.setdefault(*file.loaded) is not file.loaded[1]:
            problems.append(f"Skipped '{path.name}': {file.loaded[0]!r} has an earlier file.")
    return tasks, problems


def _stamp(path: Path) -> Stamp:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _tasks_in(snapshot: Snapshot) -> dict[str, Task]:
    return {name: snapshot.model[name] for name in snapshot.model.tasks}


def _changes(before: dict[str, Task], after: dict[str, Task]) -> str:
    changed = [name for name, task in after.items() if before.get(name) is not task]
    sentences = [
        f"Now serving {name!r} with {len(after[name].classes)} classes." for name in changed
    ]
    sentences += [f"No longer serving {name!r}." for name in before if name not in after]
    return " ".join(sentences) or "The store has another backbone."
