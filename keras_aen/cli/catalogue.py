"""The commands that need no TensorFlow."""

import sys
import warnings
from typing import TextIO

from rich.cells import cell_len

from keras_aen.aliases import FilePath
from keras_aen.files.store_folder import StoreFolder
from keras_aen.files.task_header import read_header


def run_list(results: TextIO, store: FilePath) -> None:
    rows = [["task", "classes", "sites", "added_params", "added_macs", "routing_bytes"]]
    for name, (_, header) in StoreFolder(store).entries(warnings.warn).items():
        counts = [len(header["blueprint"][key]) for key in ("classes", "sites")]
        figures = map(str, counts + [header[key] for key in rows[0][3:]])
        rows.append([name if name.isprintable() else repr(name), *figures])
    width = max(cell_len(row[0]) for row in rows)
    for name, *cells in rows:
        aligned = (cell.rjust(len(title)) for cell, title in zip(cells, rows[0][1:], strict=True))
        print(name + " " * (width - cell_len(name)), *aligned, sep="  ", file=results)


def run_delete(results: TextIO, store: FilePath, task: str) -> None:
    StoreFolder(store).delete(task)
    print(f"Deleted {task!r}.", file=sys.stderr)


def run_undo(results: TextIO, store: FilePath, task: str) -> None:
    opened = StoreFolder(store)
    undone = opened.undo(task)
    current = opened.find(task)
    print(f"To redo the step, copy '{undone}' over '{current}'.", file=sys.stderr)
    classes = read_header(current)["blueprint"]["classes"]
    print(f"Restored the previous version of {task!r}: {len(classes)} classes.", file=results)
