"""From statistics to a finished task: the one way in which a head is solved."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from keras_aen.adapters.prune import Cost, check_head_fits
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.heads.calibration import Evidence
from keras_aen.heads.fits import FITS, READS, SHRINKAGES, Choice, Fit, Menu
from keras_aen.heads.statistics import Statistics
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.parts import TaskParts, reference_params
from keras_aen.tasks.task import Task, finish
from keras_aen.tasks.wrapped import WrappedBackbone


def menu_of(backbone: Backbone, config: TaskConfig, adapters: Cost) -> Menu:
    """The heads that fit the task's budget beside its `adapters`."""
    solver, classes = config.solver, len(config.classes)
    assert solver is not None
    sizes = [depth.size(backbone.layouts) for depth in solver.depths]
    most_params = np.inf if solver.max_params is None else solver.max_params
    budget = Cost(most_params, config.recipe.max_macs or np.inf)
    check_head_fits(adapters + head_cost(min(sizes), classes), budget)
    room = budget - adapters
    most = min(room.params / classes - 1, room.macs / classes)
    price = config.recipe.param_price * classes / reference_params(backbone)
    return Menu(solver.depths, sizes, most, price, solver.class_weights)


def head_cost(features: int, classes: int) -> Cost:
    return Cost((features + 1) * classes, features * classes)


def statistics_of(parts: TaskParts) -> Statistics:
    """Those of a task with a solved head."""
    statistics, solver = Statistics.restored(parts.statistics), parts.config.solver
    assert solver is not None and parts.config.depths
    if "held_out" not in parts.statistics:
        return statistics
    # Format version 2 kept no evidence, so its own head must stand for that.
    shrinkage = min(SHRINKAGES, key=lambda offered: abs(np.log(offered / solver.shrinkage)))
    fit, sums = Fit(READS[0], shrinkage, "distance"), statistics.head
    ours = menu_of(parts.backbone, parts.config, parts.adapter_cost()).head(sums, Choice(fit, 1.0))
    means, theirs = sums.means[sums.counts > 0][:256], parts.head.kernel.numpy()
    logits = (means[:, : len(theirs)] @ theirs, means[:, ours.columns] @ ours.kernel)
    spreads = [np.std(x - x.mean(axis=0) - x.mean(axis=1, keepdims=True)) + 1e-12 for x in logits]
    choice = Choice(fit, float(spreads[0] / spreads[1]))
    return replace(statistics, evidence=Evidence.standing_for(choice, statistics.samples))


def solved_task(
    wrapped: WrappedBackbone,
    name: str,
    config: TaskConfig,
    adapted: TaskParts,
    statistics: Statistics,
    choice: Choice | None = None,
) -> Task:
    """A new task with copies of the adapters of `adapted`. Its evidence makes any `choice`."""
    backbone, cluster = wrapped.backbone, wrapped.cluster
    menu = menu_of(backbone, config, adapted.adapter_cost())
    choice = choice or statistics.evidence.choice(menu.prices())
    choice = choice._replace(fit=FITS[cluster.from_chief(FITS.index(choice.fit))])
    depths = [menu.depths[index] for index in menu.depths_of(choice.fit)]
    assert config.solver is not None
    config = replace(
        config,
        depths=depths,
        solver=replace(config.solver, shrinkage=choice.fit.shrinkage),
        solved=True,
        record=replace(config.record, depths=[backbone.depth_name(depth) for depth in depths]),
    )
    _, kernel, bias = menu.head(statistics.head, choice)
    head = cluster.arrays_from_chief({"head/0": kernel, "head/1": bias})
    stored = {} if config.multi_label else cluster.arrays_from_chief(statistics.stored())
    with wrapped.strategy.scope():
        task = Task(parts := TaskParts(backbone, replace(config, fingerprint=None)), name)
    copy_weights(adapted, parts, head)
    parts.statistics = dict(stored)
    finish(task, None, keep_compiled=False)
    return task


def copy_weights(source: TaskParts, target: TaskParts, instead: Mapping[str, np.ndarray]) -> None:
    weights = source.named_weights()
    for name, weight in target.named_weights().items():
        weight.assign(instead[name] if name in instead else weights[name].numpy())
