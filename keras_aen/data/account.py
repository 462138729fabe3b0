"""What was found in some data, in words for users."""

from collections.abc import Iterable, Sequence

from keras_aen.aliases import Label

_MOST_CLASSES = 12
_LONGEST_NAME = 40


def counted(count: float, noun: str) -> str:
    ending = "es" if noun.endswith(("s", "x")) else "s"
    return f"{count:,.0f} {noun}{'' if count == 1 else ending}"


def classes_with_counts(classes: Sequence[Label], counts: Iterable[float]) -> str:
    """Returns a line such as `cat (20), dog (1,200)`.

    Of many classes it shows the largest and the smallest, where a misread one is likely to be.
    """
    pairs = [(_shown(label), round(count)) for label, count in zip(classes, counts, strict=True)]
    if len(pairs) <= _MOST_CLASSES:
        return _joined(pairs)
    pairs.sort(key=lambda pair: -pair[1])
    end = _MOST_CLASSES // 3
    return f"{_joined(pairs[:end])}, ... {len(pairs) - 2 * end:,} more ..., {_joined(pairs[-end:])}"


def _joined(pairs: Sequence[tuple[str, int]]) -> str:
    return ", ".join(f"{name} ({count:,})" for name, count in pairs)


def _shown(label: Label) -> str:
    name = str(label)
    name = name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 3]}..."
    return name if name.isprintable() else repr(name)  # A folder's name can steer a terminal.
