"""The scale of the pixels that a task learned on, told from their lowest and highest value."""

from collections.abc import Sequence
from typing import NamedTuple


class PixelScale(NamedTuple):
    """A model's input is `(pixel - mean) / std`, for pixels from 0 to 255."""

    mean: float
    std: float


RAW = PixelScale(0.0, 1.0)
UNIT = PixelScale(0.0, 255.0)
SIGNED = PixelScale(127.5, 127.5)

# Bicubic resizing and added noise leave values this share of the range beyond its ends.
_OVERSHOOT = 0.2
# Standardised pixels stay within a few deviations, and even a dark photo's rise above that.
_FAINTEST_PEAK = 8.0


def scale_of(input_range: Sequence[float] | None) -> PixelScale | None:
    """The usual scale that `input_range` shows, or `None` if it shows none of them.

    A range does not reveal the mean and deviation of standardised pixels. A task of an early
    release has no range, and was always given pixels as they are.
    """
    if input_range is None:
        return RAW
    low, high = input_range
    if abs(low + 0.5) < 0.01 and abs(high - 0.5) < 0.01:  # Centred, and not dull ones of -1 to 1.
        return PixelScale(127.5, 255.0)
    for scale in (UNIT, SIGNED, RAW):
        darkest, brightest = low * scale.std + scale.mean, high * scale.std + scale.mean
        if darkest >= -255 * _OVERSHOOT and brightest <= 255 * (1 + _OVERSHOOT):
            return scale if scale is not RAW or high > _FAINTEST_PEAK else None
    return None
