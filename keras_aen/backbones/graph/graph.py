"""A small interpreter, so that tasks can run any part of one shared backbone.

Building a Keras graph for each task would add nodes to the backbone's layers for ever. Here a
task is only a set of hooks on numbered tensors.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import keras

from keras_aen.aliases import Operation, Tensor

Hooks = Mapping[int, Callable[[Tensor], Tensor]]


@dataclass(frozen=True)
class Ref:
    """Stands for a tensor among the arguments of a step."""

    tensor: int


@dataclass(frozen=True, eq=False)
class Step:
    """One call of a layer or an operation. `arguments` is `(args, kwargs)`, with `Ref`s."""

    op: Operation
    arguments: tuple[tuple[Any, ...], dict[str, Any]]
    outputs: tuple[int, ...]
    training: bool = False

    @classmethod
    def of(cls, op: Operation, inputs: Iterable[int], output: int) -> "Step":
        return cls(op, (tuple(Ref(tensor) for tensor in inputs), {}), (output,))

    @cached_property
    def inputs(self) -> tuple[int, ...]:
        leaves = keras.tree.flatten(self.arguments)
        return tuple(leaf.tensor for leaf in leaves if isinstance(leaf, Ref))

    def renumbered(self, numbers: Mapping[int, int]) -> "Step":
        arguments = self._fill(lambda tensor: Ref(numbers[tensor]))
        return replace(self, arguments=arguments, outputs=tuple(numbers[t] for t in self.outputs))

    def __call__(self, values: Mapping[int, Tensor]) -> list[Tensor]:
        args, kwargs = self._fill(values.__getitem__)
        if isinstance(self.op, keras.Layer):
            # Said at every call, so that neither `trainable` nor an outer call can wake a layer.
            kwargs = {**kwargs, "training": self.training}
        return [leaf for leaf in keras.tree.flatten(self.op(*args, **kwargs)) if leaf is not None]

    def _fill(self, value_of: Callable[[int], Any]) -> Any:
        return keras.tree.map_structure(
            lambda leaf: value_of(leaf.tensor) if isinstance(leaf, Ref) else leaf, self.arguments
        )


@dataclass(frozen=True, eq=False)
class Graph:
    """Steps in an order in which they can run."""

    inputs: tuple[int, ...]
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]
    implicit_mask: int | None = None  # The tensor that stands in for Keras's own masking.

    @cached_property
    def producers(self) -> dict[int, Step]:
        return {tensor: step for step in self.steps for tensor in step.outputs}

    @cached_property
    def consumers(self) -> dict[int, list[Step]]:
        found: dict[int, list[Step]] = {t: [] for t in (*self.inputs, *self.producers)}
        for step in self.steps:
            for tensor in dict.fromkeys(step.inputs):
                found[tensor].append(step)
        return found

    def feed(self, inputs: Sequence[Tensor]) -> dict[int, Tensor]:
        return dict(zip(self.inputs, inputs, strict=True))

    def run(
        self, known: Mapping[int, Tensor], wanted: Sequence[int], hooks: Hooks | None = None
    ) -> list[Tensor]:
        """Compute `wanted` from `known`. A hook replaces its tensor, known ones included."""
        hooks = hooks or {}
        steps = self.needed(wanted, known)
        last_use = {tensor: step for step in steps for tensor in step.inputs}
        values = {t: hooks[t](value) if t in hooks else value for t, value in known.items()}
        for step in steps:
            for tensor, value in zip(step.outputs, step(values), strict=True):
                values[tensor] = hooks[tensor](value) if tensor in hooks else value
            for tensor in set(step.inputs):
                if last_use[tensor] is step and tensor not in wanted:
                    del values[tensor]
        return [values[tensor] for tensor in wanted]

    def needed(self, wanted: Iterable[int], known: Collection[int] = ()) -> list[Step]:
        missing = {tensor for tensor in wanted if tensor not in known}
        steps = []
        for step in reversed(self.steps):
            if not missing.isdisjoint(step.outputs):
                steps.append(step)
                missing.update(tensor for tensor in step.inputs if tensor not in known)
        return steps[::-1]

    def cut(self, hooked: Collection[int], wanted: Sequence[int]) -> tuple[int, ...]:
        """The last tensors on the way to `wanted` whose values no hook affects."""
        affected: set[int] = set()
        read = set(wanted)
        for step in self.needed(wanted):
            if any(tensor in affected or tensor in hooked for tensor in step.inputs):
                affected.update(step.outputs)
                read.update(step.inputs)
        return tuple(sorted(read - affected))

    def canonical(self) -> "Graph":
        """Drop unused steps, and number the rest by their place in the network alone.

        Stored tasks name their sites by these numbers, since layer names vary from process to
        process. The numbering is thus part of the file formats.
        """
        numbers = {tensor: number for number, tensor in enumerate(self.inputs)}
        steps = []
        stack = list(reversed(self.outputs))
        while stack:
            if stack[-1] in numbers:
                stack.pop()
                continue
            step = self.producers[stack[-1]]
            if waiting := [tensor for tensor in step.inputs if tensor not in numbers]:
                stack.extend(reversed(waiting))
                continue
            for tensor in step.outputs:
                numbers[tensor] = len(numbers)
            steps.append(step.renumbered(numbers))
        inputs = tuple(range(len(self.inputs)))
        return Graph(inputs, tuple(steps), tuple(numbers[t] for t in self.outputs))
