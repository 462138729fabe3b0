"""pandas data frames and Hugging Face data sets, known by their methods and never imported."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from keras_aen.aliases import Data
from keras_aen.data import images
from keras_aen.data.label_sets import Label, Marks
from keras_aen.data.strings import composed
from keras_aen.data.tables import records
from keras_aen.data.tables.files import Files
from keras_aen.data.tables.image_table import ImageTable, with_files
from keras_aen.data.tables.qualifiers import is_qualifier, warn_of_unread
from keras_aen.data.tables.table import LABELS, Table, key_of


def is_frame(x: object) -> bool:
    return all(hasattr(type(x), name) for name in ("columns", "iloc", "itertuples"))


def frame_images(frame: Data) -> ImageTable:
    """Paths are relative to the working folder."""
    return with_files(frame_table(frame), Files(Path()))


def frame_table(frame: Data) -> Table:
    if frame.index.name is not None or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)  # The index may name the images.
    names = [str(name) for name in frame.columns]
    if len(set(names)) < len(names):
        raise ValueError(f"Expected each column once. Received: columns {str(names)[:300]}")
    rows = frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)
    found = (dict(zip(names, row, strict=True)) for row in rows)
    return records.from_records(enumerate(found), "the DataFrame", "row")


def as_paths(x: Data) -> list[str] | None:
    """Returns the items of a list, array, Series or single column, if it is one of paths."""
    if hasattr(x, "dtype") or is_frame(x):
        if len(x.shape) not in (1, 2):
            return None
        x = np.asarray(x)
        if x.dtype.kind not in "OSUT" or not (x.ndim == 1 or x.shape[1:] == (1,)):
            return None
        x = x.ravel().tolist()
    if isinstance(x, str | bytes) or not isinstance(x, Sequence) or not len(x):
        return None
    if not isinstance(x[0], str | bytes | os.PathLike):
        return None
    for index, item in enumerate(x):
        if not isinstance(item, str | bytes | os.PathLike):
            raise ValueError(f"Expected a path in each place. Received: x[{index}]={item!r:.80}")
    return [os.fsdecode(item) for item in x]


def hub_splits(x: Data) -> Mapping[str, Data] | None:
    """Returns the splits of a Hugging Face `DatasetDict`, or a `Dataset` under an empty name."""
    splits = {str(name): part for name, part in x.items()} if isinstance(x, Mapping) else {"": x}
    is_hub = all(isinstance(getattr(part, "features", None), Mapping) for part in splits.values())
    return splits if splits and is_hub else None


def hub_table(dataset: Data, most: int | None = None) -> Table:
    """The columns of a Hugging Face `Dataset` but its images and sound, with classes by name."""
    dataset, features = _plain(dataset), dataset.features
    names = _class_names(features)
    keys = [key for key in features if type(features[key]).__name__ not in ("Image", "Audio")]
    columns = {key: list(dataset[key][:most]) for key in keys}

    def named(value: Data, classes: list[str]) -> Data:
        if isinstance(value, list):
            return [named(item, classes) for item in value]
        return classes[value] if value is not None and value >= 0 else None

    labelled = [key for key in keys if names[key]]
    for key in labelled:
        columns[key] = [named(value, names[key]) for value in columns[key]]
    if len(labelled) == 1:  # Its type says that it is the label, whatever its name.
        columns["label"] = columns.pop(labelled[0])
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return records.from_records(enumerate(rows), "the data set", "row")


def has_image_column(dataset: Data) -> bool:
    return any(type(feature).__name__ == "Image" for feature in dataset.features.values())


class HubImages:
    """The images of a Hugging Face `Dataset`, decoded on demand."""

    def __init__(self, dataset: Data) -> None:
        self._dataset = _plain(dataset)
        features = dataset.features
        found = [key for key, feature in features.items() if type(feature).__name__ == "Image"]
        usual = [key for key in found or features if key_of(key) in ("image", "img")]
        self._key = self._only(usual or found, "image")

    def __len__(self) -> int:
        return len(self._dataset)

    def read(self, index: int) -> np.ndarray:
        name = f"row {index} of the data set"
        try:
            value = self._dataset[int(index)][self._key]
            if isinstance(value, Image.Image):
                return images.from_pillow(value)
        except (OSError, SyntaxError) as error:
            raise images.BadImageError(
                f"Cannot read an image: {error}. Filter it out. Received: {name}"
            ) from error
        if isinstance(value, Mapping):
            value = value.get("bytes") or value["path"]
        if isinstance(value, bytes):
            return images.decode_image(value, name)
        return images.read_image(value) if isinstance(value, str) else np.asarray(value)

    def labels(self) -> list[Label | tuple[Label, ...] | None]:
        """Returns each image's label, by name where the data set has names. None is no label."""
        features = self._dataset.features
        names = _class_names(features)
        named = [key for key in features if names[key]]
        usual = [[k for k in named or features if p.fullmatch(key_of(k))] for p in LABELS]
        key = self._only(next(filter(None, usual), named), "label")
        classes = names[key]

        def label(value: Label | None) -> Label | None:
            if classes and isinstance(value, int):
                return classes[value] if value >= 0 else None  # -1 hides a test label.
            if isinstance(value, float | dict | list):
                raise ValueError(f"Expected classes in the column {key!r}. Received: {value!r:.80}")
            return composed(value) or None if isinstance(value, str) else value

        self._warn_of_unread(key)
        values = list(self._dataset[key])
        if not classes and _are_marks([value for value in values if value is not None]):
            return [value and Marks(map(bool, value)) for value in values]
        return [
            tuple(own for own in map(label, value) if own is not None)
            if isinstance(value, list)
            else label(value)
            for value in values
        ]

    def _warn_of_unread(self, label_key: str) -> None:
        keys = [k for k in self._dataset.features if k != label_key and is_qualifier(key_of(k))]
        columns = zip(*(self._dataset[key] for key in keys), strict=True)
        rows = (
            {"": row} | dict(zip(keys, cells, strict=True)) for row, cells in enumerate(columns)
        )
        table = records.from_records(enumerate(rows), "the data set", "row")
        warn_of_unread(table, table.rows, (), ())

    def _only(self, keys: list[str], role: str) -> str:
        if len(keys) != 1:
            raise ValueError(
                f"Expected one {role} column in the data set. Name it '{role}' with "
                "`rename_column`. For boxes, pass the images, and as `y` a dict of `boxes` and "
                f"`labels` for each. Received: columns {list(self._dataset.features)[:50]}"
            )
        return keys[0]


def _are_marks(values: list[Data]) -> bool:
    """Whether all are lists of 0 and 1 of one length, which have a place for each class."""
    if not all(isinstance(value, list) and len(value) > 1 for value in values):
        return False
    return len(set(map(len, values))) == 1 and all(m in (0, 1) for own in values for m in own)


def _plain(dataset: Data) -> Data:
    """The data set with Python's own types as values."""
    if not hasattr(dataset, "__len__"):
        raise ValueError(
            "Expected a Hugging Face data set that can be read in any order. Load it without "
            f"`streaming=True`. Received: {type(dataset).__name__}"
        )
    return dataset.with_format(None) if hasattr(dataset, "with_format") else dataset


def _class_names(features: Mapping[str, Data]) -> dict[str, list[str]]:
    """The names of each `ClassLabel`, which may be given as numbers. Other columns have none."""
    inner = {key: getattr(feature, "feature", feature) for key, feature in features.items()}
    return {
        key: [composed(str(name)) for name in getattr(feature, "names", None) or ()]
        for key, feature in inner.items()
    }
