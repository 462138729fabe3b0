"""pandas data frames and Hugging Face data sets, known by their methods and never imported."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from keras_aen.aliases import Data
from keras_aen.data.checks import refuse
from keras_aen.data.finder import ImageFinder
from keras_aen.data.images import BadImageError
from keras_aen.data.splits import WHOLE
from keras_aen.data.tables.records import as_pixels, from_records
from keras_aen.data.tables.table import Table


def is_frame(x: object) -> bool:
    return all(hasattr(type(x), name) for name in ("columns", "iloc", "itertuples"))


def is_table(x: object) -> bool:
    return is_frame(x) or bool(_hub_splits(x))


def tables_of(x: Data) -> dict[str, Table]:
    """A table for each split. Paths in it are relative to the working folder."""
    if is_frame(x):
        return {WHOLE: _frame_table(x)}
    return {name: _hub_table(dataset) for name, dataset in _hub_splits(x).items()}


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


def _frame_table(frame: Data) -> Table:
    if frame.index.name is not None or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)  # The index may name the images.
    names = [str(name) for name in frame.columns]
    if len(set(names)) < len(names):
        raise ValueError(f"Expected each column once. Received: columns {str(names)[:300]}")
    rows = frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)
    records = (dict(zip(names, row, strict=True)) for row in rows)
    return from_records(enumerate(records), "the DataFrame", ImageFinder(Path()))


def _hub_splits(x: Data) -> Mapping[str, Data]:
    """The splits of a `DatasetDict`, or a `Dataset` as a whole. Anything else has none."""
    splits = {str(name): part for name, part in x.items()} if isinstance(x, Mapping) else {WHOLE: x}
    is_hub = all(isinstance(getattr(part, "features", None), Mapping) for part in splits.values())
    return splits if is_hub else {}


def _hub_table(dataset: Data) -> Table:
    """Classes are given by name, and images are decoded on demand."""
    if not hasattr(dataset, "__len__"):
        raise ValueError(
            "Expected a Hugging Face data set that can be read in any order. Load it without "
            f"`streaming=True`. Received: {type(dataset).__name__}"
        )
    if dataset.format["type"] == "custom":
        refuse(
            "Expected a data set with no transform, since its stored columns are read. Apply the "
            "function with `map` in place of `with_transform` or `set_transform`."
        )
    dataset = dataset.with_format(None)
    columns: dict[str, list[Data]] = {}
    declared = []
    for key, feature in dataset.features.items():
        kind = type(feature).__name__
        if kind in ("Image", "Array2D", "Array3D"):
            only = dataset.select_columns([key])
            columns[key] = [partial(_hub_image, only, key, row) for row in range(len(dataset))]
        elif kind not in ("Audio", "Video"):
            columns[key] = dataset[key][:]
        if names := getattr(getattr(feature, "feature", feature), "names", None):
            columns[key] = [_by_name(value, names) for value in columns[key]]
            declared.append(key)
    if plain := [key for key in columns if key.lower() in ("label", "labels")]:
        declared = [key for key in declared if key in plain]
    records = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return from_records(enumerate(records), "the data set", ImageFinder(Path()), "row", declared)


def _hub_image(dataset: Data, key: str, row: int) -> np.ndarray:
    name = f"row {row} of the data set"
    try:
        return as_pixels(dataset[row][key], name)
    except (OSError, SyntaxError) as error:
        message = f"Cannot read an image: {error}. Filter it out. Received: {name}"
        raise BadImageError(message) from error


def _by_name(value: Data, names: list[Data]) -> Data:
    """The number -1 hides a test label."""
    if isinstance(value, list):
        return [_by_name(item, names) for item in value]
    return str(names[value]) if value is not None and value >= 0 else None
