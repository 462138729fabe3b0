"""The attributes by which an annotation says that a box should not count."""

import re
from collections.abc import Mapping
from functools import lru_cache

from keras_aen.data.boxes.repair import Repairs
from keras_aen.data.tables.qualifiers import speaks_against
from keras_aen.data.tables.table import key_of
from keras_aen.data.tables.targets import is_marked

DIFFICULT = re.compile("(is)?(difficult|ignored?)")
CROWD = re.compile("(is)?(crowd|groupof)")

# A class may well be called `rejected`. The others only save time.
_NO_FLAGS = frozenset(
    ("name", "label", "category", "class", "id", "image_id", "category_id", "area")
)
_key = lru_cache(1024)(key_of)


def flags_of(attributes: Mapping[str, object], source: str, repairs: Repairs) -> tuple[bool, bool]:
    """Whether a box is difficult, and whether a crowd. Any other doubt is noted."""
    difficult = crowd = False
    for name, value in attributes.items():
        if name in _NO_FLAGS or not isinstance(value, str | int | float):
            continue
        key, text = _key(name), str(value).strip()[:40]
        if DIFFICULT.fullmatch(key):
            difficult |= bool(is_marked(text))
        elif CROWD.fullmatch(key):
            crowd |= bool(is_marked(text))
        elif speaks_against(key, text):
            repairs.note(f"box kept, though its {name[:40]!r} speaks against it", source)
    return difficult, crowd
