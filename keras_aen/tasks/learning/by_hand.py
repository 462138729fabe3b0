"""Tasks that users compile and fit themselves: `add_task` and `prune`."""

from collections.abc import Sequence
from dataclasses import replace

import keras
import numpy as np

from keras_aen.adapters.recipe import Recipe
from keras_aen.adapters.sites import plan_sites
from keras_aen.adapters.training import measuring
from keras_aen.adapters.training.objective import input_range
from keras_aen.aliases import Data, Label
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.data.feeds import labels, samples, sources, streams
from keras_aen.data.feeds.feed import NO_HOLD_OUT, PROBED, SampleFeed
from keras_aen.data.feeds.meaning import Known
from keras_aen.heads.novelty import strangeness_for
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.kinds.every import KINDS
from keras_aen.tasks.learning.by_gradient import descriptor_statistics
from keras_aen.tasks.learning.reader import reader_of
from keras_aen.tasks.learning.run import agreed_seed, checked_recipe
from keras_aen.tasks.learning.summarising import summarise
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
    backbone = wrapped.backbone
    config = TaskConfig(
        kind="label" if head is None else "custom",
        recipe=recipe,
        classes=[] if classes is None else labels.checked_classes(classes),
        seed=agreed_seed(seed, wrapped.cluster),
        shapes=backbone.inputs.nominal_shapes(),
        sites=plan_sites(backbone, wrapped.sites, recipe),
        dtype=keras.config.dtype_policy().name,
        pool=pool,
        by_hand=True,
        strangeness=strangeness_for(backbone.takes),
    )
    with wrapped.strategy.scope():
        parts = TaskParts.build(KINDS[config.kind], backbone, config, head)
        return Task(parts.configured(head=keras.saving.serialize_keras_object(head)), name)


def prune(
    wrapped: WrappedBackbone, task: Task, data: tuple[Data, Data, Data], steps: int | None
) -> None:
    check_unfinished(task, "be pruned again")
    parts = parts_of(task)
    backbone, cluster = parts.backbone, wrapped.cluster
    known = known_to(task) if parts.kind.competes else None
    held, labelled = _validation_samples(data, backbone, steps, known)
    if not all(np.isfinite(w.numpy()).all() for w in parts.named_weights().values()):
        raise FloatingPointError(
            "The task's weights hold NaN, because its loss did. Delete the task, check the "
            "data and the learning rate, and train it again."
        )
    example = held.read(np.arange(min(len(held), 32)))
    shapes = tuple(tuple(x.shape[1:]) for x in backbone.inputs.conform(example))
    parts = parts.configured(shapes=shapes, input_range=input_range(backbone, example[0], cluster))
    size = backbone.batch_size(shapes)
    ratios = measuring.activation_ratios(parts.network(), backbone, held.in_order(size), cluster)
    if parts.kind.competes:
        config = parts.config
        probed = held.subset(np.random.default_rng(0).permutation(len(held))[:PROBED])
        if labelled:
            columns = labels.class_indices(probed.labels, config.classes)
        else:
            outputs = [task(backbone.inputs.pack(batch.inputs)) for batch in probed.in_order(size)]
            columns = np.concatenate(outputs).argmax(axis=1)
        reader = replace(reader_of(backbone, backbone.graph, config), targets=np.asarray)
        feed = SampleFeed(replace(probed, labels=columns), NO_HOLD_OUT, config.seed, (0, 1))
        reading = summarise(reader, feed, cluster, config.seed)
        parts = replace(parts, statistics=descriptor_statistics(reading, config, cluster))
    finish(task, parts.pruned(ratios), keep_compiled=True)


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
