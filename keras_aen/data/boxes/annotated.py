"""One way in to every source of images with boxes."""

import os
from dataclasses import replace

from keras_aen.aliases import Data, FilePath
from keras_aen.data import checks, survey
from keras_aen.data.boxes import in_memory
from keras_aen.data.boxes.boxed import BoxedImages
from keras_aen.data.boxes.repair import Repairs, from_files
from keras_aen.data.folders import existing
from keras_aen.data.opening import brings_labels, for_validation
from keras_aen.data.parts import main_part
from keras_aen.data.source import OtherDataError, argument, as_source, reading
from keras_aen.data.splits import WHOLE, Split, choose_split


def detection(
    source: Data, split: str | None = "train", images: FilePath | None = None
) -> BoxedImages:
    """Open images with boxes. What is certain is repaired, with one warning that counts it.

    Args:
        source: A folder, file or zip archive in the format of Pascal VOC, COCO, YOLO, CVAT or Label
            Studio; a table of boxes; `"tfds:NAME"`; or what `read` makes of these.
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


def open_boxed(x: Data, split: str | None, images: FilePath | None = None) -> BoxedImages | None:
    """With `"validation"`, the split that goes with training on `x`, or None if there is none."""
    source = for_validation(x) if split == "validation" else x
    return None if source is None else _open(source, split, images, file_is_any_split=False)


def as_boxed(x: Data, y: Data, split: Split) -> BoxedImages:
    """Any form of detection data that `learn`, `fit` and `evaluate` take, checked."""
    with reading(x) as source:
        data = source.data
        if isinstance(data, tuple | list) and len(data) == 2 and in_memory.holds_boxes(data[1]):
            data, y = data
        if brings_labels(x) and y is None:
            data = detection(x, split)
            if split == "test" and not data.classes:
                checks.refuse(
                    f"Expected boxes to score. Name another split, as in {argument('split', 'val')}"
                    f". Received: {data.origin}, with none"
                )
        elif in_memory.holds_boxes(y) and hasattr(data, "__getitem__") and not source.is_path:
            data = in_memory.from_arrays(data, y)
        elif not (isinstance(data, BoxedImages) and y is None and len(data)):
            raise ValueError(
                "Expected images with boxes: `keras_aen.data.detection(path)`, a path, or images "
                "and as `y` a dict of `boxes` and `labels` for each. "
                f"Received: x={repr(data)[:80]}, y of type {type(y).__name__}"
            )
        if split == "train":
            checks.check_classes(data.classes)
    return data


def has_boxes(x: Data, y: Data = None) -> bool:
    """Whether these arguments of `learn` make a detection task."""
    if y is not None or not brings_labels(x):
        return isinstance(as_source(x).data, BoxedImages) or in_memory.holds_boxes(y)
    try:
        with reading(x) as source:
            return main_part(survey.Search(source, None).anywhere()).holds == "boxes"
    except OtherDataError:
        return False


def _open(
    x: Data, split: str | None, images: FilePath | None, file_is_any_split: bool
) -> BoxedImages | None:
    with reading(x) as source:
        split = source.split or split
        folder = existing(images, "a folder of images") if images else None
        parts = survey.look(source, "boxes", split is None, folder)
        if main_part(parts).holds != "boxes":
            raise ValueError(
                "Expected boxes. Name a table's columns file, label, xmin, ymin, xmax and ymax. "
                f"Received: {main_part(parts).origin(WHOLE)}, with no boxes"
            )
        is_file = source.is_path and os.path.isfile(source.data)
        if file_is_any_split and is_file and WHOLE in parts and ".zip" not in str(source).lower():
            split = None  # Users name the split by its file.
        if split is None and len(parts) > 1:
            raise ValueError(f"Expected a split of '{source}', {list(parts)}. Received: split=None")
        if (name := choose_split(parts, split or min(parts), str(source))) is None:
            return None
        repairs = Repairs()
        data = from_files(parts[name].read(repairs), repairs, str(source))
    return replace(data, origin=parts[name].origin(name), is_held_out=parts[name].is_held_out(name))
