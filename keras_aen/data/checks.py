"""Checks on what was read, whatever its layout. They only warn, and change no data.

No list of layouts is complete, but a misread source nearly always leaves one of these traces.
"""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
from PIL import Image

from keras_aen.data import glances
from keras_aen.data.glances import Glance
from keras_aen.data.label_sets import Label
from keras_aen.data.strings import listed, warn, warn_of

# Where tools and people put what has no label. `other`, `none` and `unknown` are often meant.
_NO_CLASS = re.compile(
    r"(un|not?)(label(l?ed|s)?|tagged|sorted|annotated|assigned|classified|categori[sz]ed)"
    r"(images|photos|data)?|unsup|to(do|label|sort|review)|null|nan|(new|untitled)folder"
    r"|ignored?(regions?)?|dontcare|(test(ing)?|val(idation)?)(set|images|data)?"
    r"|thumb(nail)?s|backup|duplicates|images|output|augmented"
)
_MASK = re.compile(r"[/\\][Mm]asks[/\\](?=[^/\\]*$)|_mask(_\d)?\.")
_FEWEST_VALUES = 20  # Fewer numbers are grades or levels, which work as classes.
_SAMPLED = 16  # Of images that were not checked beforehand.


@dataclass(frozen=True)
class Evidence:
    """What opening a source showed besides its samples.

    Attributes:
        glances: By the image's name. Empty if the images were not checked beforehand.
        unread: A line for each file that may hold labels, and was not used.
    """

    glances: Mapping[str, Glance] = field(default_factory=dict)
    unread: Sequence[str] = ()


def check_images(
    names: Sequence[str],
    labels: Sequence[Label] | np.ndarray | None,
    evidence: Evidence,
    read: Callable[[int], np.ndarray] | None = None,
) -> None:
    """`read` lets a few images be looked at, if there are no glances."""
    warn_of_unread(evidence.unread)
    seen = evidence.glances or (_sampled(names, read) if read else {})
    if len(seen) > len(names):  # Some were left out since.
        seen = {name: seen[name] for name in names if name in seen}
    _warn_of_empty(seen)
    if evidence.glances and labels is not None and getattr(labels, "ndim", 1) == 1:
        pairs = zip(names, labels, strict=True)
        copies = _copies([(seen[name], label) for name, label in pairs if name in seen])
        warn_of(
            "These classes repeat the images or the folders of others. Remove a folder that is "
            "only a copy, merge one that has more of the same classes, or give each image "
            "several labels",
            list((_nested(names, labels) | copies).values()),
        )
        warn_of(
            "These seem to be the masks of other images, but count as samples. Move them away",
            _masks(names, labels),
        )


def warn_of_unread(files: Sequence[str]) -> None:
    warn_of(
        "These files were not used, but may hold labels or the classes' names. Pass a file of "
        "labels itself, rename the classes by a list of names, or move the file away",
        files,
    )


def check_classes(classes: Sequence[Label], counts: Sequence[int] | None = None) -> None:
    """For classes that are about to be learned. `counts` are their samples, if each has one."""
    unlikely = [label for label in classes if _is_no_class(str(label)[:80].lower())]
    numbers = _whole_numbers(classes)
    if [number for number in numbers if number < 0] == [-1] and max(numbers) > 1:
        unlikely.append(-1)  # As scikit-learn marks a sample with no label.
    warn_of(
        "These count as classes, but are named like a place for what has no label. Move such "
        "samples away, or rename the class if it is one",
        [repr(label) for label in unlikely],
    )
    if counts is not None and len(numbers) >= _FEWEST_VALUES and _are_measured(numbers, counts):
        raise ValueError(
            "Expected classes, but the labels look like measurements. To predict a number, learn "
            'a task with `kind="number"`. If they are classes, give them names. '
            f"Received: {len(numbers):,} different numbers from {min(numbers)} to {max(numbers)}"
        )


def _sampled(names: Sequence[str], read: Callable[[int], np.ndarray]) -> dict[str, Glance]:
    images = {names[i]: read(i) for i in range(0, len(names), len(names) // _SAMPLED + 1)}
    return {
        name: glances.at_image(Image.fromarray(image))
        for name, image in images.items()
        if image.dtype == np.uint8 and image.shape[2:] == (3,) and image.size
    }


def _warn_of_empty(seen: Mapping[str, Glance]) -> None:
    by_cause = defaultdict(list)
    for name, glance in seen.items():
        if glance.why_empty:
            by_cause[glance.why_empty].append(name)
    if count := sum(map(len, by_cause.values())):
        parts = (f"\n{cause}:{listed(names)}" for cause, names in by_cause.items())
        warn(
            f"{count:,} of the {len(seen):,} images that were checked show almost nothing."
            + "".join(parts)
        )


def _copies(labelled: Sequence[tuple[Glance, Label]]) -> dict[Label, str]:
    """Real sets have a few images in two classes. A copied folder has most of them."""
    if len({glance.fingerprint for glance, _ in labelled}) == len(labelled):
        return {}
    classes_of, images_of = defaultdict(set), defaultdict(set)
    for glance, label in labelled:
        if not glance.why_empty:
            classes_of[glance.fingerprint].add(label)
            images_of[label].add(glance.fingerprint)
    shared = Counter(label for own in classes_of.values() if len(own) > 1 for label in own)
    lines = {}
    # A copy of several classes shares the most, and a copy of one has the longer name.
    for label in sorted(shared, key=lambda label: (-shared[label], -len(str(label)), str(label))):
        own = [classes_of[image] for image in images_of[label]]
        repeats = [classes for classes in own if len(classes) > 1]
        if 2 * len(repeats) > len(own):
            for classes in repeats:
                classes.remove(label)
            others = sorted({str(other) for classes in repeats for other in islice(classes, 5)})
            lines[label] = (
                f"{str(label)!r}: {len(repeats):,} of its {len(own):,} images are also in "
                + str(others[:5])[1:-1]
            )
    return lines


def _nested(names: Sequence[str], labels: Iterable[Label]) -> dict[Label, str]:
    """Finds a class folder that holds the other classes' folders, as a resized copy does."""
    homes = Counter(zip((name.rpartition(os.sep)[0] for name in names), labels, strict=True))
    classes = {label for _, label in homes if not str(label).isdecimal()}
    balance: Counter[Label] = Counter()
    inner: defaultdict[Label, set[Label]] = defaultdict(set)
    for (folder, label), count in homes.items():
        parts = folder.split(os.sep)
        below = parts[::-1][: parts[::-1].index(label)] if label in parts else ()
        inner[label] |= (found := classes.intersection(below))
        balance[label] += count if found else -count
    return {
        label: f"{label!r}: its sub-folders are named {str(sorted(inner[label])[:5])[1:-1]}"
        for label in +balance
    }


def _masks(names: Sequence[str], labels: Iterable[Label]) -> list[str]:
    """Finds `1_mask.png` beside `1.png`, and `masks/1.png` beside `images/1.png`, in one class."""
    if not any(map(_MASK.search, names)):
        return []
    stems = [(os.path.splitext(name)[0], label) for name, label in zip(names, labels, strict=True)]
    photos = {
        (os.path.basename(stem), label) for stem, label in stems if not _MASK.search(stem + ".")
    }
    return [
        name
        for name, (stem, label) in zip(names, stems, strict=True)
        if _MASK.search(name)
        and (os.path.basename(_MASK.sub("/", stem + ".").rstrip("./")), label) in photos
    ]


def _is_no_class(name: str) -> bool:
    return name in ("?", "n/a", "#n/a", "<na>") or bool(
        _NO_CLASS.fullmatch(re.sub(r"[\W_\d]", "", name))
    )


def _whole_numbers(classes: Sequence[Label]) -> list[int]:
    """Empty unless every class is one. Longer numbers are product codes and the like."""
    found = [re.fullmatch(r"(-?\d{1,7})(\.0+)?", str(label)) for label in classes]
    return [int(match[1]) for match in found if match] if all(found) else []


def _are_measured(numbers: Sequence[int], counts: Sequence[int]) -> bool:
    """Classes are collected in like amounts and counted from 0 or 1. Measurements just occur."""
    sizes = np.array(counts)[np.argsort(numbers)]
    span = max(numbers) - min(numbers) + 1
    are_indices = min(numbers) in (0, 1) and len(numbers) >= 0.9 * span
    if 2 * sizes.min() >= sizes.max():
        return np.median(sizes) < 5 and not are_indices
    peak = int(sizes.argmax())
    # Neighbouring values are about equally common. So are classes that are sorted by their size.
    is_hump = 0 < peak < len(sizes) - 1 and np.abs(np.diff(sizes)).sum() < 4 * np.ptp(sizes)
    is_dense = min(numbers) not in (0, 1) and span < 2 * len(numbers)
    return bool(is_hump or is_dense or (np.median(sizes) < 10 and not are_indices))
