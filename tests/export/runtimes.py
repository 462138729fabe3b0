"""Exports as their own runtimes and tools see them."""

import io
import struct

import onnxruntime
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter
from ai_edge_litert.schema_py_generated import ModelT
from flatbuffers.table import Table

FORMATS = ("saved_model", "litert", "onnx")


def run(path, format, **inputs):
    """The outputs by name."""
    if format == "litert":
        return Interpreter(str(path)).get_signature_runner()(**inputs)
    if format == "onnx":
        session = onnxruntime.InferenceSession(path)
        names = [output.name for output in session.get_outputs()]
        return dict(zip(names, session.run(None, inputs), strict=True))
    served = tf.saved_model.load(path)
    found = served.signatures["serving_default"](**{k: tf.constant(x) for k, x in inputs.items()})
    return {name: y.numpy() for name, y in found.items()}


def encoded(image, format="PNG", **options):
    image.save(file := io.BytesIO(), format, **options)
    return file.getvalue()


def field(table, slot):
    return table.Pos + table.Offset(4 + 2 * slot)


def metadata_table(path, *slots):
    """From the root of a LiteRT model's metadata, the first table of each list, if it has one."""
    model = ModelT.InitFromPackedBuf(path.read_bytes())
    (index,) = (entry.buffer for entry in model.metadata if entry.name == b"TFLITE_METADATA")
    data = model.buffers[index].data.tobytes()
    assert data[4:8] == b"M001"
    table = Table(data, int.from_bytes(data[:4], "little"))
    for slot in slots:
        if not (offset := table.Offset(4 + 2 * slot)):
            return None
        table = Table(data, table.Indirect(table.Vector(offset)))
    return table


def declared_scale(path):
    """The mean and deviation in subgraph_metadata, input_tensor_metadata and process_units."""
    if (unit := metadata_table(path, 3, 2, 4)) is None:
        return None
    options = Table(unit.Bytes, unit.Indirect(field(unit, 1)))
    starts = [options.Vector(options.Offset(offset)) for offset in (4, 6)]
    return tuple(struct.unpack_from("<f", unit.Bytes, start)[0] for start in starts)
