"""A source of data, with what the user has said about reading it."""

import codecs
import contextlib
import os
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field

from keras_aen.aliases import Data

# These two hold for every file and every check of a call, however deep, so they are not passed on.
ENCODING: ContextVar[str | None] = ContextVar("encoding", default=None)
CHECK: ContextVar[bool] = ContextVar("check", default=True)


class OtherDataError(ValueError):
    """A source has none of the images, or none of the texts, that were looked for."""


class NoLabelsError(ValueError):
    """A split has no labels, as a contest's test split has none."""


@dataclass(frozen=True, eq=False)
class Source:
    """What `read` returns. Nothing is opened until a call uses it."""

    data: Data
    input: str | None = None
    label: Sequence[str] = ()
    where: Mapping[str, Sequence[object]] = field(default_factory=dict)
    separator: str | None = None
    encoding: str | None = None
    split: str | None = None
    check: bool = True

    def __str__(self) -> str:
        return os.fspath(self.data) if self.is_path else f"the {type(self.data).__name__}"

    @property
    def is_path(self) -> bool:
        return isinstance(self.data, str | os.PathLike)

    @property
    def is_for_tables(self) -> bool:
        return bool(self.input is not None or self.label or self.where or self.separator)


def read(
    source: Data,
    *,
    input: str | None = None,
    label: str | Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    split: str | None = None,
    check: bool = True,
) -> Source:
    """Say how some data is to be read. The result goes wherever a path does.

    Args:
        source: A path, a DataFrame or a Hugging Face data set. With `check` alone, any other data.
        input: The column that holds the texts, or names the images.
        label: The column of labels, or a list of columns of 0 and 1, one for each class.
        where: Keeps the rows that have this value, or one of a list of values, in each column.
        separator: What stands between several labels in one cell.
        encoding: Of files that are not Unicode, and of the names in a zip archive.
        split: The split, or the sheet of a workbook, to use in place of the usual one.
        check: With `False`, data that looks like a mistake is taken as it is.

    Example:

    >>> tickets = keras_aen.data.read("tickets.xlsx", input="body", label="queue")
    >>> model.learn("queues", tickets)
    """
    if not isinstance(where, Mapping | None):
        raise ValueError(f"Expected a dict such as {{'status': 'done'}}. Received: where={where!r}")
    for name, value in {"separator": separator, "encoding": encoding, "split": split}.items():
        if value is not None and not (value and isinstance(value, str)):
            raise ValueError(f"Expected a string that is not empty. Received: {name}={value!r}")
    text_codec(encoding or "utf-8")
    earlier = as_source(source)
    conditions = {str(column): _as_list(values) for column, values in (where or {}).items()}
    return Source(
        earlier.data,
        input=earlier.input if input is None else str(input),
        label=earlier.label if label is None else [str(name) for name in _as_list(label)],
        where={**earlier.where, **conditions},
        separator=separator or earlier.separator,
        encoding=encoding or earlier.encoding,
        split=split or earlier.split,
        check=check and earlier.check,
    )


def as_source(x: Data) -> Source:
    return x if isinstance(x, Source) else Source(x)


@contextlib.contextmanager
def reading(x: Data) -> Iterator[Source]:
    """Applies the `encoding` and the `check` of `x` to all that the block does."""
    source = as_source(x)
    encoding = ENCODING.set(source.encoding)
    check = CHECK.set(source.check and CHECK.get())
    try:
        yield source
    finally:
        ENCODING.reset(encoding)
        CHECK.reset(check)


def unchecked() -> contextlib.AbstractContextManager[Source]:
    """Within the block, everything is read as with `check=False`."""
    return reading(Source(None, check=False))


def text_codec(encoding: str) -> codecs.CodecInfo:
    """Python also has codecs for compression and for domain names, which no file is saved in."""
    with contextlib.suppress(LookupError, ValueError):
        if "a".encode(encoding) and codecs.lookup(encoding).name not in ("punycode", "idna"):
            return codecs.lookup(encoding)
    raise ValueError(f"Expected an encoding such as 'cp1252'. Received: encoding={encoding!r}")


def argument(name: str, value: str | tuple[str, str]) -> str:
    """Words the argument of `read` that settles a doubt, and the flag that does the same."""
    if isinstance(value, tuple):
        written = f'{{"{value[0][:80]}": "{value[1][:80]}"}}'
        typed = "=".join(value)
    else:
        written = f'"{value[:80]}"'
        typed = value
    return f"`keras_aen.data.read(..., {name}={written})` or `--{name} {shlex.quote(typed[:160])}`"


def _as_list(given: Data) -> list[object]:
    is_several = hasattr(given, "__iter__") and not isinstance(given, str | bytes)
    return list(given) if is_several else [given]
