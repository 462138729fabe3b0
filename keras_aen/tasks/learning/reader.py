"""From samples to `Features`: one pass through the backbone."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import keras
import numpy as np

from keras_aen.adapters.training.measuring import Vectors, traced_values
from keras_aen.aliases import Label
from keras_aen.backbones.devices.distribution import Cluster
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.backbones.graph.graph import Graph
from keras_aen.data.feeds import labels
from keras_aen.data.feeds.samples import Samples
from keras_aen.heads.examples import DESCRIPTORS, HEAD, Features
from keras_aen.layers import ExpandableStructure
from keras_aen.tasks.config import TaskConfig


class Labelling(NamedTuple):
    classes: Sequence[Label]
    multi_label: bool = False
    columns: Sequence[Label] = ()  # The class of each column of one-hot rows, if not `classes`.

    def targets(self, given: np.ndarray) -> np.ndarray:
        if self.multi_label:
            return given.reshape(-1, len(self.classes)).astype("float32")
        if self.columns and given.ndim == 2:
            given = np.array(self.columns)[given.argmax(axis=1)]
        return labels.class_indices(given, self.classes)


@dataclass(frozen=True)
class Reader:
    """Attributes:
    compute: From a batch to vectors. Those of each kind in `sizes` are joined.
    sizes: Of those vectors, by kind.
    weight_unit: The sample weight that counts as 1.
    progress: Is told how many more samples have been read.
    """

    compute: Vectors
    sizes: Mapping[str, Sequence[int]]
    labelling: Labelling
    batch_size: int
    weight_unit: float = 1.0
    progress: Callable[[int], None] = field(default=lambda count: None)

    def __call__(self, samples: Samples) -> Features:
        shapes = {kind: (len(samples), sum(sizes)) for kind, sizes in self.sizes.items()}
        vectors = {kind: np.empty(shape, "float32") for kind, shape in shapes.items()}
        for rows, batch in samples.in_any_order(self.batch_size):
            computed = iter(self.compute(batch.inputs))
            for kind, sizes in self.sizes.items():
                vectors[kind][rows] = np.concatenate([next(computed) for _ in sizes], axis=1)
            self.progress(len(rows))
        if not all(np.isfinite(x).all() for x in vectors.values()):
            raise FloatingPointError(
                "The backbone gives NaN or infinity for this data, so the loss would be NaN. Check "
                "its weights, and the scale of the inputs."
            )
        targets, digests = self.labelling.targets(samples.labels), samples.digests(_all(samples))
        return Features(vectors, targets, samples.weights / np.float32(self.weight_unit), digests)

    def gathered(self, samples: Samples, cluster: Cluster) -> Features:
        """Of all workers' samples, in the order of the workers."""
        return Features.joined(cluster.gather_arrays(self(samples).arrays()))

    def describe(self, images: np.ndarray) -> np.ndarray:
        """Their late descriptors."""
        return np.asarray(self.compute([images])[-len(DESCRIPTORS)])

    def through(self, vectors: Vectors) -> "Reader":
        """A reader of the head's vectors alone, as another function gives them."""
        return replace(self, compute=vectors, sizes={HEAD: self.sizes[HEAD]})

    def showing(self, total: int, verbose: int) -> "Reader":
        """With a progress bar for the next `total` samples."""
        bar, done = keras.utils.Progbar(total, unit_name="sample"), 0

        def advance(count: int) -> None:
            nonlocal done
            if verbose == 1 and done < total:
                bar.update(done := min(done + count, total))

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
    wanted, sizes, unit = [summary.features], [backbone.feature_size], 1.0
    if solver := config.solver:
        wanted, unit = [depth.output for depth in solver.depths], solver.weight_unit
        sizes = [depth.size(backbone.layouts) for depth in solver.depths]
    compute = traced_values(backbone, graph, wanted, structures, summary.descriptors, traced)
    described = zip(DESCRIPTORS, backbone.descriptor_sizes, strict=True)
    kinds = {HEAD: sizes} | {kind: [size] for kind, size in described}
    labelling = Labelling(config.classes, config.multi_label)
    return Reader(compute, kinds, labelling, backbone.batch_size(config.shapes), unit)


def _all(samples: Samples) -> np.ndarray:
    return np.arange(len(samples))
