"""`explain`: what in each sample spoke for its label, or moved its number."""

import numpy as np
import tensorflow as tf

from keras_aen.aliases import Data, Tensor
from keras_aen.checks import check_count
from keras_aen.data.feeds import sources
from keras_aen.review.heat_maps import HeatMaps
from keras_aen.review.token_weights import TokenWeights
from keras_aen.tasks.inference import inference
from keras_aen.tasks.task import Task, check_backbone, parts_of

Tokens = list[tuple[str, float]]


def explain(task: Task, x: Data, batch_size: int | None) -> np.ndarray | list[Tokens]:
    check_count("batch_size", batch_size)
    if parts_of(task).kind.runs_alone:
        raise ValueError(
            f"`explain` is for a label, tags or a number, and '{task.name}' is a detection task. "
            "Its boxes say where it looked: `predict(draw=True)`."
        )
    check_backbone([task])
    backbone = parts_of(task).backbone
    if backbone.takes == "arrays":
        raise ValueError(
            "`explain` needs a backbone that takes one image or one text. Received: a backbone "
            f"with inputs of shapes {[spec.shape for spec in backbone.inputs.specs]}"
        )
    return (_of_texts if backbone.takes == "text" else _of_images)(task, x, batch_size)


def _of_images(task: Task, x: Data, batch_size: int | None) -> np.ndarray:
    heat_maps, sizes = HeatMaps(task), []

    def compute(given: inference.Given) -> Tensor:
        maps = heat_maps(given.inputs)
        sizes.append(maps.shape[1:])  # A data set's batches may differ in size.
        return maps if sizes[-1] == sizes[0] else tf.image.resize(maps[..., None], sizes[0])[..., 0]

    request = inference.Request(x, batch_size or heat_maps.attribution.batch_size(), 0, None)
    return inference.over_batches(compute, {task.name: task}, request)


def _of_texts(task: Task, x: Data, batch_size: int | None) -> list[Tokens]:
    samples, token_weights = sources.unlabelled(x, parts_of(task).backbone), TokenWeights(task)
    if samples.texts is None:
        raise ValueError("`explain` needs the texts themselves. Received: token ids")
    found: list[Tokens] = [[] for _ in samples.texts]
    for indices in samples.quickest_parts(batch_size or token_weights.attribution.batch_size()):
        texts = samples.texts[indices].tolist()
        for index, text, spans in zip(indices, texts, token_weights(texts), strict=True):
            found[index] = [(text[start:end], weight) for start, end, weight in spans]
    return found
