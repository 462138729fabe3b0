"""A stored task is data, perhaps from a stranger. These checks come before it is built or used.

Each raises a `ValueError` whose text completes "The file is damaged: ...".
"""

import dataclasses
import math
import re
import types
import typing

import keras

from keras_aen.adapters.recipe import Recipe
from keras_aen.aliases import Config, Json, Shape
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
from keras_aen.heads.examples import DESCRIPTORS, HEAD
from keras_aen.heads.packing import require
from keras_aen.heads.statistics import Statistics
from keras_aen.layers import FeatureAdapter
from keras_aen.tasks.config import SiteConfig, TaskConfig
from keras_aen.tasks.parts import TaskParts
from keras_aen.tasks.record import TrainingRecord

_MOST_HEAD_OBJECTS = 5000
_MOST_METRIC_VALUES = 2**24
_DETECTOR_LIMITS = {"extra_levels": 16, "proposals": 10_000, "classes": MOST_CLASSES}
_POLICY = re.compile(r"(mixed_)?b?float(16|32|64)")


def check_config(config: TaskConfig, backbone: Backbone, budget: Budget) -> None:
    """A record that makes no sense is dropped, since only pictures need it."""
    if not _is_sound(config.record, len(config.classes)):
        config.record = TrainingRecord()
    for name, hint in typing.get_type_hints(TaskConfig).items():
        require(name == "record" or _fits(getattr(config, name), hint), f"a valid {name!r}")
    require(bool(_POLICY.fullmatch(config.dtype)), "a valid 'dtype'")
    require(config.seed >= 0, "a valid 'seed'")
    _check_classes(config)
    check_shapes(config.shapes, backbone)
    tensors = [site.tensor for site in config.sites]
    require(len(set(tensors) & set(backbone.layouts)) == len(tensors), "sites of this backbone")
    for site in config.sites:
        budget.spend(_site_weights(site, backbone.layouts[site.tensor]))
    _check_head(config, backbone)
    _check_solver(config, backbone)
    check_size(lambda: TaskParts(backbone, dataclasses.replace(config, sites=[])), budget)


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
    """Once the arrays are in place. Routing pools the statistics, so a bad one would spoil all."""
    if parts.statistics:
        config, backbone = parts.config, parts.backbone
        require(config.head is None and len(config.classes) > 1, "a classifier for its statistics")
        require(not config.multi_label, "one label a sample, since it has statistics")
        sizes = dict(zip(DESCRIPTORS, backbone.descriptor_sizes, strict=True))
        if config.solver:
            sizes[HEAD] = sum(depth.size(backbone.layouts) for depth in config.solver.depths)
        Statistics.check(parts.statistics, len(config.classes), sizes)
    layouts = parts.backbone.layouts_for(parts.config.shapes)
    for site, structure in parts.structures.items():
        found = structure(keras.ops.ones((2, *layouts[site].shape)), training=False)
        require(bool(keras.ops.all(keras.ops.isfinite(found))), "adapters with finite outputs")


def _fits(value: Json, hint: Json) -> bool:
    """Whether a value has the type of its annotation, as far as JSON keeps types."""
    origin, inner = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        return any(_fits(value, option) for option in inner)
    if origin is typing.Literal:
        return value in inner
    if origin in (list, tuple):
        if not isinstance(value, list | tuple):
            return False
        hints = inner[:1] * len(value) if origin is list or inner[-1] is ... else inner
        return len(value) == len(hints) and all(map(_fits, value, hints))
    if hint in (int, bool, float):
        return isinstance(value, int | hint) and abs(value) < 2**63
    if hint is not Recipe and (dataclasses.is_dataclass(hint) or hasattr(hint, "_fields")):
        fields = typing.get_type_hints(hint).items()
        return all(_fits(getattr(value, name, ...), kind) for name, kind in fields)
    return hint is typing.Any or isinstance(value, typing.cast(type, origin or hint))


def _is_sound(record: TrainingRecord, classes: int) -> bool:
    return (
        _fits(dataclasses.replace(record, mirror_score=None, head_loss=None), TrainingRecord)
        and all(len(row) == 1 + len(record.activation or ()) for row in record.gates or ())
        and all(
            len(cell) == 3 and min(cell) >= 0 and max(cell[:2]) < classes and cell[2] > 0
            for cell in record.confusion or ()
        )
    )


def _check_classes(config: TaskConfig) -> None:
    classes = config.classes
    are_text = all(isinstance(label, str) for label in classes)
    require(are_text or _fits(classes, list[int]), "classes that are all text or all integers")
    require(len(set(classes)) == len(classes) <= MOST_CLASSES, "each class once")
    require(config.head is not None or bool(classes and config.pool), "classes, or a head")


def _check_head(task: TaskConfig, backbone: Backbone) -> None:
    entries = list(objects_in(stored := task.head))
    require(stored is None or "class_name" in stored, "a Keras layer as its head")
    require(len(entries) <= _MOST_HEAD_OBJECTS, f"at most {_MOST_HEAD_OBJECTS} parts in its head")
    check_objects(stored)
    for entry in entries:
        if entry.get("registered_name", entry["class_name"]) == "keras_aen>DetectionHead":
            config = entry["config"]
            within = all(0 <= config[key] <= most for key, most in _DETECTOR_LIMITS.items())
            require(within, f"a detector within {_DETECTOR_LIMITS}")
            require(not task.pool, "maps for its detector to read")
            require(config["taps"] == list(backbone.pyramid()), "a detector of this backbone")


def _check_solver(config: TaskConfig, backbone: Backbone) -> None:
    solver, depths = config.solver, config.depths
    require((solver is None) == (not depths), "both depths and a solver, or neither")
    if solver is None or depths is None:
        return
    exist = all(0 <= d.grid < 8 and d.output in backbone.graph.producers for d in solver.depths)
    require(exist and len(set(solver.depths)) == len(solver.depths), "depths of this backbone")
    is_subset = len(set(depths) & set(solver.depths)) == len(depths)
    require(is_subset, "its solver's depths")
    require(config.head is None and len(config.classes) > 1, "a classifier for its solver")
    if isinstance(weights := solver.class_weights, tuple):
        is_whole = len(weights) == len(config.classes) and min(weights) >= 0
        require(is_whole, "a weight for each class")
    require(min(solver.shrinkage, solver.weight_unit) > 0, "a possible solver")


class _Counter(FeatureAdapter):
    """Counts the weights that an adapter would make."""

    count = 0

    def add_weight(self, shape: Shape = (), **_: object) -> object:
        self.count += math.prod(side or 0 for side in shape)
        return types.SimpleNamespace(assign=lambda value: None, shape=shape)


def _site_weights(site: SiteConfig, layout: Layout) -> int:
    sizes = [site.adapter["width"], site.adapter["kernel_size"], (site.gate or {}).get("units")]
    require(_fits(sizes, list[int | None]), "whole numbers as its adapters' sizes")
    data_format = "channels_first" if layout.channels_first else "channels_last"
    formats = {part["data_format"] for part in (site.adapter, site.gate) if part}
    require(formats == {data_format}, f"adapters that are {data_format}")
    keys = ("kind", "width", "kernel_size", "data_format", "grid")
    settings: Config = {key: site.adapter.get(key) for key in keys}
    counter = _Counter(**settings)
    counter.build((None, *layout.shape))
    return counter.count + max(sizes[2] or 0, 0) * layout.channels
