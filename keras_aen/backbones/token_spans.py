"""Where a text's tokens lie in it. The `tokenizers` library gives no offsets from version 1 on."""

import re
import unicodedata
from collections.abc import Sequence

_WORD_MARKS = re.compile(r"^##(?=.)|▁")


def spans_of(text: str, spellings: Sequence[str]) -> list[tuple[int, int]]:
    """The start and end in `text` of each token.

    Tokens are looked for in order, ignoring case, accents and spaces. Those that cannot be found,
    as the unknown token, share what lies between their neighbours.
    """
    letters = [_folded(character) for character in text]
    sources = [index for index, letter in enumerate(letters) for _ in letter]
    folded, cursor = "".join(letters), 0
    spans: list[tuple[int, int] | None] = []
    for spelling in spellings:
        wanted = _folded(_WORD_MARKS.sub("", spelling))
        # An unknown token may stand for a whole word, but for no more.
        reach = len(wanted) + (128 if spans and spans[-1] is None else 0)
        start = folded.find(wanted, cursor, cursor + reach) if wanted else -1
        cursor = cursor if start < 0 else start + len(wanted)
        spans.append(None if start < 0 else (sources[start], sources[cursor - 1] + 1))
    return _with_gaps_filled(text, spans)


def share_spelled(text: str, spellings: Sequence[str]) -> float:
    """The share of the characters of `text` that these tokens spell."""
    spelled = sum(len(_folded(_WORD_MARKS.sub("", spelling))) for spelling in spellings)
    return spelled / max(len(_folded(text)), 1)


def _with_gaps_filled(text: str, spans: Sequence[tuple[int, int] | None]) -> list[tuple[int, int]]:
    filled: list[tuple[int, int]] = []
    for index, span in enumerate([*spans, (len(text), len(text))]):
        if span is None:
            continue
        if missing := index - len(filled):
            start = min(filled[-1][1] if filled else 0, span[0])
            gap = text[start : span[0]]
            words = [word.span() for word in re.finditer(r"\S+", gap)]
            if len(words) < missing:
                words = [letter.span() for letter in re.finditer(r"\S", gap)]
            words = [(0, 0)] * (missing - len(words)) + words
            words[missing - 1 :] = [(words[missing - 1][0], words[-1][1])]
            filled += [(start + first, start + last) for first, last in words]
        filled.append(span)
    return filled[:-1]


def _folded(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text).casefold()
    ignored = ("Mn", "Cc", "Cf", "Zs", "Zl", "Zp")
    return "".join(letter for letter in letters if unicodedata.category(letter) not in ignored)
