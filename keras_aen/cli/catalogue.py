"""The commands that need no TensorFlow."""

import sys
import warnings
from argparse import Namespace
from typing import TextIO

from rich.cells import cell_len

from keras_aen.storage.store import Store


def run_list(arguments: Namespace, results: TextIO) -> None:
    rows = [["task", "classes", "sites", "added_params", "added_macs", "routing_bytes"]]
    for name, (_, header) in Store(arguments.store).entries(warnings.warn).items():
        counts = [len(header["blueprint"][key]) for key in ("classes", "sites")]
        figures = map(str, counts + [header[key] for key in rows[0][3:]])
        rows.append([name if name.isprintable() else repr(name), *figures])
    width = max(cell_len(row[0]) for row in rows)
    for name, *cells in rows:
        aligned = (cell.rjust(len(title)) for cell, title in zip(cells, rows[0][1:], strict=True))
        print(name + " " * (width - cell_len(name)), *aligned, sep="  ", file=results)


def run_delete(arguments: Namespace, results: TextIO) -> None:
    Store(arguments.store).delete(arguments.task)
    print(f"Deleted {arguments.task!r}.", file=sys.stderr)
