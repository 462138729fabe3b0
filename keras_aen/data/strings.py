"""Text helpers that the readers share: decoding, comparable names and short warnings."""

import codecs
import contextlib
import inspect
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

MAX_LISTED = 10

_LIBRARIES = ("keras_aen", "keras", "tensorflow")
_DECIMAL_COMMA = re.compile(r"-?\d+,(\d{1,2}|\d{4,})")  # With three digits it may mark thousands.
_CONTROL = re.compile("[\0-\x08\n-\x1f\ud800-\udfff]")

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def decode(content: bytes, code_page: str = "cp1252") -> tuple[str, bool]:
    """Returns the text, and whether any of it was not Unicode, so that `code_page` was used."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content.count(0) > len(content) / 8:
        # UTF-16 with no mark: the high byte of every delimiter and Latin letter is zero.
        little = content[1::2].count(0) > content[::2].count(0)
        encoding = "utf-16-le" if little else "utf-16-be"
    if encoding:
        return content.decode(encoding), False
    with contextlib.suppress(UnicodeDecodeError):
        return content.decode("utf-8"), False
    # Line by line, since one program may have added rows to the file of another.
    lines, legacy = [], False
    for line in content.splitlines(keepends=True):
        try:
            lines.append(line.decode("utf-8"))
        except UnicodeDecodeError:
            lines.append(line.decode(code_page))
            legacy = True
    return "".join(lines), legacy


def read_at_most(path: Path, most: int) -> bytes:
    if (size := path.stat().st_size) > most:
        raise ValueError(
            f"Expected a file of at most {most:,} bytes. Split it, or drop what is not needed. "
            f"Received: '{path}', of {size:,} bytes"
        )
    return path.read_bytes()


def read_text(path: Path, most: int) -> tuple[str, bool]:
    """Returns a file's text with plain line ends, and whether Windows-1252 was assumed."""
    try:
        text, legacy = decode(read_at_most(path, most))
    except UnicodeDecodeError as error:
        raise ValueError(
            f"Expected text in UTF-8. Save or export the file again. Received: '{path}' ({error})"
        ) from error
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n"), legacy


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


def loose_name(label: object) -> str:
    """Also without those that seldom do: case, what joins words, leading zeros, a plural's s."""
    name = re.sub(r"[\s_'’-]|\.\Z", "", unicodedata.normalize("NFKC", plain_name(label)).casefold())
    name = "-" * str(label).startswith("-") + name
    return name.lstrip("0") if name.isdecimal() else name.removesuffix("s" * (len(name) > 3))


def look_alikes(classes: Sequence[str]) -> list[str]:
    """Returns the names that differ from another only in case, spacing or a point."""

    def spelling(name: str) -> str:
        words = unicodedata.normalize("NFKC", name).casefold().replace("’", "'").split()
        return " ".join(words).removesuffix(".0").rstrip(".")

    spellings = Counter(map(spelling, classes))
    return [name for name in classes if spellings[spelling(name)] > 1]


def folded(name: str) -> str:
    """Returns a file name in the form in which Windows and macOS compare it."""
    return composed(name).casefold()


def composed(text: str) -> str:
    """Returns `text` with its accents in one form (NFC), so that what looks equal is equal."""
    return unicodedata.normalize("NFC", text)


def listed(items: Sequence[str]) -> str:
    """Returns the first few items, each on a line of its own, and a count of the rest."""
    lines = list(items[:MAX_LISTED])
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
