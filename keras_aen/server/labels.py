"""The labels of a lesson, for each kind of task."""

import math
from typing import Annotated, Any, TypedDict

import msgspec

from keras_aen.aliases import Json
from keras_aen.server.answers import Kind
from keras_aen.server.uploads import check_text

Name = str | int | bool
_LONGEST_NAME = 1000
_AT_MOST_100 = msgspec.Meta(max_length=100)


class _Boxes(TypedDict):
    boxes: list[tuple[float, float, float, float]]
    labels: list[Name]


_FORMS: dict[Kind, tuple[Any, str]] = {
    "one_label": (Name, "the name of a class. For a task of numbers, add `kind=number` to the URL"),
    "several_labels": (
        Annotated[list[Name], _AT_MOST_100],
        'a list of tags, up to 100, such as ["red", "ripe"]',
    ),
    "number": (float, "a finite number"),
    "boxes": (_Boxes, 'JSON such as {"boxes": [[x1, y1, x2, y2]], "labels": ["kiwi"]}'),
}


def kind_shown_by(label: Json) -> Kind:
    """Numbers cannot be told from the names of classes, so they show no kind of their own."""
    start = label.replace(" ", "")[:2] if isinstance(label, str) else ""
    if isinstance(label, list) or start in ('["', "[]"):
        return "several_labels"
    return "boxes" if isinstance(label, dict) or start == '{"' else "one_label"


def checked_label(given: Json, kind: Kind, place: str) -> Any:
    """Names come back as text. A multipart field has a list, a number or boxes as JSON."""
    form, words = _FORMS[kind]
    refusal = f"Expected {place} to be {words}. Received: {given!r:.80}"
    if kind == "several_labels" and isinstance(given, str) and not given.strip().startswith("["):
        given = [given]
    is_json = isinstance(given, str) and (kind != "one_label" or kind_shown_by(given) != kind)
    try:
        label = msgspec.json.decode(given, type=form) if is_json else msgspec.convert(given, form)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise ValueError(refusal) from error

    def name(value: Name) -> str:
        check_text(str(value), place, _LONGEST_NAME)
        return str(value).strip()

    if kind == "one_label":
        return name(label)
    if kind == "several_labels":
        return list(map(name, label))
    if kind == "boxes":
        return label | {"labels": list(map(name, label["labels"]))}
    if not math.isfinite(label):
        raise ValueError(refusal)
    return label
