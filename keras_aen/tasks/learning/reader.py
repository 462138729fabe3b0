"""From samples to `Features`: one pass through the backbone."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import keras
import numpy as np

from keras_aen.adapters.training.measuring import Vectors, traced_values
from keras_aen.backbones.devices.distribution import Cluster
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.backbones.graph.graph import Graph
from keras_aen.data.feeds.samples import Samples
from keras_aen.heads.examples import DESCRIPTORS, HEAD, Features
from keras_aen.heads.statistics import UNNAMED, Statistics
from keras_aen.layers import ExpandableStructure
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.parts import TaskParts

_BATCHES_WORTH_TRACING = 4

Targets = Callable[[np.ndarray], np.ndarray]  # From the labels of `Samples`.


def _zeros(values: np.ndarray) -> np.ndarray:
    return np.zeros(len(values), "int32")


@dataclass(frozen=True)
class Reader:
    """Call it on samples.

    Attributes:
        compute: From a batch to vectors. Those under each name in `sizes` are joined.
        classes: How many the task has.
        weight_unit: The sample weight that counts as 1.
        sources: The names of the task's sources.
        source_of: From samples' digests to their indices among those.
        progress: Is told how many more samples have been read.
    """

    compute: Vectors
    sizes: Mapping[str, Sequence[int]]
    batch_size: int
    classes: int
    weight_unit: float = 1.0
    targets: Targets = _zeros
    sources: tuple[str, ...] = (UNNAMED,)
    source_of: Callable[[np.ndarray], np.ndarray] = _zeros
    progress: Callable[[int], object] = int

    def __call__(self, samples: Samples) -> Features:
        shapes = {name: (len(samples), sum(sizes)) for name, sizes in self.sizes.items()}
        vectors = {name: np.empty(shape, "float32") for name, shape in shapes.items()}
        for rows, batch in samples.in_any_order(self.batch_size):
            computed = iter(self.compute(batch.inputs))
            for name, sizes in self.sizes.items():
                vectors[name][rows] = np.concatenate([next(computed) for _ in sizes], axis=1)
            self.progress(len(rows))
        if not all(np.isfinite(x).all() for x in vectors.values()):
            raise FloatingPointError(
                "The backbone gives NaN or infinity for this data, so the loss would be NaN. Check "
                "its weights, and the scale of the inputs."
            )
        digests = samples.digests(np.arange(len(samples)))
        weights = samples.weights / np.float32(self.weight_unit)
        targets = self.targets(samples.labels)
        return Features(vectors, targets, weights, digests, self.source_of(digests))

    def gathered(self, samples: Samples, cluster: Cluster) -> Features:
        """Of all workers' samples, in the order of the workers."""
        return Features.joined(cluster.gather_arrays(self(samples).arrays()))

    def summarise(self, features: Features) -> Statistics:
        return Statistics.of(features, self.classes, self.sources)

    def describe(self, images: np.ndarray) -> np.ndarray:
        """Their late descriptors."""
        return np.asarray(self.compute([images])[-len(DESCRIPTORS)])

    def through(self, vectors: Vectors) -> "Reader":
        """A reader of the head's vectors alone, as another function gives them."""
        return replace(self, compute=vectors, sizes={HEAD: self.sizes[HEAD]})

    def showing(self, total: int, verbose: int) -> "Reader":
        """With a progress bar for the next `total` samples."""
        bar = keras.utils.Progbar(total, unit_name="sample")
        done = 0

        def advance(count: int) -> None:
            nonlocal done
            if verbose == 1 and done < total:
                done = min(done + count, total)
                bar.update(done)

        return replace(self, progress=advance)


def reader_of(
    backbone: Backbone,
    graph: Graph,
    config: TaskConfig,
    structures: Mapping[int, ExpandableStructure] | None = None,
    traced: bool = True,
) -> Reader:
    """Of what this task's head reads, past any `structures`, and of its frozen descriptors."""
    summary = backbone.padded_summary if config.pools_padding else backbone.summary
    wanted = [summary.features]
    sizes = {HEAD: [backbone.feature_size]}
    if config.solver:
        wanted = [depth.output for depth in config.solver.depths]
        sizes = {HEAD: [depth.size(backbone.layouts) for depth in config.solver.depths]}
    sizes |= {name: [n] for name, n in zip(DESCRIPTORS, backbone.descriptor_sizes, strict=True)}
    compute = traced_values(backbone, graph, wanted, structures, summary.descriptors, traced)
    unit = config.solver.weight_unit if config.solver else 1.0
    return Reader(compute, sizes, backbone.batch_size(config.shapes), len(config.classes), unit)


def reader_through(parts: TaskParts, samples: int, batch_size: int | None = None) -> Reader:
    """Past the adapters of `parts`. For a few samples, folding and tracing would not pay."""
    backbone = parts.backbone
    is_many = samples > _BATCHES_WORTH_TRACING * backbone.batch_size(parts.shapes)
    graph = backbone.folded(parts.structures) if is_many else backbone.graph
    reader = reader_of(backbone, graph, parts.config, parts.structures, traced=is_many)
    return replace(reader, batch_size=batch_size or reader.batch_size)
