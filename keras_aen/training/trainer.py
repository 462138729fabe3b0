"""The loop of `learn`, with its callbacks and checkpoints."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial

import keras
import numpy as np

from keras_aen.aliases import Config, Logs, Tensor
from keras_aen.devices.distribution import Cluster
from keras_aen.method.style import Style
from keras_aen.tasks.task import Task, parts_of
from keras_aen.training import length, measuring
from keras_aen.training.callbacks import callback_list, reads_every_batch
from keras_aen.training.checkpoint import EVERY_STEPS, Checkpoint
from keras_aen.training.objectives.base import Objective
from keras_aen.training.optimizer import ScaledAdam, rate_factor
from keras_aen.training.plan import Plan
from keras_aen.training.train_function import TrainFunction

_TRACE_POINTS = 16
_CHECK_EVERY_STEPS = 50  # Reading the loss waits for the device.


class Trainer:
    """The loop of `learn`. Make it in the strategy's scope."""

    def __init__(
        self, task: Task, objective: Objective, plan: Plan, cluster: Cluster, checkpoint: Checkpoint
    ) -> None:
        self._task, self._parts, self._objective = task, parts_of(task), objective
        self._cluster, self._checkpoint = cluster, checkpoint
        self._recipe, self._total = task.recipe, objective.steps * objective.epochs
        self._policy, self._start, self._search = plan.policy, plan.start, plan.search
        self._budget = plan.budget
        self._size = self._parts.backbone.batch_size(objective.shapes)
        self._compile()
        self._train = TrainFunction(
            task, self._parts, plan.graph, plan.search, cluster, plan.cache_bytes
        )
        self._trace: list[list[float]] = []  # Rows of a step, then each site's openness.
        self._history: list[dict[str, float]] = []
        self._fingerprint = ""
        self._checksums: list[str | None] = []

    def train(
        self, callbacks: Sequence[keras.callbacks.Callback], verbose: int
    ) -> dict[int, float]:
        """Returns the activation ratios by which to prune."""
        task, objective = self._task, self._objective
        step = self._resume()
        listeners = callback_list(
            callbacks, task, self._cluster, verbose, objective.epochs, objective.steps
        )
        self._set_policy(self._policy)
        self._train.retrace()
        batches = objective.batches(step, self._start)
        task.stop_training, logs, last_read = False, {}, {}
        reads_all = reads_every_batch(callbacks)
        listeners.on_train_begin()
        for epoch in itertools.count(step // objective.steps):
            if epoch >= (last := self._last_epoch()):
                break
            if last < objective.epochs:
                self._optimizer.iterations.assign(
                    step + (objective.epochs - last) * objective.steps
                )
            if step % objective.steps == 0:
                task.reset_metrics()
            listeners.on_epoch_begin(epoch)
            for index in range(step % objective.steps, objective.steps):
                self._review(step)
                listeners.on_train_batch_begin(index)
                logs = self._train.train(*next(batches))
                step += 1
                if step % _CHECK_EVERY_STEPS == 1 or reads_all:
                    last_read = {name: float(value) for name, value in logs.items()}
                    _check_finite(last_read)
                if step % EVERY_STEPS == 0 and step % objective.steps:
                    self._save(step)
                listeners.on_train_batch_end(index, dict(last_read))
                if task.stop_training:
                    break
            logs = {name: float(value) for name, value in logs.items()} | self._validate()
            _check_finite(logs)
            self._history.append(dict(logs))
            self._save(step)
            listeners.on_epoch_end(epoch, logs)
            if any(self._cluster.gather(bool(task.stop_training))):
                break
        listeners.on_train_end(logs)
        return self._conclude(step)

    def vectors(self, inputs: list[np.ndarray]) -> list[Tensor]:
        """Of every depth that the task's sums cover, past the adapters as they are now."""
        return self._train.vectors(inputs)

    def _last_epoch(self) -> int:
        objective = self._objective
        if not objective.may_stop_early:
            return objective.epochs
        losses = [logs["val_loss"] for logs in self._history]
        end = self._search.end or 0
        last = length.epochs_until_stop(losses, objective.epochs, objective.steps, end)
        return self._cluster.from_chief(last)

    def _compile(self) -> None:
        recipe, objective = self._recipe, self._objective
        gates = self._search.rates(self._start.head_loss, wide=objective.style is Style.FAR)
        optimizer = self._optimizer = ScaledAdam(
            self._start.rates | gates,
            partial(rate_factor, recipe, objective.steps, objective.epochs),
            learning_rate=recipe.learning_rate,
            weight_decay=recipe.weight_decay,
            coupled=recipe.coupled_decay,
        )
        if self._policy.compute_dtype == "float16":
            optimizer = keras.optimizers.LossScaleOptimizer(optimizer, initial_scale=2.0**10)
        objective.compile(self._task, self._start)
        # Set apart from `compile`, so that a task that a callback saves does not name it.
        self._task.optimizer = optimizer
        self._task.optimizer.build(self._task.trainable_variables)

    def _review(self, step: int) -> None:
        span = self._search.end or self._total
        if step <= span and (step % math.ceil(span / _TRACE_POINTS) == 0 or step == span):
            chances = self._search.openness(partial(self._ratios, 1))
            self._trace.append([step, *(round(chance, 2) for chance in chances.values())])
        if step in self._search.reviews and self._search.review(step, self._ratios):
            self._train.retrace()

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
        return self._objective.validate(self._train.features, self._parts.head, self._size)

    def _conclude(self, step: int) -> dict[int, float]:
        # A callback may have stopped the run, or restored weights, from before the search's end.
        live = set(self._train.network.structures)
        if self._search.end is not None:
            self._search.review(self._search.end, self._ratios)
        if set(self._search.live_structures()) != live:
            self._train.retrace()
        if self._parts.config.solver is None:  # Else the head that is solved next gives the score.
            self._validate()
        self._set_policy(keras.DTypePolicy("float32"))
        weights = self._parts.named_weights().values()
        _check_finite({"loss": sum(float(np.sum(weight.numpy())) for weight in weights)})
        record, start = self._parts.config.record, self._start
        record.steps, record.gates = step, self._trace
        record.flip, record.jitter = start.flip, start.jitter
        record.head_loss = round(min(start.head_loss, 100), 4)
        history = self._task.history
        earlier = self._history[: len(self._history) - len(history.epoch)]
        history.epoch = [*range(len(earlier)), *history.epoch]
        for name in earlier[0] if earlier else ():
            history.history[name] = [logs[name] for logs in earlier] + history.history.get(name, [])
        return self._ratios()

    def _set_policy(self, policy: keras.DTypePolicy) -> None:
        for structure in self._parts.structures.values():
            structure.dtype_policy = structure.adapter.dtype_policy = policy
            if structure.gate:
                structure.gate.dtype_policy = policy

    def _state(self) -> list[keras.Variable]:
        parts, task = self._parts, self._task
        owners = (*parts.layers, *parts.augmenters.values(), *parts.trackers.values())
        return [v for owner in (*owners, task.optimizer, *task.metrics) for v in owner.variables]

    def _description(self) -> Config:
        objective, config = self._objective, self._parts.config
        return {
            "recipe": asdict(self._recipe),
            "seed": config.seed,
            "backbone": self._fingerprint,
            "sites": list(self._parts.structures),
            "data": [objective.classes, objective.class_counts, objective.shapes],
            "samples": self._checksums,
            "epochs or batch size": [objective.epochs, objective.steps, objective.batch_size],
            "budget": str(self._budget),
            "precision": self._policy.name,
            "style": objective.style,
            "head": config.solver and asdict(config.solver.choice()),
        }

    def _resume(self) -> int:
        checkpoint = self._checkpoint
        if not checkpoint.enabled:
            return 0
        self._fingerprint = self._parts.backbone.fingerprint()
        self._checksums = self._cluster.gather(self._objective.checksum())
        checkpoint.restore(self._state(), self._description())
        progress = checkpoint.progress or {"trace": [], "history": [], "step": 0}
        self._trace, self._history = progress["trace"], progress["history"]
        return progress["step"]

    def _save(self, step: int) -> None:
        if self._checkpoint.enabled:
            progress = {"step": step, "trace": self._trace, "history": self._history}
            self._checkpoint.save(self._state(), progress | {"run": self._description()})


def _check_finite(logs: Logs) -> None:
    if not math.isfinite(logs["loss"]):
        raise FloatingPointError(
            "The loss became NaN or infinite, so the task was not added. Check the scale of the "
            "inputs and the sample weights, or lower `Recipe(learning_rate=...)`."
        )
