"""Text helpers that the readers share: comparable names, and warnings that stay short."""

import unicodedata
import warnings
from collections.abc import Sequence

MAX_LISTED = 10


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
        warnings.warn(f"{problem}:{listed(items)}", stacklevel=2)
