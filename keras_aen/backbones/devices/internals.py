"""The private parts of TensorFlow that we use, where it has no public ones.

Each is looked up when it is needed, so that a TensorFlow without it loses one feature and no more.
"""

import contextlib
import importlib
from collections.abc import Iterator
from typing import Any

import tensorflow as tf


def is_deterministic() -> bool:
    """Whether `enable_op_determinism` was called. If TensorFlow will not say, it was not."""
    ask = _found("tensorflow.python.framework.config", "is_op_determinism_enabled")
    return bool(ask and ask())


@contextlib.contextmanager
def arithmetic_as_written() -> Iterator[None]:
    """TensorFlow rewrites arithmetic differently in each process, and training magnifies that.

    Its public switch would reach every thread, so this sets the calling thread's own options.
    Without them training still works, and only repeats less exactly.
    """
    module = "tensorflow.python.eager.context"
    context, call_options = _found(module, "context"), _found(module, "FunctionCallOptions")
    if not (context and call_options and hasattr(thread := context(), "function_call_options")):
        yield
        return
    before = thread.function_call_options
    config = tf.compat.v1.ConfigProto.FromString(before.config_proto_serialized)
    options = config.graph_options.rewrite_options
    options.arithmetic_optimization = options.OFF
    thread.function_call_options = call_options(before.executor_type, config)
    try:
        yield
    finally:
        thread.function_call_options = None  # They are made again from the global ones.


def litert_schema() -> Any:
    """The classes of a LiteRT file, from LiteRT's own package or else from TensorFlow's copy."""
    for package in ("ai_edge_litert", "tensorflow.lite.python"):
        with contextlib.suppress(ImportError):
            return importlib.import_module(f"{package}.schema_py_generated")
    raise ImportError("LiteRT export needs an extra: pip install 'keras-aen[export]'")


def _found(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None
