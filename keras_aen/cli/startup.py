"""Importing Keras for a command, in two thirds of the usual time."""

import atexit
import gc
import importlib
import sys

# Keras imports these if they are installed, for `hf://` paths, galleries, DataFrames, audio and its
# scikit-learn wrappers. No command uses those parts of it.
UNUSED_BY_COMMANDS = (
    "huggingface_hub",
    "matplotlib",
    "pandas",
    "scipy.io",
    "scipy.signal",
    "sklearn",
)
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def import_keras() -> None:
    """It changes the garbage collector, and so does nothing in a program that has Keras already."""
    if "keras" in sys.modules:
        return
    hidden = [name for name in UNUSED_BY_COMMANDS if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]  # `None` stops an import.
    gc.disable()
    try:
        importlib.import_module("keras")
    finally:
        for name in hidden:
            del sys.modules[name]
        gc.freeze()  # Modules live to the end, so no collection needs to walk them.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        gc.enable()
    atexit.register(gc.freeze)  # Nor is anything worth collecting at the end.
