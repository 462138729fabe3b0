"""The commands that write a task. Each says what it did only once the store holds it."""

import shlex
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TextIO

from keras_aen.aliases import Data, FilePath
from keras_aen.cli.class_edits import renames
from keras_aen.cli.shared import verbosity
from keras_aen.store import Store
from keras_aen.tasks.task import Task, parts_of


def run_learn(
    results: TextIO,
    store: FilePath,
    task: str,
    data: Data,
    *,
    balanced: bool = False,
    **options: Any,
) -> None:
    learned = Store(store).learn(
        task,
        data,
        class_weight="balanced" if balanced else None,
        verbose=verbosity() or 2,
        **options,
    )
    print(f"Learned {task!r}: {_described(learned)}.", file=results)


def run_extend(
    results: TextIO,
    store: FilePath,
    task: str,
    data: Data,
    *,
    name: str | None = None,
    balanced: bool = False,
) -> None:
    opened = Store(store)
    extend = partial(
        opened.extend,
        task,
        data,
        name=name,
        class_weight="balanced" if balanced else None,
        verbose=verbosity() or 2,
    )
    _change(results, opened, task, name, extend, "Extended")


def run_edit(
    results: TextIO,
    store: FilePath,
    task: str,
    *,
    rename: Sequence[str] = (),
    remove: Sequence[str] = (),
    name: str | None = None,
) -> None:
    if not rename and not remove:
        raise ValueError("Say what to change, with --rename OLD=NEW or --remove CLASS.")
    opened = Store(store)
    renamed = renames(rename, opened.model_with(task)[task].classes)
    edit = partial(opened.edit, task, renamed, remove, name=name)
    _change(results, opened, task, name, edit, "Edited")


def run_forget(
    results: TextIO,
    store: FilePath,
    task: str,
    data: Data,
    *,
    name: str | None = None,
) -> None:
    opened = Store(store)
    forget = partial(opened.forget, task, data, name=name, verbose=verbosity() or 2)
    _change(results, opened, task, name, forget, "Took samples out of")
    print("The store's history still holds what was removed.", file=sys.stderr)


def _change(
    results: TextIO,
    store: Store,
    task: str,
    name: str | None,
    change: Callable[[], Task],
    done: str,
) -> None:
    earlier = store.model_with(task)[task]
    changed = change()
    if changed is earlier:
        print(f"Left {task!r} as it was: {_described(earlier)}.", file=results)
        return
    if name in (None, task):
        undo = shlex.join(["keras-aen", "undo", str(store.path), task])
        print(f"To go back, run `{undo}`.", file=sys.stderr)
    print(f"{done} {name or task!r}: {_described(changed)}.", file=results)


def _described(task: Task) -> str:
    score = parts_of(task).config.record.validation
    return (
        f"{len(task.classes)} classes, {len(task.active_sites)} adapters, "
        f"{task.added_params:,} added weights"
    ) + (f", validation {score.metric} {score.value:.3f}" if score else "")
