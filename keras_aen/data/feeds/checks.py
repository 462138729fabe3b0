"""Runs the general checks on samples and batches. `data/checks.py` has those on files."""

import itertools
from collections.abc import Iterator

import numpy as np

from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.data.feeds.pixel_scale import Learned, warn_of_scale
from keras_aen.data.feeds.samples import Batch, Samples

_SAMPLES_FOR_SCALE = 16


def scale_checked(
    batches: Iterator[Batch], backbone: Backbone, learned: Learned | None
) -> Iterator[Batch]:
    """The same batches, with an error if the first has pixels on the wrong scale."""
    for batch in itertools.islice(batches, 1):
        warn_of_scale(batch.inputs[0], backbone, learned)
        yield batch
    yield from batches


def check_scale(data: Samples, backbone: Backbone, learned: Learned | None) -> None:
    if data.photos:
        warn_of_scale(None, backbone, learned)
    elif backbone.takes != "text":
        spread = np.arange(0, len(data), len(data) // _SAMPLES_FOR_SCALE + 1)
        warn_of_scale(data.read(spread)[0], backbone, learned)
