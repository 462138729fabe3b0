"""What adapters cost, and which of them stay."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass

import keras

from keras_aen.backbones.graph import operations
from keras_aen.layers import ExpandableStructure, FeatureAdapter


@dataclass(frozen=True)
class Cost:
    params: float = 0
    macs: float = 0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.params + other.params, self.macs + other.macs)

    def __sub__(self, other: "Cost") -> "Cost":
        return Cost(self.params - other.params, self.macs - other.macs)

    def within(self, budget: "Cost") -> bool:
        return self.params <= budget.params and self.macs <= budget.macs


UNLIMITED = Cost(math.inf, math.inf)


def check_head_fits(head: Cost, budget: Cost) -> None:
    for name, least, given in zip(
        ("max_params", "max_macs"), astuple(head), astuple(budget), strict=True
    ):
        if given < least:
            raise ValueError(
                f"The head alone needs {least:.0f}, so `{name}` must be at least {least:.0f}. "
                f"Learn the task with a larger budget. Received: {name}={given:.0f}"
            )


def layer_cost(layer: keras.Layer | None, positions: int = 1) -> Cost:
    if layer is None:
        return Cost()
    if isinstance(layer, FeatureAdapter):
        return Cost(_size(layer.weights), layer.macs(positions))
    return Cost(_size(layer.weights), _size(operations.kernels(layer)) * positions)


def without_gate(structure: ExpandableStructure) -> ExpandableStructure:
    bare = ExpandableStructure(structure.adapter, dtype=structure.dtype_policy, name=structure.name)
    bare.build(structure.get_build_config()["input_shape"])
    return bare


def prune(
    structures: Mapping[int, ExpandableStructure], ratios: Mapping[int, float]
) -> dict[int, ExpandableStructure]:
    """Remove each structure that is never on, and the gate of each that always is."""
    return {
        site: without_gate(structure) if ratios[site] == 1 else structure
        for site, structure in structures.items()
        if ratios[site] > 0
    }


def affordable(best_first: Iterable[int], costs: Mapping[int, Cost], room: Cost) -> list[int]:
    kept = []
    for site in best_first:
        if costs[site].within(room):
            kept.append(site)
            room -= costs[site]
    return sorted(kept)


def _size(variables: Iterable[keras.Variable]) -> int:
    return sum(math.prod(variable.shape) for variable in variables)
