"""The names of a zip archive's entries, which older programs write in their own code page."""

import contextlib
import re
import struct
import zlib
from collections.abc import Sequence
from pathlib import Path
from zipfile import ZipInfo

from keras_aen.data.strings import warn_of

_UTF8_FLAG = 0x800
_UNICODE_PATH = 0x7075  # An extra field: section 4.6.9 of the format's APPNOTE.

# Code pages in the order that they are tried, each with what never occurs in names that use it.
_UNLIKELY = {
    "utf-8": "(?!)",  # macOS writes it without the flag.
    "cp850": r"[^\0-\x7fÀ-ÿ]|[À-ÿ]{3}|[a-z][À-Þ]|(?<![A-Za-zÀ-ÿ])[À-ÿ]+(?![A-Za-zÀ-ÿ])",
    "cp866": r"[^\0-\x7fЁА-яё№]|[а-я][А-Я]|[А-я][@-^`-~]",
    "cp932": r"[^\0-\x7f\u3000-\u30ff一-鿿！-～]",
    "euc_kr": r"[^\0-\x7f가-힣]",
    "gb2312": "(?!)",
    "cp950": "(?!)",
    "gbk": "(?!)",
}
_SURE = ("utf-8", "cp850")
_FEWEST_SYLLABLES = 6  # Over half of the Chinese characters are also valid Korean ones.


def names_of(members: Sequence[ZipInfo], archive: Path) -> list[str]:
    """A code page that had to be guessed gets a warning, which shows the names."""
    stated = list(map(_stated, members))
    raw = [name for name in stated if isinstance(name, bytes)]
    code_page = _code_page(b"/".join(raw))
    decoded = {name: name.decode(code_page) for name in raw}
    if code_page == "cp437":  # In a code page of two bytes, the second can look like a backslash.
        decoded = {raw: re.sub(r"(?<=[^\0-\x7f])\\", "_", name) for raw, name in decoded.items()}
    if code_page not in _SURE:
        parts = (part for name in decoded.values() for part in name.split("/"))
        warn_of(
            f"'{archive}' does not say how its names are encoded. They were read as {code_page}. "
            "If these look wrong, unpack it yourself and pass the folder",
            list(dict.fromkeys(part for part in parts if not part.isascii())),
        )
    return [decoded[name] if isinstance(name, bytes) else name for name in stated]


def _stated(member: ZipInfo) -> str | bytes:
    """The name, or its bytes if the entry does not say how they are encoded."""
    if member.flag_bits & _UTF8_FLAG:
        return member.filename
    raw, start = member.orig_filename.encode("cp437"), 0
    while start + 4 <= len(member.extra):
        kind, size = struct.unpack_from("<HH", member.extra, start)
        field, start = member.extra[start + 4 : start + 4 + size], start + 4 + size
        # Another checksum means that the entry was renamed since.
        if kind == _UNICODE_PATH and field[:5] == struct.pack("<BI", 1, zlib.crc32(raw)):
            with contextlib.suppress(UnicodeDecodeError):
                return field[5:].decode() or raw
    with contextlib.suppress(UnicodeDecodeError):
        return raw.decode("ascii")
    return raw


def _code_page(names: bytes) -> str:
    for code_page, unlikely in _UNLIKELY.items():
        try:
            text = names.decode(code_page)
        except UnicodeDecodeError:
            continue
        is_chance = (
            code_page == "euc_kr" and len(set(re.findall("[가-힣]", text))) < _FEWEST_SYLLABLES
        )
        if not is_chance and not re.search(unlikely, text):
            return code_page
    return "cp437"
