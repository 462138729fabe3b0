"""`export`."""

from typing import TextIO

from keras_aen.aliases import FilePath
from keras_aen.cli.shared import open_model
from keras_aen.files.store_folder import StoreFolder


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
    open_model(store, task).export(out, format, task=task, int8=int8, known=known)
    print(out, file=results)
