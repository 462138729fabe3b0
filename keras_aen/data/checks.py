"""Refuses what looks like a mistake, whatever layout it came from. `check=False` lets it pass."""

import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from keras_aen.aliases import Label
from keras_aen.data.images import read_image
from keras_aen.data.source import CHECK
from keras_aen.data.strings import key_of, listed, plain_name, warn_of

# Where tools and people put what has no label. `other`, `none` and `unknown` are often meant.
_UNLABELLED = re.compile(r"((un|not?)label(l?ed|s)?|unsup|tolabel)(images|photos|data)?")
# These are sometimes meant too.
_PLACEHOLDER = re.compile(
    r"(un|not)(tagged|sorted|annotated|assigned|classified|categori[sz]ed)(images|photos|data)?"
    r"|tosort|null|nan|ignoredregions?|dontcare"
)
_MASK = re.compile(r"[/\\][Mm]asks[/\\](?=[^/\\]*$)|[_-](mask|seg|segmentation|gt)(_\d)?\.")
_FRACTION = re.compile(r"-?\d{0,9}[.,]\d{0,20}[1-9]0?")
_FEWEST_VALUES = 20  # Fewer numbers are grades or levels, which work as classes.


def refuse(problem: str, items: Sequence[str] | None = None) -> None:
    """Raises unless the user gave `check=False`, or `items`, which show the problem, are empty."""
    if CHECK.get() and (items is None or items):
        received = f" Received:{listed(items)}" if items else ""
        raise ValueError(
            f"{problem}{received}\nTo use the data as it is, pass "
            "`keras_aen.data.read(..., check=False)` or `--no_check`."
        )


def means_no_label(label: object) -> bool:
    return CHECK.get() and bool(_UNLABELLED.fullmatch(key_of(str(label))))


def check_classes(
    new: Sequence[Label], counts: Sequence[int] | None = None, old: Sequence[Label] = ()
) -> None:
    """For classes that are about to be learned beside `old`, with `counts` samples each."""
    numbers = _whole_numbers(new)
    unlikely = [label for label in new if _is_placeholder(str(label))]
    if [number for number in numbers if number < 0] == [-1] and max(numbers) > 1:
        unlikely.append(-1)  # As scikit-learn marks a sample with no label.
    refuse(
        "Expected classes, but these labels usually mark what has no label. Remove their samples.",
        [repr(label) for label in unlikely],
    )
    refuse(
        "Expected one spelling of each class. Spell them alike, or else more differently.",
        _look_alikes(new, old),
    )
    fractions = sum(bool(_FRACTION.fullmatch(str(label))) for label in new)
    if counts is not None and (fractions > max(10, len(new) / 2) or _are_measured(numbers, counts)):
        refuse(
            "Expected classes, but the labels look like measurements. To predict a number, learn "
            'with `kind="number"` or `--kind number`. '
            f"Received: {len(new):,} different numbers, such as {str(list(new[:5]))[1:-1]}"
        )


def contradicted(
    inputs: Sequence[Hashable], labels: Sequence[Hashable], names: Sequence[str]
) -> set[int]:
    """The indices of samples that stand under two labels. Real sets have a few, to leave out."""
    if not CHECK.get() or len(set(inputs)) == len(inputs):
        return set()
    labels_of = defaultdict(set)
    for sample, label in zip(inputs, labels, strict=True):
        labels_of[sample].add(label)
    found = [index for index, sample in enumerate(inputs) if len(labels_of[sample]) > 1]
    lines = [f"{names[index]}: {labels[index]!r}" for index in found]
    sizes = Counter(labels)
    shared = Counter(labels[index] for index in found)
    refuse(
        "Expected one label for each sample, but most samples of these classes are in other "
        "classes too. Remove a folder that is only a copy. For several labels a sample, use a "
        "table with one row for each.",
        [
            f"{label!r}: {count:,} of {sizes[label]:,}, such as {names[labels.index(label)]}"
            for label, count in shared.most_common(20)
            if 2 * count > sizes[label] > 1
        ],
    )
    if len({inputs[index] for index in found}) > min(
        max(len(labels_of) / 10, 1), len(labels_of) - 1
    ):
        refuse(
            "Expected one label for each sample, but many have two. For several labels a sample, "
            "use a table with one row for each, and a column of 0 and 1 for each class.",
            lines,
        )
    warn_of(f"Left out {len(found):,} samples that are copies under different labels", lines)
    return set(found)


def check_masks(files: Sequence[str], labels: Sequence[Hashable]) -> None:
    """Finds `1_mask.png` beside `1.png`, and `masks/1.png` beside `images/1.png`."""
    if not any(map(_MASK.search, files)):
        return
    photos = defaultdict(set)  # The labels of the photos of each name.
    masks = []
    for file, label in zip(files, labels, strict=True):
        stem = os.path.splitext(file)[0] + "."
        name = os.path.basename(_MASK.sub("/", stem).rstrip("./"))
        if _MASK.search(stem):
            masks.append((file, name, label))
        else:
            photos[name].add(label)
    paired = [file for file, name, _ in masks if photos[name]]
    # A class called `masks` may show face masks, under numbers that other classes use too.
    are_flat = all(len(np.unique(read_image(file))) < 32 for file in paired[:3])
    refuse(
        "Expected photos, but these seem to be the masks of other images. Move them away.",
        paired if are_flat else [file for file, name, label in masks if label in photos[name]],
    )


def _is_placeholder(name: str) -> bool:
    is_sign = name.lower() in ("?", "n/a", "#n/a", "<na>")
    return is_sign or means_no_label(name) or bool(_PLACEHOLDER.fullmatch(key_of(name)))


def _look_alikes(new: Sequence[Label], old: Sequence[Label]) -> list[str]:
    """A plural counts only against an older class: one source may mean `short` and `shorts`."""
    spellings = {_spelling(label): label for label in old}
    plurals = {f"{name}s": label for name, label in spellings.items() if len(name) > 2}
    plurals |= {name.removesuffix("s"): label for name, label in spellings.items() if len(name) > 3}
    lines = []
    for label in new:
        name = _spelling(label)
        if name in spellings or name in plurals:
            lines.append(f"{label!r} beside {spellings.get(name, plurals.get(name))!r}")
        spellings[name] = label
    return lines


def _spelling(label: Label) -> str:
    """Without case, what joins words, and leading zeros. `A` and `a` are two letters."""
    name = plain_name(label)
    if len(name) == 1 or not any(map(str.isalnum, name)):
        return name
    name = unicodedata.normalize("NFKC", name).casefold()
    name = re.sub(r"(?<=[^\W\d])[\s_'’-]+(?=\w)|\.\Z", "", name)
    return str(int(name)) if name.isdecimal() and len(name) < 20 else name


def _whole_numbers(classes: Sequence[Label]) -> list[int]:
    """Empty unless every class is one. Longer numbers are product codes and the like."""
    found = [re.fullmatch(r"(-?\d{1,7})(\.0+)?", str(label)) for label in classes]
    return [int(match[1]) for match in found if match] if all(found) else []


def _are_measured(numbers: Sequence[int], counts: Sequence[int]) -> bool:
    """Classes are collected in like amounts and counted from 0 or 1. Measurements just occur."""
    if len(numbers) < _FEWEST_VALUES:
        return False
    sizes = np.array(counts)[np.argsort(numbers)]
    span = max(numbers) - min(numbers) + 1
    are_indices = 0 <= min(numbers) < 5 and 4 * len(numbers) >= span  # A small sample has gaps.
    if 2 * sizes.min() >= sizes.max():
        return sizes.min() < 2 and not are_indices
    peak = int(sizes.argmax())
    # Neighbouring values are about equally common. So are classes that are sorted by their size.
    is_hump = 0 < peak < len(sizes) - 1 and np.abs(np.diff(sizes)).sum() < 4 * np.ptp(sizes)
    is_dense = not are_indices and span < 2 * len(numbers)
    return bool(is_hump or is_dense or (np.median(sizes) < 10 and not are_indices))
