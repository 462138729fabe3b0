"""Parses JSON, YAML and XML. Whatever is wrong with a file, the result is a quick ValueError."""

import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import yaml
from defusedxml import ElementTree

from keras_aen.aliases import Json
from keras_aen.data.strings import decode, read_at_most, read_text

MAX_YAML_BYTES = 500_000
MAX_YAML_DEPTH = 20
MAX_YAML_ALIASES = 100

# What indexing into a document of the wrong shape raises.
MALFORMED = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError)

_SPACE = re.compile(r"\s*")
# A declaration that can be read as ASCII is wrong if it says UTF-16.
_ENCODING = re.compile(rb"""\s*<\?xml[^>]{0,200}encoding\s*=\s*["'](?!utf)([\w.-]{1,40})""", re.I)
# A parser copies it into the name of every element.
_LONG_NAMESPACE = re.compile(r"""xmlns[^\s=]{0,99}\s*=\s*("[^"]{999}|'[^']{999})""")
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
    text = read_text(path, MAX_YAML_BYTES).replace("\xa0", " ")
    try:
        _check_yaml(text)
        return yaml.load(text, _YAML_LOADER)
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise ValueError(
            "Expected YAML, indented with spaces. Correct the file. "
            f"Received: '{path}' ({' '.join(str(error).split())[:300]})"
        ) from error


def read_xml(path: Path, most: int) -> Element:
    """The parser alone reads no encodings of several bytes a character, so it is given text."""
    content = read_at_most(path, most)
    declared = _ENCODING.match(content)
    text = decode(content, f"'{path}'", declared[1].decode() if declared else None)
    try:
        if _LONG_NAMESPACE.search(text):
            raise ValueError("a namespace is too long")
        return ElementTree.fromstring(text.strip().rstrip("\0"), forbid_dtd=True)
    except (ElementTree.ParseError, ValueError) as error:
        raise ValueError(
            "Expected well-formed XML with no DOCTYPE and no entities. Correct or remove the file. "
            f"Received: '{path}' ({str(error)[:200]})"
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
