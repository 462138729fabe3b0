"""The standard metadata of a LiteRT model, which tools such as MediaPipe read."""

from typing import TypeAlias

import flatbuffers
import numpy as np

from keras_aen.aliases import Shape
from keras_aen.data.feeds.pixel_scale import PixelScale

# A table of the metadata schema, by the index of each field. `bytes` stands for a one-byte enum.
Table: TypeAlias = dict[int, "str | bytes | int | Table | list[Table] | np.ndarray"]

LABELS = "labels.txt"
_FEATURES, _IMAGE = b"\1", b"\2"  # Of the union ContentProperties.
_COLOUR_SPACES = {3: b"\1", 1: b"\2"}
_NORMALIZATION, _AXIS_LABELS, _DESCRIPTIONS = b"\1", b"\2", b"\1"


def features(name: str, labelled: bool = False) -> Table:
    """A plain tensor. If it is `labelled`, the file `LABELS` names its columns."""
    table: Table = {0: name, 3: {0: _FEATURES, 1: {}}}
    if labelled:
        table[6] = [{0: LABELS, 2: _AXIS_LABELS}]
    return table


def image(name: str, shape: Shape, scale: PixelScale | None) -> Table:
    """With no `scale` it declares none, and MediaPipe refuses the model rather than guess."""
    height, width, channels = (size or 0 for size in shape)
    properties: Table = {0: _COLOUR_SPACES.get(channels, b"\0"), 1: {0: width, 1: height}}
    table: Table = {0: name, 3: {0: _IMAGE, 1: properties}}
    if scale is not None:
        options: Table = {0: np.array([scale.mean], "f4"), 1: np.array([scale.std], "f4")}
        table[4] = [{0: _NORMALIZATION, 1: options}]
    return table


def packed(name: str, inputs: list[Table], outputs: list[Table], files: list[str]) -> np.ndarray:
    """The bytes of the buffer `TFLITE_METADATA`."""
    listed: list[Table] = [{0: file, 2: _DESCRIPTIONS} for file in files]
    metadata: Table = {0: name, 3: [{2: inputs, 3: outputs}], 6: listed, 7: "1.0.0"}
    builder = flatbuffers.Builder()
    builder.Finish(_packed(builder, metadata), b"M001")
    return np.frombuffer(builder.Output(), "uint8")


def _packed(builder: flatbuffers.Builder, table: Table) -> int:
    offsets = {}
    for slot, value in table.items():
        if isinstance(value, str):
            offsets[slot] = builder.CreateString(value, errors="replace")
        elif isinstance(value, np.ndarray):
            offsets[slot] = builder.CreateNumpyVector(value)
        elif isinstance(value, dict):
            offsets[slot] = _packed(builder, value)
        elif isinstance(value, list):
            items = [_packed(builder, item) for item in value]
            builder.StartVector(4, len(items), 4)
            for item in reversed(items):
                builder.PrependUOffsetTRelative(item)
            offsets[slot] = builder.EndVector()
    builder.StartObject(max(table, default=-1) + 1)
    for slot, value in table.items():
        if isinstance(value, bytes):
            builder.PrependUint8Slot(slot, value[0], 0)
        elif isinstance(value, int):
            builder.PrependUint32Slot(slot, value, 0)
        else:
            builder.PrependUOffsetTRelativeSlot(slot, offsets[slot], 0)
    return builder.EndObject()
