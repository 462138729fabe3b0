"""Parses JSON, YAML and XML. Whatever is wrong with a file, the result is a quick ValueError."""

import contextlib
import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import yaml

from keras_aen.aliases import Json
from keras_aen.data.strings import decode, read_at_most, read_text

MAX_YAML_BYTES = 500_000
MAX_YAML_DEPTH = 20
MAX_YAML_ALIASES = 100

# What indexing into a document of the wrong shape raises.
MALFORMED = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError)

_SPACE = re.compile(r"[\s\ufeff\x1a]*")
_DECLARATION = re.compile(r"\A[\s\ufeff]*<\?xml[^>]*\?>")
_ENCODING = re.compile(rb"""\A\s*<\?xml[^>]{0,200}encoding\s*=\s*["']([\w.-]+)""")
_BARE_AMPERSAND = re.compile(r"&(?!#?\w+;)")
# A parser copies each of these into every place that uses it.
_EXPANDING = re.compile(r"""<!ENTITY|<!ATTLIST|xmlns[^\s=]{0,99}\s*=\s*("[^"]{999}|'[^']{999})""")
# This loader builds nothing but text, lists and dicts, so the classes `no` and `007` stay as typed.
_YAML_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


def cause_of(error: Exception) -> str:
    """Words one of `MALFORMED` for a message."""
    return f"{str(error)[:80]} is missing" if isinstance(error, KeyError) else str(error)[:300]


def start_of(path: Path) -> str:
    """Returns the first lines of a file in any encoding, to tell its format by."""
    with path.open("rb") as file:
        start = file.read(65_536)
    return start.replace(b"\0", b"").decode("ascii", "ignore").lstrip()


def json_values(text: str, path: Path) -> Iterator[tuple[int, Json]]:
    """Yields each value of a JSON or JSON lines file, with the line on which it starts."""
    decoder, end, start, line = json.JSONDecoder(), 0, 0, 1
    while (space := _SPACE.match(text, end)) and space.end() < len(text):
        line += text.count("\n", start, space.end())
        start = space.end()
        try:
            value, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            raise ValueError(
                "Expected JSON, with no comments and no comma after a last item. Correct it, or "
                f"export it again. Received: '{path}' ({cause_of(error)})"
            ) from error
        yield line, value


def read_yaml(path: Path) -> Json:
    text = read_text(path, MAX_YAML_BYTES)[0].replace("\xa0", " ")
    try:
        _check_yaml(text)
        return yaml.load(text, _YAML_LOADER)
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise ValueError(
            "Expected YAML, indented with spaces. Correct the file. "
            f"Received: '{path}' ({' '.join(str(error).split())[:300]})"
        ) from error


def read_xml(path: Path, most: int) -> tuple[ElementTree.Element, bool]:
    """Also says whether the encoding is a guess. The parser alone reads no multi-byte ones."""
    text, guessed = _xml_text(read_at_most(path, most))
    if _EXPANDING.search(text):
        raise ValueError(
            "Expected XML that declares no entities, default attributes or long namespaces. "
            f"Write their values out. Received: '{path}'"
        )
    text = _BARE_AMPERSAND.sub("&amp;", _DECLARATION.sub("", text).lstrip("\ufeff"))
    try:
        return ElementTree.fromstring(text.rstrip("\0\x1a")), guessed
    except (ElementTree.ParseError, ValueError) as error:
        raise ValueError(
            f"Expected well-formed XML. Correct or remove the file. Received: '{path}' ({error})"
        ) from error


def _check_yaml(text: str) -> None:
    """Refuses what would be slow to build, and a repeated key, of which YAML keeps the last."""
    aliases = 0
    open_nodes: list[tuple[bool, list[str | None]]] = []  # Whether each is a dict, and its items.
    for event in yaml.parse(text, _YAML_LOADER):
        if isinstance(event, yaml.NodeEvent) and open_nodes:
            open_nodes[-1][1].append(getattr(event, "value", None))
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append((isinstance(event, yaml.MappingStartEvent), []))
        elif isinstance(event, yaml.CollectionEndEvent):
            is_dict, items = open_nodes.pop()
            keys = sorted(key for key in items[::2] if key is not None) if is_dict else []
            if twice := [a for a, b in itertools.pairwise(keys) if a == b]:
                raise ValueError(f"the key {twice[0][:40]!r} stands twice")
        aliases += isinstance(event, yaml.AliasEvent)
        if len(open_nodes) > MAX_YAML_DEPTH or aliases > MAX_YAML_ALIASES:
            raise ValueError(f"over {MAX_YAML_DEPTH} levels or {MAX_YAML_ALIASES} aliases")


def _xml_text(content: bytes) -> tuple[str, bool]:
    # A declaration that can be read as ASCII is wrong if it says UTF-16. Punycode is no file
    # encoding, and takes quadratic time.
    match = _ENCODING.match(content)
    if match and not match[1].lower().startswith((b"utf", b"puny", b"idna")):
        with contextlib.suppress(LookupError, ValueError):
            return content.decode(match[1].decode()), False
    try:
        return decode(content)
    except UnicodeDecodeError:
        return content.decode("latin-1"), True
