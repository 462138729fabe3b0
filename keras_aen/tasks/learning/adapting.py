"""The trial of adapters: train them, solve the head again, and compare it with the frozen one."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from keras_aen.adapters.prune import Cost
from keras_aen.adapters.training.initialization import FirstHead, initialize_training
from keras_aen.adapters.training.measuring import HeadLosses, Vectors
from keras_aen.adapters.training.placement import hopeful_sites
from keras_aen.adapters.training.scores import Losses
from keras_aen.backbones.graph.depths import Depth
from keras_aen.backbones.graph.graph import Graph
from keras_aen.heads.discriminant import depth_variances
from keras_aen.heads.examples import HEAD, strata_of
from keras_aen.layers.feature_adapter import body_of
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.learning.objective import VectorObjective
from keras_aen.tasks.learning.run import Run
from keras_aen.tasks.learning.scoring import ScoredHead, Scorer
from keras_aen.tasks.learning.solving import solver_of
from keras_aen.tasks.parts import TaskParts, dense_cost
from keras_aen.tasks.record import TrainingRecord
from keras_aen.tasks.task import Task

_LEAST_TO_JUDGE = 32


class Trial(NamedTuple):
    """How it ended.

    Attributes:
        adapters: The parts that hold those which stay, if any do.
        model: The one that trained, if a step was taken.
    """

    winner: ScoredHead
    record: TrainingRecord
    adapters: TaskParts | None = None
    model: Task | None = None


def try_adapters(
    run: Run,
    objective: VectorObjective,
    config: TaskConfig,
    graph: Graph,
    scorer: Scorer,
    frozen: ScoredHead,
    own_loss: float,
) -> Trial:
    """`own_loss` is that of the `frozen` head on the samples that it was solved from."""
    kind = objective.kind
    loss = kind.loss(frozen.reported)
    untried = TrainingRecord(steps=0, head_loss=round(loss, 4) if np.isfinite(loss) else None)
    if not objective.epochs:
        return Trial(frozen, untried)
    parts, room = _parts_to_train(run, objective, config, graph, frozen)
    if not _should_train(run, objective, hopeful_sites(parts, loss, objective.effort)):
        return Trial(frozen, untried)

    strata = strata_of(objective.targets(objective.feed.probe.labels))
    with run.wrapped.strategy.scope():
        first = _first_head(objective, frozen, parts, own_loss)
        start = initialize_training(parts, graph, objective, first, scorer.reader.describe, strata)
    losses = scorer.of_sites(frozen)
    # Sites are judged while the learning rate is high, and its noise would hide their gain.
    midway = partial(_at_half_strength, parts, losses)
    model, parts, vectors = run.train(parts, objective, graph, start, room, midway)
    # Its scores are those of the head in training.
    record = replace(parts.config.record, validation=None, confusion=None, class_scores=None)

    if parts.structures:
        # Adapters that have fitted their own samples too well do better at half their strength.
        if _at_half_strength(parts, losses, vectors).saving(losses(vectors))[0] > 0:
            _halve(parts)
        reader = scorer.reader.through(vectors).showing(objective.whole.count, run.verbose)
        solver = solver_of(kind, run.backbone, config, parts.adapter_cost())
        adapted = scorer.adapted(solver, reader, frozen)
        stays = not _needs_verdict(objective) or _is_better(adapted, frozen, objective.effort)
        if run.cluster.from_chief(stays):
            adapted = replace(adapted, statistics=adapted.statistics.trained_on())
            score = kind.logs(frozen.judged).get(kind.metric) if objective.validates else None
            return Trial(adapted, replace(record, head_score=score), parts, model)
    closed = [(name, 0.0) for name, _ in record.activation or ()]
    return Trial(frozen, replace(record, activation=closed), None, model)


def _parts_to_train(
    run: Run, objective: VectorObjective, config: TaskConfig, graph: Graph, frozen: ScoredHead
) -> tuple[TaskParts, Cost]:
    """With the sites that can matter to the frozen head's depths, and the budget for them."""
    solver, begun = frozen.solver, run.checkpoint.run
    chosen = [solver.depths[index] for index in solver.depths_of(frozen.choice.candidate)]
    chosen = begun["head"]["read"] if begun else run.cluster.from_chief(chosen)
    depths = [Depth(*depth) for depth in chosen]
    if begun:  # Its adapters' widths must fit its weights.
        objective.effort = begun.get("effort", 1.0)
    steps = graph.needed([depth.output for depth in depths])
    read = {tensor for step in steps for tensor in step.inputs}
    sites = [site for site in run.sites(objective) if site.tensor in read]
    parts = run.parts(objective.kind, replace(config, depths=depths, sites=sites))
    # The head is solved again for what the adapters leave, so it need not take over half.
    half = min(run.budget.params / 2 / solver.outputs - 1, run.budget.macs / 2 / solver.outputs)
    features = max(min(parts.head.kernel.shape[0], half), min(solver.sizes))
    return run.within_budget(parts, dense_cost(int(features), solver.outputs))


def _should_train(run: Run, objective: VectorObjective, sites: list[int]) -> bool:
    if objective.given.epochs is not None or run.checkpoint.run:
        return True
    held = sum(run.cluster.gather(len(objective.validation)))
    can_judge = not _needs_verdict(objective) or held >= _LEAST_TO_JUDGE
    return run.cluster.from_chief(bool(sites)) and can_judge


def _needs_verdict(objective: VectorObjective) -> bool:
    """Else the user has asked for every adapter, or has held nothing out."""
    return objective.recipe.gates and objective.validates


def _is_better(adapted: ScoredHead, frozen: ScoredHead, effort: float) -> bool:
    """In loss, by a standard error. Adapters that were trained with less `effort` risk less."""
    if len(adapted.judged) < 2:
        return False
    gain, error = adapted.losses.saving(frozen.losses)
    return gain > effort * error


def _first_head(
    objective: VectorObjective, frozen: ScoredHead, parts: TaskParts, own_loss: float
) -> FirstHead:
    """Sets the centre and scale of the head in training, whose inputs then have a norm of 1."""
    solver = frozen.solver
    pooled = frozen.statistics.pooled(HEAD)
    linear = solver.head(pooled, solver.linear(frozen.choice))
    depths = [solver.depths.index(depth) for depth in parts.config.depths or ()]
    columns = solver.columns(depths)
    spreads = np.sqrt(depth_variances(pooled, solver.sizes) * len(depths))
    parts.head.centre.assign(pooled.centre[columns])
    parts.head.scale.assign(1 / spreads[columns])

    mean, unit = objective.scale
    kernel = np.zeros((sum(solver.sizes), solver.outputs), "float32")
    kernel[linear.columns] = linear.kernel / unit
    bias = np.maximum((linear.bias - mean) / unit + pooled.centre @ kernel, -100)
    kernel *= np.where(np.isfinite(spreads), spreads, 0)[:, None]
    reach = float(np.sqrt([solver.sizes[index] for index in depths]).sum() / len(depths) ** 0.5)
    loss = objective.kind.loss(frozen.reported)
    return FirstHead(kernel[columns], bias.astype("float32"), reach, loss, own_loss)


def _at_half_strength(parts: TaskParts, losses: HeadLosses, vectors: Vectors) -> Losses:
    """That halves what the adapters gain, and quarters the harm of their noise."""
    adapters = [structure.adapter for structure in parts.structures.values()]
    weights = [adapter.get_weights() for adapter in adapters]
    _halve(parts)
    halved = losses(vectors)
    for adapter, earlier in zip(adapters, weights, strict=True):
        adapter.set_weights(earlier)
    return halved


def _halve(parts: TaskParts) -> None:
    for structure in parts.structures.values():
        body_of(structure.adapter).scale_output(0.5)
