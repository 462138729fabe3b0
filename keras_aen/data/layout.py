"""What a path holds, and how the files of several splits make one source."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NoReturn, TypeVar

from keras_aen.data import archives
from keras_aen.data.boxes.repair import Reader
from keras_aen.data.label_sets import Pairs
from keras_aen.data.splits import WHOLE, choose_split, split_in, split_word

T = TypeVar("T")


@dataclass(frozen=True)
class Layout:
    """What a path holds. Nothing is read, and no warning given, until a split's reader is called.

    Attributes:
        form: The format, in words for users.
        labels: A reader for each split of images with classes.
        boxes: A reader for each split of images with boxes.
        paths: The file or folder that describes each split.
        guessed: Whether it is a table in which no column is named as the label.
        doubted: The files that its readers warn of having passed over.
        forms: The format of those splits that have another than `form`.
    """

    form: str
    labels: Mapping[str, Callable[[], Pairs]] = field(default_factory=dict)
    boxes: Mapping[str, Reader] = field(default_factory=dict)
    paths: Mapping[str, Path] = field(default_factory=dict)
    guessed: bool = False
    doubted: Collection[Path] = ()
    forms: Mapping[str, str] = field(default_factory=dict)

    def at(self, path: Path) -> "Layout":
        return replace(self, paths=dict.fromkeys((*self.labels, *self.boxes), path))

    def origin(self, split: str) -> str:
        path, form = self.paths.get(split), self.forms.get(split, self.form)
        place = f"{form} in '{archives.shown(str(path))}'" if path else form
        return place if split == WHOLE else f"the split '{split}' of {place}"


def joined(found: dict[Path, Layout]) -> Layout:
    """Makes one layout of several files, whose names tell their splits."""
    first = next(iter(found.values()))
    words = {path: split_word(path.stem) for path in found}
    if len(found) == 1 and not (any(words.values()) and WHOLE in first.paths):
        return first
    if not first.boxes and not any(words.values()):
        refuse_several(list(found))
    labels, boxes = {}, {}
    paths: dict[str, Path] = {}
    counts = Counter(words.values())
    for path, layout in found.items():
        word = words[path]
        name = word if word and counts[word] == 1 else path.name
        name = "default" if path.stem == "instances_default" else name
        for split in layout.paths:
            own = name if len(layout.paths) == 1 or not word else split
            if own in paths and len(layout.paths) == 1:
                refuse_several([paths[own], path])
            paths[own] = path
            if layout.boxes:
                boxes[own] = layout.boxes[split]
            else:
                labels[own] = layout.labels[split]
    return Layout(first.form, {} if boxes else labels, boxes, paths)


def part_for(parts: Mapping[str, T], name: str, root: Path) -> T:
    """Returns the part that the split folder `name` stands for."""
    role = split_in(name) or "train"
    chosen = next(iter(parts)) if len(parts) == 1 else choose_split(parts, role, str(root / name))
    return parts[chosen] if chosen is not None else refuse_several([root / name / p for p in parts])


def refuse_several(paths: list[Path]) -> NoReturn:
    raise ValueError(
        "Cannot tell which file has the labels. Pass the one that you mean. "
        f"Received: {[archives.shown(str(path)) for path in paths]}"
    )


def fail(error: ValueError, *_: object) -> NoReturn:
    """Stands for the reader of a split that is broken, so that only its use is an error."""
    raise error
