"""A traced function, rewritten with only what the converters to LiteRT and ONNX can translate.

The graph is rewritten rather than the layers, since those are shared and may be in use.
"""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import tensorflow as tf

from keras_aen.export.substitutes import Substitute

Traced: TypeAlias = tf.types.experimental.PolymorphicFunction
Node: TypeAlias = tf.compat.v1.NodeDef

HALVES = (tf.float16, tf.bfloat16)
_HALF_CODES = tuple(dtype.as_datatype_enum for dtype in HALVES)
_SINGLE_CODE = tf.float32.as_datatype_enum
# Keras compiles a grouped convolution with XLA, and the ONNX converter does not look inside. A
# custom gradient, as `silu` has, cannot be saved from an imported graph.
_UNWANTED = ("_XlaMustCompile", "_noinline", "_gradient_op_type")
_SUFFIX = "_portable"  # TensorFlow knows the inner functions, as they were, by their old names.


def portable(function: Traced, substitutes: Mapping[str, Substitute]) -> Traced:
    """Without 16-bit floats or XLA, and with `substitutes` for the operations of their names."""
    concrete = function.get_concrete_function()
    graph = concrete.graph.as_graph_def()
    for operation in concrete.graph.get_operations():
        if operation.type in substitutes:
            _substitute(graph, operation, substitutes[operation.type])
    _rewrite(graph.node)
    for inner in graph.library.function:
        _rewrite([inner, *inner.node_def])
        inner.signature.name += _SUFFIX
        for argument in (*inner.signature.input_arg, *inner.signature.output_arg):
            argument.type = _SINGLE_CODE if argument.type in _HALF_CODES else argument.type
    variables = {
        id(variable.handle): tf.Variable(widened(variable), trainable=False)
        if variable.dtype in HALVES
        else variable
        for variable in concrete.variables
    }

    def captured(tensor: tf.Tensor) -> tf.Tensor:
        if (variable := variables.get(id(tensor))) is None:
            # The ONNX converter would take a captured constant for an input.
            return tensor if tensor.dtype == tf.resource else widened(tf.constant(tensor.numpy()))
        variable.read_value()  # Only so does the new function learn whose handle this is.
        return variable.handle

    def run(*inputs: tf.Tensor) -> dict[str, tf.Tensor]:
        values = map(tf.convert_to_tensor, [*inputs, *map(captured, concrete.captured_inputs)])
        fed = {tensor.name: x for tensor, x in zip(concrete.inputs, values, strict=True)}
        outputs = tf.graph_util.import_graph_def(graph, fed, [y.name for y in concrete.outputs])
        return tf.nest.pack_sequence_as(concrete.structured_outputs, outputs)

    specs = [
        tf.TensorSpec(spec.shape, _wide(spec.dtype), spec.name)
        for spec in concrete.structured_input_signature[0]
    ]
    return tf.function(run, specs, autograph=False)


def widened(x: tf.Tensor) -> tf.Tensor:
    return tf.cast(x, tf.float32) if x.dtype in HALVES else x


def _wide(dtype: tf.DType) -> tf.DType:
    return tf.float32 if dtype in HALVES else dtype


def _substitute(graph: tf.compat.v1.GraphDef, operation: tf.Operation, compute: Substitute) -> None:
    """The operation's node stays, under its name, and passes on what the new nodes compute."""
    sources = {}

    def stand_in(x: tf.Tensor) -> tf.Tensor:
        if (value := tf.get_static_value(x)) is not None:
            return widened(tf.constant(value))
        placeholder = tf.compat.v1.placeholder(_wide(x.dtype), x.shape)
        sources[placeholder.op.name] = x
        return placeholder

    with tf.Graph().as_default() as scratch, scratch.name_scope(f"{operation.name}_substitute"):
        result = compute(operation, *map(stand_in, operation.inputs))
    if result is None:
        return
    sources[operation.name] = result
    graph.node.extend(scratch.as_graph_def().node)
    for node in graph.node:
        if (source := sources.get(node.name)) is not None:
            passing = Node(name=node.name, op="Identity", input=[source.name])
            passing.attr["T"].type = source.dtype.as_datatype_enum
            node.CopyFrom(passing)


def _rewrite(nodes: Iterable[Node]) -> None:
    for node in nodes:
        for key in set(node.attr).intersection(_UNWANTED):
            del node.attr[key]
        for value in node.attr.values():
            if value.type in _HALF_CODES:
                value.type = _SINGLE_CODE
            elif value.tensor.dtype in _HALF_CODES:
                wide = tf.make_ndarray(value.tensor).astype("float32")
                value.tensor.CopyFrom(tf.make_tensor_proto(wide))
            for called in (value.func, *value.list.func):
                if called.name:
                    called.name += _SUFFIX
            for index, dtype in enumerate(value.list.type):
                value.list.type[index] = _SINGLE_CODE if dtype in _HALF_CODES else dtype
