"""Tells a data set that shuffles, whose predictions would line up with nothing."""

import tensorflow as tf

from keras_aen.aliases import Data
from keras_aen.data.checks import refuse

_SHUFFLING_STEPS = ("Shuffle", "Random")  # `sample_from_datasets` has the second.


def check_in_order(source: Data) -> None:
    if _shuffles(source):
        refuse(
            "This data set shuffles its samples, so the results would not line up with its files "
            "or labels. Make it with `shuffle=False` and without `deterministic=False`, or pass "
            "the files themselves."
        )


def _shuffles(source: Data) -> bool:
    """TensorFlow has no public way to a pipeline's steps. If this one goes, a test fails."""
    if not isinstance(source, tf.data.Dataset):  # Keras 2's iterators, and PyTorch's loaders.
        sampler = getattr(getattr(source, "batch_sampler", None) or source, "sampler", None)
        is_set = any(getattr(own, "shuffle", None) is True for own in (source, sampler))
        return is_set or "Random" in type(sampler).__name__
    steps = [source]
    for step in steps:
        if type(step).__name__.lstrip("_").startswith(_SHUFFLING_STEPS):
            return True
        if getattr(step, "_deterministic", None) == "false":  # Of a parallel `map`.
            return True
        steps += getattr(step, "_inputs", list)()
    return False
