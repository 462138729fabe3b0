"""Which part of a source serves for training, validation and testing."""

import re
from collections.abc import Collection
from typing import Literal

from keras_aen.data.source import argument

Split = Literal["train", "validation", "test"]

WHOLE = ""  # The name of the only part of a source that has no splits.

_SPELLINGS: dict[str, Split] = {
    "train": "train",
    "training": "train",
    "val": "validation",
    "valid": "validation",
    "validation": "validation",
    "test": "test",
    "testing": "test",
}
_WORDS: dict[str, Split] = _SPELLINGS | {
    "trainval": "train",
    "trn": "train",
    "dev": "validation",
    "validate": "validation",
    "eval": "test",
    "evaluation": "test",
    "holdout": "test",
    "tst": "test",
}
# Words that say nothing of what the images show.
_FILLER = "(?:data)?sets?|data|images?|imgs?|photos?|pics?|pictures?|files?|splits?|dir|folder|obj"
_FILLER += "|samples?|jpe?g|png|v|x"
_GLUED = re.compile(f"({'|'.join(_WORDS)})({_FILLER})")


def split_in(name: str) -> Split | None:
    """Returns the split that any word of a file's name stands for, as in `cars_train.csv`."""
    return _parsed(name)[0]


def split_word(name: str) -> str | None:
    """Returns the word by which `split_in` tells the split."""
    return next(word for word in _words(name) if word in _WORDS) if split_in(name) else None


def split_named(name: str) -> Split | None:
    """Returns the split that a whole name stands for: `Train Set` does, `train_station` not."""
    split, rest = _parsed(name)
    return split if _are_filler(rest) else None


def plain_spelling(name: str) -> str:
    """Returns one spelling for `Val`, `valid` and the like, and any other name as it is."""
    return _SPELLINGS.get(name.lower(), name)


def is_nondescript(name: str) -> bool:
    """Tells whether a name has nothing but a split and words such as `images` or `data`."""
    split, rest = _parsed(name)
    return bool(split or rest) and _are_filler(rest)


def split_folders(names: Collection[str]) -> list[str]:
    """Returns those of a folder's sub-folders that are named as splits.

    The names beside one decide: `seg_train` is a split beside `seg_test`, and `train_images` is a
    class beside `bus_images`.
    """
    parsed = {name: _parsed(name) for name in names}
    alike: dict[tuple[str, ...], set[Split | None]] = {}
    for split, rest in parsed.values():
        alike.setdefault(rest, set()).add(split)
    shared = {rest[start:] for split, rest in parsed.values() if not split for start in (1, -1)}
    return [
        name
        for name, (split, rest) in parsed.items()
        if split
        and (
            not rest or len(alike[rest] - {None}) > 1 or (_are_filler(rest) and rest not in shared)
        )
    ]


def choose_split(names: Collection[str], split: str, source: str) -> str | None:
    """Returns the one of a source's split `names` that is called `split`, or serves as it.

    Validation data stands in for missing test data, but never the reverse: tuning on the test
    split would inflate its score. The result is None only for a missing validation split.
    """
    if split in names:
        return split
    names, role = sorted(names), _SPELLINGS.get(split.lower())
    if role is None:
        raise ValueError(
            f"Expected one of the splits of '{source}', {list(filter(None, names))[:20]}. "
            f"Received: split={split!r}"
        )
    if len(names) == 1 and not split_in(names[0]):
        return None if role == "validation" else names[0]
    for wanted in ("test", "validation") if role == "test" else (role,):
        matches = [name for name in names if split_in(name) == wanted]
        for is_plainer in (split_named, lambda name: name.lower() in _SPELLINGS):
            matches = [name for name in matches if is_plainer(name)] or matches
        if len(matches) > 1:
            raise ValueError(
                f"Expected one {wanted} split in '{source}'. Pass the one that you mean, or name "
                f"it, as in {argument('split', matches[0])}. Received: splits {matches[:20]}"
            )
        if matches:
            return matches[0]
    if role == "validation":
        return None
    if role == "train" and "default" in names:  # CVAT's name for images in no subset.
        return "default"
    expected = "a train split" if role == "train" else "a test or validation split"
    raise ValueError(
        f"Expected {expected} with labelled samples in '{source}'. Pass the one to use as a "
        f"folder or a file of its own, or name it, as in {argument('split', min(names))}. "
        f"Received: splits {names[:20]}"
    )


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:255]).lower()
    words: list[str] = []
    for word in re.findall(r"[^\W\d_]+", re.sub(r"train[ _-]val(?![a-z])", "trainval", spaced)):
        words += glued.groups() if (glued := _GLUED.fullmatch(word)) else [word]
    return words


def _parsed(name: str) -> tuple[Split | None, tuple[str, ...]]:
    """Returns the one split that a name mentions, and its other words."""
    words = _words(name)
    splits = {_WORDS[word] for word in words if word in _WORDS}
    rest = tuple(word for word in words if word not in _WORDS)
    return (splits.pop() if len(splits) == 1 else None), rest


def _are_filler(words: tuple[str, ...]) -> bool:
    return all(re.fullmatch(_FILLER, word) for word in words)
