"""The loop of `learn`, with its callbacks and checkpoints."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_aen.adapters.prune import Cost
from keras_aen.adapters.training import measuring
from keras_aen.adapters.training.callbacks import callback_list, reads_every_batch
from keras_aen.adapters.training.measuring import Judge, Vectors
from keras_aen.adapters.training.objective import Initialization, Objective
from keras_aen.adapters.training.optimizer import ScaledAdam, rate_factor
from keras_aen.adapters.training.placement import Placement, hopeful_sites
from keras_aen.adapters.training.resuming import Checkpoint, description_of, state_of
from keras_aen.adapters.training.scores import Losses
from keras_aen.adapters.training.timetable import Timetable
from keras_aen.adapters.training.train_function import TrainFunction
from keras_aen.adapters.training.trainee import Trainee
from keras_aen.aliases import Config, Logs
from keras_aen.backbones.devices import hardware
from keras_aen.backbones.graph.graph import Graph

EVERY_STEPS = 100  # A checkpoint is saved, and the loss is read.


class Plan(NamedTuple):
    """What is settled before the first step.

    Attributes:
        room: What `budget` leaves to the adapters.
        judge: With none, the head in training is judged.
        depths: Those that a solved head sums and reads, for a checkpoint to keep.
    """

    policy: keras.DTypePolicy
    graph: Graph
    start: Initialization
    budget: Cost
    room: Cost
    judge: Judge | None
    depths: Config | None
    timetable: Timetable


class Outcome(NamedTuple):
    """What a run showed.

    Attributes:
        ratios: Each site's share of the samples for which it is on, by which to prune.
        gates: Rows of a step, then each site's probability of being on.
        gains: As in `Placement`.
        vectors: From a batch to the depths that the task sums, past the adapters that are on.
    """

    ratios: dict[int, float]
    steps: int
    gates: list[list[float]]
    gains: list[tuple[str, float]] | None
    vectors: Vectors


class Trainer:
    """The loop of `learn`. Make it in the strategy's scope."""

    def __init__(
        self,
        task: keras.Model,
        parts: Trainee,
        objective: Objective,
        plan: Plan,
        checkpoint: Checkpoint,
    ) -> None:
        self._task = task
        self._parts = parts
        self._objective = objective
        self._plan = plan
        self._cluster = objective.cluster
        self._checkpoint = checkpoint
        tried = hopeful_sites(parts, plan.start.head_loss, objective.effort)
        self._placement = Placement(parts, plan.timetable.full_steps, plan.room, tried)
        self._size = parts.backbone.batch_size(objective.shapes)
        self._speedup = tf.Variable(1.0, trainable=False)  # The timetable's, for the traced step.
        self._compile()
        self.function = TrainFunction(task, parts, plan.graph, self._cluster, self._cache())
        self._trace: list[list[float]] = []  # Rows of a step, then each site's openness.
        self._history: list[dict[str, float]] = []
        self._description: Config = {}
        self._measurements = 0  # Of the held-out loss, that the search still needs.
        self._search_end = math.inf
        # A solved head needs no steps for itself, but a number of epochs is an order.
        self._may_stop = plan.judge is not None and objective.given.epochs is None

    def train(self, callbacks: Sequence[keras.callbacks.Callback], verbose: int) -> Outcome:
        task, objective = self._task, self._objective
        step = self._resume()
        time_left = self._plan.timetable.seconds_left
        listeners = callback_list(
            callbacks, task, self._cluster, verbose, objective.epochs, objective.steps, time_left
        )
        self._set_policy(self._plan.policy)
        self._follow_gates()
        self._note_gates(step)
        batches = objective.batches(step, self._plan.start)
        task.stop_training = False
        logs: Logs = {}
        last_read: Logs = {}
        reads_all = reads_every_batch(callbacks)
        # A head that will be solved again has scores that only a caller's curves need.
        validates = bool(callbacks) or objective.given.epochs is not None or not self._parts.summed
        listeners.on_train_begin()
        for epoch in range(step // objective.steps, objective.epochs):
            if step % objective.steps == 0:
                task.reset_metrics()
            listeners.on_epoch_begin(epoch)
            for index in range(step % objective.steps, objective.steps):
                listeners.on_train_batch_begin(index)
                logs = self.function.train(*next(batches))
                step += 1
                if step % EVERY_STEPS == 1 or reads_all:  # Reading the loss waits for the device.
                    last_read = {name: float(value) for name, value in logs.items()}
                    _check_finite(last_read)
                listeners.on_train_batch_end(index, dict(last_read))
                self._follow_plan(step)
                if task.stop_training:
                    break
                if step % EVERY_STEPS == 0 and step % objective.steps:
                    self._save(step)
            logs = {name: float(value) for name, value in logs.items()}
            if validates:
                logs |= self._validate()
            _check_finite(logs)
            self._history.append(dict(logs))
            self._note_gates(step)
            self._save(step)
            listeners.on_epoch_end(epoch, logs)
            if any(self._cluster.gather(bool(task.stop_training))):
                break
        listeners.on_train_end(logs)
        return self._conclude(step)

    def _follow_plan(self, step: int) -> None:
        """Judges the sites when that is due, and ends the run when its time is up."""
        timetable = self._plan.timetable
        speedup = timetable.speedup
        timetable.update(step, self._measurements)
        if timetable.speedup != speedup:
            self._speedup.assign(timetable.speedup)
        if step * timetable.speedup >= self._search_end:
            self._place(step)
        if timetable.steps <= step < timetable.full_steps:
            self._task.stop_training = True

    def _follow_gates(self) -> None:
        placement = self._placement
        self._search_end = placement.end if placement.end and placement.undecided else math.inf
        self._measurements = placement.measurements
        self.function.retrace(placement.live_structures(), placement.trained_structures())

    def _cache(self) -> int:
        """Its size. It pays only if the same images come again, flipped the same way."""
        objective, recipe, start = self._objective, self._parts.recipe, self._plan.start
        passes = objective.steps * objective.epochs * objective.batch_size / objective.feed.count
        pays = objective.feed.repeats and not start.jitter and passes / (1 + start.flip) > 1.2
        return int(recipe.cache_bytes) if recipe.fast and pays else 0

    def _compile(self) -> None:
        recipe, objective = self._parts.recipe, self._objective
        schedule = partial(rate_factor, recipe, objective.steps, objective.epochs)
        optimizer = ScaledAdam(
            self._plan.start.rates | self._placement.rates(),
            lambda step: schedule(step * self._speedup),
            learning_rate=recipe.learning_rate,
            weight_decay=recipe.weight_decay,
            coupled=recipe.coupled_decay,
        )
        if self._plan.policy.compute_dtype == "float16":
            optimizer = keras.optimizers.LossScaleOptimizer(optimizer, initial_scale=2.0**10)
        objective.compile(self._task, self._plan.start)
        # Set apart from `compile`, so that a task that a callback saves does not name it.
        self._task.optimizer = optimizer
        self._task.optimizer.build(self._task.trainable_variables)

    def _place(self, step: int) -> None:
        without = self._plan.judge.without if self._plan.judge else None
        self._placement.decide(self._held_out_losses, self._ratios, without, self._may_stop)
        self._follow_gates()
        hardware.return_memory()
        self._note_gates(step)
        if self._may_stop and not self.function.structures:
            self._task.stop_training = True

    def _held_out_losses(self) -> Losses:
        if self._plan.judge:
            return self._plan.judge.losses(self.function.vectors)
        self._validate()
        return Losses(**self._cluster.arrays_from_chief(self._objective.losses._asdict()))

    def _note_gates(self, step: int) -> None:
        if not self._trace or self._trace[-1][0] < step:
            chances = self._placement.openness(partial(self._ratios, 1))
            self._trace.append([step, *(round(chance, 2) for chance in chances.values())])

    def _ratios(self, most_batches: int | None = None) -> dict[int, float]:
        data = (
            self._objective.validation
            if len(self._objective.validation)
            else self._objective.feed.probe
        )
        if most_batches:
            data = data.subset(np.arange(min(len(data), most_batches * self._size)))
        network, batches = self._parts.network(), data.in_order(self._size)
        return measuring.activation_ratios(network, self._parts.backbone, batches, self._cluster)

    def _validate(self) -> dict[str, float]:
        return self._objective.validate(self.function.features, self._parts.head, self._size)

    def _conclude(self, step: int) -> Outcome:
        # A callback may have stopped the run, or restored weights, from before the search's end.
        if (
            self._placement.live_structures().keys() != self.function.structures.keys()
            or self._placement.undecided
        ):
            self._follow_gates()
        if self._placement.end and self._placement.undecided:
            self._place(step)
        if not self._parts.summed:  # Else the head that is solved next gives the score.
            self._validate()
        self._set_policy(keras.DTypePolicy("float32"))
        weights = self._parts.named_weights().values()
        _check_finite({"loss": sum(float(np.sum(weight.numpy())) for weight in weights)})
        history = self._task.history
        earlier = self._history[: len(self._history) - len(history.epoch)]
        history.epoch = [*range(len(earlier)), *history.epoch]
        for name in earlier[0] if earlier else ():
            values = [logs.get(name, math.nan) for logs in earlier]
            history.history[name] = values + history.history.get(name, [])
        gains = self._placement.gains
        return Outcome(self._ratios(), step, self._trace, gains, self.function.vectors)

    def _set_policy(self, policy: keras.DTypePolicy) -> None:
        for structure in self._parts.structures.values():
            structure.dtype_policy = structure.adapter.dtype_policy = policy
            if structure.gate:
                structure.gate.dtype_policy = policy

    def _resume(self) -> int:
        checkpoint, plan = self._checkpoint, self._plan
        if not checkpoint.enabled:
            return 0
        self._description = description_of(self._parts, self._objective)
        self._description |= {"budget": str(plan.budget), "precision": plan.policy.name}
        self._description |= {"head": plan.depths}
        checkpoint.restore(state_of(self._task, self._parts), self._description)
        progress = checkpoint.progress or {"trace": [], "history": [], "step": 0}
        self._trace = progress["trace"]
        self._history = progress["history"]
        self._placement.gains = progress.get("gains")
        return progress["step"]

    def _save(self, step: int) -> None:
        if self._checkpoint.enabled:
            progress: Config = {"step": step, "trace": self._trace, "history": self._history}
            progress |= {"gains": self._placement.gains, "run": self._description}
            self._checkpoint.save(state_of(self._task, self._parts), progress)


def _check_finite(logs: Logs) -> None:
    if not math.isfinite(logs["loss"]):
        raise FloatingPointError(
            "The loss became NaN or infinite, so the task was not added. Check the scale of the "
            "inputs and the sample weights, or lower `Recipe(learning_rate=...)`."
        )
