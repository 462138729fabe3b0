"""Finished tasks as traced functions over one folded copy of the backbone.

What TensorFlow fuses, and so a result's last bits, depends on the whole of a traced function. So
the backbone is traced in stretches that no task chooses, and each task is traced alone from the
blocks that its adapters leave unchanged.
"""

import contextlib
import threading
import weakref
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import keras
import numpy as np
import tensorflow as tf

from keras_aen.aliases import Outputs, Tensor
from keras_aen.backbones.devices.hardware import full_float32, is_slow_on_one_sample
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.backbones.graph.graph import Graph
from keras_aen.fingerprints import digest_of
from keras_aen.tasks.inference.stretches import Stretch, stretches
from keras_aen.tasks.parts import TaskParts
from keras_aen.tasks.task import Task, parts_of

Tensors = Mapping[int, Tensor]

_TRACING = threading.RLock()


class Runner:
    """One for a model, and safe for threads. It folds and traces on first use.

    Example:

    >>> batch = runner.start(inputs, tasks, [backbone.descriptor])
    >>> descriptors = batch.frozen(backbone.descriptor)
    >>> probabilities = batch.output(tasks[0], rows=np.array([0, 5]))
    """

    def __init__(self, backbone: Backbone) -> None:
        self.backbone = backbone
        self._lock = threading.Lock()
        self._stages: _Stages | None = None
        self._digests: set[str] = set()

    def start(
        self, inputs: Sequence[Tensor], tasks: Collection[Task], frozen: Iterable[int] = ()
    ) -> "BatchRun":
        """Nothing runs yet. Only what `tasks` and the tensors `frozen` read will be kept."""
        parts = [parts_of(task) for task in tasks]
        digests = {digest_of(part.config.fingerprint) for part in parts if part.config.fingerprint}
        with self._lock:
            # A new digest may mean that the backbone took other weights since it was folded.
            if self._stages is None or not digests <= self._digests:
                self._stages = _Stages(self.backbone, min(digests, default=None))
                self._digests = digests
            stages = self._stages
        readers = [*map(stages.of_task, parts), *map(stages.of_tensor, frozen)]
        return BatchRun(stages, inputs, {tensor for stage in readers for tensor in stage.reads})


class BatchRun:
    """One batch, for one thread. Each frozen block runs once, when it is first needed."""

    def __init__(self, stages: "_Stages", inputs: Sequence[Tensor], kept: set[int]) -> None:
        self._stages, self._kept = stages, kept | set(stages.backbone.graph.inputs)
        self._padded = len(inputs[0]) == 1 and is_slow_on_one_sample()
        inputs = [tf.concat([x, x], 0) for x in inputs] if self._padded else inputs
        self._known = stages.backbone.graph.feed(inputs)

    def frozen(self, tensor: int) -> Tensor:
        """A tensor of the backbone's graph, with no adapter."""
        stage = self._stages.of_tensor(tensor)
        if tensor not in self._known:
            self._known[tensor] = stage(self._values(stage.reads))
        return self._known[tensor][:1] if self._padded else self._known[tensor]

    def output(self, task: Task, rows: np.ndarray | None = None) -> Outputs:
        """The task's output for these rows of the batch, at least one, or for all."""
        stage = self._stages.of_task(parts_of(task))
        values, padded = self._values(stage.reads), self._padded
        if rows is not None:
            padded = len(rows) == 1 and is_slow_on_one_sample()
            values = [tf.gather(value, np.repeat(rows, 1 + padded)) for value in values]
        found = stage(values)
        return keras.tree.map_structure(lambda y: y[:1], found) if padded else found

    def _values(self, wanted: Sequence[int]) -> list[Tensor]:
        if any(tensor not in self._known for tensor in wanted):
            self._kept.update(wanted)
            self._run_blocks()
        return [self._known[tensor] for tensor in wanted]

    def _run_blocks(self) -> None:
        route = self._stages.route(self._kept, self._known)
        for place, stage in enumerate(route):
            self._known |= stage([self._known[tensor] for tensor in stage.reads])
            needed = self._kept.union(*(later.reads for later in route[place + 1 :]))
            self._known = {t: value for t, value in self._known.items() if t in needed}


class _Stage:
    """A function of the frozen tensors `reads`. It is traced when it is first called.

    Args:
        specs: Those of the frozen tensors. A stage that `gives_blocks` adds its own.
        pinned: Gives the scope in which the backbone has the right weights.
    """

    def __init__(
        self,
        reads: Sequence[int],
        compute: Callable[[Tensors], Outputs],
        specs: dict[int, tf.TensorSpec] | None,
        pinned: Callable[[], contextlib.AbstractContextManager[object]] = contextlib.nullcontext,
        gives_blocks: bool = False,
    ) -> None:
        self.reads, self._specs, self._gives_blocks = reads, specs, gives_blocks

        def function(*values: Tensor) -> Outputs:
            with pinned():
                return compute(dict(zip(reads, values, strict=True)))

        self._function = function

    def __call__(self, values: Sequence[Tensor]) -> Outputs:
        if self._specs is not None:
            with _TRACING:
                if self._specs is not None:  # Another thread may have been first.
                    self._trace(self._specs)
                    self._specs = None
        with full_float32:
            return self._function(*values)

    def _trace(self, specs: dict[int, tf.TensorSpec]) -> None:
        """It stays eager if this or an earlier stage has code that needs values."""
        with contextlib.suppress(Exception):  # A real fault is raised again by the eager call.
            signature = [specs[tensor] for tensor in self.reads]
            traced = tf.function(self._function, autograph=False).get_concrete_function(*signature)
            self._function = traced
            for tensor, y in traced.structured_outputs.items() if self._gives_blocks else ():
                specs.setdefault(tensor, tf.TensorSpec((None, *y.shape[1:]), y.dtype))


class _Stages:
    """The folded backbone with the weights of `digest`, and all that has been traced on it."""

    def __init__(self, backbone: Backbone, digest: str | None) -> None:
        self.backbone = backbone
        self._pinned = partial(backbone.pinned.scope, digest)
        ends = {*backbone.maps, *backbone.blocks()} - set(backbone.graph.inputs)
        self._folded = backbone.graph
        if backbone.pinned.are_present(digest):  # Folding reads the variables themselves.
            # A new thread is outside a strategy's scope, where all workers would have to take part.
            with ThreadPoolExecutor(1) as pool:
                self._folded = pool.submit(backbone.folded, ends).result()
        self._lock = threading.Lock()
        self._tasks: weakref.WeakKeyDictionary[TaskParts, _Stage] = weakref.WeakKeyDictionary()
        self._tensors: dict[int, _Stage] = {}
        self._shared = {*backbone.graph.inputs, *ends}
        self._specs = backbone.graph.feed(
            [tf.TensorSpec((None, *spec.shape), spec.dtype) for spec in backbone.inputs.specs]
        )
        self._stretches = stretches(self._folded, sorted(ends), backbone.layouts)
        self._blocks = {end: self._block_stage(self._stretches[end]) for end in ends}

    def of_tensor(self, tensor: int) -> _Stage:
        with self._lock:
            if tensor not in self._tensors:
                self._tensors[tensor] = self._tensor_stage(tensor)
            return self._tensors[tensor]

    def of_task(self, parts: TaskParts) -> _Stage:
        if not parts.finished:  # Its layers may still change, and so may the backbone.
            graph, network = self.backbone.graph, parts.network()
            return _Stage(graph.inputs, lambda known: network.forward(known)[0], None)
        with self._lock:
            if parts not in self._tasks:
                self._tasks[parts] = self._task_stage(parts)
            return self._tasks[parts]

    def route(self, wanted: Collection[int], known: Collection[int]) -> list[_Stage]:
        """The stages that lead from `known` to the blocks `wanted`, in order."""
        missing, found = set(wanted), []
        while missing := missing.difference(known):
            last = max(missing)
            found.append(self._blocks[last])
            missing = missing.union(found[-1].reads).difference(self._stretches[last].ends)
        return found[::-1]

    def _block_stage(self, stretch: Stretch) -> _Stage:
        graph, given = self._folded, (*stretch.ends, *stretch.pinned)

        def compute(known: Tensors) -> dict[int, Tensor]:
            pairs = zip(given, graph.run(known, given), strict=True)
            return {tensor: value for tensor, value in pairs if tf.is_tensor(value)}

        return _Stage(stretch.reads, compute, self._specs, self._pinned, gives_blocks=True)

    def _tensor_stage(self, tensor: int) -> _Stage:
        graph = self._graph_with([tensor])
        reads = self._reads(graph, [tensor])
        return _Stage(reads, lambda known: graph.run(known, [tensor])[0], self._specs, self._pinned)

    def _task_stage(self, parts: TaskParts) -> _Stage:
        graph = self._graph_with([*parts.structures, *parts.head_inputs])
        network = replace(parts.network(), graph=graph)
        cut = network.cut

        def compute(known: Tensors) -> Outputs:
            return network.forward(dict(zip(cut, graph.run(known, cut), strict=True)))[0]

        return _Stage(self._reads(graph, cut), compute, self._specs, self._pinned)

    def _graph_with(self, tensors: Iterable[int]) -> Graph:
        """Folding removes the tensors between a convolution and its batch norm."""
        is_folded = all(tensor in self._folded.consumers for tensor in tensors)
        return self._folded if is_folded else self.backbone.graph

    def _reads(self, graph: Graph, wanted: Sequence[int]) -> list[int]:
        read = {tensor for step in graph.needed(wanted, self._shared) for tensor in step.inputs}
        return sorted(self._shared & {*read, *wanted})
