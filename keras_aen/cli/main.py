"""Streams and exit codes. Nothing here imports TensorFlow."""

import contextlib
import importlib
import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, TextIO

from keras_aen.cli import startup
from keras_aen.cli.arguments import make_parser
from keras_aen.cli.data_flags import fold_data_flags

DEBUG_VARIABLE = "KERAS_AEN_DEBUG"
_WITH_A_MODEL = ("teaching", "predicting", "scoring", "exporting")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parsed(argv)
    command = arguments.pop("command")
    module = arguments.pop("module")
    debugging = bool(os.environ.get(DEBUG_VARIABLE))
    with _streams(quiet=not debugging) as results:
        try:
            if module in _WITH_A_MODEL:
                startup.import_keras()
            fold_data_flags(arguments)
            commands = importlib.import_module(f"keras_aen.cli.{module}")
            getattr(commands, f"run_{command}")(results, **arguments)
            results.flush()
        except KeyboardInterrupt as interrupt:
            print("\nkeras-aen: interrupted", *_notes(interrupt), sep="\n", file=sys.stderr)
            return 130
        except BrokenPipeError:  # As with `| head`.
            os.dup2(os.open(os.devnull, os.O_WRONLY), results.fileno())
            return 141
        except Exception as error:
            if debugging:
                raise
            print(f"keras-aen: {_explained(error)}", *_notes(error), sep="\n", file=sys.stderr)
            return 1
    return 0


def _parsed(argv: Sequence[str] | None) -> dict[str, Any]:
    parser = make_parser()
    namespace, rest = parser.parse_known_args(argv)
    arguments = vars(namespace)
    # argparse leaves over an optional positional argument that follows a flag.
    end = rest.index("--") if "--" in rest else len(rest)
    unknown = [word for word in rest[:end] if word.startswith("-") and word != "-"]
    words = rest[:end] + rest[end + 1 :]
    if "inputs" in arguments:
        arguments["inputs"] = [*arguments["inputs"], *words]
        if not arguments["inputs"] and (sys.stdin is None or sys.stdin.isatty()):
            parser.error(f"{namespace.command} needs an INPUT, or lines on stdin")
    elif arguments.get("data", "") is None and len(words) == 1:
        arguments["data"] = words[0]
    else:
        unknown = words
    if unknown:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    if namespace.command == "forget" and (namespace.data is None) == (namespace.source is None):
        parser.error("forget needs either DATA or --source NAME")
    return arguments


def _explained(error: Exception) -> str:
    if isinstance(error, ValueError | OSError | ImportError | FloatingPointError):
        return str(error)
    cause = " ".join(str(error).split())[:300]
    return f"{type(error).__name__}: {cause} (set {DEBUG_VARIABLE}=1 for details)"


def _notes(error: BaseException) -> list[str]:
    return getattr(error, "__notes__", [])


@contextlib.contextmanager
def _streams(quiet: bool) -> Iterator[TextIO]:
    """Yield the stream for results. Whatever else is printed goes to stderr."""
    results = sys.stdout
    with contextlib.ExitStack() as stack:
        if isinstance(results, io.TextIOWrapper):
            results.reconfigure(encoding="utf-8", errors="surrogateescape")
        if quiet and sys.stderr is sys.__stderr__:
            # TensorFlow's C++ writes to the descriptor before any setting can stop it.
            real = stack.enter_context(open(os.dup(2), "w", 1, errors="backslashreplace"))
            stack.callback(os.dup2, real.fileno(), 2)
            os.dup2(stack.enter_context(open(os.devnull, "w")).fileno(), 2)
            stack.enter_context(contextlib.redirect_stderr(real))
            os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
            logging.disable(logging.WARNING)
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        stack.enter_context(warnings.catch_warnings())
        if quiet:
            warnings.showwarning = _show_warning
        yield results


def _show_warning(message: Any, category: Any, filename: str, *_: Any, **__: Any) -> None:
    """Ours, as one plain message. Other packages' warnings are not the user's concern."""
    if category is UserWarning and not any(
        f"{os.sep}{package}{os.sep}" in filename
        for package in ("keras", "tensorflow", "matplotlib")
    ):
        print(f"keras-aen: warning: {message}", file=sys.stderr)
