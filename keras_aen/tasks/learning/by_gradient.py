"""A head that reads only the last pooled map and learns by gradient, as the paper's does."""

from dataclasses import replace

import numpy as np

from keras_aen.adapters.training.initialization import FirstHead, initialize_training
from keras_aen.adapters.training.objective import Initialization
from keras_aen.backbones.devices.distribution import Cluster
from keras_aen.backbones.graph.depths import MEAN, Depth
from keras_aen.backbones.graph.graph import Graph
from keras_aen.data.feeds.feed import NO_HOLD_OUT, SampleFeed
from keras_aen.heads import packing
from keras_aen.heads.examples import HEAD, strata_of
from keras_aen.heads.validation import validate
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.learning.objective import VectorObjective
from keras_aen.tasks.learning.reader import reader_of
from keras_aen.tasks.learning.run import Run
from keras_aen.tasks.learning.summarising import Reading, summarise
from keras_aen.tasks.parts import TaskParts
from keras_aen.tasks.task import Task, finish, parts_of


def learn_by_gradient(run: Run, objective: VectorObjective) -> Task:
    if run.source is not None:
        raise ValueError(
            "A head that learns by gradient cannot forget a `source`. Leave that out, or use a "
            "recipe with `depths=True`."
        )
    statistics: dict[str, np.ndarray] = {}

    def initialize(parts: TaskParts, graph: Graph) -> Initialization:
        reader = replace(reader_of(run.backbone, graph, parts.config), targets=objective.targets)
        probe = objective.feed.probe
        unweighted = replace(probe, weights=np.ones(len(probe), "float32"))
        feed = SampleFeed(unweighted, NO_HOLD_OUT, 0, (0, 1))
        reading = summarise(reader, feed, run.cluster, run.seed)
        statistics.update(descriptor_statistics(reading, parts.config, run.cluster))
        strata = strata_of(objective.targets(probe.labels))
        first = _first_head(objective, reading)
        return initialize_training(parts, graph, objective, first, reader.describe, strata)

    task = run.by_gradient(objective.kind, objective.config, objective, initialize)
    return finish(task, replace(parts_of(task), statistics=statistics), keep_compiled=True)


def descriptor_statistics(reading: Reading, config: TaskConfig, cluster: Cluster) -> packing.Arrays:
    """What `classify` needs of a task whose head is not solved."""
    statistics = validate(reading.statistics, reading.folds(), None, config.strangeness).statistics
    return cluster.arrays_from_chief(packing.packed(statistics.descriptors_alone()))


def _first_head(objective: VectorObjective, reading: Reading) -> FirstHead:
    """The solved head on the same features."""
    kind = objective.kind
    probe = reading.probe.examples(HEAD)
    outputs = kind.outputs(objective.classes)
    features = probe.x.shape[1]
    solver = kind.solver([Depth(0, MEAN)], [features], outputs, most_macs=features * outputs)
    found = validate(reading.statistics, reading.folds(), solver)
    assert found.choice is not None
    head = solver.head(reading.statistics.pooled(HEAD), found.choice)
    is_probed = kind.counts(reading.statistics) > 0
    bias = np.where(is_probed, head.bias, head.bias[is_probed].min())  # The others can still learn.
    own_loss = kind.loss(replace(probe, x=probe.x @ head.kernel + bias))
    loss = kind.loss(found.predictions.logits(found.choice)) if found.predictions else np.inf
    reach = float(np.abs(probe.x).sum(axis=1).mean())
    return FirstHead(head.kernel, bias.astype("float32"), reach, loss, own_loss)
