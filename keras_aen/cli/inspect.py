"""`inspect`: how some data would be read. It needs no store and no TensorFlow."""

import contextlib
import warnings
from collections import Counter
from dataclasses import replace
from typing import TextIO

import numpy as np

from keras_aen.aliases import Data, Label
from keras_aen.data import checks, survey
from keras_aen.data.account import classes_with_counts, counted
from keras_aen.data.boxes.annotated import detection
from keras_aen.data.boxes.boxed import BoxedImages
from keras_aen.data.labelled import open_labelled
from keras_aen.data.parts import Holds, main_part
from keras_aen.data.source import Source, reading
from keras_aen.data.splits import WHOLE, choose_split
from keras_aen.data.strings import number, warn_of
from keras_aen.data.texts import open_texts

_USES = {"train": "learning", "validation": "validation", "test": "evaluation"}


def run_inspect(results: TextIO, data: Source, kind: str | None = None) -> None:
    """A split that cannot be read is reported, and fails the command if `learn` would need it."""
    with reading(data):
        parts = survey.look(data)
    holds = main_part(parts).holds
    uses = _uses(list(parts), data)
    order = [*dict.fromkeys(uses.values()), *sorted(set(parts) - set(uses.values()))]
    needed = [split for role, split in uses.items() if role != "test"] or order[:1]
    learned: list[Label] = []
    said: set[str] = set()
    for split in order:
        purposes = " and ".join(_USES[role] for role, own in uses.items() if own == split)
        title = f"Split {split!r}" if split != WHOLE else "All data"
        print(f"{title}, {f'for {purposes}' if purposes else 'only with --split'}", file=results)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                opened = _opened(replace(data, split=split or None), holds, kind or "label")
                with reading(data):
                    lines = _account(opened, holds, learned, kind)
                kind = "tags" if getattr(opened, "columns", None) else kind
            except ValueError as error:
                if split in needed:
                    raise
                lines = [f"Cannot be read: {error}"]
        messages = [str(own.message) for own in caught if own.category is UserWarning]
        lines += [f"Warning: {text}" for text in dict.fromkeys(messages) if text not in said]
        said.update(messages)
        for line in "\n".join(lines).split("\n"):
            print(f"  {line if line.isprintable() else repr(line)}", file=results)
    if "train" in uses and "validation" not in uses:
        print("There is no validation split, so `learn` will hold some samples out.", file=results)
    print(f"Warnings: {len(said) or 'none'}.", file=results)


def _uses(splits: list[str], data: Source) -> dict[str, str]:
    """The split that serves for training, validation and test, where one does."""
    uses = {}
    for role in _USES:
        with contextlib.suppress(ValueError):
            if (split := choose_split(splits, role, str(data))) is not None:
                uses[role] = split
    if data.split or not uses:  # With no split to learn from, this gives the error of `learn`.
        uses["train"] = choose_split(splits, data.split or "train", str(data)) or WHOLE
    return uses


def _opened(data: Source, holds: Holds, kind: str) -> Data:
    if holds == "boxes":
        return detection(data)
    return (open_texts if holds == "texts" else open_labelled)(data, "train", kind)


def _account(opened: Data, holds: Holds, learned: list[Label], kind: str | None) -> list[str]:
    """Runs the checks that `learn` would. `learned` collects the classes of the first split."""
    samples = counted(len(opened), "text" if holds == "texts" else "image")
    if kind == "number":
        values = [number(str(label)) for label in opened.labels]
        return [f"Read from {opened.origin}", f"{samples}, from {min(values):g} to {max(values):g}"]
    classes, counts = _counted(opened)
    has_one_each = holds != "boxes" and not opened.columns
    if holds == "boxes":
        samples += f" with {counted(sum(counts), 'box')}"
    elif opened.columns:
        samples += " with several labels"
    if learned:
        known = set(map(str, learned))
        warn_of(
            "These classes are not in the first split, so a task could not be scored on them",
            [repr(label) for label in classes if str(label) not in known],
        )
    else:
        checks.check_classes(classes, counts if has_one_each else None)
        learned += classes
    listed = classes_with_counts(classes, counts) or "none"
    return [f"Read from {opened.origin}", f"{samples}, {counted(len(classes), 'class')}: {listed}"]


def _counted(opened: Data) -> tuple[list[Label], list[int]]:
    if isinstance(opened, BoxedImages):
        counts = Counter(label for own in opened.objects for label in own.labels.tolist())
    elif opened.columns:
        return list(opened.columns), np.count_nonzero(opened.labels, axis=0).tolist()
    else:
        counts = Counter(opened.labels)
    classes = sorted(counts)
    return classes, [counts[label] for label in classes]
