"""`edit`: renaming, merging and removing classes, with no data."""

import difflib
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from keras_aen.aliases import Label
from keras_aen.data.feeds import labels
from keras_aen.data.strings import plain_name
from keras_aen.heads.pooled import NO_CLASS
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.learning.versions import Change, reclassed
from keras_aen.tasks.task import Task


def edit(
    change: Change, rename: Mapping[Label, Label] | None, remove: Iterable[Label] | Label | None
) -> Task:
    """The classes keep their order. A merged one takes the place of the one that keeps its name."""
    if not change.parts.finished:
        raise ValueError(f"The task '{change.task.name}' is not finished. Call `prune` first.")
    config = change.config
    if not config.classes:
        raise ValueError(f"The task '{change.task.name}' has no classes to rename or remove.")
    targets = _targets(config.classes, rename, remove)
    pairs = list(zip(config.classes, targets, strict=True))
    stay = {new for old, new in pairs if str(old) == str(new)}
    order = [new for old, new in pairs if str(old) == str(new) or new not in stay]
    classes = [label for label in dict.fromkeys(order) if label is not None]
    config = replace(config, renamed=_former_names(config, targets))
    if len(classes) == len(config.classes):
        return change.same_weights(replace(config, classes=labels.checked_classes(classes, 1)))
    column_of = {label: column for column, label in enumerate(classes)}
    places = np.array([column_of.get(label, NO_CLASS) for label in targets])
    return change.parts.kind.reclass(change, reclassed(config, classes, places), places)


def _former_names(config: TaskConfig, targets: list[Label | None]) -> dict[str, Label | None]:
    """What has become of each name that is no longer a class, so that data can still use it."""
    now = dict(zip(map(str, config.classes), targets, strict=True))
    former = {
        old: None if new is None else now.get(str(new)) for old, new in config.renamed.items()
    }
    folders = dict(zip(config.source_names, targets, strict=False))
    taken = {"", *map(str, targets)}
    return {old: new for old, new in (former | folders | now).items() if old not in taken}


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
