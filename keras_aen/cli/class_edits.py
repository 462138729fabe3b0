"""Reading `--rename OLD=NEW`, where names may hold `=` themselves."""

from collections.abc import Sequence

from keras_aen.aliases import Label
from keras_aen.data.strings import composed


def renames(pairs: Sequence[str], classes: Sequence[Label]) -> dict[str, str]:
    names = {composed(str(label)) for label in classes}
    renamed: dict[str, str] = {}
    for old, new in (_split(composed(pair), names) for pair in pairs):
        if renamed.setdefault(old, new) != new:
            raise ValueError(f"--rename gives {old!r} two names, {renamed[old]!r} and {new!r}.")
    return renamed


def _split(pair: str, names: set[str]) -> tuple[str, str]:
    """Where a class's name ends. If none does, `edit` will say which classes there are."""
    readings = [(pair[:i], pair[i + 1 :]) for i in range(1, len(pair) - 1) if pair[i] == "="]
    if not readings:
        raise ValueError(f"Expected --rename OLD=NEW, not {pair!r}.")
    possible = [(old, new) for old, new in readings if old in names]
    if len(possible) > 1:
        raise ValueError(
            f"--rename {pair!r} could mean the class {possible[0][0]!r} or {possible[1][0]!r}. "
            "Use `edit` in Python."
        )
    return (possible or readings)[0]
