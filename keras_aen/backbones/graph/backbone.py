"""A user's model, read once and shared by every task."""

import copy
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import keras
import numpy as np
from keras import ops

from keras_aen.backbones.graph.classifier import without_classifier
from keras_aen.backbones.graph.depths import Depth, depth_steps, spread
from keras_aen.backbones.graph.fast.fold import fold
from keras_aen.backbones.graph.fast.resize import with_matrix_resizing
from keras_aen.backbones.graph.fingerprint import Fingerprinter
from keras_aen.backbones.graph.graph import Graph
from keras_aen.backbones.graph.inputs import Inputs, wants_raw_pixels
from keras_aen.backbones.graph.layout import Layout, measure, step_macs
from keras_aen.backbones.graph.pinned import PinnedWeights
from keras_aen.backbones.graph.pooling import Descriptor, Pool
from keras_aen.backbones.graph.pyramid import pyramid_tensors, stride
from keras_aen.backbones.graph.sites import SiteSelector, find_sites
from keras_aen.backbones.graph.tokens.padding import (
    check_padding_is_ignored,
    padded_tensors,
    with_padding_mask,
)
from keras_aen.backbones.graph.tokens.patches import with_patches
from keras_aen.backbones.graph.tokens.stream import text_blocks
from keras_aen.backbones.graph.tokens.windows import Windows
from keras_aen.backbones.graph.trace import Trace, trace

Shapes = tuple[tuple[int, ...], ...]

_DESCRIBED_BLOCKS = 6
_ELEMENTS_A_BATCH = 2**24
_EARLY_BLOCKS = 12


class HeadedModel(keras.Model):
    """Abstract: a `backbone` under a `head` that no graph can show, such as a detector's."""

    backbone: keras.Model
    head: keras.Layer


class PooledTensors(NamedTuple):
    """The numbers of the tensors that `Backbone` describes under these names."""

    features: int
    descriptors: tuple[int, int]


class Backbone:
    """The graph of `model` without its classifier.

    Attributes:
        takes: `"images"`, `"text"` or `"arrays"`. It decides how users' data is read.
        tokenizer: Makes the graph's inputs from text. A backbone with a string input has none.
        top: The head of a `HeadedModel`, whose frozen layers tasks may share.
        maps: The tensors that the backbone ends in.
        features: Those tensors pooled into one vector.
        descriptor: What routing sees: the same, with the less specialised blocks below.
        descriptors: That, and the same of the blocks before those, for `Classification.known`.
        summary: Both of those. Padding is left out of them.
        padded_summary: The same with padding averaged in, as tasks before format 3 were learned.
        pinned: The weights that its finished tasks were learned on.
        mask: A float32 `(batch, tokens)` tensor that is 0 for padding, if the backbone knows any.
    """

    def __init__(self, model: keras.Model) -> None:
        if not isinstance(model, keras.Model):
            raise TypeError(
                f"Expected `backbone` to be a keras.Model. Received: {type(model).__name__}"
            )
        self.model, self.top = model, None
        if isinstance(model, HeadedModel):
            model, self.top = model.backbone, model.head
        traced = trace(model)
        if traced.unrolled and not _computes_the_same(model, traced):
            traced = trace(model, unroll=False)
            if not _computes_the_same(model, traced):
                raise ValueError(
                    f"The `call` of '{model.name}' does something that symbolic tensors cannot "
                    "show. Call its layers on a `keras.Input`, and wrap "
                    "`keras.Model(inputs, outputs)`."
                )
        self.inputs = Inputs(traced.inputs, traced.graph)
        self.takes, self.tokenizer = self.inputs.takes, self.inputs.tokenizer
        nominal = self.inputs.nominal_shapes()
        layouts = measure(traced.graph, partial(self.inputs.one_sample, nominal))
        trunk = without_classifier(traced.graph, layouts)
        self._trunk = trunk.canonical()
        # With no classifier to take off, the tensors keep their numbers.
        self._measured = {nominal: layouts} if trunk.outputs == traced.graph.outputs else {}
        self.layouts_for = lru_cache(maxsize=8)(self._measure)
        self.layouts = self.layouts_for(self.inputs.nominal_shapes())
        self.wants_raw_pixels = wants_raw_pixels(self._trunk, self.layouts)
        self.fingerprint = Fingerprinter(self._trunk, self.inputs, self.top)
        self.pinned = PinnedWeights(self._trunk, self.top, self.fingerprint.digest)

        self.maps, blocks, mask = self._trunk.outputs, self.blocks(), len(self.layouts) + 2
        graph = with_matrix_resizing(self._trunk)
        graph = with_padding_mask(graph, self.layouts, self.inputs, mask)
        self.mask = mask if mask in graph.producers else None
        masks = dict.fromkeys(padded_tensors(self.layouts), mask) if self.mask else {}
        self._own_tensors = {*blocks, *self.maps}
        steps = depth_steps(sorted(self._own_tensors), self.layouts, masks)

        late = sorted({*self.maps, *blocks[-_DESCRIBED_BLOCKS:]})
        early = spread(blocks[:-_DESCRIBED_BLOCKS], _EARLY_BLOCKS) or late[:1]

        def summary(numbers: tuple[int, int, int], masks: dict[int, int]) -> PooledTensors:
            kinds = ((Pool, self.maps), (Descriptor, late), (Descriptor, early))
            pools = [kind(tensors, self.layouts, masks) for kind, tensors in kinds]
            steps.extend(pool.step(number) for pool, number in zip(pools, numbers, strict=True))
            self.feature_size, *self.descriptor_sizes = (pool.size for pool in pools)
            return PooledTensors(numbers[0], numbers[1:])

        self.summary = summary((mask - 2, mask - 1, mask + 2), masks)
        self.padded_summary = summary((mask + 3, mask + 4, mask + 5), {}) if masks else self.summary
        self.features, self.descriptors = self.summary
        self.descriptor = self.descriptors[0]
        self._plain = replace(graph, steps=(*graph.steps, *steps))
        self._windows = Windows.of(self._trunk, (mask + 6, mask + 7)) if self.tokenizer else None
        self.graph = self._in_windows(self._plain)

    @cached_property
    def cutting(self) -> "Backbone":
        """The same backbone for tasks of format 3, which read only a text's first window."""
        if self.tokenizer is None:
            return self
        view = copy.copy(self)
        view.inputs = copy.copy(self.inputs)
        view.tokenizer = view.inputs.tokenizer = self.tokenizer.cutting()
        view.cutting = view
        return view

    def check_texts_are_independent(self) -> None:
        own = {block[-1].outputs[0] for block in text_blocks(self._trunk)}
        if self.takes == "text" and not own.issuperset(self.maps):  # Ours are.
            check_padding_is_ignored(self.graph, self.inputs, self.features)

    def find_sites(self, selector: SiteSelector) -> dict[int, str]:
        """Names of the chosen sites by tensor."""
        return {s.tensor: s.name for s in find_sites(self._trunk, self.layouts, selector)}

    def depth_name(self, depth: Depth) -> tuple[str, int]:
        """The name of its block, and its grid."""
        return self._block_names.get(depth.tensor, "output"), depth.grid

    def pyramid(self) -> dict[int, float]:
        """The stride of each map that a detector reads, by tensor, finest first."""
        tensors = pyramid_tensors(self._trunk, self.layouts, self.blocks())
        return {tensor: stride(self._trunk, self.layouts, tensor) for tensor in tensors}

    def macs(self, shapes: Shapes, after: int = -1) -> int:
        """Multiply-adds for one sample, of the steps that follow the tensor `after`."""
        layouts = self.layouts_for(shapes)
        return sum(step_macs(s, layouts) for s in self._trunk.steps if s.outputs[0] > after)

    def batch_size(self, shapes: Shapes, most: int = 64) -> int:
        """For running without gradients: `most`, or fewer for large inputs."""
        largest = max(x.positions * x.channels for x in self.layouts_for(shapes).values())
        return min(max(_ELEMENTS_A_BATCH // largest, 1), most)

    def folded(self, sites: Collection[int], dtype: str = "float32", on_cpu: bool = True) -> Graph:
        keep = {*sites, *self._own_tensors}
        return self._in_windows(fold(self._plain, self.layouts, keep, dtype, on_cpu))

    def _in_windows(self, graph: Graph) -> Graph:
        return self._windows.applied(graph) if self._windows else graph

    def _measure(self, shapes: Shapes) -> dict[int, Layout]:
        if self.tokenizer:  # Sizes and costs are those of one window.
            shapes = tuple((min(length, self.tokenizer.max_tokens),) for (length,) in shapes)
        sample = partial(self.inputs.one_sample, shapes)
        layouts = self._measured.get(shapes) or measure(self._trunk, sample)
        if self.tokenizer:
            return {t: replace(x, window=self.tokenizer.max_tokens) for t, x in layouts.items()}
        fixed_size = all(None not in spec.shape for spec in self.inputs.specs)
        return with_patches(self._trunk, layouts, fixed_size)

    def blocks(self) -> list[int]:
        """The tensors that end a block, which are the default sites."""
        return list(self._block_names)

    @cached_property
    def _block_names(self) -> dict[int, str]:
        try:
            return self.find_sites(None)
        except ValueError:
            return {}


def _computes_the_same(model: keras.Model, traced: Trace) -> bool:
    inputs, graph = Inputs(traced.inputs, traced.graph), traced.graph
    random = np.random.default_rng(0)
    batch = [
        spec.filled(random.random((2, *shape), "float32"))
        for spec, shape in zip(inputs.specs, inputs.nominal_shapes(), strict=True)
    ]
    expected = keras.tree.flatten(model(inputs.pack(batch), training=False))
    try:
        found = graph.run(graph.feed(batch), graph.outputs)
        pairs = zip(expected, found, strict=True)
        return all(bool(ops.all(ops.isclose(a, b, rtol=1e-3, atol=1e-4))) for a, b in pairs)
    except Exception:  # A graph that cannot run is as wrong as one that differs.
        return False
