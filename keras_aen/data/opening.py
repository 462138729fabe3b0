"""What images and texts share on their way from a source: the split, and the form of labels."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, ParamSpec, TypeVar

import numpy as np

from keras_aen.aliases import Data, Label
from keras_aen.data import survey
from keras_aen.data.checks import means_no_label, refuse
from keras_aen.data.parts import Holds, Part
from keras_aen.data.source import NoLabelsError, Source, as_source, reading
from keras_aen.data.splits import choose_split, split_in
from keras_aen.data.strings import warn_of
from keras_aen.data.tables import in_memory
from keras_aen.data.tables.items import Item
from keras_aen.data.tables.labels import Marks

P = ParamSpec("P")
T = TypeVar("T")

MAX_LABEL_CELLS = 1_000_000_000  # Samples times classes, with several labels a sample.


class Opened(NamedTuple):
    """The items of one split that have an input and a label."""

    items: list[Item]
    part: Part
    split: str


def brings_labels(x: Data) -> bool:
    """Tells whether `x` is a path or a table, or what `read` makes of one."""
    source = as_source(x)
    return source.is_path or in_memory.is_table(source.data)


@contextlib.contextmanager
def applying(x: Data) -> Iterator[Data]:
    """Applies what `read` was told about `x`. Data in memory comes out as the user gave it."""
    with reading(x) as source:
        has_options = source.is_for_tables or source.split or source.encoding
        if has_options and not brings_labels(x):
            raise ValueError(
                "Expected a path or a table, since `read` was given more than `check`. "
                f"Received: {source}"
            )
        yield x if has_options or source.is_path else source.data


def takes_data(method: Callable[P, T]) -> Callable[P, T]:
    """Lets a public method's `x` be what `read` gives, for all of the call."""
    signature = inspect.signature(method)

    @functools.wraps(method)
    def applied(*args: P.args, **kwargs: P.kwargs) -> T:
        bound = signature.bind(*args, **kwargs)
        with applying(bound.arguments.get("x")) as x:
            bound.arguments["x"] = x
            return method(*bound.args, **bound.kwargs)

    return applied


def for_validation(x: Data) -> Source | None:
    """The source in which to look for the validation split that goes with training on `x`."""
    source = as_source(x)
    return None if split_in(source.split or "") == "validation" else replace(source, split=None)


def open_items(source: Source, split: str, wanted: Holds, kind: str) -> Opened | None:
    """The split that the user named, or that serves as `split`. None if there is no validation.

    Args:
        kind: `"tags"` or `"number"` if the task is known to be of that kind, else `"label"`.
    """
    parts = survey.look(source, wanted)
    while (name := choose_split(parts, source.split or split, str(source))) is not None:
        part = parts.pop(name)
        if part.holds != wanted:
            raise ValueError(
                "Expected images with a class each. Use this data with a detection task. "
                f"Received: '{source}', which holds boxes ({part.form})"
            )
        try:
            return Opened(_complete(part.read(kind), kind, part.origin(name)), part, name)
        except NoLabelsError:  # Contests withhold the labels of their test split.
            has_validation = any(split_in(other) == "validation" for other in parts)
            if source.split or not (split == "validation" or (split == "test" and has_validation)):
                raise
            if split == "validation":
                break
    if source.split:
        raise ValueError(f"'{source}' has no validation split. Leave `split` out.")
    return None


def stacked(items: Sequence[Item]) -> tuple[list[Label] | np.ndarray, list[Label] | None]:
    """The labels or, if they are sets, rows of 0 and 1 and the class of each column."""
    labels: list[Data] = [item.label for item in items]
    if isinstance(labels[0], Marks):
        return np.array(labels, "float32"), list(range(len(labels[0])))
    if not isinstance(labels[0], tuple):
        return labels, None
    classes = sorted({label for names in labels for label in names}, key=str)
    if not 0 < len(labels) * len(classes) <= MAX_LABEL_CELLS:
        raise ValueError(
            f"Expected from 1 to {MAX_LABEL_CELLS:,} samples times classes. Drop the rarest "
            f"classes. Received: {len(labels):,} samples and {len(classes):,} classes"
        )
    column = {label: index for index, label in enumerate(classes)}
    rows = np.zeros((len(labels), len(classes)), "float32")
    for row, names in zip(rows, labels, strict=True):
        row[[column[label] for label in names]] = 1
    return rows, classes


def weights_of(items: Sequence[Item]) -> np.ndarray | None:
    return None if items[0].weight is None else np.array([own.weight for own in items], "float32")


def _complete(items: list[Item], kind: str, origin: str) -> list[Item]:
    """Leaves out what lacks a text or a label. Labels become all single, or all sets."""
    if not isinstance(next((own.label for own in items if own.label), None), Marks):
        items = _alike(items, kind == "tags", origin)
    lacking = [
        f"{item.name}: no {'label' if item.input else 'text'}"
        for item in items
        if item.label is None or not item.input
    ]
    if len(lacking) == len(items):
        raise NoLabelsError(f"Expected samples with labels. Received: {origin}, with none")
    share = f"{len(lacking):,} of the {len(items):,} samples"
    warn_of(f"Skipped {share} of {origin}, for an empty cell or no class", lacking)
    return [item for item in items if item.label is not None and item.input]


def _alike(items: list[Item], are_tags: bool, origin: str) -> list[Item]:
    sets: dict[Data, Data] = {None: None}
    for label in {item.label for item in items} - {None}:
        names = label if isinstance(label, tuple) else (label,)
        kept = tuple(name for name in names if not means_no_label(name))
        sets[label] = kept if kept or not names else None
    sizes = [len(sets[item.label]) for item in items if sets[item.label] is not None]
    labelled = len(sizes) - sizes.count(0)
    several = labelled - sizes.count(1)
    if not (are_tags or several):
        sets = {label: own[0] if own else None for label, own in sets.items()}
    elif not are_tags and labelled > 4 and several <= max(labelled / 10, 1):
        refuse(
            f"Only {several:,} samples of {origin} have several labels, so those with none may "
            'just be unlabelled. Remove them or, if they have no tag, learn with `kind="tags"`.',
            [item.name for item in items if item.label == ()],
        )
    return [
        own if sets[own.label] is own.label else own._replace(label=sets[own.label])
        for own in items
    ]
