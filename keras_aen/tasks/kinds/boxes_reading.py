"""Passing a detector's data through the backbone, to summarise its boxes."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import keras
import numpy as np
import tensorflow as tf
from scipy import sparse

from keras_aen.adapters.network import Network
from keras_aen.aliases import Data, Label
from keras_aen.backbones.devices.distribution import Cluster
from keras_aen.backbones.devices.hardware import full_float32
from keras_aen.data.boxes.boxed import BoxedImages
from keras_aen.data.boxes.in_memory import as_image
from keras_aen.data.feeds.labels import class_indices
from keras_aen.data.feeds.samples import checked_weights, lasting_digest
from keras_aen.detection import naming
from keras_aen.detection.boxes import pairwise_overlaps
from keras_aen.detection.detector import Read
from keras_aen.detection.samples import fitter_for
from keras_aen.heads.examples import Features
from keras_aen.heads.ledger import Ledger
from keras_aen.heads.pooled import NO_CLASS
from keras_aen.heads.statistics import Statistics
from keras_aen.tasks.kinds.boxes_memory import VECTORS
from keras_aen.tasks.parts import TaskParts

_BATCH_SIZE = 8
_BOXES_AT_ONCE = 1000  # Their vectors are in memory together.
_MATCH = 0.5


class Images:
    """This worker's images, by their digests. Of copies, on any worker, only the first is read.

    Attributes:
        all_digests: Those of all workers, each once.
    """

    def __init__(self, read: Read, digests: np.ndarray, cluster: Cluster) -> None:
        self._read = read
        self._cluster = cluster
        self.digests = digests
        self._rows = {digest: row for row, digest in enumerate(self.digests.tolist())}
        gathered = cluster.gather(digests.tolist())
        for digest in itertools.chain(*gathered[: cluster.rank]):
            self._rows.pop(digest, None)
        self.all_digests = np.unique(np.array([*itertools.chain(*gathered)], "uint64"))

    def entries(
        self, data: BoxedImages, classes: Sequence[Label], weights: Data, source: int
    ) -> Ledger:
        """For the boxes of all workers, each once. `data` has those of these images."""
        weights = checked_weights(weights, len(data))
        rows: list[tuple[float, ...]] = []  # Of an image's index, a column and a box.
        for image in np.flatnonzero(weights).tolist():
            objects = data.objects[image]
            boxes = objects.boxes[~objects.ignored] / np.tile(data.sizes[image], 2)
            columns = class_indices(objects.labels[~objects.ignored], classes)
            own = [(image, column, *box) for column, box in zip(columns, boxes, strict=True)]
            rows += own or [(image, NO_CLASS, 0, 0, 0, 0)]
        table = np.reshape(rows, (-1, 6))
        images = table[:, 0].astype(int)
        arrays = {"digests": self.digests[images], "weights": weights[images], "rows": table[:, 1:]}
        parts = self._cluster.gather_arrays(arrays)
        digests, weights, table = (np.concatenate([part[key] for part in parts]) for key in arrays)
        keys = np.column_stack([digests, table.astype("float32").view("uint32")])
        _, firsts = np.unique(keys, axis=0, return_index=True)
        return Ledger(
            digests=digests[firsts],
            columns=table[firsts, 0].astype("int32"),
            sources=np.full(len(firsts), source, "int32"),
            weights=weights[firsts].astype("float32"),
            trained=np.zeros(len(firsts), bool),
            targets=sparse.csr_array(table[firsts, 1:].astype("float32")),
        )

    def summaries(
        self, parts: TaskParts, entries: Ledger, like: Statistics, verbose: int = 0
    ) -> Iterator[Statistics]:
        """Of these entries, some at a time, with the columns and the sources of `like`."""
        entries = entries[np.argsort(entries.digests, kind="stable")]
        progress = keras.utils.Progbar(len(entries), verbose=verbose, unit_name="box")
        for start in range(0, len(entries), _BOXES_AT_ONCE):
            some = entries[start : start + _BOXES_AT_ONCE]
            own = self._features(parts, some[some.columns != NO_CLASS])
            features = Features.joined(self._cluster.gather_arrays(own.arrays()))
            yield replace(Statistics.of(features, like.classes, like.sources), ledger=some)
            progress.update(start + len(some))

    def objectness(self, parts: TaskParts, entries: Ledger, finders: int) -> np.ndarray:
        """For each entry, the best score of a box on it from the task's first `finders`."""
        boxes = entries.targets.toarray()
        best = np.zeros(len(entries))
        for maps, batch in self._batches(parts, entries):
            for finder in parts.head.finders[:finders]:
                found, scores = (tensor.numpy() for tensor in finder.objects(maps))
                for image, rows in enumerate(batch):
                    matches = pairwise_overlaps(boxes[rows], found[image]) >= _MATCH
                    best[rows] = np.maximum(best[rows], (matches * scores[image]).max(axis=1))
        return np.max(self._cluster.gather(best.tolist()), axis=0)

    def _features(self, parts: TaskParts, entries: Ledger) -> Features:
        """Each sample is a view of an object, together with a near miss."""
        boxes = entries.targets.toarray()
        width = sum(naming.part_sizes(parts.head_shapes()))
        vectors = np.zeros((len(entries), len(VECTORS), naming.VIEWS, width), "float32")
        is_own = np.zeros(len(entries), bool)
        for maps, batch in self._batches(parts, entries):
            for image, rows in enumerate(batch):
                views = [naming.views_of(boxes[row], int(entries.digests[row])) for row in rows]
                own = [x[image : image + 1] for x in maps]
                found = naming.box_vectors(own, tf.reshape(np.array(views), (1, -1, 4)))
                vectors[rows] = found.numpy().reshape(len(rows), *vectors.shape[1:])
                is_own[rows] = True
        named = {name: vectors[is_own, i].reshape(-1, width) for i, name in enumerate(VECTORS)}
        samples = entries[np.repeat(np.flatnonzero(is_own), naming.VIEWS)]
        return Features(named, samples.columns, samples.weights, samples.digests, samples.sources)

    def _batches(
        self, parts: TaskParts, entries: Ledger
    ) -> Iterator[tuple[list[tf.Tensor], list[np.ndarray]]]:
        """The maps of some of this worker's images, and the rows of `entries` in each."""
        fit = fitter_for(parts.backbone, parts.shapes[0])
        network = Network(parts.backbone.graph, parts.structures, parts.head, parts.head_inputs)
        digests = [own for own in np.unique(entries.digests) if int(own) in self._rows]
        for start in range(0, len(digests), _BATCH_SIZE):
            batch = digests[start : start + _BATCH_SIZE]
            images = np.stack([fit(as_image(self._read(self._rows[int(own)]))) for own in batch])
            with parts.pinned(), full_float32:
                maps = keras.tree.flatten(network.features(parts.feed(images))[0])
            yield maps, [np.flatnonzero(entries.digests == own) for own in batch]


def digests_of(read: Read, count: int) -> np.ndarray:
    """Of each image's own pixels, before any resizing."""
    return np.array([lasting_digest([as_image(read(index))]) for index in range(count)], "uint64")
