"""The commands that write a task. Each says what it did only once the store holds it.

Their `options` are the flags that `Store` takes as they are.
"""

import shlex
from collections.abc import Sequence
from typing import Any, TextIO

from keras_aen.aliases import Data, FilePath
from keras_aen.cli.class_edits import renames
from keras_aen.cli.shared import say, verbosity
from keras_aen.data.account import counted
from keras_aen.store import Store
from keras_aen.tasks.task import Task, parts_of


def run_learn(
    results: TextIO, store: FilePath, task: str, data: Data, balanced: bool = False, **options: Any
) -> None:
    weights = "balanced" if balanced else None
    learned = Store(store).learn(task, data, class_weight=weights, verbose=_verbose(), **options)
    print(f"Learned {task!r}: {_described(learned)}.", file=results)


def run_extend(
    results: TextIO, store: FilePath, task: str, data: Data, balanced: bool = False, **options: Any
) -> None:
    weights = "balanced" if balanced else None
    version = _NextVersion(store, task, options.get("name"))
    changed = version.store.extend(task, data, class_weight=weights, verbose=_verbose(), **options)
    version.announce(results, "Extended", changed)


def run_edit(
    results: TextIO,
    store: FilePath,
    task: str,
    rename: Sequence[str],
    remove: Sequence[str],
    name: str | None,
) -> None:
    if not rename and not remove:
        raise ValueError("Say what to change, with --rename OLD=NEW or --remove CLASS.")
    version = _NextVersion(store, task, name)
    renamed = renames(rename, version.earlier.classes)
    version.announce(results, "Edited", version.store.edit(task, renamed, remove, name=name))
    if remove:
        say("The store still holds what was removed. To delete that data, run `keras-aen forget`.")


def run_forget(results: TextIO, store: FilePath, task: str, data: Data, **options: Any) -> None:
    version = _NextVersion(store, task, options["name"])
    changed = version.store.forget(task, data, verbose=_verbose(), **options)
    if options["keep_adapters"]:
        say("Any weights that were trained on this data stay as they are.")
    version.announce(results, "Took samples out of", changed, can_be_undone=False)


def run_calibrate(results: TextIO, store: FilePath, task: str, data: Data, **options: Any) -> None:
    version = _NextVersion(store, task, options["name"])
    changed = version.store.calibrate(task, data, verbose=_verbose(), **options)
    version.announce(results, "Calibrated", changed)


class _NextVersion:
    """A change that is about to be made to a stored task, or to its copy `name`."""

    def __init__(self, store: FilePath, task: str, name: str | None) -> None:
        self.store = Store(store)
        self.earlier = self.store.model_with(task)[task]
        self._task = task
        self._name = task if name is None else name

    def announce(
        self, results: TextIO, done: str, changed: Task, can_be_undone: bool = True
    ) -> None:
        if changed is self.earlier:
            print(f"Left {self._task!r} as it was: {_described(changed)}.", file=results)
            return
        if can_be_undone and self._name == self._task:
            undo = shlex.join(["keras-aen", "undo", str(self.store.path), self._task])
            say(f"To go back, run `{undo}`.")
        print(f"{done} {self._name!r}: {_described(changed)}.", file=results)


def _verbose() -> int:
    """A progress bar on a terminal, and else a line for each step."""
    return verbosity() or 2


def _described(task: Task) -> str:
    facts = [counted(len(task.classes), "class")] if task.classes else []
    facts.append(counted(len(task.active_sites), "adapter"))
    facts.append(counted(task.added_params, "added weight"))
    if score := parts_of(task).config.record.validation:
        facts.append(f"validation {score.metric} {score.value:.3f}")
    return ", ".join(facts)
