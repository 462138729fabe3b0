"""Tasks that users compile and fit themselves: `add_task` and `prune`."""

from collections.abc import Sequence
from dataclasses import replace

import keras
import numpy as np

from keras_aen.adapters.recipe import Recipe
from keras_aen.adapters.training import measuring
from keras_aen.adapters.training.objective import input_range
from keras_aen.aliases import Data, Label
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.data.feeds import labels, samples, sources, streams
from keras_aen.data.feeds.feed import NO_HOLD_OUT, PROBED, SampleFeed
from keras_aen.data.feeds.meaning import Known
from keras_aen.tasks.config import TaskConfig, plan_sites
from keras_aen.tasks.learning.options import agreed_seed, checked_recipe
from keras_aen.tasks.learning.plain import routing_statistics
from keras_aen.tasks.learning.reader import reader_of
from keras_aen.tasks.learning.reading import read
from keras_aen.tasks.parts import TaskParts
from keras_aen.tasks.task import Task, check_unfinished, finish, known_to, parts_of
from keras_aen.tasks.wrapped import WrappedBackbone


def new_task(
    wrapped: WrappedBackbone,
    name: str,
    classes: int | Sequence[Label] | None,
    recipe: Recipe | None,
    head: keras.Layer | None,
    pool: bool,
    seed: int | None,
) -> Task:
    if head is None and (classes is None or not pool):
        raise ValueError(
            "Pass `classes` for a classifier, or your own `head`, which `pool=False` also "
            f"needs. Received: classes={classes!r}, head=None, pool={pool}"
        )
    if head is not None and not isinstance(head, keras.Layer):
        raise TypeError(f"Expected `head` to be a Keras layer. Received: head={head!r}")
    recipe = checked_recipe(recipe)
    config = TaskConfig(
        recipe,
        [] if classes is None else labels.checked_classes(classes),
        agreed_seed(seed, wrapped.cluster),
        wrapped.backbone.inputs.nominal_shapes(),
        plan_sites(wrapped.backbone, wrapped.sites, recipe),
        keras.config.dtype_policy().name,
        pool,
    )
    with wrapped.strategy.scope():
        parts = TaskParts(wrapped.backbone, config, head)
        config.head = keras.saving.serialize_keras_object(head)
        return Task(parts, name)


def prune(
    wrapped: WrappedBackbone, task: Task, data: tuple[Data, Data, Data], steps: int | None
) -> None:
    check_unfinished(task, "be pruned again")
    parts, backbone, cluster = parts_of(task), wrapped.backbone, wrapped.cluster
    classes = parts.config.classes
    is_classifier = bool(classes) and parts.config.head is None
    held, labelled = _validation_samples(
        data, backbone, steps, known_to(task) if is_classifier else None
    )
    shapes = tuple(tuple(x.shape[1:]) for x in backbone.inputs.conform(held.read(np.arange(1))))
    size = backbone.batch_size(shapes)
    if not all(np.isfinite(w.numpy()).all() for w in parts.named_weights().values()):
        raise FloatingPointError(
            "The task's weights hold NaN, because its loss did. Delete the task, check the "
            "data and the learning rate, and train it again."
        )
    network = parts.network()
    ratios = measuring.activation_ratios(network, backbone, held.in_order(size), cluster)
    if is_classifier:
        probed = held.subset(np.random.default_rng(0).permutation(len(held))[:PROBED])
        if not labelled:
            columns = [np.argmax(task(batch.inputs), axis=1) for batch in probed.in_order(size)]
            probed = replace(probed, labels=np.array(classes)[np.concatenate(columns)])
        reader = reader_of(backbone, backbone.graph, replace(parts.config, shapes=shapes))
        feed = SampleFeed(probed, NO_HOLD_OUT, parts.config.seed, (0, 1))
        parts.statistics = routing_statistics(
            read(reader, feed, cluster, parts.config.seed), cluster
        )
    parts.config.shapes = shapes
    example = held.read(np.arange(min(len(held), 32)))[0]
    parts.config.input_range = input_range(backbone, example, cluster)
    finish(task, ratios, keep_compiled=True)


def _validation_samples(
    data: tuple[Data, Data, Data], backbone: Backbone, steps: int | None, known: Known | None
) -> tuple[samples.Samples, bool]:
    """Pruning needs only inputs. Routing is better with labels, so say if there are any."""
    x, y, _ = data
    is_stream = streams.is_stream(x)
    has_labels = streams.has_labels(x) if is_stream else y is not None or sources.is_opened(x)
    if known and has_labels:
        return sources.labelled_samples(data, backbone, "test", None, steps, known, "steps"), True
    return sources.all_inputs(x, backbone, None, steps, "steps"), False
