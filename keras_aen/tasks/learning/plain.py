"""A classifier whose head reads only the last pooled map and learns by gradient, as the paper's."""

from dataclasses import replace

import numpy as np

from keras_aen.adapters.training.initialization import FirstHead, initialize_classifier
from keras_aen.backbones.devices.distribution import Cluster
from keras_aen.backbones.graph.depths import MEAN, Depth
from keras_aen.data.feeds.feed import NO_HOLD_OUT, SampleFeed
from keras_aen.heads.calibration import mean_loss
from keras_aen.heads.examples import DESCRIPTORS, HEAD, Examples
from keras_aen.heads.fits import FITS, FORMS, Menu
from keras_aen.heads.statistics import Statistics
from keras_aen.heads.validation import trial_of, validated
from keras_aen.tasks.learning.classifier_objective import ClassificationObjective
from keras_aen.tasks.learning.reader import reader_of
from keras_aen.tasks.learning.reading import Reading, read
from keras_aen.tasks.learning.run import Run
from keras_aen.tasks.parts import TaskParts
from keras_aen.tasks.task import Task, finish

_TRIED = FITS[: len(FORMS)]  # Training will change this head anyway.


def learn_plain(run: Run, objective: ClassificationObjective) -> Task:
    backbone, cluster = objective.backbone, run.cluster
    with run.wrapped.strategy.scope():
        parts = TaskParts(backbone, objective.task_config(run.sites(objective)))
    room = run.settle_sites(parts, parts.head_cost())
    graph = run.graph(objective, parts.structures)
    reader = reader_of(backbone, graph, parts.config)
    probe = replace(objective.feed.probe, weights=np.ones(len(objective.feed.probe), "float32"))
    reading = read(reader, SampleFeed(probe, NO_HOLD_OUT, 0, (0, 1)), cluster, objective.seed)
    first = _first_head(reading) if objective.recipe.calibrate else None
    with run.wrapped.strategy.scope():
        start = initialize_classifier(parts, graph, objective, first, reader.describe)
    task, ratios, _ = run.train(parts, objective, graph, start, room)
    if not objective.multi_label:
        parts.statistics = routing_statistics(reading, cluster)
    finish(task, ratios, keep_compiled=False)
    return task


def routing_statistics(reading: Reading, cluster: Cluster) -> dict[str, np.ndarray]:
    """What `classify` needs of a task whose head is not solved."""
    statistics = Statistics({kind: reading.statistics.sums[kind] for kind in DESCRIPTORS})
    folds = replace(reading, statistics=statistics).folds()
    statistics, _ = validated(statistics, folds, None, statistics.samples)
    return dict(cluster.arrays_from_chief(statistics.stored()))


def _first_head(reading: Reading) -> FirstHead:
    """The solved head on the same features."""
    sums, probe = reading.statistics.head, reading.probe.examples(HEAD)
    menu = Menu([Depth(0, MEAN)], [probe.x.shape[1]])
    folds = replace(reading, statistics=Statistics({HEAD: sums})).folds()
    trials = [trial_of(menu, others.head, held.examples(HEAD), _TRIED) for held, others in folds]
    trial = sum(trials, trial_of(menu, sums, probe[:0], _TRIED))
    choice = trial.choice()
    _, kernel, bias = menu.head(sums, choice)
    is_probed = sums.counts[: len(bias)] > 0
    bias = np.where(is_probed, bias, bias[is_probed].min())  # The others can still learn.
    own_loss = mean_loss(Examples(probe.x @ kernel + bias, probe.targets, probe.weights))
    loss = mean_loss(trial.logits(choice)) if trial else np.inf
    return FirstHead(kernel, bias, float(np.abs(probe.x).sum(axis=1).mean()), loss, own_loss)
