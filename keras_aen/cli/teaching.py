"""The commands that write a task: `learn`, `extend`, `edit` and `forget`.

Each says what it did only once the store holds it.
"""

import contextlib
import shlex
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TextIO

from keras_aen.aliases import Data, FilePath
from keras_aen.cli.backbone_choice import model_to_teach
from keras_aen.cli.class_edits import renames
from keras_aen.cli.shared import checked_split, open_samples, takes_text, verbosity
from keras_aen.data.boxes.annotated import has_boxes, open_boxed
from keras_aen.data.labelled import open_labelled
from keras_aen.data.splits import split_in
from keras_aen.data.texts import holds_texts, open_texts
from keras_aen.files.store_folder import ConflictError, StoreFolder
from keras_aen.files.task_header import read_header
from keras_aen.loading import open_store
from keras_aen.model import TaskSequence
from keras_aen.tasks.account import held_conclusions
from keras_aen.tasks.learning.versions import check_can_change
from keras_aen.tasks.task import Task, parts_of

# Makes the next version of a task in the model, under the given name.
Change = Callable[[TaskSequence, str], Task]

_READERS: dict[str, Callable[..., Data]] = {
    "images": open_labelled,
    "boxes": open_boxed,
    "texts": open_texts,
}


def run_learn(
    results: TextIO,
    store: FilePath,
    task: str,
    data: FilePath,
    *,
    backbone: str | None = None,
    image_size: int | None = None,
    split: str | None = None,
    epochs: int | None = None,
    max_params: int | None = None,
    seed: int | None = None,
    balanced: bool = False,
) -> None:
    opened = StoreFolder(store)
    opened.check_usable()
    opened.check_free(task)
    # A store's backbone, or one that is named, settles how a table with doubtful columns is read.
    choose = partial(model_to_teach, opened, backbone, image_size)
    holds = "boxes" if has_boxes(data) else "texts" if holds_texts(data) else "images"
    model = choose(holds) if opened.exists or backbone else None
    if model is not None and takes_text(model):
        holds = "texts"
    train, validation = _training_data(data, split or "train", holds)
    model = choose(holds) if model is None else model
    with held_conclusions():
        learned = model.learn(
            task,
            train,
            validation_data=validation,
            epochs=epochs,
            max_params=max_params,
            seed=seed,
            class_weight="balanced" if balanced else None,
            verbose=verbosity() or 2,
        )
        _add(opened, model, task)
    print(f"Learned {task!r}: {_described(learned)}.", file=results)


def run_extend(
    results: TextIO,
    store: FilePath,
    task: str,
    data: FilePath,
    *,
    name: str | None = None,
    split: str | None = None,
    balanced: bool = False,
) -> None:
    def change(model: TaskSequence, new: str) -> Task:
        samples, weights = (
            _samples_for(model, task, data, split, "grow"),
            "balanced" if balanced else None,
        )
        return model.extend(task, samples, name=new, class_weight=weights, verbose=verbosity() or 2)

    _store_version(results, StoreFolder(store), task, name, change, "Extended")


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

    def change(model: TaskSequence, new: str) -> Task:
        renamed = renames(rename, model[task].classes)
        return model.edit(task, rename=renamed, remove=remove, name=new)

    if _store_version(results, StoreFolder(store), task, name, change, "Edited") and remove:
        _say_what_remains(StoreFolder(store), task, name)


def run_forget(
    results: TextIO,
    store: FilePath,
    task: str,
    data: FilePath,
    *,
    name: str | None = None,
    split: str | None = None,
) -> None:
    def change(model: TaskSequence, new: str) -> Task:
        samples = _samples_for(model, task, data, split, "forget")
        return model.forget(task, samples, name=new, verbose=verbosity() or 2)

    if _store_version(results, StoreFolder(store), task, name, change, "Took samples out of"):
        _say_what_remains(StoreFolder(store), task, name)


def _training_data(data: FilePath, split: str, holds: str) -> tuple[Data, Data]:
    """And the validation split, if there is one."""
    read = _READERS[holds]
    train = checked_split(read(data, split), data)
    if holds != "boxes" and train.columns:
        read = partial(read, multi_label=True)
    return train, None if split_in(split) == "validation" else read(data, "validation")


def _samples_for(
    model: TaskSequence, task: str, data: FilePath, split: str | None, action: str
) -> Data:
    check_can_change(model[task], action, data)
    return open_samples(model, data, split or "train", multi_label=False)


def _store_version(
    results: TextIO, store: StoreFolder, task: str, name: str | None, change: Change, done: str
) -> bool:
    """Puts the next version in the place of `task`, or beside it. Returns whether there is one."""
    store.find(task)
    store.check_usable()
    if name is not None and name != task:
        store.check_free(name)
        model = _with_its_versions(store, task)
        with held_conclusions():
            changed = change(model, name)
            _add(store, model, name)
        print(f"{done} {name!r}: {_described(changed)}.", file=results)
        return True
    with store.replace(task) as replacement, held_conclusions():
        model = _with_its_versions(store, task)
        earlier, changed = model[task], change(model, task)
        if changed is not earlier:
            with _writing(store, task):
                kept = replacement.commit(partial(model.save_task, task))
    if changed is earlier:
        print(f"Left {task!r} as it was: {_described(earlier)}.", file=results)
        return False
    undo = shlex.join(["keras-aen", "undo", str(store.path), task])
    print(
        f"To go back, run `{undo}`, or copy '{kept}' over '{replacement.current}'.", file=sys.stderr
    )
    print(f"{done} {task!r}: {_described(changed)}.", file=results)
    return True


def _with_its_versions(store: StoreFolder, task: str) -> TaskSequence:
    """The next version must be numbered after those under other names too, to count as newest."""
    model = open_store(store, only=[task])
    family = parts_of(model[task]).family
    for path in store.task_files():
        with contextlib.suppress(ValueError, OSError):  # Damaged, or the task itself.
            if read_header(path)["blueprint"].get("family") == family:
                model.load_task(path)
    return model


def _add(store: StoreFolder, model: TaskSequence, name: str) -> None:
    fingerprint = parts_of(model[name]).config.fingerprint
    manifest = {"backbone": model.backbone.name, "fingerprint": fingerprint}
    with _writing(store, name):
        store.add(name, partial(model.save_task, name), manifest, model.backbone.save)


@contextlib.contextmanager
def _writing(store: StoreFolder, name: str) -> Iterator[None]:
    """Makes a failed write say what the store now holds."""
    before = store.checksum_of(name)
    try:
        yield
    except ConflictError:
        raise
    except Exception as error:  # HDF5 reports a full disk as a RuntimeError.
        cause = getattr(error, "strerror", None) or " ".join(str(error).split())[:300]
        if store.checksum_of(name) == before:
            outcome = "Nothing was stored. Run the command again once that is mended."
        else:  # Only the last flush failed.
            outcome = f"The new {name!r} is in place, but may not have reached the disk."
        raise OSError(f"Cannot write to '{store.path}': {cause}. {outcome}") from error


def _say_what_remains(store: StoreFolder, task: str, name: str | None) -> None:
    if name in (None, task):
        place = f"The earlier versions in '{store.history.folder}' still hold what was removed"
        print(f"{place}. Delete that folder to purge them.", file=sys.stderr)
    else:
        print(f"The task {task!r} still holds what was removed.", file=sys.stderr)


def _described(task: Task) -> str:
    score = parts_of(task).config.record.validation
    return (
        f"{len(task.classes)} classes, {len(task.active_sites)} adapters, "
        f"{task.added_params:,} added weights"
    ) + (f", validation {score.metric} {score.value:.3f}" if score else "")
