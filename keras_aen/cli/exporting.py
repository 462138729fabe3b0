"""`export`."""

from typing import TextIO

from keras_aen.aliases import FilePath
from keras_aen.files.store_folder import StoreFolder
from keras_aen.store import Store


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
    model = Store(store).model if task is None else Store(store).model_with(task)
    model.export(out, format, task=task, int8=int8, known=known)
    print(out, file=results)
