"""Finds the columns that were not read, though they could change what a row's label means."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache

from keras_aen.data.strings import number, warn_of
from keras_aen.data.tables.delimited import Row
from keras_aen.data.tables.table import Table
from keras_aen.data.tables.targets import is_marked

_ABOUT = "(?:label|annotation|annotator|review|box|bbox|sample)?"
_DEGREE = re.compile(
    f"{_ABOUT}(conf(idence)?|certainty|prob(ability)?|score|agreement)(score|level)?"
)
_GOOD = (
    "verified|valid|correct|certain|sure|approved|accepted|confirmed|present|presence|positive"
    "|included?|keep|use|usable"
)
_IN_FAVOUR = re.compile(f"{_ABOUT}(is|was|has|to|do)?({_GOOD}){_ABOUT}|(sample|label)weights?")
_VERDICT = re.compile(
    f"{_ABOUT}(is|was|has|to|do)?(not|un|in)?({_GOOD}|absent|negative|negated|ignored?|excluded?"
    "|skip(ped)?|deleted?|removed?|reject(ed)?|discard(ed)?|cancell?ed|wrong|bad"
    "|noisy|mislabell?ed|ambiguous|flagged|difficult|crowd|groupof|depiction|outside|lost)"
    f"{_ABOUT}|(sample|label)weights?"
)
# These could be anything, unless they hold only yes and no.
_ANSWER = re.compile(
    "(is|has)?(answer|value|vote|verdict|judge?ment|flag|ok|exists?|found|match(es)?|polarity"
    "|weight)|haslabel|(is)?labell?ed"
)
_AGAINST = re.compile(
    "reject(ed)?|deleted?|removed|discard(ed)?|skip(ped)?|ignored?|excluded?|cancell?ed|invalid"
    "|incorrect|wrong|uncertain|unsure|unverified|absent|not (present|found|sure)",
    re.I,
)
_MOST_STATES = 10  # A column with more values is free text, or a measurement.


def is_qualifier(key: str) -> bool:
    """Whether a column or an attribute of this name could say that a label does not count."""
    return any(own.fullmatch(key) for own in (_DEGREE, _VERDICT, _ANSWER)) or key.endswith("status")


@lru_cache(1024)
def speaks_against(key: str, value: str) -> bool:
    """Whether one attribute, such as `deleted` of `1` or a `score` of `0.1`, casts doubt."""
    if _DEGREE.fullmatch(key):
        return bool(value and _low({value, "1"}, is_vague=True))
    if not _VERDICT.fullmatch(key) or (is_set := is_marked(value or "?")) is None:
        return bool(_AGAINST.fullmatch(value))
    return is_set != bool(_IN_FAVOUR.fullmatch(key))


def warn_of_unread(
    table: Table, rows: Sequence[Row], labels: Sequence[int], used: Iterable[int]
) -> None:
    warn_of(
        f"Columns of {table.name} were not read, but may change what a label means. Remove the "
        "rows that should not count, then the column",
        unread_columns(table, rows, labels, used),
    )


def unread_columns(
    table: Table, rows: Sequence[Row], labels: Sequence[int], used: Iterable[int]
) -> list[str]:
    """Returns a line for each such column. One that approves of every row changes nothing.

    Args:
        labels: The label column, or the classes' columns.
        used: Other columns that were read.
    """
    read = {table.input_column, table.split_column, *labels, *used}
    lines = []
    for column, key in enumerate(table.keys):
        if column in read:
            continue
        if len(values := {row.cell(column) for row in rows}) < 2:
            telling = {cell for cell in values if speaks_against(key, cell)}
        elif _ANSWER.fullmatch(key) and None not in map(is_marked, values):
            telling = values
        elif _DEGREE.fullmatch(key):
            telling = _low(values, is_vague=key == "score")
        elif _VERDICT.fullmatch(key) or _is_rival(table, rows, column, labels):
            telling = values
        else:
            is_state = len(values) <= _MOST_STATES
            telling = set(filter(_AGAINST.fullmatch, values)) if is_state else set()
        if telling:
            examples = ", ".join(repr(cell[:30]) for cell in sorted(telling)[:4])
            lines.append(f"{table.header[column][:80]!r}, which holds {examples}")
    return lines


def _low(cells: set[str], is_vague: bool) -> set[str]:
    """The chances under a half. A `score` above 1 may be stars or points, so it says nothing."""
    try:
        chances = {cell: number(cell.removesuffix("%")) for cell in cells if cell}
    except ValueError:
        return set() if is_vague else cells
    if (highest := max(chances.values())) > 1 and is_vague:
        return set()
    whole = 1 if highest <= 1 else 100 if highest > 10 else highest
    return {cell for cell, chance in chances.items() if chance < whole / 2}


def _is_rival(table: Table, rows: Sequence[Row], column: int, labels: Sequence[int]) -> bool:
    """Tells a second label column that disagrees: neither a coarser grouping nor other names."""
    key = table.keys[column]
    is_label = any(names.fullmatch(key) for names in table.label_names[:2])
    is_revised = re.fullmatch("(new|true|correct(ed)?|final|fixed|clean|gold)(label|class)", key)
    if len(labels) != 1 or not (is_label or is_revised):
        return False
    pairs = {(row.cell(labels[0]), row.cell(column)) for row in rows if row.cell(labels[0])}
    return len(pairs) > len({label for label, _ in pairs})
