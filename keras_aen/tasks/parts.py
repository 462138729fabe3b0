"""The layers that a task owns. Keras does not track them, so pruning can take them away."""

import hashlib
import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property

import keras
import numpy as np

from keras_aen.adapters import prune
from keras_aen.adapters.network import Network
from keras_aen.adapters.prune import Cost
from keras_aen.adapters.step import TRACKED_TERMS
from keras_aen.aliases import Data, Tensor
from keras_aen.backbones.graph.augmentation import augmenters, with_augmenters
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.detection.map_head import MapHead
from keras_aen.heads.head import DepthHead
from keras_aen.heads.routing import Profile
from keras_aen.layers import ExpandableStructure
from keras_aen.tasks.config import TaskConfig, new_head

# A small backbone is cheap to run, so its adapters need not be cheap beside it.
_LEAST_REFERENCE_MACS = 1e8
_LEAST_REFERENCE_PARAMS = 1e7


class TaskParts:
    def __init__(
        self, backbone: Backbone, config: TaskConfig, head: keras.Layer | None = None
    ) -> None:
        self.backbone, self.config = backbone, config
        self.structures = self._new_structures()
        self.head = new_head(config, backbone) if head is None else head
        self.summary = backbone.padded_summary if config.pools_padding else backbone.summary
        self.head_inputs = (self.summary.features,) if config.pool else backbone.maps
        if config.depths:
            self.head_inputs = tuple(depth.output for depth in config.depths)
        if isinstance(self.head, MapHead):
            self.head_inputs = self.head.taps
            self.head.share(backbone.top)
        self._build_head()
        self.statistics: dict[str, np.ndarray] = {}  # As `Statistics.stored` gives them.
        self.augmenters: dict[int, keras.Layer] = {}
        self.trackers: dict[str, keras.metrics.Mean] = {}
        if self.finished:
            self.freeze()
        else:
            if not isinstance(self.head, MapHead):
                self.augmenters = augmenters(backbone.graph, backbone.layouts, config.seed)
            self.trackers = {name: keras.metrics.Mean(name=name) for name in TRACKED_TERMS}

    @property
    def finished(self) -> bool:
        return self.config.fingerprint is not None

    @cached_property
    def family(self) -> str:
        """What all versions of a finished task share."""
        return self.config.family or self.digest()

    @cached_property
    def profile(self) -> Profile:
        """For `classify`, once the task has its statistics."""
        return Profile(self.statistics, self.summary.descriptors)

    @property
    def layers(self) -> list[keras.Layer]:
        return [*self.structures.values(), self.head]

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
        if isinstance(self.head, MapHead):
            return Cost(self.head.count_params(), self.head.macs(self._head_shapes()))
        if isinstance(self.head, DepthHead):  # Solving folds its centre and scale in.
            weights = math.prod(self.head.kernel.shape)
            return Cost(weights + self.head.units, weights)
        layouts = self.backbone.layouts_for(self.config.shapes)
        positions = 1 if self.config.pool else layouts[self.head_inputs[0]].positions
        return prune.layer_cost(self.head, positions)

    def site_costs(self, gates: bool = True) -> dict[int, Cost]:
        layouts = self.backbone.layouts_for(self.config.shapes)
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
        recipe, shapes = self.config.recipe, self.config.shapes
        reference = max(self.backbone.macs(shapes), _LEAST_REFERENCE_MACS)
        weights = reference_params(self.backbone)
        return {
            site: recipe.param_price * cost.params / weights
            + recipe.mac_price * cost.macs / reference
            + recipe.depth_price * (self.backbone.macs(shapes, after=site) / reference) ** 4
            for site, cost in self.site_costs(gates=False).items()
        }

    def keep(self, ratios: Mapping[int, float]) -> None:
        """Prune by each site's share of samples for which it is on."""
        self.config.record.activation = [(s.name, ratios[s.tensor]) for s in self.config.sites]
        self.structures = prune.prune(self.structures, ratios)
        self.config.sites = [
            site if self.structures[site.tensor].gate else replace(site, gate=None)
            for site in self.config.sites
            if site.tensor in self.structures
        ]

    def drop(self, sites: Collection[int]) -> None:
        self.structures = {t: s for t, s in self.structures.items() if t not in sites}
        self.config.sites = [site for site in self.config.sites if site.tensor not in sites]

    def finish(self) -> None:
        self.config.fingerprint = self.backbone.fingerprint()
        self.freeze()

    def freeze(self) -> None:
        self.augmenters, self.trackers = {}, {}
        for layer in self.layers:
            layer.trainable = False

    def _new_structures(self) -> dict[int, ExpandableStructure]:
        layouts, config = self.backbone.layouts, self.config
        return {
            site.tensor: site.build(layouts[site.tensor], config.seed, config.dtype)
            for site in config.sites
        }

    def _head_shapes(self) -> list[tuple[int, ...]]:
        if self.config.pool:
            return [(1, self.backbone.feature_size)]
        layouts = self.backbone.layouts_for(self.config.shapes)
        return [(1, *layouts[tensor].shape) for tensor in self.head_inputs]

    def _build_head(self) -> None:
        if isinstance(self.head, DepthHead):
            return
        if isinstance(self.head, MapHead):
            self.head.build(self._head_shapes())
            return
        zeros = [keras.ops.zeros(shape) for shape in self._head_shapes()]
        self.head(zeros[0] if len(zeros) == 1 else zeros, training=False)


def reference_params(backbone: Backbone) -> float:
    """The number of weights that `Recipe.param_price` is the price of."""
    return max(backbone.model.count_params(), _LEAST_REFERENCE_PARAMS)
