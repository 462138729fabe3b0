"""The commands that need no TensorFlow."""

import sys
import warnings
from typing import TextIO

from rich.cells import cell_len

from keras_aen.aliases import FilePath
from keras_aen.files.store_folder import StoreFolder
from keras_aen.files.task_header import read_header

_COUNTS = ("classes", "sites")
_SIZES = ("added_params", "added_macs", "routing_bytes")


def run_list(results: TextIO, store: FilePath) -> None:
    rows = [["task", *_COUNTS, *_SIZES, "kind"]]
    for name, (_, header) in StoreFolder(store).entries(warnings.warn).items():
        config = header["blueprint"]
        counts = [len(config[key]) for key in _COUNTS]
        sizes = [header[key] for key in _SIZES]
        cells = map(str, [name, *counts, *sizes, config.get("kind")])
        rows.append([cell if cell.isprintable() else repr(cell) for cell in cells])
    width = max(cell_len(row[0]) for row in rows)
    for name, *figures, kind in rows:
        aligned = map(str.rjust, figures, map(len, (*_COUNTS, *_SIZES)))
        print(name + " " * (width - cell_len(name)), *aligned, kind, sep="  ", file=results)


def run_delete(results: TextIO, store: FilePath, task: str) -> None:
    StoreFolder(store).delete(task)
    print(f"Deleted {task!r} and its history.", file=sys.stderr)


def run_undo(results: TextIO, store: FilePath, task: str) -> None:
    opened = StoreFolder(store)
    undone = opened.undo(task)
    current = opened.find(task)
    print(f"To redo the step, copy '{undone}' over '{current}'.", file=sys.stderr)
    classes = read_header(current)["blueprint"]["classes"]
    count = f": {len(classes)} classes" if len(classes) > 1 else ""
    print(f"Restored the previous version of {task!r}{count}.", file=results)
