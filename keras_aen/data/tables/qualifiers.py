"""The columns and attributes that say whether a row, or a box, counts."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import lru_cache

from keras_aen.data.checks import refuse
from keras_aen.data.source import Source, argument
from keras_aen.data.strings import folded, number, plain_name
from keras_aen.data.tables.table import Table, is_marked

_ABOUT = "(?:label|annotation|annotator|review|box|bbox|sample|row)?"
_STRUCK = "deleted?|removed?|reject(ed)?|discard(ed)?|excluded?"
_BAD = f"{_STRUCK}|ignored?|skip(ped)?|invalid|incorrect|wrong|mislabell?ed|uncertain|unsure|absent"
_GOOD = "valid|correct|approved|accepted|confirmed|present|included?|keep|use|usable"

STRUCK_OUT = re.compile(f"(is|was|to)?({_STRUCK})")
_AGAINST = re.compile(f"{_ABOUT}(is|was|to|do|marked)?({_BAD}|bad|noisy|donotuse){_ABOUT}")
_IN_FAVOUR = re.compile(f"{_ABOUT}(is|was|to)?({_GOOD}){_ABOUT}|(label|is)verified")
_WHEN = re.compile(f"({_STRUCK})(at|on|by|date)")
_CHANCE = re.compile(f"{_ABOUT}(conf(idence)?|certainty)(score|level)?")
_BAD_STATE = re.compile(f"{_BAD}|not (present|found|sure)", re.I)
_MOST_STATES = 10  # A column with more values is free text, or a measurement.


def is_verdict(key: str) -> bool:
    return bool(_AGAINST.fullmatch(key) or _IN_FAVOUR.fullmatch(key))


@lru_cache(1024)
def speaks_against(key: str, value: str) -> bool:
    """Whether one cell, such as 1 under `deleted` or 0.1 under `confidence`, casts doubt."""
    if not value:
        return False
    if _CHANCE.fullmatch(key):
        try:
            return number(value.removesuffix("%")) < (50 if value.endswith("%") else 0.5)
        except ValueError:
            return value.lower() == "low"
    mark = {"y": True, "x": True, "n": False}.get(value.lower(), is_marked(value))
    if mark is not None and is_verdict(key):
        return mark != bool(_IN_FAVOUR.fullmatch(key))
    return bool(_BAD_STATE.fullmatch(value) or (_WHEN.fullmatch(key) and mark is not False))


def is_among(cell: str, values: Sequence[object]) -> bool:
    """Whether a cell has one of the values of `where`, however either is spelled."""
    texts = ["" if value is None else plain_name(value) for value in values]
    if folded(plain_name(cell)) in map(folded, texts):
        return True
    return is_marked(cell) is not None and is_marked(cell) in map(is_marked, filter(None, texts))


def selected(table: Table, source: Source) -> Table:
    """The rows that `where` asks for."""
    rows = table.rows
    for title, values in source.where.items():
        column = table.column(title, "where")
        kept = {cell for cell in set(table.cells(column)) if is_among(cell, values)}
        rows = [row for row in rows if row.cell(column) in kept]
        if not kept:
            raise ValueError(
                f"Expected rows with {values!r:.80} under {title[:80]!r}. Received: {table.name}, "
                f"which has {str(sorted(set(table.sample(column))))[:300]} there"
            )
    return replace(table, rows=rows)


def check_unread(table: Table, used: Collection[int | None], source: Source) -> None:
    """Refuses a column that was not read, though it says that some rows do not count."""
    settled = {table.column(title, "where") for title in source.where}
    for column, key in enumerate(table.keys):
        if column in used or column in settled:
            continue
        cells = set(table.cells(column))
        if len(cells) > _MOST_STATES and not (_CHANCE.fullmatch(key) or _WHEN.fullmatch(key)):
            continue
        if against := sorted(cell for cell in cells if speaks_against(key, cell)):
            title = table.titles[column]
            rest = max(cells.difference(against), default="")
            refuse(
                f"The column {title[:80]!r} of {table.name} says that some rows do not count. Say "
                f"which do, as in {argument('where', (title, rest))}. "
                f"Received: rows with {str(against[:4])[1:-1][:200]}"
            )
