"""Runs the general checks on samples and batches. `data/checks.py` has those on files."""

import itertools
from collections.abc import Iterator

import numpy as np

from keras_aen.aliases import Label
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.data.checks import check_classes
from keras_aen.data.feeds import labels
from keras_aen.data.feeds.meaning import Known
from keras_aen.data.feeds.pixel_scale import Learned, warn_of_scale
from keras_aen.data.feeds.samples import Batch, Samples

_SAMPLES_FOR_SCALE = 16


def scale_checked(
    batches: Iterator[Batch], backbone: Backbone, learned: Learned | None
) -> Iterator[Batch]:
    """The same batches, with a warning if the first has pixels on the wrong scale."""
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


def check_new_classes(found: np.ndarray, classes: list[Label], known: Known) -> None:
    if known.numbers:
        return
    if not known.classes and found.ndim == 1:
        check_classes(classes, labels.counts_of(found, classes).tolist())
    else:
        check_classes(classes[len(known.classes) :])
