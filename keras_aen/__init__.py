"""Continual learning for Keras: small adapters on one frozen backbone, with no forgetting."""

import importlib
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from keras_aen import backbones, data, detection, layers, metrics, plots, wrappers
    from keras_aen.adapters.recipe import Recipe
    from keras_aen.model import TaskSequence, wrap
    from keras_aen.store import Store
    from keras_aen.store.loaded import load
    from keras_aen.tasks.inference.classification import Classification
    from keras_aen.tasks.task import Task

__version__ = "0.4.0"
__all__ = [
    "Classification",
    "Recipe",
    "Store",
    "Task",
    "TaskSequence",
    "backbones",
    "data",
    "detection",
    "layers",
    "load",
    "metrics",
    "plots",
    "wrap",
    "wrappers",
]

_HOMES = {
    "Classification": "tasks.inference.classification",
    "Recipe": "adapters.recipe",
    "Store": "store",
    "Task": "tasks.task",
    "TaskSequence": "model",
    "load": "store.loaded",
    "wrap": "model",
}


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(importlib.import_module(f"keras_aen.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"keras_aen.{name}")
    raise AttributeError(f"module 'keras_aen' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


def _is_command_line() -> bool:
    program = sys.argv[0].replace("\\", "/").rpartition("/")[2] if sys.argv else ""
    module = sys.orig_argv[-len(sys.argv)] if program == "-m" else ""
    return program.removesuffix(".exe") == "keras-aen" or module.startswith("keras_aen")


# Importing registers our classes, which `keras.saving.load_model` needs. The command line waits,
# so that `--help` and `list` start at once and TensorFlow's settings can still be chosen.
if not _is_command_line():
    importlib.import_module("keras_aen.model")
