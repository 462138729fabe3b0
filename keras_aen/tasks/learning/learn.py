"""`learn`: read the data once, solve a head, try adapters, and keep the better task."""

from dataclasses import replace

import numpy as np

from keras_aen.adapters.prune import Cost
from keras_aen.adapters.step import TRACKED_TERMS
from keras_aen.adapters.training.callbacks import callback_list
from keras_aen.backbones.graph.depths import MEAN, Depth, candidate_depths
from keras_aen.data.feeds.feed import MOST_HELD_OUT
from keras_aen.data.feeds.weighting import stored_weights
from keras_aen.heads.examples import HEAD
from keras_aen.heads.folds import FOLDS
from keras_aen.heads.statistics import UNNAMED
from keras_aen.tasks.config import SolverConfig, TaskConfig
from keras_aen.tasks.inference.learned import without_learned
from keras_aen.tasks.learning.adapting import FirstPass, Trial, try_adapters
from keras_aen.tasks.learning.by_gradient import learn_by_gradient
from keras_aen.tasks.learning.objective import VectorObjective
from keras_aen.tasks.learning.reader import reader_of
from keras_aen.tasks.learning.run import Run
from keras_aen.tasks.learning.scoring import Scorer
from keras_aen.tasks.learning.solving import solved_task, solver_of
from keras_aen.tasks.learning.summarising import summarise
from keras_aen.tasks.task import Task, release_optimizer


def learn(run: Run, objective: VectorObjective) -> Task:
    """`objective` has opened and checked the data."""
    run.announce(objective)
    if not objective.solves:
        return run.conclude(learn_by_gradient(run, objective), objective.sizes)
    first, own_logs = _first_pass(run, objective)

    def hand_over(untried: Trial) -> None:
        if run.on_first:
            run.on_first(run.start_family(_task_of(run, objective, first.config, untried)))

    # Adapters stay only if they beat that pass's head on samples that they did not train on.
    trial = try_adapters(run, objective, first, hand_over)

    task = _task_of(run, objective, first.config, trial)
    scores = objective.kind.logs(trial.winner.reported) if objective.validates else {}
    logs = own_logs | {f"val_{name}": value for name, value in scores.items()}
    _give_history(run, task, trial.model, objective.epochs, logs)
    return run.conclude(task, objective.sizes, keep_checkpoint=trial.ran_out)


def _first_pass(run: Run, objective: VectorObjective) -> tuple[FirstPass, dict[str, float]]:
    """With the head's scores on its own samples. It also settles which samples are held out."""
    kind = objective.kind
    config = _with_solver(run, objective)
    solver = solver_of(kind, run.backbone, config, Cost())

    # One pass through the frozen backbone gives a summary of each class.
    graph = run.graph(objective, run.wrapped.sites)
    start = run.clock.elapsed()
    reader = reader_of(run.backbone, graph, config)
    reader = replace(reader, targets=objective.targets, sources=(run.source or UNNAMED,))
    shown = reader.showing(objective.whole.count, run.verbose)
    reading = summarise(shown, objective.whole, run.cluster, run.seed, _held_share(objective))
    read = run.clock.elapsed()
    if not reading.statistics.samples:
        raise ValueError("Every `sample_weight` is zero, so there is nothing to learn from.")

    if objective.validation_origin is not None:
        learned = reading.statistics.ledger.digests
        objective.validation = without_learned(objective.validation, learned)

    # Held-out samples choose how the head is solved.
    scorer = Scorer(objective, reader, reading.division)
    frozen = scorer.frozen(solver, reading)
    seen = replace(reading.probe.examples(HEAD), x=frozen.head(reading.probe.vectors[HEAD]))
    held_keys = reading.division.held_keys if objective.hold.share else set()
    objective.hold_out(held_keys, kind.loss(frozen.reported))
    solving = run.clock.elapsed() - read
    first = FirstPass(config, graph, scorer, frozen, kind.loss(seen), read - start, solving)
    return first, kind.logs(seen)


def _task_of(run: Run, objective: VectorObjective, config: TaskConfig, trial: Trial) -> Task:
    kind, winner = objective.kind, trial.winner
    record = trial.record
    if objective.validates and winner.reported:
        record = record.scored(kind.validated(winner.reported))
    config = replace(config, record=record)
    return solved_task(
        kind, run.wrapped, run.name, config, trial.adapters, winner.statistics, winner.choice
    )


def _with_solver(run: Run, objective: VectorObjective) -> TaskConfig:
    backbone = run.backbone
    if begun := run.checkpoint.run.get("head"):
        depths = [Depth(*depth) for depth in begun["summed"]]
    elif run.recipe.depths:
        layouts = backbone.layouts_for(objective.shapes)
        depths = candidate_depths(backbone.blocks(), backbone.maps, layouts)
    else:
        depths = [Depth(tensor, MEAN) for tensor in backbone.maps]
    weights = np.concatenate(run.cluster.gather(objective.whole.probe.weights.tolist()))
    unit = float(weights[weights > 0].mean()) if weights.any() else 1.0
    class_weights = stored_weights(objective.given.class_weight, objective.classes)
    solver = SolverConfig(tuple(depths), unit, class_weights, run.max_params)
    return replace(objective.config, solver=solver)


def _held_share(objective: VectorObjective) -> float:
    """Of the probe, for the first fold, which adapters do not train on."""
    hold = objective.hold
    total = sum(objective.cluster.gather(objective.whole.count))
    probed = sum(objective.cluster.gather(len(objective.whole.probe)))
    held = hold.share * total
    if hold.capped or not held:
        # Much data can spare more, and needs to: a head that is solved from it makes few mistakes.
        most = np.clip(total / 10, MOST_HELD_OUT, 2 * MOST_HELD_OUT)
        held = min(max(held, total / FOLDS), most)
    return min(held / probed, 0.95)


def _give_history(
    run: Run, task: Task, trained: Task | None, epochs: int, logs: dict[str, float]
) -> None:
    """The history of a task with a solved head ends in that head's own validation scores."""
    if trained is not None:
        release_optimizer(trained)  # Users' callbacks still hold that model.
        task.history = history = trained.history
        for name, value in logs.items():
            if name.startswith("val_"):
                earlier = history.history.get(name, [])[:-1]
                unmeasured = [np.nan] * (len(history.epoch) - 1 - len(earlier))
                history.history[name] = [*earlier, *unmeasured, value]
        history.set_model(task)
        return
    # The pass that solved the head is the one epoch that callbacks see.
    logs = dict.fromkeys((*TRACKED_TERMS, "open_sites"), 0.0) | {"task_loss": logs["loss"]} | logs
    listeners = callback_list(run.callbacks, task, run.cluster, 0, min(epochs, 1), 0)
    listeners.on_train_begin()
    if epochs:
        listeners.on_epoch_begin(0)
        listeners.on_epoch_end(0, logs)
    else:
        task.history.history = {name: [value] for name, value in logs.items()}
    listeners.on_train_end(logs)
