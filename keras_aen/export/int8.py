"""Storing a LiteRT model's large weights in 8 bits, or in 16 where 8 would change its answers.

The converter can do that itself, but its way changes labels. It rounds the head, whose kernel
magnifies the directions in which features vary least. And it rounds each weight alone, so that a
kernel's errors add up on smooth images and stay in the pooled features.
"""

import copy
import math
import warnings
from collections import Counter
from typing import Any

import numpy as np

from keras_aen.backbones.devices.internals import litert_schema
from keras_aen.export.programs import BACKBONE_SCOPE

_LIMIT = 127
_FEWEST_WEIGHTS = 1024
# The smallest layers get 16 bits, up to this share of the weights. They come first in most
# networks, so their errors reach every feature. Familiarity feels those more than a label does.
_SPARED_SHARE, _SPARED_FOR_FAMILIARITY = 0.05, 0.2
_FEWEST_FOR_FAMILIARITY = 2**19  # The errors of a narrower layer do not average out enough.
_FLOAT16_PEAKS = (2.0**-10, 2.0**15)  # A tensor whose largest value is outside these stays float32.


def quantize(model: Any, known: bool) -> None:
    """Changes the `ModelT` in place. Only the backbone's and the adapters' weights are touched."""
    editor, kinds = _Editor(model), litert_schema().BuiltinOperator
    readers = editor.large_weights()
    sizes = {index: math.prod(editor.tensors[index].shape.tolist()) for index in readers}
    kind_of = {index: editor.kind(readers[index][0]) for index in readers}
    # In a transformer 8 bits shift every sample's features alike, far enough to make them look
    # strange, and on text far enough to change their labels.
    spares_dense = known or kinds.GATHER in kind_of.values()
    total, in_int8 = sum(sizes.values()), 0
    spare = total * (_SPARED_FOR_FAMILIARITY if known else _SPARED_SHARE)
    for index in sorted(sizes, key=sizes.__getitem__):
        spare -= sizes[index]
        is_small = spare >= 0 or (known and sizes[index] < _FEWEST_FOR_FAMILIARITY)
        if is_small or (spares_dense and kind_of[index] != kinds.CONV_2D):
            editor.to_float16(index, readers[index])
        else:
            editor.to_int8(index, readers[index])
            in_int8 += sizes[index]
    if 2 * in_int8 < total:
        warnings.warn(
            "Most weights are stored in 16 bits, so the file is only about halved. Eight bits "
            f"would change this backbone's {'familiarity' if known else 'labels'} too much.",
            stacklevel=5,
        )


def rounded(kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The int8 values and the scale of each row, for a kernel of `(outputs, *window, inputs)`.

    A few weights are rounded the other way, so that the errors nearly cancel within each window
    and then within each row. This follows SQuant (Guo and others, 2022), and needs no data.
    """
    rows = kernel.reshape(len(kernel), -1, kernel.shape[-1]).transpose(0, 2, 1)
    # One step is left free for the weights that are rounded outwards.
    scales = np.maximum(np.abs(rows).max(axis=(1, 2)), 1e-20) / (_LIMIT - 1)
    exact = rows / scales[:, None, None]
    values = np.rint(exact)
    values += _corrections(exact - values)
    errors = exact - values
    steps = _corrections(errors.sum(axis=-1))[..., None]
    values += steps * (np.arange(rows.shape[-1]) == np.argmax(errors * steps, -1)[..., None])
    return values.transpose(0, 2, 1).reshape(kernel.shape).astype("int8"), scales


def _corrections(errors: np.ndarray) -> np.ndarray:
    """Steps of 1 for the largest errors, as many as bring the last axis's sum nearest to 0."""
    excess = np.rint(errors.sum(axis=-1, keepdims=True))
    ranks = np.argsort(np.argsort(-errors * np.sign(excess), axis=-1), axis=-1)
    return np.sign(excess) * (ranks < np.abs(excess))


class _Editor:
    def __init__(self, model: Any) -> None:
        self._model, self._schema = model, litert_schema()
        self._kinds, self._types = self._schema.BuiltinOperator, self._schema.TensorType
        self.tensors, self._operators = model.subgraphs[0].tensors, model.subgraphs[0].operators

    def large_weights(self) -> dict[int, list[Any]]:
        """The backbone's large kernels and embeddings, and the operators that read each."""
        owners = Counter(t.buffer for graph in self._model.subgraphs for t in graph.tensors)
        readers: dict[int, list[Any]] = {}
        for operator in self._operators:
            for index in set(operator.inputs.tolist()) - {-1}:
                readers.setdefault(index, []).append(operator)
        return {
            index: operators
            for index, operators in readers.items()
            if (data := self._model.buffers[self.tensors[index].buffer].data) is not None
            and len(data) >= 4 * _FEWEST_WEIGHTS
            and owners[self.tensors[index].buffer] == 1
            and self.tensors[index].type == self._types.FLOAT32
            and all(self._is_layer(operator, index) for operator in operators)
            and len({operator.opcodeIndex for operator in operators}) == 1
        }

    def to_int8(self, index: int, readers: list[Any]) -> None:
        tensor = self.tensors[index]
        buffer = self._model.buffers[tensor.buffer]
        values, scales = rounded(buffer.data.view("float32").reshape(tensor.shape))
        buffer.data, tensor.type = values.ravel().view("uint8"), self._types.INT8
        # The kernels for such weights round their input as they run, a sample or a row at a time.
        tensor.quantization = self._schema.QuantizationParametersT()
        tensor.quantization.scale = scales
        tensor.quantization.zeroPoint = np.zeros(len(scales), "int64")
        for operator in readers:
            is_dense = self.kind(operator) == self._kinds.FULLY_CONNECTED
            self._code(self.kind(operator), version=12 if is_dense else 5)
            if is_dense:
                operator.builtinOptions.asymmetricQuantizeInputs = True

    def to_float16(self, index: int, readers: list[Any]) -> None:
        """The runtime widens them once, and computes in float32."""
        tensor, (least, most) = self.tensors[index], _FLOAT16_PEAKS
        buffer = self._model.buffers[tensor.buffer]
        if not least <= np.abs(values := buffer.data.view("float32")).max() <= most:
            return
        stored, widening = copy.copy(tensor), self._schema.OperatorT()
        stored.name, stored.type = tensor.name + b"_float16", self._types.FLOAT16
        buffer.data, tensor.buffer = values.astype("float16").view("uint8"), 0
        widening.opcodeIndex = self._code(self._kinds.DEQUANTIZE, version=3)
        widening.inputs, widening.outputs = [len(self.tensors)], [index]
        self.tensors.append(stored)
        self._operators.insert(self._operators.index(readers[0]), widening)

    def _is_layer(self, operator: Any, index: int) -> bool:
        if BACKBONE_SCOPE.encode() not in self.tensors[operator.outputs[0]].name:
            return False
        kind, shape = self.kind(operator), self.tensors[index].shape
        first, second = [*operator.inputs.tolist(), None][:2]
        if kind == self._kinds.GATHER:  # An embedding.
            return first == index and len(shape) == 2 and operator.builtinOptions.axis == 0
        is_plain = kind == self._kinds.CONV_2D and self.tensors[first].shape[-1] == shape[-1]
        return second == index and (is_plain or kind == self._kinds.FULLY_CONNECTED)

    def kind(self, operator: Any) -> int:
        return self._model.operatorCodes[operator.opcodeIndex].builtinCode

    def _code(self, kind: int, version: int) -> int:
        """The index of an operator's code, which then asks for at least this version of it."""
        codes = self._model.operatorCodes
        if kind not in [code.builtinCode for code in codes]:
            codes.append(self._schema.OperatorCodeT())
            codes[-1].builtinCode = codes[-1].deprecatedBuiltinCode = kind
        index = [code.builtinCode for code in codes].index(kind)
        codes[index].version = max(codes[index].version, version)
        return index
