"""What a backbone computes, as text. Task files store it, so its making must never change.

A digest covers the weights, wiring and common settings exactly. No digest can cover the code of a
`Lambda` or a custom layer and also survive an upgrade of Keras, so the backbone's response to a
fixed input covers the rest. `fingerprints.same_backbone` compares two fingerprints.
"""

import contextlib
import hashlib
import json
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_aen.aliases import Config, Operation, Tensor
from keras_aen.backbones.graph.graph import Graph
from keras_aen.backbones.graph.inputs import Input, Inputs
from keras_aen.backbones.graph.operations import is_our_scaling
from keras_aen.backbones.tokenizer import Tokenizer

_DEPTHS, _PROJECTIONS = 8, 3
# Relative rounding: of float32, of the TensorFloat-32 that GPUs put in its place, and of 16 bits.
_SINGLE, _TENSOR_FLOAT, _HALF = 3e-5, 1e-3, 8e-3
# A fixed list rather than `get_config()`, whose keys vary between Keras versions.
_SETTINGS = (
    "activation",
    "dilation_rate",
    "epsilon",
    "height",
    "input_mean",
    "input_variance",
    "interpolation",
    "max_value",
    "negative_slope",
    "offset",
    "padding",
    "pool_size",
    "scale",
    "strides",
    "width",
)
_TEXT_SETTINGS = ("ngrams", "output_mode", "output_sequence_length", "split", "standardize")


class Fingerprinter:
    """Call it for the fingerprint of the graph as it is now, with the weights of `top`."""

    def __init__(self, graph: Graph, inputs: Inputs, top: keras.Layer | None) -> None:
        self._graph, self._inputs, self._top = graph, inputs, top
        self._last, self._held = "", False

    def __call__(self) -> str:
        if self._held:
            return self._last
        digest = self.digest()
        if not self._last.startswith(digest):
            shapes = [spec.shape for spec in self._inputs.specs]
            rest: Config = {"inputs": shapes, "response": _response(self._graph, self._inputs)}
            if tokenizer := self._inputs.tokenizer:
                rest["normalizer"] = tokenizer.normalizer
            self._last = f"{digest} {json.dumps(rest, separators=(',', ':'))}"
        return self._last

    def digest(self) -> str:
        return _digest(self._graph, self._top.weights if self._top else ())

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Read the weights only once, for a caller who knows that they stay as they are."""
        self()
        self._held = True
        try:
            yield
        finally:
            self._held = False


def _response(graph: Graph, inputs: Inputs) -> list[list[float] | None]:
    """Random projections of tensors at several depths, for one sample.

    A second sample differs from it by about the rounding. How far the two drift apart sets the
    tolerance, so a backbone that magnifies rounding, or draws random numbers, still matches itself.
    """
    tensors = list(graph.producers)
    spread = {tensors[i * len(tensors) // _DEPTHS] for i in range(_DEPTHS if tensors else 0)}
    rows: dict[int, list[float] | None] = dict.fromkeys(sorted({*spread, *graph.outputs}))
    rounding = rounding_of(graph)

    def note(tensor: int, x: Tensor) -> Tensor:
        if x.dtype != tf.string:
            rows[tensor] = _row(np.asarray(x).astype("float64"), rounding)
        return x

    pairs = zip(inputs.specs, inputs.nominal_shapes(), strict=True)
    # A backbone may reject made-up values. The rows before that point still count.
    with tf.init_scope(), contextlib.suppress(tf.errors.InvalidArgumentError):
        batch = [spec.filled(_samples(spec, shape, rounding)) for spec, shape in pairs]
        graph.run(graph.feed(batch), graph.outputs, {t: partial(note, t) for t in rows})
    return list(rows.values())


def rounding_of(graph: Graph) -> float:
    if any(getattr(step.op, "compute_dtype", "").endswith("float16") for step in graph.steps):
        return _HALF
    return _TENSOR_FLOAT if tf.config.get_visible_devices("GPU") else _SINGLE


def _samples(spec: Input, shape: tuple[int, ...], rounding: float) -> np.ndarray:
    random = np.random.RandomState(0)  # The one generator whose stream NumPy never changes.
    x = 2 * random.random_sample(shape)  # As integers these are valid tokens and masks.
    if spec.channel_axis:  # Half of an image is in each of the usual ranges.
        x.reshape(-1)[: x.size // 2] *= 127.5
    if "float" not in spec.dtype:
        return np.floor([x, x]).astype("float32")
    return np.array([x, x * (1 + rounding * random.uniform(-1, 1, shape))], "float32")


def _row(pair: np.ndarray, rounding: float) -> list[float] | None:
    if pair.shape[:1] != (2,) or not pair.size or not np.isfinite(pair).all():
        return None
    x, near = pair.reshape(2, -1)
    tolerance = (20 * rounding * np.linalg.norm(x) + 10 * np.linalg.norm(x - near)) / x.size**0.5
    random = np.random.RandomState(1)
    projections = [x @ random.uniform(-1, 1, x.size) / x.size**0.5 for _ in range(_PROJECTIONS)]
    return [float(f"{tolerance + 1e-6:.2g}"), *(float(f"{value:.6g}") for value in projections)]


def _digest(graph: Graph, others: Iterable[keras.Variable]) -> str:
    """Covers wiring, weights and settings; not names, which vary from process to process."""
    digest = hashlib.sha256()
    for step in graph.steps:
        settings = [_plain(getattr(step.op, name, None)) for name in _SETTINGS]
        if is_our_scaling(step.op):  # Its lists are nested or flat, by the global data format.
            settings = [np.ravel(v).tolist() if isinstance(v, list) else v for v in settings]
        digest.update(json.dumps([step.inputs, settings]).encode())
        digest.update(_vocabulary(step.op))
        for weight in step.op.weights if isinstance(step.op, keras.Layer) else ():
            digest.update(_bytes(weight))
    for weight in others:
        digest.update(_bytes(weight))
    return digest.hexdigest()


def _vocabulary(op: Operation) -> bytes:
    """How a layer turns text into numbers, which its weights do not show. Empty for others."""
    if isinstance(op, Tokenizer):
        return f"{op.max_tokens} {op.definition}".encode("utf-8", "replace")
    if not isinstance(op, keras.layers.TextVectorization | keras.layers.StringLookup):
        return b""
    config = op.get_config()
    settings = [_plain(config.get(name)) for name in _TEXT_SETTINGS]
    return json.dumps([settings, list(map(str, op.get_vocabulary()))]).encode()


def _bytes(weight: keras.Variable) -> memoryview:
    return np.ascontiguousarray(weight.numpy(), "<f4").data


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple | np.ndarray) and np.ndim(np.array(value, object)):
        return [_plain(item) for item in value]
    if isinstance(value, int | float | np.number):
        return f"{np.float32(value):.5g}"
    return value if isinstance(value, str) else getattr(value, "__name__", None)
