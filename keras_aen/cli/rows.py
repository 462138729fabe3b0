"""Printing results as CSV or JSON."""

import csv
import json
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

import numpy as np

Row = tuple[Any, ...]

_BETWEEN_TAGS = ";"


def write_rows(results: TextIO, format: str, columns: Sequence[str], rows: Iterable[Row]) -> None:
    plain = (map(_plain, row) for row in rows)
    if format == "json":
        records = [dict(zip(columns, row, strict=True)) for row in plain]
        print(json.dumps(records, indent=1, ensure_ascii=False), file=results)
    else:
        writer = csv.writer(results, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(map(_cell, row) for row in plain)


def _plain(value: object) -> object:
    """A value of JSON. A number keeps the digits that a float32 has, and NaN means none."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return None if math.isnan(value) else float(f"{value:.7g}")
    return value


def _cell(value: object) -> object:
    if isinstance(value, list):
        value = _BETWEEN_TAGS.join(map(str, value))
    # A spreadsheet would run text that starts like a formula.
    is_formula = isinstance(value, str) and re.match(r"[=+\-@\t\r](?![\d.]*$)", value)
    return f"'{value}" if is_formula else value
