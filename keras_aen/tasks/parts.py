"""What one version of a task consists of. Keras does not track it, so pruning can swap it."""

import hashlib
from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import keras

from keras_aen.adapters import prune
from keras_aen.adapters.network import Network
from keras_aen.adapters.prune import Cost
from keras_aen.adapters.recipe import Recipe
from keras_aen.adapters.step import TRACKED_TERMS
from keras_aen.aliases import Data, Tensor
from keras_aen.backbones.graph.augmentation import augmenters, with_augmenters
from keras_aen.backbones.graph.backbone import Backbone, PooledTensors, Shapes
from keras_aen.heads import packing
from keras_aen.heads.examples import DESCRIPTORS
from keras_aen.heads.novelty import Novelty
from keras_aen.heads.pooled import Pooled
from keras_aen.heads.statistics import Statistics
from keras_aen.layers import ExpandableStructure
from keras_aen.tasks.config import TaskConfig

if TYPE_CHECKING:
    from keras_aen.tasks.kinds.base import Kind

# A small backbone is cheap to run, so its adapters need not be cheap beside it.
_LEAST_REFERENCE_MACS = 1e8
_LEAST_REFERENCE_PARAMS = 1e7


@dataclass(frozen=True, eq=False)
class TaskParts:
    """An immutable value. Only training changes the weights of its layers, until it is finished.

    Attributes:
        structures: The adapter and gate at each site, by tensor.
        statistics: As `packing.packed` gives them, or empty.
        augmenters, trackers: What only training needs.
    """

    kind: "Kind"
    backbone: Backbone
    config: TaskConfig
    structures: Mapping[int, ExpandableStructure]
    head: keras.Layer
    statistics: packing.Arrays = field(default_factory=dict)
    augmenters: dict[int, keras.Layer] = field(default_factory=dict)
    trackers: Mapping[str, keras.metrics.Mean] = field(default_factory=dict)

    @classmethod
    def build(
        cls, kind: "Kind", backbone: Backbone, config: TaskConfig, head: keras.Layer | None = None
    ) -> "TaskParts":
        """With new layers, but for any `head`."""
        backbone = backbone if config.whole_texts else backbone.cutting
        structures = {
            site.tensor: site.build(backbone.layouts[site.tensor], config.seed, config.dtype)
            for site in config.sites
        }
        head = kind.new_head(config, backbone) if head is None else head
        parts = cls(kind, backbone, config, structures, head)
        kind.build_head(parts)
        if parts.finished:
            return parts._frozen()
        trackers = {name: keras.metrics.Mean(name=name) for name in TRACKED_TERMS}
        own = augmenters(backbone.graph, backbone.layouts, config.seed) if kind.augments else {}
        return replace(parts, augmenters=own, trackers=trackers)

    def configured(self, **changes: Any) -> "TaskParts":
        """The same layers, with these fields of the config changed."""
        return replace(self, config=replace(self.config, **changes))

    def only(self, sites: Collection[int]) -> "TaskParts":
        structures = {t: structure for t, structure in self.structures.items() if t in sites}
        kept = [site for site in self.config.sites if site.tensor in sites]
        return replace(self, structures=structures).configured(sites=kept)

    def pruned(self, ratios: Mapping[int, float]) -> "TaskParts":
        """By each site's share of samples for which it is on."""
        structures = prune.prune(self.structures, ratios)
        sites = [
            site if structures[site.tensor].gate else replace(site, gate=None)
            for site in self.config.sites
            if site.tensor in structures
        ]
        activation = [(site.name, ratios[site.tensor]) for site in self.config.sites]
        record = replace(self.config.record, activation=activation)
        return replace(self, structures=structures).configured(sites=sites, record=record)

    def finish(self) -> "TaskParts":
        """It freezes the layers, which the result shares. A later version keeps its fingerprint."""
        fingerprint = self.config.fingerprint or self.backbone.fingerprint()
        self.backbone.pinned.pin(fingerprint)
        return self.configured(fingerprint=fingerprint)._frozen()

    def pinned(self) -> AbstractContextManager[object]:
        """Within it, the backbone has the weights that a finished task was learned on."""
        return self.backbone.pinned.scope(self.config.fingerprint)

    @property
    def finished(self) -> bool:
        return self.config.fingerprint is not None

    @property
    def recipe(self) -> Recipe:
        return self.config.recipe

    @property
    def shapes(self) -> Shapes:
        return self.config.shapes

    @property
    def site_names(self) -> dict[int, str]:
        return {site.tensor: site.name for site in self.config.sites}

    @property
    def summary(self) -> PooledTensors:
        return self.backbone.padded_summary if self.config.pools_padding else self.backbone.summary

    @property
    def head_inputs(self) -> tuple[int, ...]:
        return self.kind.head_inputs(self)

    @property
    def summed(self) -> list[int]:
        return [depth.output for depth in self.config.solver.depths] if self.config.solver else []

    @property
    def layers(self) -> list[keras.Layer]:
        return [*self.structures.values(), self.head]

    @cached_property
    def family(self) -> str:
        """What all versions of a finished task share."""
        return self.config.family or self.digest()

    @cached_property
    def novelty(self) -> Novelty | None:
        """It takes the tensors `summary.descriptors`. With `None`, every input is known."""
        if not self.statistics or self.config.strangeness is None:
            return None
        statistics = self.unpacked(DESCRIPTORS)
        return Novelty(statistics.descriptors(), statistics.measures(), self.config.strangeness)

    def descriptors(self) -> list[Pooled]:
        """The task's data as the frozen backbone sees it."""
        return self.unpacked(DESCRIPTORS).descriptors()

    def unpacked(self, vectors: Collection[str] = packing.VECTORS) -> Statistics:
        return packing.unpacked(self.statistics, len(self.config.classes), vectors)

    def named_weights(self) -> dict[str, keras.Variable]:
        """By the names that they have in task files."""
        named = {f"head/{index}": weight for index, weight in enumerate(self.head.weights)}
        for site, structure in self.structures.items():
            for role, layer in (("adapter", structure.adapter), ("gate", structure.gate)):
                named |= {f"{site}/{role}/{w.name}": w for w in (layer.weights if layer else ())}
        return named

    def digest(self, name: str = "") -> str:
        """Of the classes and weights, and of a `name` that tells equal tasks apart."""
        digest = hashlib.sha256(repr((name, self.config.classes)).encode())
        for weight in self.named_weights().values():
            digest.update(weight.numpy().tobytes())
        return digest.hexdigest()[:16]

    def network(self, augment: bool = False) -> Network:
        graph = self.backbone.graph
        graph = with_augmenters(graph, self.augmenters) if augment else graph
        return Network(graph, self.structures, self.head, self.head_inputs)

    def feed(self, x: Data) -> dict[int, Tensor]:
        inputs = self.backbone.inputs
        return self.backbone.graph.feed(inputs.conform(inputs.flatten(x)))

    def head_cost(self) -> Cost:
        return self.kind.head_cost(self)

    def site_costs(self, gates: bool = True) -> dict[int, Cost]:
        layouts = self.backbone.layouts_for(self.shapes)
        return {
            site: prune.layer_cost(structure.adapter, layouts[site].positions)
            + prune.layer_cost(structure.gate if gates else None)
            for site, structure in self.structures.items()
        }

    def cost(self) -> Cost:
        return self.adapter_cost() + self.head_cost()

    def adapter_cost(self) -> Cost:
        return sum(self.site_costs().values(), Cost())

    def prices(self) -> dict[int, float]:
        """The loss that each site must save to stay."""
        macs = max(self.backbone.macs(self.shapes), _LEAST_REFERENCE_MACS)
        weights = reference_params(self.backbone)
        return {
            site: self.recipe.param_price * cost.params / weights
            + self.recipe.mac_price * cost.macs / macs
            for site, cost in self.site_costs(gates=False).items()
        }

    def head_shapes(self) -> list[tuple[int, ...]]:
        if self.config.pool:
            return [(1, self.backbone.feature_size)]
        layouts = self.backbone.layouts_for(self.shapes)
        return [(1, *layouts[tensor].shape) for tensor in self.head_inputs]

    def _frozen(self) -> "TaskParts":
        for layer in self.layers:
            layer.trainable = False
        return replace(self, augmenters={}, trackers={})


def dense_cost(features: int, units: int) -> Cost:
    return Cost((features + 1) * units, features * units)


def reference_params(backbone: Backbone) -> float:
    """The number of weights that `Recipe.param_price` is the price of."""
    return max(backbone.model.count_params(), _LEAST_REFERENCE_PARAMS)
