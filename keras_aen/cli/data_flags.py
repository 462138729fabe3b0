"""The flags that say how DATA or INPUT is read. They are the arguments of `keras_aen.data.read`."""

import argparse
from typing import Any


def add_data_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading data").add_argument
    add("--input", metavar="COLUMN", help="the column of texts, or of images")
    add(
        "--label",
        action="append",
        metavar="COLUMN",
        help="the column of labels; repeat it to name a column of 0 and 1 for each class",
    )
    add(
        "--where",
        action="append",
        type=_condition,
        metavar="COLUMN=VALUE",
        help="use only such rows; may be repeated",
    )
    add("--separator", metavar="S", help="what stands between several labels in one cell")
    add("--encoding", metavar="E", help="of files that are not Unicode, such as cp1252")
    add("--split", metavar="NAME", help="the split or the sheet to use in place of the usual one")
    add("--no_check", action="store_true", help="use data that looks like a mistake as it is")


def fold_data_flags(arguments: dict[str, Any]) -> None:
    """Replaces a command's `data` or `inputs`, and the data flags, by what `read` makes of them."""
    key = next((key for key in ("data", "inputs") if key in arguments), None)
    if key is None:
        return
    from keras_aen.data import read

    where: dict[str, list[str]] = {}
    for column, value in arguments.pop("where") or ():
        where.setdefault(column, []).append(value)
    names = ("input", "label", "separator", "encoding", "split")
    options = {name: arguments.pop(name) for name in names}
    check = not arguments.pop("no_check")
    if arguments[key] is not None:
        arguments[key] = read(arguments[key], where=where, check=check, **options)


def _condition(text: str) -> tuple[str, str]:
    column, sign, value = text.partition("=")
    if not (column and sign):
        raise argparse.ArgumentTypeError(f"expected COLUMN=VALUE, not {text!r}")
    return column, value
