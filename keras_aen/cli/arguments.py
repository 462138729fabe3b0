"""The commands and their flags. Each becomes a keyword argument of its command's function."""

import argparse
import contextlib
from collections.abc import Callable
from typing import Any

from absl.flags import argparse_flags

import keras_aen
from keras_aen import backbone_names as names
from keras_aen.cli.data_flags import add_data_flags

_DATA = (
    "class folders, a table of files or texts with their labels, boxes (VOC, COCO, YOLO, CVAT, "
    "Label Studio, CSV), a zip archive of these, or tfds:NAME"
)
_TASK = "the task's name"
_NEW_NAME = "store the result as a copy with this name, and leave TASK as it is"
_SOURCE = "a name for this data, by which forget can take it out again"
_INPUT = "images, folders, tables or texts; with none, or with -, the lines of stdin"
_PAGE = "the HTML file to write"
_PRECISION = "the share of accepted answers that should be right (default 0.95)"
_BACKBONE = (
    f"for a new store: {names.CHOICES} (default {names.DEFAULT_FOR_IMAGES} for images, "
    f"{names.DEFAULT_FOR_BOXES} for boxes, {names.DEFAULT_FOR_TEXTS} for texts)"
)
_IMAGE_SIZE = (
    f"for a new store's built-in backbone (default {names.DEFAULT_IMAGE_SIZE}; for boxes, the "
    "images' own)"
)
_KINDS = ("label", "tags", "number")
_BALANCED = "give every class the same weight, however few samples it has"

Add = Callable[..., object]


def make_parser() -> argparse.ArgumentParser:
    """What it parses has `command`, and the `module` that holds `run_COMMAND`."""
    parser = argparse_flags.ArgumentParser(
        prog="keras-aen",
        description="Teach one pretrained network task after task, without forgetting.",
        inherited_absl_flags=None,
    )
    parser.add_argument("--version", action="version", version=keras_aen.__version__)
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="COMMAND", parser_class=argparse.ArgumentParser
    )
    for declare in (_teaching, _using, _housekeeping):
        declare(commands)
    return parser


def _command(commands: Any, module: str, name: str, summary: str, **positionals: str) -> Add:
    """Returns its `add_argument`. With `data` or `inputs`, it has the data flags too."""
    parser = commands.add_parser(name, help=summary, description=summary)
    parser.set_defaults(module=module)
    if name != "inspect":
        positionals = {"store": "the folder of the backbone and its tasks", **positionals}
    for key, text in positionals.items():
        if key == "inputs":
            parser.add_argument(key, nargs="*", metavar="INPUT", help=text)
        else:
            count = "?" if (name, key) == ("forget", "data") else None
            parser.add_argument(key, nargs=count, metavar=key.upper(), help=text)
    if "data" in positionals or "inputs" in positionals:
        add_data_flags(parser)
    return parser.add_argument


def _teaching(commands: Any) -> None:
    add = _command(commands, "inspect", "inspect", "show how data would be read", data=_DATA)
    add("--kind", choices=_KINDS, help="the kind of task to read it for")

    add = _command(commands, "teaching", "learn", "learn a new task", task=_TASK, data=_DATA)
    add("--kind", choices=_KINDS, help="number, to predict one; the data shows any other kind")
    add("--source", metavar="NAME", help=_SOURCE)
    add("--time_limit", type=_seconds, metavar="SECONDS", help="end with the best task by then")
    add("--epochs", type=_whole, metavar="N", help="0 tries no adapters, and takes one pass")
    add("--balanced", action="store_true", help=_BALANCED)
    add("--max_params", type=_positive, metavar="N", help="most weights that the task may add")
    add("--seed", type=int, metavar="N", help="makes the result repeatable")
    add("--backbone", help=_BACKBONE)
    add("--image_size", type=_positive, metavar="N", help=_IMAGE_SIZE)

    summary = "add classes or samples to a task"
    add = _command(commands, "teaching", "extend", summary, task=_TASK, data=_DATA)
    add("--source", metavar="NAME", help=_SOURCE)
    add("--epochs", type=_whole, metavar="N", help="for a detector; 0 trains nothing")
    add("--balanced", action="store_true", help=_BALANCED)
    add("--name", metavar="NEW", help=_NEW_NAME)

    add = _command(commands, "teaching", "edit", "rename, merge or remove classes", task=_TASK)
    merges = "may be repeated; two classes that get one name are merged"
    add("--rename", action="append", default=[], metavar="OLD=NEW", help=merges)
    add("--remove", action="append", default=[], metavar="CLASS", help="may be repeated")
    add("--name", metavar="NEW", help=_NEW_NAME)

    summary = "take samples out of a task and its history"
    add = _command(commands, "teaching", "forget", summary, task=_TASK, data="labels are optional")
    add("--source", metavar="NAME", help="in place of DATA: all that was learned under this name")
    add("--keep_adapters", action="store_true", help="go ahead although adapters trained on it")
    add("--name", metavar="NEW", help=_NEW_NAME)

    summary = "store the thresholds that give a precision on labelled real traffic"
    add = _command(commands, "teaching", "calibrate", summary, task=_TASK, data=_DATA)
    add("--precision", type=_share, default=0.95, metavar="P", help=_PRECISION)
    add("--name", metavar="NEW", help=_NEW_NAME)

    summary = "go back to a task's version before its last change"
    _command(commands, "catalogue", "undo", summary, task=_TASK)


def _using(commands: Any) -> None:
    summary = "print the task, label and confidence for each image, text or box"
    add = _command(commands, "predicting", "predict", summary, inputs=_INPUT)
    add("--task", help="without it, a task is picked for each input")
    add("--top", type=_positive, metavar="K", help="print the K likeliest labels, a row each")
    least = "print a row for each label or box that reaches it (default 0.5 for boxes)"
    add("--min_score", type=_share, metavar="P", help=least)
    add("--known", action="store_true", help="add whether the input is like what was learned")
    add("--familiarity", action="store_true", help="add how much it is like that, from 0 to 1")
    add("--format", choices=("csv", "json"), default="csv")
    add("--draw", metavar="FOLDER", help="where to write the images with their boxes drawn")

    summary = "print groups of unlabelled inputs that are worth a label"
    add = _command(commands, "predicting", "suggest", summary, task=_TASK, inputs=_INPUT)
    add("--count", type=_positive, default=20, metavar="N", help="most groups (default 20)")
    add("--format", choices=("csv", "json"), default="csv")

    add = _command(commands, "serving", "serve", "answer over HTTP, and follow the store's changes")
    add("--host", default="127.0.0.1", help="any but loopback needs KERAS_AEN_TOKEN")
    add("--port", type=_port, default=8000, metavar="N", help="default 8000; 0 takes a free one")
    add("--teach", action="store_true", help="take lessons too; STORE need not exist yet")
    add("--backbone", help="with --teach, for a new store: as for learn")
    add("--image_size", type=_positive, metavar="N", help="with --teach, likewise")

    summary = "print a task's scores, and its weakest classes"
    _command(commands, "scoring", "evaluate", summary, task=_TASK, data=_DATA)

    summary = "write a page on a task's mistakes in labelled data"
    add = _command(commands, "scoring", "review", summary, task=_TASK, data=_DATA, out=_PAGE)
    add("--against", metavar="TASK|previous", help="another version, to see what changed")
    add("--precision", type=_share, default=0.95, metavar="P", help=_PRECISION)

    _command(commands, "scoring", "report", "write a page on all tasks of a store", out=_PAGE)


def _housekeeping(commands: Any) -> None:
    _command(commands, "catalogue", "list", "list the tasks")
    _command(commands, "catalogue", "delete", "delete a task and its history", task=_TASK)
    summary = "write a model that runs without keras-aen"
    add = _command(commands, "exporting", "export", summary, out="FILE.onnx, FILE.tflite or FOLDER")
    add("--task", help="without it, a SavedModel holds all tasks")
    add("--format", choices=("saved_model", "litert", "onnx"), help="default: by the end of OUT")
    add("--int8", action="store_true", help="quantise a LiteRT model's weights")
    add("--known", action="store_true", help="add the output familiarity")


def _positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"expected a positive whole number, not {text!r}")
    return int(text)


def _whole(text: str) -> int:
    return 0 if text == "0" else _positive(text)


def _port(text: str) -> int:
    if not text.isdecimal() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f"expected a port from 0 to 65535, not {text!r}")
    return int(text)


def _seconds(text: str) -> float:
    with contextlib.suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a positive number of seconds, not {text!r}")


def _share(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 <= float(text) <= 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a number from 0 to 1, not {text!r}")
