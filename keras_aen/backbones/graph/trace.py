"""Read a Keras model into a flat `Graph`, through public Keras calls only."""

import inspect
import itertools
from collections import Counter
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_aen.aliases import Operation, Outputs
from keras_aen.backbones.graph.graph import Graph, Ref, Step
from keras_aen.backbones.graph.operations import is_composite, is_our_scaling


@dataclass(frozen=True)
class Trace:
    graph: Graph
    inputs: Outputs  # The model's nest of `KerasTensor`s.
    unrolled: bool  # Whether a `call` method was read, which the caller should verify.


def trace(model: keras.Model, unroll: bool = True) -> Trace:
    """Flatten `model`. With `unroll`, also look inside layers that hold a stack of blocks."""
    functional = _as_functional(model) or _unroll_model(model)
    recorder = _Recorder(unroll)
    graph = recorder.record(functional)
    unrolled = recorder.unrolled or not isinstance(model, keras.Sequential | keras.Function)
    return Trace(graph.canonical(), functional.input, unrolled)


class _Recorder:
    def __init__(self, unroll: bool) -> None:
        self._unroll = unroll
        self._numbers = itertools.count()
        self.unrolled = False

    def record(self, model: keras.Model) -> Graph:
        steps: list[Step] = []
        # The tensors are kept beside their numbers so that no `id` is reused.
        seen: dict[int, tuple[Any, int]] = {}

        def number(tensor: Any) -> int:
            return seen.setdefault(id(tensor), (tensor, next(self._numbers)))[1]

        def call(op: Operation, *args: Any, **kwargs: Any) -> Outputs:
            op = _for_any_data_format(op, args)
            result = op(*args, **kwargs)
            arguments = keras.tree.map_structure(
                lambda leaf: Ref(number(leaf)) if _is_symbolic(leaf) else leaf, (args, kwargs)
            )
            step = Step(op, arguments, tuple(next(self._numbers) for _ in _tensors(result)))
            outputs = step.outputs
            inner = self._inside(op, args, kwargs)
            if inner and (len(inner.inputs), len(inner.outputs)) == (
                len(step.inputs),
                len(outputs),
            ):
                numbers = {t: t for t in inner.producers} | inner.feed(step.inputs)
                steps.extend(inner_step.renumbered(numbers) for inner_step in inner.steps)
                outputs = tuple(numbers[tensor] for tensor in inner.outputs)
            else:
                steps.append(step)
            for tensor, output in zip(_tensors(result), outputs, strict=True):
                seen[id(tensor)] = (tensor, output)
            return result

        clone = keras.models.clone_model(model, clone_function=lambda op: op, call_function=call)
        inputs, outputs = (tuple(map(number, _tensors(t))) for t in (clone.input, clone.output))
        return Graph(inputs, tuple(steps), outputs)

    def _inside(self, op: Operation, args: Any, kwargs: Any) -> Graph | None:
        if functional := _as_functional(op):
            return self.record(functional)
        is_model = isinstance(op, keras.Model)
        if not (self._unroll and (is_model or is_composite(op))):
            return None
        try:
            inner = self.record(_call_symbolically(op, args, kwargs))
        except Exception:  # Any code may stand in a `call`; such a layer simply stays whole.
            return None
        repeats = Counter(type(step.op) for step in inner.steps if is_composite(step.op))
        if not is_model and max(repeats.values(), default=0) < 2:
            return None
        self.unrolled = True
        return inner


def _for_any_data_format(op: Operation, args: tuple[keras.KerasTensor, ...]) -> Operation:
    """Under a global `channels_first`, Keras lays a flat list of scales along an image's rows."""
    shape = list(args[0].shape) if args and is_our_scaling(op) else []
    if len(shape) != 4 or shape[-1] != 3 or shape[1] == 3:
        return op
    scale, offset = (np.reshape(values, (1, 1, 3)).tolist() for values in (op.scale, op.offset))
    return keras.layers.Rescaling(scale, offset, dtype=op.dtype_policy, name=op.name)


def _as_functional(op: Operation) -> keras.Model | None:
    """An uncompiled Functional model with the layers of `op`, if `op` has a graph."""
    if isinstance(op, keras.Sequential):
        try:
            inputs, outputs = op.inputs, op.outputs
        except AttributeError:
            return None
        return keras.Model(inputs[0] if len(inputs) == 1 else inputs, outputs)
    if isinstance(op, keras.Model) and isinstance(op, keras.Function):
        return keras.Model(op.input, _tensors(op.output))
    return None


def _unroll_model(model: keras.Model) -> keras.Model:
    shape = (model.get_build_config() or {}).get("input_shape")
    if not model.built or shape is None:
        raise ValueError(
            f"The backbone '{model.name}' does not know its input shape. Start it with "
            "`keras.Input(shape)`, or call it on a batch before `wrap`."
        )
    try:
        inputs = keras.tree.map_shape_structure(lambda s: keras.Input(s[1:]), shape)
        return _call_symbolically(model, (inputs,), {}, keep_nest=True)
    except Exception as error:
        raise ValueError(
            f"The `call` of the subclassed model '{model.name}' cannot be followed with symbolic "
            f"tensors ({type(error).__name__}: {str(error).strip().splitlines()[0]}). Use only "
            "layers and `keras.ops` in it, or call its layers on a `keras.Input` yourself and "
            "wrap `keras.Model(inputs, outputs)`."
        ) from error


def _call_symbolically(
    layer: keras.Layer, args: Any, kwargs: Any, keep_nest: bool = False
) -> keras.Model:
    args, kwargs = keras.tree.map_structure(
        lambda t: keras.Input(t.shape[1:], dtype=t.dtype) if _is_symbolic(t) else t, (args, kwargs)
    )
    inputs = args[0] if keep_nest else _tensors((args, kwargs))
    if "training" in inspect.signature(layer.call).parameters:
        kwargs = {**kwargs, "training": False}
    return keras.Model(inputs, _tensors(layer.call(*args, **kwargs)))


def _is_symbolic(leaf: Any) -> bool:
    return isinstance(leaf, keras.KerasTensor)


def _tensors(nest: Any) -> list[keras.KerasTensor]:
    return [leaf for leaf in keras.tree.flatten(nest) if _is_symbolic(leaf)]
