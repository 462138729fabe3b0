"""From statistics to a finished task: the one way in which a head is solved."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from keras_aen.adapters.prune import Cost, check_head_fits
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.heads import packing
from keras_aen.heads.examples import HEAD
from keras_aen.heads.solver import Choice, Solver
from keras_aen.heads.statistics import Statistics
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.parts import TaskParts, dense_cost, reference_params
from keras_aen.tasks.task import Task, finish, parts_of
from keras_aen.tasks.wrapped import WrappedBackbone

if TYPE_CHECKING:
    from keras_aen.tasks.kinds.summarised import Summarised


def solver_of(kind: "Summarised", backbone: Backbone, config: TaskConfig, adapters: Cost) -> Solver:
    """Of the heads that fit the task's budget beside its `adapters`."""
    settings = config.solver
    assert settings is not None
    sizes = [depth.size(backbone.layouts) for depth in settings.depths]
    outputs = kind.outputs(config.classes)
    most_params = np.inf if settings.max_params is None else settings.max_params
    budget = Cost(most_params, config.recipe.max_macs or np.inf)
    check_head_fits(adapters + dense_cost(min(sizes), outputs), budget)
    room = budget - adapters
    price = config.recipe.param_price / reference_params(backbone)
    return kind.solver(
        settings.depths, sizes, outputs, room.params, room.macs, price, settings.class_weights
    )


def solved_task(
    kind: "Summarised",
    wrapped: WrappedBackbone,
    name: str,
    config: TaskConfig,
    adapted: TaskParts | None,
    statistics: Statistics,
    choice: Choice,
) -> Task:
    """A new task, with copies of the adapters of `adapted`."""
    backbone, cluster = wrapped.backbone, wrapped.cluster
    solver = solver_of(kind, backbone, config, adapted.adapter_cost() if adapted else Cost())
    candidate = solver.candidates[cluster.from_chief(solver.candidates.index(choice.candidate))]
    head = solver.head(statistics.pooled(HEAD), choice._replace(candidate=candidate))
    assert config.solver is not None
    depths = [config.solver.depths[index] for index in solver.depths_of(candidate)]
    names = [backbone.depth_name(depth) for depth in depths]
    config = replace(
        config,
        sites=adapted.config.sites if adapted else [],
        depths=depths,
        axes=head.axes_a_class,
        solved=True,
        record=replace(config.record, candidate=candidate.name, depths=names),
    )
    with wrapped.strategy.scope():
        task = kind.task(backbone, config, name)
    weights = {f"head/{index}": array for index, array in enumerate(head.weights)}
    copy_weights(adapted, parts_of(task), cluster.arrays_from_chief(weights))
    stored = cluster.arrays_from_chief(packing.packed(statistics))
    return finish(task, replace(parts_of(task), statistics=stored))


def copy_weights(
    source: TaskParts | None, target: TaskParts, instead: Mapping[str, np.ndarray]
) -> None:
    weights = source.named_weights() if source else {}
    for name, weight in target.named_weights().items():
        weight.assign(instead[name] if name in instead else weights[name].numpy())
