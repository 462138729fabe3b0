"""Text helpers that the readers share: decoding, comparable names and short warnings."""

import inspect
import re
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path

import webencodings

from keras_aen.data.source import ENCODING, argument, text_codec

MAX_LISTED = 10

_LIBRARIES = ("keras_aen", "keras", "tensorflow", "contextlib")
_DECIMAL_COMMA = re.compile(r"-?\d+,(\d{1,2}|\d{4,})")  # With three digits it may mark thousands.
_CONTROL = re.compile("[\0-\x08\n-\x1f\ud800-\udfff]")


def decode(content: bytes, name: str, declared: str | None = None) -> str:
    """Text with plain line ends. A byte-order mark decides, else the stated encoding or UTF-8."""
    encoding = ENCODING.get() or declared or "utf-8"
    try:
        codec = webencodings.Encoding(encoding, text_codec(encoding))
        text = webencodings.decode(content, codec, errors="strict")[0]
    except ValueError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise ValueError(
            f"Expected text in {encoding}. Save the file as UTF-8, or name its encoding, such as "
            f"{argument('encoding', 'cp1252')} for Western Windows. Received: {name}, line {line}"
        ) from error
    if text.count("\0") > len(text) / 4:
        raise ValueError(
            f"Expected text. Save the file as UTF-8 or, if it is UTF-16 with no mark, pass "
            f"{argument('encoding', 'utf-16-le')}. Received: {name}, which is full of zero bytes"
        )
    # Files that were joined have a mark in the middle, and DOS ends one with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_at_most(path: Path, most: int) -> bytes:
    if (size := path.stat().st_size) > most:
        raise ValueError(
            f"Expected a file of at most {most:,} bytes. Split it, or drop what is not needed. "
            f"Received: '{path}', of {size:,} bytes"
        )
    return path.read_bytes()


def read_text(path: Path, most: int) -> str:
    return decode(read_at_most(path, most), f"'{path}'")


def number(text: str) -> float:
    """As `float`, but also with a decimal comma."""
    try:
        return float(text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text)
    except ValueError:
        raise ValueError(f"{text[:40]!r} is no number" if text else "a number is missing") from None


def class_name(written: object) -> str:
    """Returns a name in an annotation as a label. The caller adds the place to the error."""
    if not isinstance(written, str | int | float) or not (name := str(written).strip()):
        raise ValueError("a class has no name")
    if _CONTROL.search(name):
        raise ValueError(f"the name {name[:80]!r} has a line break or a control character")
    return composed(name)


def plain_name(label: object) -> str:
    """Without the differences that never mean another class: outer spaces, accents' form, `.0`."""
    return re.sub(r"\A(-?\d+)\.0+\Z", r"\1", composed(str(label)).strip())


def key_of(name: str) -> str:
    """A column's or an attribute's name in lower case, without spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name[:200]).lower())


def folded(name: str) -> str:
    """Returns a file name in the form in which Windows and macOS compare it."""
    return composed(name).casefold()


def composed(text: str) -> str:
    """Returns `text` with its accents in one form (NFC), so that what looks equal is equal."""
    return unicodedata.normalize("NFC", text)


def listed(items: Sequence[str]) -> str:
    """Returns the first few items, each on a line of its own, and a count of the rest."""
    lines = [
        item if len(item) < 140 else f"{item[:40]}...{item[-100:]}" for item in items[:MAX_LISTED]
    ]
    if len(items) > MAX_LISTED:
        lines.append(f"and {len(items) - MAX_LISTED} more")
    return "".join(f"\n  {line}" for line in lines)


def warn_of(problem: str, items: Sequence[str]) -> None:
    """Gives one warning for all the items, or none if there are none."""
    if items:
        warn(f"{problem}:{listed(items)}")


def warn(message: str) -> None:
    """Points at the user's own call. Python shows a message once for each such line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back:
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
            break
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
