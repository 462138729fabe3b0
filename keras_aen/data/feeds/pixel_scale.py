"""The scale of pixels, told from their extremes, and the refusal of a wrong one."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from keras_aen.data.checks import refuse

if TYPE_CHECKING:
    from keras_aen.backbones.graph.backbone import Backbone
    from keras_aen.data.feeds.samples import Batch, Samples

Range = Sequence[float]  # The lowest and the highest value.
Learned = Mapping[str, Range | None]  # The `input_range` of each task, by name.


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
_FULL_RANGE = (0.0, 255.0)
_ENOUGH_IMAGES = 8  # Fewer may well be all bright or all dull.
_SAMPLED = 16
_WORDS = {RAW: "pixels of 0-255", UNIT: "pixels of 0-1", SIGNED: "pixels from -1 to 1"}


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


def check_pixels(
    images: np.ndarray | None,
    backbone: "Backbone",
    learned: Learned | None = None,
) -> None:
    """Refuses pixels that are on another scale than some task learned on.

    Args:
        images: A batch, or `None` for image files, which are always read as 0 to 255.
        learned: Where a task has no range, the backbone's own preprocessing may tell one.
    """
    expected = _FULL_RANGE if backbone.wants_raw_pixels else None
    learned = learned or {"": None}
    if not (expected or any(learned.values())) or (images is not None and not images.any()):
        return
    given = _FULL_RANGE if images is None else (float(images.min()), float(images.max()))
    are_many = images is None or len(images) >= _ENOUGH_IMAGES
    may_be_black = images is not None and images.dtype == np.uint8 and not are_many
    for name, own in learned.items():
        usual = own or expected
        if not usual or (may_be_black and scale_of(usual) == RAW):
            continue
        if not _is_other_scale(given, usual, are_many):
            continue
        task = f"the task {name!r}" if name else "the task"
        wanted = f"{task} learned on" if own else "the backbone scales its input itself and expects"
        problem = f"{_described(given)}, but {wanted} {_described(usual)}"
        if images is None:
            refuse(f"Image files are read as {problem}. Pass arrays, or learn again from files.")
        refuse(f"These images have {problem}. Bring them to that scale.")


def check_scale(data: "Samples", backbone: "Backbone", learned: Learned | None) -> None:
    if data.photos:
        check_pixels(None, backbone, learned)
    elif backbone.takes != "text":
        spread = np.arange(0, len(data), len(data) // _SAMPLED + 1)
        check_pixels(data.read(spread)[0], backbone, learned)


def scale_checked(
    batches: Iterator["Batch"], backbone: "Backbone", learned: Learned | None
) -> Iterator["Batch"]:
    """The same batches, unless the first has pixels on the wrong scale."""
    for batch in itertools.islice(batches, 1):
        check_pixels(batch.inputs[0], backbone, learned)
        yield batch
    yield from batches


def _described(extremes: Range) -> str:
    low, high = extremes
    if scale := scale_of(extremes):
        return _WORDS.get(scale, "pixels from -0.5 to 0.5")
    if max(-low, high) <= _FAINTEST_PEAK:
        return _WORDS[RAW] if low >= 0 else "standardised pixels"  # The first are very dark.
    is_deep = max(-low, high) > 255 * (1 + _OVERSHOOT)
    return "pixels beyond 255" if is_deep else "pixels with their mean subtracted"


def _is_other_scale(given: Range, usual: Range, are_many: bool) -> bool:
    """Ranges that are close are alike, though the line between two scales may run between them."""
    if _described(given) == _described(usual):
        return False
    span = usual[1] - usual[0]
    gaps = (usual[0] - given[0], given[1] - usual[1])  # Positive where `given` reaches further.
    is_tiny = 30 * max(map(abs, given)) < span
    return max(gaps) > span / 4 or is_tiny or (are_many and min(gaps) < -span / 4)
