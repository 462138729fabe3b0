"""The text of `--rename` and `--remove` as a task's own labels, which may be numbers."""

import re
from collections.abc import Sequence

from keras_aen.aliases import Label
from keras_aen.data.strings import composed


def class_named(text: str, classes: Sequence[Label]) -> Label:
    """Text that names no class stays as it is, and `edit` says which classes there are."""
    if text in classes:
        return text
    return next((label for label in classes if composed(str(label)) == composed(text)), text)


def renames(pairs: Sequence[str], classes: Sequence[Label]) -> dict[Label, Label]:
    renamed: dict[Label, Label] = {}
    for pair in pairs:
        old, text = _split(pair, classes)
        is_number = type(classes[0] if classes else None) is int and re.fullmatch("-?[0-9]+", text)
        new = int(text) if is_number else class_named(text, classes)
        if renamed.setdefault(old, new) != new:
            raise ValueError(f"--rename gives {old!r} two names, {renamed[old]!r} and {new!r}.")
    return renamed


def _split(pair: str, classes: Sequence[Label]) -> tuple[Label, str]:
    """Names may hold `=` themselves, so the cut is where a class ends."""
    cuts = [index for index in range(1, len(pair) - 1) if pair[index] == "="]
    if not cuts:
        raise ValueError(f"Expected --rename OLD=NEW, not {pair!r}.")
    readings = [(class_named(pair[:cut], classes), pair[cut + 1 :]) for cut in cuts]
    possible = [reading for reading in readings if reading[0] in classes]
    if len(possible) > 1:
        raise ValueError(
            f"--rename {pair!r} could mean the class {possible[0][0]!r} or {possible[1][0]!r}. "
            "Use `edit` in Python."
        )
    return (possible or readings)[0]
