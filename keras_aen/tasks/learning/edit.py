"""`edit`: renaming, merging and removing classes, with no data."""

import difflib
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from keras_aen.aliases import Label
from keras_aen.data.feeds import labels
from keras_aen.data.strings import plain_name
from keras_aen.files import model_file
from keras_aen.heads.sums import DROPPED
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.detection_task import task_of
from keras_aen.tasks.learning.versions import Change, check_can_change, check_two_remain, reclassed
from keras_aen.tasks.parts import TaskParts
from keras_aen.tasks.solved import copy_weights, statistics_of
from keras_aen.tasks.task import Task


def edit(
    change: Change, rename: Mapping[Label, Label] | None, remove: Iterable[Label] | Label | None
) -> Task:
    """The classes keep their order. A merged one takes the place of the one that keeps its name."""
    if not change.parts.finished:
        raise ValueError(f"The task '{change.task.name}' is not finished. Call `prune` first.")
    config = replace(change.config(), source_names=[])
    targets = _targets(config.classes, rename, remove)
    stay = [new for old, new in zip(config.classes, targets, strict=True) if str(old) == str(new)]
    order = [
        new
        for old, new in zip(config.classes, targets, strict=True)
        if new is not None and (str(old) == str(new) or new not in stay)
    ]
    column_of = {label: column for column, label in enumerate(dict.fromkeys(order))}
    if len(classes := list(column_of)) == len(config.classes):
        return _renamed(change, replace(config, classes=labels.checked_classes(classes, fewest=1)))
    check_can_change(change.task, "merge or remove classes")
    check_two_remain(classes)
    places = np.array([column_of.get(label, DROPPED) for label in targets])
    statistics = statistics_of(change.parts).relabelled(places, len(classes))
    return change.solved(reclassed(config, classes, places), statistics)


def _targets(
    classes: list[Label],
    rename: Mapping[Label, Label] | None,
    remove: Iterable[Label] | Label | None,
) -> list[Label | None]:
    """What becomes of each class. `None` is a removed one."""
    if rename is not None and not hasattr(rename, "items"):
        raise TypeError(
            f"Expected `rename` to be a dict of new labels by old. Received: {rename!r}"
        )
    is_many = isinstance(remove, Iterable) and not isinstance(remove, str | bytes)
    removed = [] if remove is None else list(remove) if is_many else [remove]  # type: ignore[arg-type]
    renamed = {
        _column(old, classes): new for old, new in (() if rename is None else rename.items())
    }
    if not renamed and not removed:
        raise ValueError("There is nothing to edit. Pass `rename`, `remove` or both.")
    gone = {_column(label, classes) for label in removed}
    if both := [classes[column] for column in gone & renamed.keys()]:
        raise ValueError(f"The classes {both} are both renamed and removed. Choose one of the two.")
    targets = [renamed.get(column, label) for column, label in enumerate(classes)]
    kept = _of_one_type([t for column, t in enumerate(targets) if column not in gone], classes[0])
    return [None if column in gone else next(kept) for column in range(len(classes))]


def _column(label: object, classes: list[Label]) -> int:
    """Matched as text, since a command line has only text."""
    for spelling in (str, plain_name):
        if (text := spelling(label)) in (names := [spelling(known) for known in classes]):
            return names.index(text)
    near = difflib.get_close_matches(str(label), list(map(str, classes)), 1)
    hint = f"Did you mean {near[0]!r}?" if near else f"Its classes are {str(classes)[:200]}."
    raise ValueError(f"The task has no class {label!r}, so nothing was changed. {hint}")


def _of_one_type(targets: list[Label], example: Label) -> Iterator[Label]:
    """The earlier classes' type if all can have it, and else text."""
    given = [label.item() if isinstance(label, np.generic) else label for label in targets]
    for label in given:
        if not isinstance(label, str | int) or not str(label).strip():
            raise ValueError(f"Expected a class's name as text or an integer. Received: {label!r}")
    if not isinstance(example, str) and all(type(label) is bool for label in given):
        return iter(given)
    is_whole = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", str(label)) for label in given)
    return map(int if is_whole and not isinstance(example, str) else str, given)


def _renamed(change: Change, config: TaskConfig) -> Task:
    """The same weights, and so the same outputs."""
    with change.wrapped.strategy.scope():
        task = task_of(parts := TaskParts(change.wrapped.backbone, config), change.name)
        if compiled := model_file.describe_task(change.name, change.task)["compile"]:
            task.compile_from_config(compiled)
    copy_weights(change.parts, parts, {})
    parts.statistics = change.parts.statistics
    return task
