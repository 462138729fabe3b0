"""A stored task is data, perhaps from a stranger. These checks come before it is built or used.

Each raises a `ValueError` whose text completes "The file is damaged: ...".
"""

import dataclasses
import math
import types

import keras

from keras_aen.adapters.sites import SiteConfig, data_format_of
from keras_aen.aliases import Config, Shape
from keras_aen.backbones.graph.backbone import Backbone, Shapes
from keras_aen.backbones.graph.layout import Layout
from keras_aen.data.feeds.labels import MOST_CLASSES
from keras_aen.files.keras_objects import (
    LARGEST_TENSOR,
    Budget,
    check_objects,
    check_size,
    objects_in,
)
from keras_aen.heads.packing import require
from keras_aen.layers import FeatureAdapter
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.kinds.every import KINDS
from keras_aen.tasks.parts import TaskParts

_MOST_HEAD_OBJECTS = 5000
_MOST_METRIC_VALUES = 2**24


def check_config(config: TaskConfig, backbone: Backbone, budget: Budget) -> None:
    """What its types cannot say."""
    classes = config.classes
    are_text = all(isinstance(label, str) for label in classes)
    are_whole = all(isinstance(label, int) and abs(label) < 2**63 for label in classes)
    require(are_text or are_whole, "classes that are all text or all integers")
    require(len(set(classes)) == len(classes) <= MOST_CLASSES, "each class once")
    require(len(config.source_names) in (0, len(classes)), "a folder's name for each class")
    require({*config.renamed.values()} <= {None, *classes}, "former names of its own classes")
    check_shapes(config.shapes, backbone)
    tensors = [site.tensor for site in config.sites]
    require(len(set(tensors) & set(backbone.layouts)) == len(tensors), "sites of this backbone")
    for site in config.sites:
        budget.spend(_site_weights(site, backbone.layouts[site.tensor]))
    require(config.head is None or "class_name" in config.head, "a Keras layer as its head")
    objects = len(list(objects_in(config.head)))
    require(objects <= _MOST_HEAD_OBJECTS, f"at most {_MOST_HEAD_OBJECTS} parts in its head")
    check_objects(config.head)
    kind = KINDS[config.kind]
    kind.check_config(config, backbone)
    bare = dataclasses.replace(config, sites=[])
    check_size(lambda: TaskParts.build(kind, backbone, bare), budget)


def check_shapes(shapes: Shapes, backbone: Backbone) -> None:
    specs = backbone.inputs.specs
    require(len(shapes) == len(specs), "a shape for each input")
    for spec, shape in zip(specs, shapes, strict=True):
        fits = spec.accepts((None, *shape)) and len(shape) == len(spec.shape)
        require(fits and min(shape, default=1) > 0, f"samples that fit the input {spec.shape}")
    limit = f"tensors of at most {LARGEST_TENSOR:,} values a sample"
    require(max(map(math.prod, shapes)) <= LARGEST_TENSOR, limit)
    layouts = backbone.layouts_for(shapes).values()
    require(max(math.prod(layout.shape) for layout in layouts) <= LARGEST_TENSOR, limit)


def check_compiled(stored: Config | None) -> None:
    check_objects(stored)
    metrics = [(stored or {}).get(key) for key in ("metrics", "weighted_metrics")]
    settings = (entry.get("config") for entry in objects_in(metrics))
    values = sum(
        abs(value) ** (2 if key == "num_classes" else 1)  # As of a confusion matrix.
        for config in settings
        for key, value in (config.items() if isinstance(config, dict) else ())
        if isinstance(value, int | float) and key.startswith("num_")
    )
    require(values <= _MOST_METRIC_VALUES, f"metrics of at most {_MOST_METRIC_VALUES:,} values")


def check_values(parts: TaskParts) -> None:
    """Once the arrays are in place."""
    parts.kind.check_statistics(parts)
    layouts = parts.backbone.layouts_for(parts.config.shapes)
    for site, structure in parts.structures.items():
        found = structure(keras.ops.ones((2, *layouts[site].shape)), training=False)
        require(bool(keras.ops.all(keras.ops.isfinite(found))), "adapters with finite outputs")


class _Counter(FeatureAdapter):
    """Counts the weights that an adapter would make."""

    count = 0

    def add_weight(self, shape: Shape = (), **_: object) -> object:
        self.count += math.prod(side or 0 for side in shape)
        return types.SimpleNamespace(assign=lambda value: None, shape=shape)


def _site_weights(site: SiteConfig, layout: Layout) -> int:
    formats = {part.data_format for part in (site.adapter, site.gate) if part}
    require(formats == {data_format_of(layout)}, f"adapters that are {data_format_of(layout)}")
    counter = _Counter(**dataclasses.asdict(site.adapter))
    counter.build((None, *layout.shape))
    return counter.count + (site.gate.units if site.gate else 0) * layout.channels
