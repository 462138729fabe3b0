"""The trial of adapters: train them, solve the head again, and compare it with the frozen one."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from keras_aen.adapters.prune import Cost
from keras_aen.adapters.training.initialization import FirstHead, initialize_training
from keras_aen.adapters.training.measuring import Judge, Vectors
from keras_aen.adapters.training.placement import fix_gates, group_count, hopeful_sites
from keras_aen.adapters.training.scores import Losses
from keras_aen.adapters.training.timetable import LEAST_STEPS, OutOfTimeError, Overhead, in_words
from keras_aen.aliases import Tensor
from keras_aen.backbones.graph.depths import Depth
from keras_aen.backbones.graph.graph import Graph
from keras_aen.heads.discriminant import depth_variances
from keras_aen.heads.examples import HEAD, strata_of
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.learning.judging import faults, halve, halved, is_better, score_to_compare
from keras_aen.tasks.learning.objective import VectorObjective
from keras_aen.tasks.learning.reader import Reader
from keras_aen.tasks.learning.run import Run
from keras_aen.tasks.learning.scoring import ScoredHead, Scorer
from keras_aen.tasks.learning.solving import solver_of
from keras_aen.tasks.parts import TaskParts, dense_cost
from keras_aen.tasks.record import TrainingRecord
from keras_aen.tasks.task import Task

# Luck moves a count of mistakes by up to twice its root. With fewer than this, even adapters that
# mended half of them could hardly be told from luck.
_LEAST_MISTAKES = 20
_STEP_COST = 3.0  # A sample's way forward and back, against its way forward.
_ADAPTED_COST = 1.2  # Its way forward past adapters, against that through the frozen backbone.
_TRACING_COST = 20  # Tracing and optimising a step, against building its adapters.


class FirstPass(NamedTuple):
    """What the pass through the frozen backbone gave.

    Attributes:
        own_loss: Of the `head`, on the samples that it was solved from.
        reading, solving: The seconds that the backbone took, and those that the head did.
    """

    config: TaskConfig
    graph: Graph
    scorer: Scorer
    head: ScoredHead
    own_loss: float
    reading: float
    solving: float


class Trial(NamedTuple):
    """How it ended.

    Attributes:
        adapters: The parts that hold those which stay, if any do.
        model: The one that trained, if a step was taken.
        ran_out: Whether it was for lack of time.
    """

    winner: ScoredHead
    record: TrainingRecord
    adapters: TaskParts | None = None
    model: Task | None = None
    ran_out: bool = False


def try_adapters(
    run: Run, objective: VectorObjective, first: FirstPass, on_start: Callable[[Trial], object]
) -> Trial:
    """`on_start` gets the result without adapters, once it is certain that they will be tried."""
    loss = objective.kind.loss(first.head.reported)
    record = TrainingRecord(steps=0, head_loss=round(loss, 4) if np.isfinite(loss) else None)
    untried = Trial(first.head, record)
    if not objective.epochs:
        return untried
    is_asked_for = objective.given.epochs is not None or bool(run.checkpoint.run)

    def is_stopped_by(obstacle: str | None) -> bool:
        obstacle = run.cluster.from_chief(obstacle)
        if obstacle:
            run.say(f"No adapters were tried: {obstacle}.")
        return bool(obstacle)

    if not is_asked_for and is_stopped_by(_too_few_mistakes(objective, first.head)):
        return untried
    start = run.clock.elapsed()
    parts, room = _parts_to_train(run, objective, first)
    tracing = _TRACING_COST * (run.clock.elapsed() - start)
    sites = hopeful_sites(parts, loss, objective.effort)
    if not is_asked_for and is_stopped_by(None if sites else "no site is worth its weights"):
        return untried

    overhead = _overhead(objective, first)
    groups = group_count(len(sites), len(parts.structures))
    measurements = groups if parts.recipe.gates else 0
    steps = objective.epochs * objective.steps
    longest = tracing + _seconds(objective, overhead, steps, measurements)
    # In a short run, the time that a search takes is better spent on steps.
    is_short = longest > run.clock.left() or (groups == 1 and objective.effort < 1)
    if run.cluster.from_chief(is_short) and parts.only(sites).adapter_cost().within(room):
        fix_gates(parts, sites, True)
        measurements = 0
    shortest = tracing + _seconds(objective, overhead, min(steps, LEAST_STEPS), measurements)
    if is_stopped_by(_too_little_time(run, shortest)):
        return untried._replace(ran_out=True)

    on_start(untried)
    run.say(f"Trying adapters, for about {in_words(min(longest, run.clock.left()))} at most.")
    try:
        return _trained(run, objective, first, parts, room, overhead)
    except OutOfTimeError:
        run.say("The adapters were dropped: the time ran out before they could be judged.")
        return untried._replace(ran_out=True)


def _trained(
    run: Run,
    objective: VectorObjective,
    first: FirstPass,
    parts: TaskParts,
    room: Cost,
    overhead: Overhead,
) -> Trial:
    scorer, frozen = first.scorer, first.head
    strata = strata_of(objective.targets(objective.feed.probe.labels))
    with run.wrapped.strategy.scope():
        head = _first_head(objective, frozen, parts, first.own_loss)
        describe = scorer.reader.describe
        start = initialize_training(parts, first.graph, objective, head, describe, strata)

    # To choose the head again each time would add noise, and flatter the adapters.
    same_way = replace(frozen.solver, only=frozen.choice.candidate)

    def at_half_strength(vectors: Vectors) -> Losses:
        """Sites are judged while the learning rate is high, and its noise would hide their gain."""
        with halved(parts):
            adapted = scorer.adapted(same_way, _reader(run, scorer, vectors), frozen)
        return Losses(**run.cluster.arrays_from_chief(faults(objective, adapted)._asdict()))

    without = frozen.judged if objective.validates else frozen.judged[:0]
    judge = Judge(at_half_strength, faults(objective, replace(frozen, judged=without)))
    model, parts, vectors = run.train(parts, objective, first.graph, start, room, overhead, judge)
    # Its scores are those of the head in training.
    record = replace(parts.config.record, validation=None, confusion=None, class_scores=None)

    if parts.structures:
        # Adapters that have fitted their own samples too well do better at half their strength.
        with halved(parts):
            at_half = scorer.rough_losses(frozen, _reader(run, scorer, vectors))
        if at_half.saving(scorer.rough_losses(frozen, _reader(run, scorer, vectors)))[0] > 0:
            halve(parts)
        reader = _reader(run, scorer, vectors).showing(objective.whole.count, run.verbose)
        solver = solver_of(objective.kind, run.backbone, first.config, parts.adapter_cost())
        adapted = scorer.adapted(solver, reader, frozen)
        stays = not _needs_verdict(objective) or is_better(objective, adapted, frozen)
        if run.cluster.from_chief(stays):
            adapted = replace(adapted, statistics=adapted.statistics.trained_on())
            score = score_to_compare(objective, adapted, frozen)
            return Trial(adapted, replace(record, head_score=score), parts, model)
    if record.activation:
        run.say("The adapters were dropped: they did not clearly help on the held-out samples.")
    closed = [(name, 0.0) for name, _ in record.activation or ()]
    return Trial(frozen, replace(record, activation=closed), None, model)


def _too_few_mistakes(objective: VectorObjective, frozen: ScoredHead) -> str | None:
    """The rate of mistakes comes from all folds, since that of the judges alone is less certain."""
    if not _needs_verdict(objective):
        return None
    judges = len(frozen.judged)
    if not judges:
        return "the samples are too few to hold any out"
    mistakes = round(judges * objective.kind.mistakes(frozen.reported).mean())
    if mistakes >= _LEAST_MISTAKES:
        return None
    return (
        f"without them, {mistakes} in {judges:,} held-out samples are wrong, and it takes "
        f"{_LEAST_MISTAKES} mistakes to tell a gain from luck"
    )


def _too_little_time(run: Run, needed: float) -> str | None:
    if needed <= run.clock.left():
        return None
    return f"the shortest trial needs a time limit of {in_words(run.clock.elapsed() + needed)}"


def _seconds(
    objective: VectorObjective, overhead: Overhead, steps: int, measurements: int
) -> float:
    """Of a trial, by the speed of the first pass."""
    assert overhead.seconds is not None
    samples = overhead.samples(measurements) + _STEP_COST * objective.batch_size * steps
    return samples * overhead.seconds + overhead.solving


def _overhead(objective: VectorObjective, first: FirstPass) -> Overhead:
    """After training come two measurements, at half and at full strength, and another pass."""
    count = objective.whole.count
    closing = 2 * first.scorer.rough_count(first.head) + count
    return Overhead(count, closing, _ADAPTED_COST * first.reading / count, first.solving)


def _reader(run: Run, scorer: Scorer, vectors: Vectors) -> Reader:
    """It raises `OutOfTimeError` once the run is past its limit."""

    def compute(inputs: list[np.ndarray]) -> list[Tensor]:
        run.clock.check()
        return vectors(inputs)

    return scorer.reader.through(compute)


def _parts_to_train(
    run: Run, objective: VectorObjective, first: FirstPass
) -> tuple[TaskParts, Cost]:
    """With the sites that can matter to the frozen head's depths, and the budget for them."""
    solver = first.head.solver
    begun = run.checkpoint.run
    chosen = [solver.depths[index] for index in solver.depths_of(first.head.choice.candidate)]
    chosen = begun["head"]["read"] if begun else run.cluster.from_chief(chosen)
    depths = [Depth(*depth) for depth in chosen]
    if begun:  # Its adapters' widths must fit its weights.
        objective.effort = begun.get("effort", 1.0)
    steps = first.graph.needed([depth.output for depth in depths])
    read = {tensor for step in steps for tensor in step.inputs}
    sites = [site for site in run.sites(objective) if site.tensor in read]
    parts = run.parts(objective.kind, replace(first.config, depths=depths, sites=sites))
    # The head is solved again for what the adapters leave, so it need not take over half.
    half = min(run.budget.params / 2 / solver.outputs - 1, run.budget.macs / 2 / solver.outputs)
    features = max(min(parts.head.kernel.shape[0], half), min(solver.sizes))
    return run.within_budget(parts, dense_cost(int(features), solver.outputs))


def _needs_verdict(objective: VectorObjective) -> bool:
    """Else the user has asked for every adapter, or has held nothing out."""
    return objective.recipe.gates and objective.validates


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
