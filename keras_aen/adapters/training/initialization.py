"""Where training starts from: the first weights, their learning rates, and the augmentation."""

import collections
import itertools
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_aen.adapters.training.flips import MIRROR_LIMIT, Describe, mirror_score_of_images
from keras_aen.adapters.training.measuring import frozen_values
from keras_aen.adapters.training.objective import Initialization, Objective
from keras_aen.adapters.training.optimizer import Rate
from keras_aen.adapters.training.trainee import Trainee
from keras_aen.backbones.devices.distribution import Cluster
from keras_aen.backbones.graph.graph import Graph
from keras_aen.backbones.graph.layout import Layout
from keras_aen.data.feeds.samples import Samples
from keras_aen.layers.feature_adapter import body_of

# A head whose loss is this much lower on its own samples than on others has overfitted.
OVERFIT_LIMIT = 0.25
_LOGIT_REACH = 40.0  # A step moves a logit by at most this times the learning rate.
# A head that is sure of its own samples leaves the adapters no gradient, so it starts softer.
_SOFTENING = 100
# On the learning rate, with `Recipe.widen`: of Adam, and of each kind's orthogonalised kernels. No
# batch norm takes back the growth of a token adapter's.
_WIDE_RATES = {"adam": 3.0, "wide": 1.8, "light": 0.6, "token": 0.4}


class FirstHead(NamedTuple):
    """A head that is solved on frozen features, for training to start from.

    Attributes:
        reach: The usual sum of the absolute values of its inputs.
        loss, own_loss: On samples that it has not seen, and on those that it was solved from.
    """

    kernel: np.ndarray
    bias: np.ndarray
    reach: float
    loss: float
    own_loss: float


def initialize_training(
    parts: Trainee,
    graph: Graph,
    objective: Objective,
    head: FirstHead,
    describe: Describe,
    classes: np.ndarray,
) -> Initialization:
    """For a head that reads vectors. It assigns the first weights too.

    The chief's findings hold for all workers.

    Args:
        classes: Of each sample of the probe.
    """
    recipe, cluster, data = objective.recipe, objective.cluster, objective.feed.probe
    loss, own_loss = cluster.from_chief([head.loss, head.own_loss])
    rates = {}
    if recipe.calibrate:
        agreed = cluster.arrays_from_chief({"kernel": head.kernel, "bias": head.bias})
        softening = _SOFTENING if objective.widens and parts.structures else 1
        parts.head.kernel.assign(agreed["kernel"] / softening)
        parts.head.bias.assign(agreed["bias"] / softening)
        rates = scale_adapters(parts, graph, data, cluster)
        rates[id(parts.head.kernel)] = Rate(_LOGIT_REACH / head.reach if head.reach else 1.0)
    if objective.widens:
        _start_anchors(parts, graph, data, cluster)
        rates = _orthogonal_rates(parts, rates, objective.effort)
    if parts.backbone.inputs.image is None:
        return Initialization(False, False, rates, loss)
    flip, score = recipe.flip, None
    if flip == "auto":
        score = mirror_score_of_images(parts, describe, data, classes, cluster)
        flip = score < MIRROR_LIMIT
    jitter = recipe.jitter
    if jitter == "auto":
        overfits = loss - own_loss > OVERFIT_LIMIT or np.isinf(loss)
        # Data that comes with its own augmentation needs none of ours.
        jitter = overfits and objective.feed.repeats and not parts.augmenters
    return Initialization(bool(flip), bool(jitter), rates, loss, score)


def _orthogonal_rates(parts: Trainee, usual: dict[int, Rate], effort: float) -> dict[int, Rate]:
    """The adapters' kernels follow orthogonalised momentum."""
    adapters = [structure.adapter for structure in parts.structures.values()]
    kernels = {
        id(kernel): _WIDE_RATES[adapter.kind] for adapter in adapters for kernel in adapter.kernels
    }
    rates = {}
    for layer in (*adapters, parts.head):
        for key in map(id, layer.trainable_weights):
            gain = kernels.get(key, _WIDE_RATES["adam"]) * (1 if layer is parts.head else effort)
            rates[key] = Rate(gain * usual.get(key, Rate()).factor, orthogonal=key in kernels)
    # An anchor cancels the bias before it, so that stays fixed.
    # Its gradient is only rounding, which Adam would follow.
    bodies = map(body_of, adapters)
    rates |= {id(body.stages[-1].bias): Rate(0.0) for body in bodies if body.anchor}
    return rates


def scale_adapters(
    parts: Trainee, graph: Graph, data: Samples, cluster: Cluster
) -> dict[int, Rate]:
    """Bring each adapter's output, and the rate at which it learns, to the size of its features."""
    inputs = data.read(np.resize(np.arange(len(data)), 8)[: max(len(data), 2)])
    maps = frozen_values(
        parts.backbone, graph, parts.backbone.inputs.shortened(inputs), parts.structures
    )
    layouts = [parts.backbone.layouts[site] for site in parts.structures]
    scales = np.array(list(map(_typical_size, maps, layouts)), "float32")
    scales, rates = cluster.arrays_from_chief({"scales": scales})["scales"], {}
    for structure, scale in zip(parts.structures.values(), scales, strict=True):
        for weight in structure.adapter.output_weights:
            weight.assign(weight.numpy() * scale)
            rates[id(weight)] = Rate(float(scale))
    return rates


def _start_anchors(parts: Trainee, graph: Graph, data: Samples, cluster: Cluster) -> None:
    """Wide adapters return features to these moments, so an error in them distorts every input."""
    anchors = {site: a for site, s in parts.structures.items() if (a := body_of(s.adapter).anchor)}
    backbone, moments = parts.backbone, collections.defaultdict(list)
    for batch in itertools.islice(
        data.in_order(backbone.batch_size(parts.shapes)), 4 * bool(anchors)
    ):
        for site, x in zip(
            anchors, frozen_values(backbone, graph, batch.inputs, anchors), strict=True
        ):
            x = np.moveaxis(
                tf.cast(x, "float32"), 1 if backbone.layouts[site].channels_first else -1, 0
            )
            x = x.reshape(len(x), -1)
            moments[str(site)].append([x.mean(axis=1), x.var(axis=1)])
    agreed = cluster.arrays_from_chief(
        {site: np.mean(batches, axis=0) for site, batches in moments.items()}
    )
    for site, anchor in anchors.items():
        anchor.start_from(*agreed[str(site)])


def _typical_size(features: tf.Tensor, layout: Layout) -> float:
    x = tf.cast(features, tf.float32)
    # A few huge values in a transformer's tokens put their root mean square ten times too high.
    median = float(np.median(np.abs(x))) if layout.is_tokens or layout.patches else 0.0
    return median or float(tf.sqrt(tf.reduce_mean(x**2)))
