"""A store's backbone and tasks in memory. It takes no lock on the folder and writes nothing."""

import contextlib
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from keras_aen.aliases import FilePath
from keras_aen.data.strings import warn
from keras_aen.files.keras_file import read_keras_file
from keras_aen.files.model_file import cause_of
from keras_aen.files.store_layout import CURE_OF_DAMAGE, StoreLayout
from keras_aen.files.task_checks import check_shapes, check_values
from keras_aen.fingerprints import same_backbone
from keras_aen.model import TaskSequence, sibling_of, wrapped_of
from keras_aen.tasks.task import Task, parts_of

Stamp = tuple[int, ...]


def load(path: FilePath) -> TaskSequence:
    """Open a store, or a `.keras` file that `save` wrote.

    What is then learned or deleted in the model does not change the store. For that, use `Store`.
    """
    if not os.path.isfile(path):
        with contextlib.closing(LoadedStore(StoreLayout(path))) as loaded:
            return loaded.contents().model
    model = read_keras_file(path)
    if not isinstance(model, TaskSequence):
        raise ValueError(f"'{path}' holds a plain model. Open it with Keras, and `wrap` it.")
    with _blaming(path):
        _check_whole(model)
    for name in model.tasks:
        if fingerprint := parts_of(model[name]).config.fingerprint:
            wrapped_of(model).backbone.pinned.pin(fingerprint)
    return model


class Contents(NamedTuple):
    """A store at one moment: a model of its tasks, and what is wrong with its files."""

    model: TaskSequence
    problems: list[str]


class _File(NamedTuple):
    """A task file as it was last seen, with the last task that could be loaded from it."""

    stamp: Stamp
    name: str = ""
    task: Task | None = None
    damage: str | None = None


class LoadedStore:
    """Reads each file once, and again only when it has changed. It is safe for threads.

    All the models that it gives share one backbone, and what has been traced on it.
    """

    def __init__(self, folder: StoreLayout) -> None:
        self._folder = folder
        self._lock = threading.RLock()
        self._base: TaskSequence | None = None
        self._refused_backbone: tuple[Stamp, str] | None = None
        self._unchanging = contextlib.ExitStack()
        self._files: dict[Path, _File] = {}
        self._contents: Contents | None = None

    def contents(self) -> Contents:
        """The same value for as long as no file changes. Each new problem is also a warning."""
        with self._lock:
            base = self._current_base()
            files = {}
            for path in self._folder.task_files():
                with contextlib.suppress(FileNotFoundError):  # It was deleted meanwhile.
                    files[path] = self._file(path, base)
            self._files = files
            tasks, problems = _answering(files)
            last = self._contents
            if last and (_tasks_in(last.model), last.problems) == (tasks, problems):
                return last
            self._contents = Contents(sibling_of(base, tasks, _refusal(files)), problems)
            for problem in problems:
                if not last or problem not in last.problems:
                    warn(problem)
            return self._contents

    def model_with(self, *names: str) -> TaskSequence:
        """A model of the caller's own, with only these tasks."""
        paths = list(map(self._folder.find, names))  # First, so that a wrong name costs no time.
        with self._lock:
            base = self._current_base()
            tasks = {}
            for name, path in zip(names, paths, strict=True):
                file = self._file(path, base)
                if file.damage or file.task is None:
                    raise ValueError(f"Cannot use '{path}'. {file.damage} {CURE_OF_DAMAGE}")
                tasks[name] = file.task
            return sibling_of(base, tasks)

    def note(self, path: Path, name: str, task: Task, model: TaskSequence) -> None:
        """Spares the reading of a task that `model` just made. Its writer still has the turn."""
        with self._lock:
            if self._base is not None and wrapped_of(model) is wrapped_of(self._base):
                self._files[path] = _File(_stamp(path), name, task)

    def close(self) -> None:
        """From now on the backbone is the caller's, who may change its weights."""
        self._unchanging.close()

    def _current_base(self) -> TaskSequence:
        """A model with no tasks, on the backbone that the folder has now."""
        fingerprint = self._folder.manifest()["fingerprint"]
        if self._base is not None and same_backbone(fingerprint, _fingerprint_of(self._base)):
            return self._base
        stamp = (*_stamp(self._folder.backbone_path), hash(fingerprint))
        if self._refused_backbone and self._refused_backbone[0] == stamp:
            raise ValueError(self._refused_backbone[1])  # A server asks twice a second.
        try:
            self._base = self._read_backbone(fingerprint)
        except ValueError as error:
            self._refused_backbone = (stamp, str(error))
            raise
        self._files = {}
        self._contents = None
        return self._base

    def _read_backbone(self, fingerprint: str) -> TaskSequence:
        path = self._folder.backbone_path
        stored = read_keras_file(path)
        with contextlib.ExitStack() as unchanging:
            with _blaming(path):
                base = TaskSequence(stored)
                _check_whole(base)
                # Its layers first run here. Held, its weights are not hashed again for each task.
                unchanging.enter_context(wrapped_of(base).backbone.fingerprint.held())
            if not same_backbone(fingerprint, _fingerprint_of(base)):
                raise ValueError(
                    f"'{path}' is not the backbone that the store was made with. "
                    "Restore it from a copy."
                )
            self.close()
            self._unchanging = unchanging.pop_all()
        return base

    def _file(self, path: Path, base: TaskSequence) -> _File:
        stamp = _stamp(path)
        last = self._files.get(path, _File(stamp=()))
        if last.stamp == stamp:
            return last
        model = sibling_of(base, {})
        try:
            task = model.load_task(path)
            self._files[path] = _File(stamp, model.tasks[0], task)
        except (ValueError, OSError) as error:
            if not os.path.lexists(path):
                raise
            damage = str(error).replace(os.fspath(path), path.name)
            self._files[path] = last._replace(stamp=stamp, damage=damage)
        return self._files[path]


def _answering(files: dict[Path, _File]) -> tuple[dict[str, Task], list[str]]:
    """The tasks and the problems. Of two files with one task's name, the first counts."""
    tasks: dict[str, Task] = {}
    problems = []
    for path, file in files.items():
        if file.task is None:
            problems.append(f"Skipped '{path.name}': {file.damage}")
        elif tasks.setdefault(file.name, file.task) is not file.task:
            problems.append(f"Skipped '{path.name}': the task {file.name!r} has an earlier file.")
        elif file.damage:
            problems.append(f"The earlier {file.name!r} is still served. {file.damage}")
    return tasks, problems


def _refusal(files: dict[Path, _File]) -> str | None:
    """While a task is missing, the others must not be picked for its inputs."""
    missing = [path for path, file in files.items() if file.task is None]
    if not missing:
        return None
    return (
        f"No task can be picked while '{missing[0].name}' in the store's tasks/ cannot be used, "
        f"since others would answer for it. {CURE_OF_DAMAGE} Or name the task to ask."
    )


def _tasks_in(model: TaskSequence) -> dict[str, Task]:
    return {name: model[name] for name in model.tasks}


def _fingerprint_of(model: TaskSequence) -> str:
    return wrapped_of(model).backbone.fingerprint()


def _stamp(path: Path) -> Stamp:
    """It changes with the file. Notifications would get lost on network shares."""
    status = path.stat() if path.exists() else path.lstat()  # A broken link is damage.
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _check_whole(model: TaskSequence) -> None:
    backbone = wrapped_of(model).backbone
    check_shapes(backbone.inputs.nominal_shapes(), backbone)
    for name in model.tasks:
        check_values(parts_of(model[name]))


@contextlib.contextmanager
def _blaming(path: FilePath) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Any layer's own checks may speak here.
        raise ValueError(f"Cannot use '{path}': {cause_of(error)}") from error
