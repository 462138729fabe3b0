"""One way in to every source of images with boxes."""

import os
from dataclasses import replace
from typing import Any

from keras_aen.data import checks, named, survey
from keras_aen.data.boxes import in_memory, tabular
from keras_aen.data.boxes import named as named_boxes
from keras_aen.data.boxes.boxed import BoxedImages
from keras_aen.data.boxes.repair import Repairs, from_files
from keras_aen.data.folders import existing
from keras_aen.data.layout import Layout
from keras_aen.data.splits import WHOLE, Split, choose_split
from keras_aen.data.strings import warn_of
from keras_aen.data.tables.in_memory import frame_images, is_frame
from keras_aen.data.texts import holds_texts
from keras_aen.data.unread import unread_files

Source = str | os.PathLike[str]

_ONE_SPLIT = (".json", ".jsonl", ".csv", ".tsv", ".xml")  # Users name the split by its file.


def detection(
    source: Source, split: str | None = "train", images: Source | None = None
) -> BoxedImages:
    """Open images with boxes. What is certain is repaired, with one warning that counts it.

    Args:
        source: A folder, file or zip archive in the format of Pascal VOC, COCO, YOLO, CVAT or Label
            Studio; a table of boxes; or `"tfds:NAME"`.
        split: `"train"`, `"val"`, `"test"` or another that the source has. `None` takes every
            annotation of a VOC folder. A COCO file is one split, so it is read whole.
        images: The images' folder, if it is not in a usual place.

    Example:

    >>> cells = keras_aen.data.detection("bccd", split="train")
    >>> cells[0]["image"], cells[0]["boxes"], cells[0]["labels"]
    """
    data = _open(source, split, images, file_is_any_split=True)
    if data is None:
        raise ValueError(f"'{source}' has no validation split. `learn` holds one out if need be.")
    return data


def open_boxed(
    source: Source, split: str | None, images: Source | None = None
) -> BoxedImages | None:
    """Returns None for a missing validation split."""
    return _open(source, split, images, file_is_any_split=False)


def _open(
    source: Source, split: str | None, images: Source | None, file_is_any_split: bool
) -> BoxedImages | None:
    found = _look(source, images, whole=split is None)
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else "the DataFrame"
    if isinstance(found, named_boxes.NamedBoxes):
        chosen = choose_split(found.splits, split or "train", name)
        return None if chosen is None else found.read(chosen)
    if file_is_any_split and WHOLE in found.boxes and name.lower().endswith(_ONE_SPLIT):
        split = None
    if split is None and len(found.boxes) > 1:
        raise ValueError(
            f"Expected one of the splits of '{name}', {sorted(found.boxes)}. Received: split=None"
        )
    if (chosen := choose_split(found.boxes, split or min(found.boxes), name)) is None:
        return None
    repairs = Repairs()
    data = from_files(annotations := found.boxes[chosen](repairs), repairs, name)
    if not is_frame(source):
        files = {annotation.image: () for annotation in annotations if annotation.image}
        unread = unread_files(
            existing(source, survey.BOX_FORMS), found, chosen, files, data.classes
        )
        data = replace(data, evidence=replace(data.evidence, unread=unread))
    return replace(data, origin=found.origin(chosen))


def open_to_score(source: Source) -> BoxedImages:
    """The test split or, where its boxes are withheld as COCO's are, the validation split."""
    test = detection(source, "test")
    if test.classes or (validation := open_boxed(source, "validation")) is None:
        return test
    warn_of("The test split has no boxes, so this is scored in its place", [validation.origin])
    return validation


def _look(source: Source, images: Source | None, whole: bool) -> Layout | named_boxes.NamedBoxes:
    if is_frame(source):
        if parts := tabular.splits(frame_images(source)):
            return Layout("a DataFrame", boxes=parts)
        raise ValueError("Expected columns such as xmin, ymin, xmax and ymax in the DataFrame.")
    if (text := os.fspath(source)).startswith(named.PREFIX):
        return named_boxes.NamedBoxes(text)
    folder = existing(images, "a folder of images") if images else None
    return survey.look_for_boxes(existing(source, survey.BOX_FORMS), folder, whole)


def as_boxed(x: Any, y: object, split: Split) -> BoxedImages:
    """Any form of detection data that `learn`, `fit` and `evaluate` take, checked."""
    data = _as_boxed(x, y, split)
    checks.check_images(data.names, None, data.evidence)
    if split == "train":
        checks.check_classes(data.classes)
    return data


def _as_boxed(x: Any, y: object, split: Split) -> BoxedImages:
    if isinstance(x, tuple | list) and len(x) == 2 and y is None and in_memory.holds_boxes(x[1]):
        x, y = x
    if isinstance(x, BoxedImages) and y is None and len(x):
        return x
    if (isinstance(x, str | os.PathLike) or is_frame(x)) and y is None:
        return open_to_score(x) if split == "test" else detection(x, split)
    if in_memory.holds_boxes(y) and hasattr(x, "__getitem__") and not isinstance(x, str):
        return in_memory.from_arrays(x, y)
    raise ValueError(
        "Expected images with boxes: `keras_aen.data.detection(path)`, a path, or images and as "
        f"`y` a dict of `boxes` and `labels` for each. Received: x={repr(x)[:80]}, y of type "
        f"{type(y).__name__}"
    )


def has_boxes(x: object, y: object = None) -> bool:
    """Whether these arguments of `learn` make a detection task."""
    if y is None and holds_texts(x):
        return False
    if is_frame(x) and y is None:
        return bool(tabular.splits(frame_images(x)))
    if not isinstance(x, str | os.PathLike):
        return isinstance(x, BoxedImages) or in_memory.holds_boxes(y)
    if (text := os.fspath(x)).startswith(named.PREFIX):
        return named_boxes.has_objects(named.find_builder(text))
    return bool(survey.look(existing(x, survey.FORMS)).boxes)
