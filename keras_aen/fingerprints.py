"""Telling whether two fingerprints are of one backbone. It needs no TensorFlow.

A fingerprint is a digest, a space, and JSON with the `inputs` and the `response` that
`fingerprint.py` describes. In format version 1 it is the digest alone. A text encoder's also has
its `normalizer`, but not before format 4: those tasks do not use it, so they suit any.
"""

import json


def digest_of(fingerprint: str) -> str:
    return fingerprint.partition(" ")[0]


def same_backbone(first: object, second: object) -> bool:
    """Responses differ between machines by rounding, so fingerprints are never compared as text."""
    if not isinstance(first, str) or not isinstance(second, str):
        return False
    (digest, _, rest), (other_digest, _, other_rest) = first.partition(" "), second.partition(" ")
    if digest != other_digest or not (rest and other_rest):
        return digest == other_digest
    try:
        one, other = json.loads(rest), json.loads(other_rest)
        if "normalizer" in one.keys() & other.keys() and one["normalizer"] != other["normalizer"]:
            return False
        rows = zip(one["response"], other["response"], strict=True)
        return one["inputs"] == other["inputs"] and all(_agree(*pair) for pair in rows)
    except (ValueError, TypeError, AttributeError, LookupError, OverflowError, RecursionError):
        return False


def _agree(first: list[float] | None, second: list[float] | None) -> bool:
    """A row is a tolerance and then projections, or `None` for a tensor that says nothing."""
    if first is None or second is None:
        return True
    tolerance = max(first[0], second[0])
    return all(abs(a - b) <= tolerance for a, b in zip(first[1:], second[1:], strict=True))
