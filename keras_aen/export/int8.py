"""Storing a LiteRT model's large weights in 8 bits.

The converter can do that itself, but its way changes labels. It rounds the head, whose kernel
magnifies the directions in which features vary least. And it rounds each weight alone, so that a
kernel's errors add up on smooth images and stay in the pooled features.
"""

import copy
import math
from collections import Counter
from typing import Any

import numpy as np

from keras_aen.devices.internals import litert_schema
from keras_aen.export.programs import BACKBONE_SCOPE

_LIMIT = 127
_FEWEST_WEIGHTS = 1024
# The smallest layers stay in float, up to this share of the weights. They come first in most
# networks, so their errors reach every feature.
_FLOAT_SHARE = 0.1


def quantize(model: Any) -> None:
    """Changes the `ModelT` in place. Only the backbone's and the adapters' weights are touched."""
    editor = _Editor(model)
    readers = editor.large_weights()
    sizes = {index: math.prod(editor.tensors[index].shape.tolist()) for index in readers}
    spare = _FLOAT_SHARE * sum(sizes.values())
    for index in sorted(sizes, key=sizes.__getitem__):
        if (spare := spare - sizes[index]) < 0:
            editor.quantize(index, readers[index])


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
        """The tensors that only such operators read as can take them in int8, and those."""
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
            and all(self._takes_int8(operator, index) for operator in operators)
            and len({operator.opcodeIndex for operator in operators}) == 1
        }

    def quantize(self, index: int, readers: list[Any]) -> None:
        tensor = self.tensors[index]
        buffer = self._model.buffers[tensor.buffer]
        values, scales = rounded(buffer.data.view("float32").reshape(tensor.shape))
        buffer.data, tensor.type = values.ravel().view("uint8"), self._types.INT8
        if self._kind(readers[0]) == self._kinds.GATHER:
            column = self._constant(tensor.name + b"_scales", scales[:, None])
            for operator in readers:
                self._scale_after(operator, column)
            return
        # The kernels for such weights round their input as they run, a sample or a row at a time.
        tensor.quantization = self._schema.QuantizationParametersT()
        tensor.quantization.scale = scales
        tensor.quantization.zeroPoint = np.zeros(len(scales), "int64")
        for operator in readers:
            is_dense = self._kind(operator) == self._kinds.FULLY_CONNECTED
            self._code(self._kind(operator), version=12 if is_dense else 5)
            if is_dense:
                operator.builtinOptions.asymmetricQuantizeInputs = True

    def _takes_int8(self, operator: Any, index: int) -> bool:
        if BACKBONE_SCOPE.encode() not in self.tensors[operator.outputs[0]].name:
            return False
        kind, shape = self._kind(operator), self.tensors[index].shape
        first, second, *_ = (*operator.inputs, None)
        if kind == self._kinds.GATHER:  # An embedding.
            return first == index and len(shape) == 2 and operator.builtinOptions.axis == 0
        is_plain = kind == self._kinds.CONV_2D and self.tensors[first].shape[-1] == shape[-1]
        return second == index and (is_plain or kind == self._kinds.FULLY_CONNECTED)

    def _scale_after(self, gather: Any, scales: int) -> None:
        """An embedding's rows are looked up in int8, and so are their scales, to multiply them."""
        (output,), lookup = gather.outputs, copy.copy(gather)
        rows, floats, factors = (self._like(output, name) for name in (b"int8", b"float", b"scale"))
        self.tensors[rows].type = self._types.INT8
        for shape in (self.tensors[factors].shape, self.tensors[factors].shapeSignature):
            if shape is not None:
                shape[-1] = 1
        gather.outputs, gather.opcodeIndex = [rows], self._code(self._kinds.GATHER, version=2)
        lookup.inputs, lookup.outputs = [scales, gather.inputs[1]], [factors]
        cast = self._operator(self._kinds.CAST, [rows], floats)
        product = self._operator(self._kinds.MUL, [floats, factors], output)
        product.builtinOptionsType = self._schema.BuiltinOptions.MulOptions
        product.builtinOptions = self._schema.MulOptionsT()
        place = self._operators.index(gather) + 1
        self._operators[place:place] = [lookup, cast, product]

    def _kind(self, operator: Any) -> int:
        return self._model.operatorCodes[operator.opcodeIndex].builtinCode

    def _code(self, kind: int, version: int = 1) -> int:
        """The index of an operator's code, which then asks for at least this version of it."""
        codes = self._model.operatorCodes
        if kind not in [code.builtinCode for code in codes]:
            codes.append(self._schema.OperatorCodeT())
            codes[-1].builtinCode = codes[-1].deprecatedBuiltinCode = kind
        index = [code.builtinCode for code in codes].index(kind)
        codes[index].version = max(codes[index].version, version)
        return index

    def _operator(self, kind: int, inputs: list[int], output: int) -> Any:
        operator = self._schema.OperatorT()
        operator.opcodeIndex, operator.inputs, operator.outputs = self._code(kind), inputs, [output]
        return operator

    def _like(self, index: int, suffix: bytes) -> int:
        self.tensors.append(tensor := copy.deepcopy(self.tensors[index]))
        tensor.name, tensor.buffer = tensor.name + b"_" + suffix, 0
        return len(self.tensors) - 1

    def _constant(self, name: bytes, array: np.ndarray) -> int:
        self.tensors.append(tensor := self._schema.TensorT())
        self._model.buffers.append(buffer := self._schema.BufferT())
        buffer.data = np.ascontiguousarray(array, "float32").ravel().view("uint8")
        tensor.name, tensor.shape, tensor.buffer = name, array.shape, len(self._model.buffers) - 1
        return len(self.tensors) - 1
