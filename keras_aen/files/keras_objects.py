"""What a stored Keras configuration may name, and how large it would be, found before it is built.

Keras's safe mode refuses Python code, but still lets a `Lambda` call any public Keras function.
"""

import contextlib
import functools
import math
import re
import sys
from collections.abc import Callable, Iterator

import keras
import tensorflow as tf

from keras_aen.aliases import Config, Json

LARGEST_TENSOR = 2**27  # Values in one tensor, for one sample.

_MODEL_PARTS = (
    keras.Operation,
    keras.DTypePolicy,
    keras.Initializer,
    keras.Regularizer,
    keras.constraints.Constraint,
    keras.Loss,
    keras.Metric,
    keras.Optimizer,
    keras.optimizers.schedules.LearningRateSchedule,
)
_FUNCTION_MODULES = re.compile(r"keras\.(src\.)?(activations|losses|metrics|ops)(\..+)?|builtins")
_RUN_FOREIGN_CODE = {"FlaxLayer", "JaxLayer", "TFSMLayer", "TorchModuleWrapper"}
_NOT_PURE = {"deserialize", "get", "serialize"}
_LOOPS = {"associative_scan", "fori_loop", "map", "scan", "vectorized_map", "while_loop"}
_VALUES = {"__bytes__", "__ellipsis__", "__keras_tensor__", "__slice__", "__tuple__"}
_ARRAYS = {"__numpy__", "__tensor__"}
_PLAIN_DTYPE = re.compile(r"bool|string|object|(u?int|b?float|complex)\d{1,3}|(str|bytes)\d{0,5}")


class Budget:
    """How many weights a file can hold. Its description may ask for no more."""

    def __init__(self, weights: int) -> None:
        self._left = weights + 4096  # Random states are not stored.

    def spend(self, weights: int) -> None:
        self._left -= weights
        if self._left < 0:
            raise ValueError("it describes more weights than it holds")


def objects_in(stored: Json) -> Iterator[Config]:
    if isinstance(stored, dict) and "class_name" in stored:
        yield stored
    if isinstance(stored, dict | list | tuple):
        for item in stored.values() if isinstance(stored, dict) else stored:
            yield from objects_in(item)


def check_objects(stored: Json) -> None:
    """Allow registered objects, Keras's parts of models and its pure functions.

    What is not known here is left to Keras, which refuses it or takes it from KerasHub.
    """
    for entry in objects_in(stored):
        if not _is_allowed(entry):
            name = entry.get("config") if entry["class_name"] == "function" else entry["class_name"]
            raise ValueError(f"it names {name!r:.80}, which is unknown or which files may not use")


def check_size(build: Callable[[], object], budget: Budget) -> None:
    """Build in a graph that never runs, where tensors have shapes and take no memory."""
    graph = tf.Graph()
    # What was made before a failure still counts. The real build then gives the error.
    with graph.as_default(), contextlib.suppress(Exception):
        build()
    operations, largest = graph.get_operations(), LARGEST_TENSOR
    for operation in (op for op in operations if op.type == "VarHandleOp"):
        size = _size(tf.TensorShape(operation.get_attr("shape")))
        budget.spend(size)
        largest = max(largest, size)
    if any(_size(y.shape) > largest for operation in operations for y in operation.outputs):
        raise ValueError(f"it describes a tensor of more than {LARGEST_TENSOR:,} values")


def _size(shape: tf.TensorShape) -> int:
    return math.prod(side or 1 for side in shape) if shape.rank else 1


def _is_allowed(entry: Config) -> bool:
    kind, config, module = entry["class_name"], entry.get("config"), entry.get("module")
    if not isinstance(kind, str) or not isinstance(module, str | None):
        return False
    if kind in _VALUES or kind == "__lambda__":  # Keras refuses that, unless the user allows it.
        return True
    if kind in _ARRAYS:
        return isinstance(config, dict) and bool(_PLAIN_DTYPE.fullmatch(str(config.get("dtype"))))
    name = config if kind == "function" else kind
    registered = name if kind == "function" else entry.get("registered_name", kind)
    if not isinstance(name, str) or name.startswith("__") or name in _RUN_FOREIGN_CODE:
        return False
    if isinstance(registered, str) and keras.saving.get_registered_object(registered):
        return True
    if isinstance(config, dict) and isinstance(config.get("vocabulary"), str):  # A file's path.
        return False
    if not (module or "").startswith("keras"):
        return name not in _LOOPS
    found = _looked_up(module or "", name)
    if isinstance(found, type):
        return kind != "function" and issubclass(found, _MODEL_PARTS)
    is_pure = bool(_FUNCTION_MODULES.fullmatch(module or "")) or name == "preprocess_input"
    return (is_pure and name not in _LOOPS | _NOT_PURE) or (
        found is None and not _is_of_keras(module or "")
    )


def _is_of_keras(module: str) -> bool:
    return module.partition(".")[0] == "keras"


def _looked_up(module: str, name: str) -> object:
    """Without importing anything."""
    if module in sys.modules or not _is_of_keras(module):
        return getattr(sys.modules.get(module), name, None)
    path = [*module.split(".")[1:], name]
    return functools.reduce(lambda owner, part: getattr(owner, part, None), path, keras)
