"""Opening a `.keras` file that may come from a stranger."""

import os
import zipfile
from collections.abc import Callable

import h5py
import keras

from keras_aen.aliases import FilePath
from keras_aen.backbones.stored import built_model
from keras_aen.files import model_file
from keras_aen.files.keras_objects import Budget, check_objects, check_size
from keras_aen.files.task_header import LONGEST_JSON, parse_json

# Keras does not compress. A file that was zipped again shrinks far less than this.
_MOST_INFLATION, _SMALL_FILE = 20, 2**26


def read_keras_file(path: FilePath) -> keras.Model:
    if not os.path.isfile(path):
        raise FileNotFoundError(f"There is no file '{path}'. Check the path.")
    if not os.fspath(path).endswith(".keras") or not zipfile.is_zipfile(path):
        raise ValueError(f"'{path}' is truncated or is not a .keras file. Save or copy it again.")
    return _load(path, _checked_budget)


def read_h5_file(path: FilePath) -> keras.Model:
    """Opens a whole model in Keras's older format."""
    if not os.path.isfile(path):
        raise FileNotFoundError(f"There is no file '{path}'. Check the path.")
    if os.fspath(path).endswith(".weights.h5"):
        raise ValueError(
            f"'{path}' holds weights alone. Build the model, load them, and save it as FILE.keras."
        )
    return _load(path, _checked_h5)


def _load(path: FilePath, check: Callable[[FilePath], Budget]) -> keras.Model:
    try:
        with model_file.within(check(path)):
            model = keras.saving.load_model(path, compile=False)
    except Exception as error:  # Keras, h5py and zipfile raise a dozen types on damaged input.
        if "safe_mode" in str(error):
            raise ValueError(
                f"'{path}' has a Lambda layer, whose Python code would run on loading. If you "
                "trust the file, open it with `keras.saving.load_model(path, safe_mode=False)`. "
                "Otherwise, and for the command line, use a layer such as `Rescaling` in its place."
            ) from error
        raise ValueError(
            f"Cannot open '{path}': it is damaged, or has layers that Keras does not know. "
            f"{model_file.cause_of(error)}"
        ) from error
    if not isinstance(model, keras.Model):
        raise ValueError(f"'{path}' holds a {type(model).__name__}, and not a model.")
    return model


def _checked_budget(path: FilePath) -> Budget:
    """What is left for tasks, once the backbone is known to be no larger than the file."""
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        if size > _SMALL_FILE + _MOST_INFLATION * os.path.getsize(path):
            raise ValueError(f"it would unpack to {size:,} bytes")
        with archive.open("config.json") as file:
            config = parse_json(file.read(LONGEST_JSON + 1))
    check_objects(config)
    is_sequence = config.get("registered_name") == "keras_aen>TaskSequence"
    backbone, budget = config["config"]["backbone"] if is_sequence else config, Budget(size)
    check_size(lambda: built_model(backbone | {"compile_config": None}), budget)
    return budget


def _checked_h5(path: FilePath) -> Budget:
    with h5py.File(path, "r") as file:
        check_objects(parse_json(file.attrs.get("model_config", "{}")))
    return Budget(os.path.getsize(path))
