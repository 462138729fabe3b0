"""The splits of a source, and how those of several files or folders make one source."""

from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple, NoReturn

from keras_aen.data import archives
from keras_aen.data.splits import WHOLE, choose_split, split_in, split_word

Holds = Literal["images", "texts", "boxes"]


class Part(NamedTuple):
    """One split of a source. Nothing is read, and no warning given, until `read` is called.

    Attributes:
        form: The format, in words for users.
        path: The file or folder that describes it.
        read: Takes the kind of task and gives `Item`s or, for boxes, takes `Repairs` and gives
            `Annotation`s.
        is_plain: Whether its labels stand under an obvious name.
    """

    holds: Holds
    form: str
    path: Path | None
    read: Callable[[Any], list[Any]]
    is_plain: bool = True

    def origin(self, split: str) -> str:
        place = f"{self.form} in '{archives.shown(str(self.path))}'" if self.path else self.form
        return f"the split '{split}' of {place}" if split else place

    def is_held_out(self, split: str) -> bool:
        """Whether it is named as a test or validation split."""
        return split_in(split or (self.path.stem if self.path else "")) in ("test", "validation")

    def broken(self, error: ValueError) -> "Part":
        """A split beside this one that cannot be read, which is an error only if it is used."""

        def fail(_: object) -> NoReturn:
            raise error

        return self._replace(read=fail)


Parts = dict[str, Part]


def main_part(parts: Mapping[str, Part]) -> Part:
    """The training split, or else the first."""
    return parts[min(parts, key=lambda name: split_in(name) != "train")]


def part_for(parts: Parts, name: str) -> Part:
    """The part that the split folder or the sheet `name` stands for."""
    if len(parts) == 1:
        return main_part(parts)
    return parts[choose_split(parts, split_in(name) or "train", name) or min(parts)]


def joined(found: dict[Path, Parts]) -> Parts:
    """Makes one source of several files, whose names tell their splits."""
    words = {path: split_word(path.stem) for path in found}
    counts = Counter(words.values())
    parts: Parts = {}
    for path, own in found.items():
        word = words[path]
        if (len(found) == 1 and not word) or (WHOLE not in own and (word or len(found) == 1)):
            parts |= own
        elif path.stem == "instances_default":  # CVAT's images in no subset.
            parts["default"] = main_part(own)
        else:
            name = word if word and counts[word] == 1 else path.name
            parts[f"{path.parent.name}/{name}" if name in parts else name] = main_part(own)
    return parts
