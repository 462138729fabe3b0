"""Random access to the image sets of TensorFlow Datasets."""

import os
import threading
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from keras_aen.data.boxes.repair import Annotation, Marked
from keras_aen.data.images import decode_image, stored_size
from keras_aen.data.parts import Holds, Part, Parts
from keras_aen.data.source import OtherDataError
from keras_aen.data.tables.items import Item

if TYPE_CHECKING:
    import tensorflow_datasets as tfds
    from etils.epath import Path

Builder: TypeAlias = "tfds.core.DatasetBuilder"

PREFIX = "tfds:"


class Records:
    """The examples of one split of a prepared data set, by position."""

    def __init__(self, builder: Builder, split: str) -> None:
        import tensorflow_datasets as tfds

        # `as_data_source` refuses TFRecord, the format in which most users have their data sets.
        if builder.info.file_format == tfds.core.FileFormat.TFRECORD:
            self._records: Any = _TFRecords(builder.info.splits[split].filepaths)
        else:
            raw = tfds.decode.DeserializeMethod.RAW_BYTES
            self._records = builder.as_data_source(split, deserialize_method=raw)
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, position: int) -> Any:
        """The example's `tf.train.Feature`s, by name."""
        import tensorflow as tf

        with self._lock:  # The readers of TensorFlow Datasets do not promise thread safety.
            record = self._records[position]
        return tf.train.Example.FromString(record).features.feature


def is_named(x: object) -> bool:
    return isinstance(x, str) and x.startswith(PREFIX)


def parts_of(source: str, wanted: Holds | None) -> Parts:
    """The splits of `tfds:NAME`, which is downloaded first if need be."""
    builder = _find_builder(source)
    if wanted == "texts":
        raise OtherDataError(f"Expected texts. Received: '{source}'")
    holds: Holds = "boxes" if wanted != "images" and _has_objects(builder) else "images"
    if holds == "images":
        _feature_keys(builder.info, source)  # Refuse the wrong kind of data before downloading it.
    _prepare(builder, source)
    read = _read_boxes if holds == "boxes" else _read_classes
    return {
        split: Part(holds, f"'{source}'", None, partial(read, builder, source, split))
        for split in builder.info.splits
    }


def _read_classes(builder: Builder, source: str, split: str, kind: str | None) -> list[Item]:
    image_key, label_key = _feature_keys(builder.info, source)
    records = Records(builder, split)
    classes = builder.info.features[label_key].names

    def read(position: int, name: str) -> np.ndarray:
        return decode_image(records[position][image_key].bytes_list.value[0], name)

    items = []
    for position in range(len(records)):
        name = f"{source}/{split}/{position}"
        number = records[position][label_key].int64_list.value[0]  # -1 hides a test label.
        items.append(
            Item(partial(read, position, name), classes[number] if number >= 0 else None, name)
        )
    return items


def _read_boxes(builder: Builder, source: str, split: str, _: object) -> list[Annotation]:
    records = Records(builder, split)
    classes = builder.info.features["objects"]["label"].names

    def content(position: int) -> bytes:
        return records[position]["image"].bytes_list.value[0]

    annotations = []
    for position in range(len(records)):
        name, fields = f"{source}/{split}/{position}", records[position]
        # TensorFlow ignores EXIF, so the boxes are on the stored pixels.
        size = stored_size(name, fields["image"].bytes_list.value[0])[:2]
        yxyx = np.reshape(fields["objects/bbox"].float_list.value, (-1, 2, 2))
        labels = fields["objects/label"].int64_list.value
        flags = [
            fields[f"objects/{key}"].int64_list.value or [0] * len(labels)
            for key in ("is_difficult", "is_crowd")
        ]
        rows = zip((yxyx[..., ::-1] * size).reshape(-1, 4), labels, *flags, strict=True)
        objects = [Marked(box, classes[n], bool(hard), bool(crowd)) for box, n, hard, crowd in rows]
        annotations.append(
            Annotation(f"'{name}'", name, size, objects, content=partial(content, position))
        )
    return annotations


def _has_objects(builder: Builder) -> bool:
    try:
        return {"bbox", "label"} <= set(builder.info.features["objects"].keys())
    except (KeyError, TypeError, AttributeError):
        return False


def _find_builder(source: str) -> Builder:
    name = source.removeprefix(PREFIX).strip()
    try:
        import tensorflow_datasets as tfds
    except ImportError as error:
        raise ImportError(
            "Named data sets need TensorFlow Datasets. Install it with "
            f"`pip install 'keras-aen[datasets]'`. Received: '{source}'"
        ) from error
    try:
        return tfds.builder(name)
    except (ValueError, tfds.core.DatasetNotFoundError) as error:
        # The full message lists over a thousand names.
        raise ValueError(
            "Expected a name from the TensorFlow Datasets catalogue, such as 'tfds:cifar10'. "
            f"Received: '{source}' ({str(error).strip().splitlines()[0][:300]})"
        ) from error


def _prepare(builder: Builder, source: str) -> None:
    try:
        if not builder.is_prepared():
            builder.download_and_prepare()
    except Exception as error:  # Each data set runs its own code, with its own errors.
        raise OSError(
            "Cannot download and prepare the data set. Check the network, or set TFDS_DATA_DIR to "
            f"a folder that holds it. Received: '{source}' ({error})"
        ) from error


def _feature_keys(info: "tfds.core.DatasetInfo", source: str) -> tuple[str, str]:
    """Returns the names of the image feature and of the label feature."""
    import tensorflow_datasets as tfds

    features = dict(info.features) if isinstance(info.features, tfds.features.FeaturesDict) else {}
    keys = []
    for kind, usual in ((tfds.features.Image, "image"), (tfds.features.ClassLabel, "label")):
        found = [key for key, feature in features.items() if isinstance(feature, kind)]
        preferred = [key for key in (*(info.supervised_keys or ()), usual) if key in found]
        if not preferred and len(found) != 1:
            raise ValueError(
                "Expected an image classification data set, with one image and one class label in "
                f"each example. Received: '{source}', with features {sorted(features)}"
            )
        keys.append((preferred or found)[0])
    return keys[0], keys[1]


class _TFRecords:
    """Indexes TFRecord files, in which each record has 12 bytes before it and 4 after."""

    def __init__(self, paths: list["Path"]) -> None:
        import tensorflow as tf

        self._spans: list[tuple[Path, int, int]] = []
        for path in paths:
            start = 0
            try:
                for record in tf.data.TFRecordDataset(os.fspath(path)).as_numpy_iterator():
                    self._spans.append((path, start + 12, len(record)))
                    start += len(record) + 16
            except tf.errors.DataLossError as error:
                raise ValueError(
                    "Expected a whole TFRecord file. Delete the data set's folder to have it "
                    f"prepared again. Received: '{os.fspath(path)}', which is damaged"
                ) from error

    def __len__(self) -> int:
        return len(self._spans)

    def __getitem__(self, position: int) -> bytes:
        path, start, length = self._spans[position]
        with path.open("rb") as file:
            file.seek(start)
            return file.read(length)
