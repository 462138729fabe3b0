"""`export`."""

import warnings
from pathlib import Path
from typing import TextIO

from keras_aen.aliases import FilePath
from keras_aen.cli.shared import open_model
from keras_aen.files.store_folder import StoreFolder

_FORMATS = {".onnx": "onnx", ".tflite": "litert", ".litert": "litert", ".lite": "litert"}
# Whoever names one of these expects a file in a format that `export` does not write.
_OTHER_FORMATS = {
    ".keras",
    ".h5",
    ".hdf5",
    ".pb",
    ".pt",
    ".pth",
    ".safetensors",
    ".mlmodel",
    ".zip",
}


def run_export(
    results: TextIO,
    store: FilePath,
    out: FilePath,
    *,
    task: str | None = None,
    format: str | None = None,
    int8: bool = False,
    known: bool = False,
) -> None:
    StoreFolder(store).check_outside(out)
    format = _format_of(out, format)
    open_model(store, task).export(out, format, task=task, int8=int8, known=known)
    print(out, file=results)


def _format_of(out: FilePath, given: str | None) -> str:
    suffix = Path(out).suffix.lower()
    format = given or _FORMATS.get(suffix, "saved_model")
    if suffix in _OTHER_FORMATS or _FORMATS.get(suffix, format) != format:
        written = "a SavedModel folder" if format == "saved_model" else f"in the format {format}"
        warnings.warn(
            f"'{out}' will be {written}, despite its name. The formats are FILE.onnx, FILE.tflite "
            "and a SavedModel folder.",
            stacklevel=1,
        )
    return format
