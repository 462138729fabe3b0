"""The settings of one call of `learn`, and the steps that every kind of task takes."""

import gc
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import keras

from keras_aen.adapters.prune import Cost, check_head_fits
from keras_aen.adapters.step import TRACKED_TERMS
from keras_aen.adapters.training.callbacks import callback_list
from keras_aen.adapters.training.checkpoint import Checkpoint
from keras_aen.adapters.training.measuring import HeadLosses, Vectors
from keras_aen.adapters.training.objective import Initialization, Objective
from keras_aen.adapters.training.placement import drop_sites_over_budget
from keras_aen.adapters.training.train_function import training_graph
from keras_aen.adapters.training.trainer import Plan, Trainer
from keras_aen.backbones.devices import hardware
from keras_aen.backbones.devices.distribution import Cluster
from keras_aen.backbones.graph.graph import Graph
from keras_aen.tasks.config import SiteConfig, plan_sites
from keras_aen.tasks.detection_task import task_of
from keras_aen.tasks.parts import TaskParts
from keras_aen.tasks.task import Task, release_optimizer
from keras_aen.tasks.wrapped import WrappedBackbone


class Trained(NamedTuple):
    task: Task
    ratios: dict[int, float]  # Of activation, by which to prune it.
    vectors: Vectors


@dataclass(frozen=True)
class Run:
    wrapped: WrappedBackbone
    name: str
    budget: Cost
    callbacks: Sequence[keras.callbacks.Callback]
    verbose: int  # 0 on all workers but the chief.
    checkpoint: Checkpoint

    @property
    def cluster(self) -> Cluster:
        return self.wrapped.cluster

    @property
    def max_params(self) -> int | None:
        return None if math.isinf(self.budget.params) else int(self.budget.params)

    def sites(self, objective: Objective) -> list[SiteConfig]:
        backbone, sites, recipe = self.wrapped.backbone, self.wrapped.sites, objective.recipe
        if self.checkpoint.run.get("style") == "near":  # Format version 2 had narrow ones too.
            return plan_sites(backbone, sites, replace(recipe, reduction=2 * recipe.reduction))
        return plan_sites(backbone, sites, recipe, objective.widens, objective.effort)

    def settle_sites(self, parts: TaskParts, head: Cost) -> Cost:
        """Drops those that cannot fit. Returns what the budget leaves beside `head`."""
        check_head_fits(head, self.budget)
        room, begun = self.budget - head, self.checkpoint.run.get("sites")
        if begun is None:
            drop_sites_over_budget(parts, room)
        else:
            parts.drop(parts.structures.keys() - begun)
        return room

    def policy(self, objective: Objective) -> keras.DTypePolicy:
        recipe = objective.recipe
        if self.checkpoint.run and recipe.precision == "auto":  # It may be on another device now.
            return keras.DTypePolicy(self.checkpoint.run["precision"])
        macs = objective.backbone.macs(objective.shapes)
        policy = hardware.choose_policy(recipe.precision, recipe.fast, macs)
        return keras.DTypePolicy(self.cluster.from_chief(policy.name))

    def graph(self, objective: Objective, keep: Iterable[int]) -> Graph:
        """The fast copy of the backbone, in which the tensors `keep` can still be read."""
        policy, fast = self.policy(objective), objective.recipe.fast
        with self.wrapped.strategy.scope():
            graph = training_graph(objective.backbone, objective.shapes, set(keep), policy, fast)
        gc.collect(1)  # The folded layers that quicker operations have replaced.
        hardware.return_memory()
        return graph

    def train(
        self,
        parts: TaskParts,
        objective: Objective,
        graph: Graph,
        start: Initialization,
        room: Cost,
        judge: HeadLosses | None = None,
    ) -> Trained:
        with self.wrapped.strategy.scope():
            plan = Plan(self.policy(objective), graph, start, self.budget, room, judge)
            trainer = Trainer(task := task_of(parts, self.name), objective, plan, self.checkpoint)
        hardware.return_memory()
        ratios = trainer.train(self.callbacks, self.verbose)
        return Trained(task, ratios, trainer.function.vectors)

    def conclude(
        self, task: Task, trained: Task | None, epochs: int, logs: dict[str, float]
    ) -> None:
        """Give a task with a solved head its history, which ends in its own validation scores."""
        if trained is not None:
            release_optimizer(trained)  # Users' callbacks still hold that model.
            task.history = history = trained.history
            for name in logs.keys() & history.history.keys():
                if name.startswith("val_"):
                    history.history[name][-1] = logs[name]
            history.set_model(task)
            return
        # The pass that solved the head is the one epoch that callbacks see.
        logs = (
            dict.fromkeys((*TRACKED_TERMS, "open_sites"), 0.0) | {"task_loss": logs["loss"]} | logs
        )
        listeners = callback_list(self.callbacks, task, self.cluster, 0, min(epochs, 1), 0)
        listeners.on_train_begin()
        if epochs:
            listeners.on_epoch_begin(0)
            listeners.on_epoch_end(0, logs)
        else:
            task.history.history = {name: [value] for name, value in logs.items()}
        listeners.on_train_end(logs)
