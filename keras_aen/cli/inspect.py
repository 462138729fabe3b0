"""`inspect`: how some data would be read. It needs no store and no TensorFlow."""

import contextlib
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TextIO

import numpy as np

from keras_aen.aliases import Data, Label
from keras_aen.data import checks, named, survey
from keras_aen.data.account import classes_with_counts
from keras_aen.data.boxes.annotated import has_boxes, open_boxed
from keras_aen.data.boxes.boxed import BoxedImages
from keras_aen.data.folders import existing
from keras_aen.data.labelled import LabelledImages, open_labelled
from keras_aen.data.splits import WHOLE, choose_split
from keras_aen.data.strings import warn_of
from keras_aen.data.texts import holds_texts, open_texts, splits_of_texts

_USES = {"train": "learning", "validation": "validation", "test": "evaluation"}


class _Source(NamedTuple):
    splits: list[str]
    open: Callable[[str], Data]


def run_inspect(results: TextIO, data: str) -> None:
    """A split that cannot be read is reported, and fails the command if `learn` would need it."""
    source = _source(data)
    uses = _uses(source.splits, data)
    order = [*dict.fromkeys(uses.values()), *sorted(set(source.splits) - set(uses.values()))]
    learned: set[str] = set()
    said: set[str] = set()
    failures = {}
    for split in order:
        purposes = " and ".join(_USES[role] for role, own in uses.items() if own == split)
        title = f"Split {split!r}" if split != WHOLE else "All data"
        print(
            f"{title}, for {purposes}" if purposes else f"{title}, only with --split", file=results
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                lines = _account(source.open(split or "train"), learned, split == order[0])
            except ValueError as error:
                failures[split], lines = error, [f"Cannot be read: {error}"]
        messages = [str(own.message) for own in caught if own.category is UserWarning]
        lines += [f"Warning: {text}" for text in dict.fromkeys(messages) if text not in said]
        said.update(messages)
        for line in "\n".join(lines).split("\n"):
            print(f"  {line if line.isprintable() else repr(line)}", file=results)
    needed = [own for role, own in uses.items() if role != "test"] or order[:1]
    if broken := [split for split in needed if split in failures]:
        raise failures[broken[0]]
    if "train" in uses and "validation" not in uses:
        print("There is no validation split, so `learn` will hold some samples out.", file=results)
    print(f"Warnings: {len(said) or 'none'}.", file=results)


def _source(data: str) -> _Source:
    if holds_texts(data):
        return _Source(splits_of_texts(data), partial(open_texts, data))
    read = partial(open_boxed if has_boxes(data) else open_labelled, data)
    if data.startswith(named.PREFIX):
        named.prepare(builder := named.find_builder(data), data)
        return _Source(list(builder.info.splits), read)
    layout = survey.look(existing(data, survey.FORMS))
    return _Source(list(layout.boxes or layout.labels), read)


def _uses(splits: list[str], data: str) -> dict[str, str]:
    """The split that serves for training, validation and test, where one does."""
    uses = {}
    for role in _USES:
        with contextlib.suppress(ValueError):
            if (split := choose_split(splits, role, data)) is not None:
                uses[role] = split
    return uses


def _account(opened: Data, learned: set[str], is_first: bool) -> list[str]:
    """Runs the checks that `learn` would. `learned` collects the classes of the first split."""
    if opened is None:
        return ["It has no labels."]
    classes, counts = _counted(opened)
    is_boxes = isinstance(opened, BoxedImages)
    unit = "image" if is_boxes or isinstance(opened, LabelledImages) else "text"
    if is_boxes:
        checks.check_images(opened.names, None, opened.evidence)
    elif isinstance(opened, LabelledImages):
        opened.check()
    has_several = bool(getattr(opened, "columns", None))
    extra = (
        f" with {_number(sum(counts), 'box')}" if is_boxes else " with several labels" * has_several
    )
    lines = [
        f"Read from {opened.origin}",
        f"{_number(len(opened), unit)}{extra}, {_number(len(classes), 'class')}: "
        + (classes_with_counts(classes, counts) or "none"),
    ]
    if is_first:
        learned.update(map(str, classes))
        checks.check_classes(classes, None if is_boxes or has_several else counts)
    elif learned:
        unknown = [repr(label) for label in classes if str(label) not in learned]
        warn_of(
            "These classes are not in the first split, so a task could not be scored on them",
            unknown,
        )
    return lines


def _counted(opened: Data) -> tuple[list[Label], list[int]]:
    if isinstance(opened, BoxedImages):
        counts = Counter(label for own in opened.objects for label in own.labels.tolist())
    elif opened.columns:
        return list(opened.columns), np.count_nonzero(opened.labels, axis=0).tolist()
    else:
        counts = Counter(opened.labels)
    classes = sorted(counts)
    return classes, [counts[label] for label in classes]


def _number(count: int, noun: str) -> str:
    plural = "es" if noun.endswith(("s", "x")) else "s"
    return f"{count:,} {noun}{plural * (count != 1)}"
