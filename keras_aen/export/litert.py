"""Writing a LiteRT model that declares its input's size, its pixel scale and its labels."""

import re
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import flatbuffers
import numpy as np
import tensorflow as tf

from keras_aen.aliases import Label
from keras_aen.backbones.devices.internals import litert_schema
from keras_aen.export import litert_metadata as metadata
from keras_aen.export import substitutes
from keras_aen.export.int8 import quantize
from keras_aen.export.portable import portable
from keras_aen.export.programs import EXTRA_OUTPUTS, Programs, holder, place_of, traced

_ALIGNMENT = 16  # The schema asks it of every buffer, and its generated Python code ignores that.


def write(path: Path, programs: Programs, name: str, files: Mapping[str, str], int8: bool) -> None:
    """`files` follow the model as a zip archive, as the metadata standard has it."""
    schema = litert_schema()
    converted = _converted(programs, name)
    model, classes = schema.ModelT.InitFromPackedBuf(converted), programs.tasks[name].classes
    if int8:
        quantize(model, programs.known)
    inputs, outputs = _declare_inputs(model, programs, name), _declare_outputs(model, classes)
    buffer, entry = schema.BufferT(), schema.MetadataT()
    buffer.data = metadata.packed(name, inputs, outputs, list(files))
    entry.name, entry.buffer = "TFLITE_METADATA", len(model.buffers)
    model.buffers.append(buffer)
    model.metadata = [*(model.metadata or ()), entry]
    builder = _AligningBuilder(len(converted) + 2**16)
    builder.Finish(model.Pack(builder), b"TFL3")
    path.write_bytes(builder.Output())
    # A label must stay on its line.
    labels = "".join(" ".join(str(label).splitlines()) + "\n" for label in classes)
    with zipfile.ZipFile(path, "a") as archive:
        for file, text in {metadata.LABELS: labels, **files}.items():
            archive.writestr(file, text.encode(errors="replace"))


class _AligningBuilder(flatbuffers.Builder):
    def CreateNumpyVector(self, x: np.ndarray) -> int:
        if x.dtype == np.uint8:
            self.Prep(_ALIGNMENT, x.size)
        return super().CreateNumpyVector(x)


def _converted(programs: Programs, name: str) -> bytes:
    """With open shapes and LiteRT's own GELU if the converter can manage that."""
    converter_of, program = _converter_maker(), programs.named(name)
    shapes = programs.sample_shapes(name)
    fixed = [tf.TensorSpec((1, *shapes[s.name]), s.dtype, s.name) for s in programs.specs]
    specs, replaced = programs.specs, substitutes.FOR_LITERT
    while True:
        function = portable(traced(program, specs), replaced)
        module, signatures = holder({"serving_default": function})
        try:
            converted = converter_of([*signatures.values()], module).convert()
            break
        except Exception as error:  # The converter's own type of error is not public.
            lacking = set(re.findall(r"'tf\.(\w+)' op", str(error)))
            if lacking & substitutes.ERROR_FUNCTIONS.keys() - replaced.keys():
                replaced = replaced | substitutes.ERROR_FUNCTIONS
            elif specs is not fixed:
                specs = fixed
            else:
                cause = sorted(lacking) or " ".join(str(error).split())[:300]
                raise ValueError(
                    f"LiteRT cannot express the backbone: {cause}. Use a SavedModel."
                ) from error
    if specs is fixed:
        warnings.warn(
            "LiteRT needs fixed shapes for this backbone, as it does for recurrent layers. The "
            f"model takes one sample a call, shaped as {shapes}.",
            stacklevel=5,
        )
    return converted


def _converter_maker() -> Any:
    try:
        return tf.lite.TFLiteConverter.from_concrete_functions
    except (AttributeError, ImportError) as error:
        raise ImportError(
            f"LiteRT export needs `tf.lite`, which TensorFlow {tf.__version__} lacks here. Install "
            "a TensorFlow that has it, or export as ONNX or a SavedModel."
        ) from error


def _declare_inputs(model: Any, programs: Programs, name: str) -> list[metadata.Table]:
    """Puts them in order, each shaped as one sample. Callers can still resize what was open."""
    graph, (signature,) = model.subgraphs[0], model.signatureDefs
    names = {entry.tensorIndex: entry.name.decode() for entry in signature.inputs}
    shapes = {_plain(key): shape for key, shape in programs.sample_shapes(name).items()}
    order = {plain: place for place, plain in enumerate(shapes)}  # The converter sorts by name.
    graph.inputs = sorted(graph.inputs, key=lambda index: order.get(_plain(names[index]), 0))
    image = programs.backbone.inputs.image
    tables = []
    for index in graph.inputs:
        tensor = graph.tensors[index]
        only = next(iter(shapes.values())) if len(shapes) == 1 else tuple(tensor.shape[1:].tolist())
        shape = shapes.get(_plain(names[index]), only)
        tensor.shape = np.array([1, *shape], "int32")
        if image is None or image.channels_first:
            tables.append(metadata.features(names[index]))
        else:
            tables.append(metadata.image(names[index], shape, programs.scale(name)))
    return tables


def _declare_outputs(model: Any, classes: Sequence[Label]) -> list[metadata.Table]:
    graph, (signature,) = model.subgraphs[0], model.signatureDefs
    by_index = {entry.tensorIndex: entry.name.decode() for entry in signature.outputs}
    graph.outputs = sorted(graph.outputs, key=lambda index: place_of(by_index.get(index, "")))
    names = [by_index.get(index, "output") for index in graph.outputs]
    fits = list(graph.tensors[graph.outputs[0]].shape[-1:]) == [len(classes)]
    labelled = fits and set(names[1:]).issubset(EXTRA_OUTPUTS)
    return [metadata.features(name, labelled and not place) for place, name in enumerate(names)]


def _plain(name: str) -> str:
    """TensorFlow changes the case and punctuation of an input's name."""
    return "".join(filter(str.isalnum, name.lower()))
