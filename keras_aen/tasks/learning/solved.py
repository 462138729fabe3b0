"""`learn` with the defaults: read the data, solve a head, try adapters, keep the better task."""

from dataclasses import replace
from functools import partial

import numpy as np

from keras_aen.adapters.prune import Cost
from keras_aen.adapters.training import scores
from keras_aen.adapters.training.initialization import FirstHead, initialize_classifier
from keras_aen.adapters.training.placement import hopeful_sites
from keras_aen.backbones.graph.depths import Depth, candidate_depths
from keras_aen.backbones.graph.graph import Graph
from keras_aen.data.feeds.feed import MOST_HELD_OUT
from keras_aen.data.feeds.weighting import stored_weights
from keras_aen.heads.calibration import mean_loss
from keras_aen.heads.discriminant import depth_variances
from keras_aen.heads.examples import HEAD
from keras_aen.heads.head import Solver
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.learning.classifier_objective import ClassificationObjective
from keras_aen.tasks.learning.judging import (
    Candidate,
    Judge,
    at_half_strength,
    halve_if_better,
    has_enough_evidence,
    is_clearly_better,
)
from keras_aen.tasks.learning.reader import reader_of
from keras_aen.tasks.learning.reading import FOLDS, read
from keras_aen.tasks.learning.run import Run
from keras_aen.tasks.parts import TaskParts
from keras_aen.tasks.solved import head_cost, menu_of, solved_task
from keras_aen.tasks.task import Task


def learn_solved(run: Run, objective: ClassificationObjective) -> Task:
    backbone, config = objective.backbone, _config(run, objective)
    menu = menu_of(backbone, config, Cost())
    graph = run.graph(objective, run.wrapped.sites)
    reader = reader_of(backbone, graph, config)

    shown = reader.showing(objective.whole.count, run.verbose)
    reading = read(shown, objective.whole, run.cluster, objective.seed, None, _folds(objective))
    if not reading.statistics.samples:
        raise ValueError("Every `sample_weight` is zero, so there is nothing to learn from.")
    judge = Judge(objective, reader, reading.division)
    frozen = winner = judge.frozen(menu, reading)
    seen = replace(reading.probe.examples(HEAD), x=frozen.logits(reading.probe.vectors[HEAD]))
    objective.hold_out(reading.division.held_keys if objective.hold.share else set(), frozen.loss)
    del reading  # Its features take as much memory as a training step does.

    parts, room = _in_training(run, objective, config, graph, frozen)
    trained = None
    if _should_train(run, objective, hopeful_sites(parts, frozen.loss, objective.effort)):
        with run.wrapped.strategy.scope():
            first = _first_head(frozen, parts, mean_loss(seen))
            start = initialize_classifier(parts, graph, objective, first, reader.describe)
        losses = judge.of_sites(frozen)
        # Sites are judged while the learning rate is high, and its noise would hide their gain.
        midway = partial(at_half_strength, parts, losses)
        trained, ratios, vectors = run.train(parts, objective, graph, start, room, midway)
        parts.keep(ratios)
    if trained is not None and parts.structures:
        halve_if_better(parts, losses, vectors)
        shown = reader.through(vectors).showing(objective.whole.count, run.verbose)
        adapted = judge.adapted(menu_of(backbone, config, parts.adapter_cost()), shown, frozen)
        is_better = is_clearly_better(adapted, frozen, objective.effort)
        stays = is_better or not _needs_verdict(objective)
        winner = adapted if run.cluster.from_chief(stays) else frozen

    record = config.record
    record.steps = record.steps or 0
    record.head_loss = round(frozen.loss, 4) if np.isfinite(frozen.loss) else None
    if winner is frozen:
        record.activation = [(name, 0.0) for name, _ in record.activation or ()]
        parts.drop(list(parts.structures))
    logs = scores.logs_of(seen)
    if objective.validates:
        record.head_score = None if winner is frozen else scores.score(frozen.judged)
        logs |= {f"val_{k}": v for k, v in scores.recorded(winner.reported, record).items()}
    task = solved_task(run.wrapped, run.name, parts.config, parts, winner.statistics, winner.choice)
    run.conclude(task, trained, objective.epochs, logs)
    return task


def _config(run: Run, objective: ClassificationObjective) -> TaskConfig:
    backbone, config = objective.backbone, objective.task_config([])
    layouts = backbone.layouts_for(objective.shapes)
    depths = candidate_depths(backbone.blocks(), backbone.maps, layouts)
    if begun := run.checkpoint.run.get("head"):
        depths = [Depth(*depth) for depth in begun["summed"]]
    weights = np.concatenate(run.cluster.gather(objective.whole.probe.weights.tolist()))
    unit = float(weights[weights > 0].mean()) if weights.any() else 1.0
    class_weights = stored_weights(objective.given.class_weight, objective.classes)
    config.solver = Solver(tuple(depths), unit, class_weights, run.max_params)
    return config


def _folds(objective: ClassificationObjective) -> int:
    """So many that the first, which adapters do not train on, has the share to hold out."""
    share, is_capped, _ = objective.hold
    gather = objective.cluster.gather
    total, probed = sum(gather(objective.whole.count)), sum(gather(len(objective.whole.probe)))
    # Much data can spare more, and needs to: a head that is solved from it makes few mistakes.
    most = np.clip(total / 10, MOST_HELD_OUT, 2 * MOST_HELD_OUT)
    held = min(max(share, 1 / FOLDS) * total, most)
    held = share * total if share and not is_capped else held
    return int(np.clip(round(probed / held), 2, 12))


def _in_training(
    run: Run,
    objective: ClassificationObjective,
    config: TaskConfig,
    graph: Graph,
    frozen: Candidate,
) -> tuple[TaskParts, Cost]:
    """The sites that can matter to the frozen head's depths, and the budget for them."""
    menu, begun = frozen.menu, run.checkpoint.run
    depths = [menu.depths[index] for index in menu.depths_of(frozen.choice.fit)]
    depths = begun["head"]["read"] if begun else run.cluster.from_chief(depths)
    if begun:  # Its adapters' widths must fit its weights.
        objective.effort = begun.get("effort", 1.0)
    if "length" in begun:
        objective.epochs, objective.steps, objective.batch_size = begun["length"]
    config = replace(config, depths=[Depth(*depth) for depth in depths])
    read = {
        t for step in graph.needed([d.output for d in config.depths or ()]) for t in step.inputs
    }
    sites = run.sites(objective) if objective.epochs else []
    config.sites = [site for site in sites if site.tensor in read]
    with run.wrapped.strategy.scope():
        parts = TaskParts(objective.backbone, config)
    # The head is solved again for what the adapters leave, so it need not take over half.
    classes, budget = len(config.classes), run.budget
    half = min(budget.params / 2 / classes - 1, budget.macs / 2 / classes)
    features = max(min(len(parts.head.kernel.numpy()), half), min(menu.sizes))
    return parts, run.settle_sites(parts, head_cost(int(features), classes))


def _should_train(run: Run, objective: ClassificationObjective, sites: list[int]) -> bool:
    if objective.given.epochs is not None or run.checkpoint.run:
        return objective.epochs > 0
    can_judge = not _needs_verdict(objective) or has_enough_evidence(objective)
    return run.cluster.from_chief(bool(sites)) and can_judge


def _needs_verdict(objective: ClassificationObjective) -> bool:
    """Else the user has asked for every adapter, or has held nothing out."""
    return objective.recipe.gates and objective.validates


def _first_head(frozen: Candidate, parts: TaskParts, own_loss: float) -> FirstHead:
    """Sets the centre and scale of the head in training, whose inputs then have a norm of 1."""
    menu, sums, (solved, weights, bias) = frozen.menu, frozen.statistics.head, frozen.logits
    depths = [menu.depths.index(depth) for depth in parts.config.depths or ()]
    kernel = np.zeros((sum(menu.sizes), len(bias)), "float32")
    kernel[solved] = weights
    bias, columns = np.maximum(bias + sums.centre @ kernel, -100), menu.columns(depths)
    spreads = np.sqrt(depth_variances(sums.variances, sums.centre, menu.sizes) * len(depths))
    parts.head.centre.assign(sums.centre[columns])
    parts.head.scale.assign(1 / spreads[columns])
    kernel = (kernel * np.where(np.isfinite(spreads), spreads, 0)[:, None])[columns]
    reach = float(np.sqrt([menu.sizes[index] for index in depths]).sum() / len(depths) ** 0.5)
    return FirstHead(kernel.astype("float32"), bias, reach, frozen.loss, own_loss)
