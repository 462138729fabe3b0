"""The settings of one call of `learn`, and the steps that every kind of task takes."""

import gc
import math
import numbers
import random
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import keras
import numpy as np

from keras_aen.adapters.prune import UNLIMITED, Cost, check_head_fits
from keras_aen.adapters.recipe import Recipe
from keras_aen.adapters.sites import SiteConfig, plan_sites
from keras_aen.adapters.training.measuring import Judge, Vectors
from keras_aen.adapters.training.objective import Initialization, Objective
from keras_aen.adapters.training.placement import sites_within
from keras_aen.adapters.training.timetable import LEAST_STEPS, Clock, Overhead, Timetable
from keras_aen.adapters.training.train_function import training_graph
from keras_aen.adapters.training.trainer import Plan, Trainer
from keras_aen.aliases import FilePath, Verbosity
from keras_aen.backbones.devices import hardware
from keras_aen.backbones.devices.distribution import Cluster
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.backbones.graph.graph import Graph
from keras_aen.checks import check_count
from keras_aen.files.checkpoint import Checkpoint
from keras_aen.tasks.account import account_of, conclude
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.parts import TaskParts
from keras_aen.tasks.task import Task, finish, parts_of
from keras_aen.tasks.wrapped import WrappedBackbone

if TYPE_CHECKING:
    from keras_aen.tasks.kinds.base import Kind

LONGEST_SOURCE = 1000


class Trained(NamedTuple):
    """The result of `Run.train`.

    Attributes:
        task: The model that callbacks saw.
        parts: Its layers, pruned, with what training showed in their record.
        vectors: From a batch to the depths that it sums, past those adapters.
    """

    task: Task
    parts: TaskParts
    vectors: Vectors


@dataclass(frozen=True)
class Run:
    """Make it with `Run.of`.

    Attributes:
        on_first: Gets the finished task of the first pass, if adapters are about to be tried.
    """

    wrapped: WrappedBackbone
    name: str
    recipe: Recipe
    seed: int
    budget: Cost
    callbacks: Sequence[keras.callbacks.Callback]
    verbose: int  # 0 on all workers but the chief.
    checkpoint: Checkpoint
    source: str | None
    clock: Clock
    on_first: Callable[[Task], object] | None

    @classmethod
    def of(
        cls,
        wrapped: WrappedBackbone,
        name: str,
        *,
        recipe: Recipe | None = None,
        seed: int | None = None,
        max_params: int | None = None,
        callbacks: Sequence[keras.callbacks.Callback] | None = None,
        verbose: Verbosity = 0,
        checkpoint_dir: FilePath | None = None,
        source: str | None = None,
        time_limit: float | None = None,
        on_first: Callable[[Task], object] | None = None,
    ) -> "Run":
        """From the arguments of `TaskSequence.learn`, which it checks."""
        cluster = wrapped.cluster
        if max_params != 0:
            check_count("max_params", max_params)
        check_source(source)
        _check_time_limit(time_limit)
        checkpoint = Checkpoint(checkpoint_dir, name, cluster)
        recipe = checkpoint.resumed(checked_recipe(recipe))
        seed = agreed_seed(checkpoint.run.get("seed") if seed is None else seed, cluster)
        params = UNLIMITED.params if max_params is None else int(max_params)
        macs = int(recipe.max_macs) if recipe.max_macs else UNLIMITED.macs
        return cls(
            wrapped=wrapped,
            name=name,
            recipe=recipe,
            seed=seed,
            budget=Cost(params, macs),
            callbacks=list(callbacks or ()),
            verbose=chief_verbosity(verbose, cluster),
            checkpoint=checkpoint,
            source=source,
            clock=Clock(time_limit, cluster),
            on_first=on_first,
        )

    @property
    def backbone(self) -> Backbone:
        return self.wrapped.backbone

    @property
    def cluster(self) -> Cluster:
        return self.wrapped.cluster

    @property
    def max_params(self) -> int | None:
        return None if math.isinf(self.budget.params) else int(self.budget.params)

    def announce(self, objective: Objective) -> None:
        self.say(objective.describe())

    def say(self, line: str) -> None:
        if self.verbose:
            print(line, flush=True)

    def by_gradient(
        self,
        kind: "Kind",
        config: TaskConfig,
        objective: Objective,
        initialize: Callable[[TaskParts, Graph], Initialization],
    ) -> Task:
        """A finished task whose head has learned beside its adapters."""
        parts = self.parts(kind, replace(config, sites=self.sites(objective)))
        parts, room = self.within_budget(parts, parts.head_cost())
        graph = self.graph(objective, [*parts.structures, *parts.head_inputs])
        with self.wrapped.strategy.scope():
            start = initialize(parts, graph)
        trained = self.train(parts, objective, graph, start, room)
        return finish(trained.task, trained.parts)

    def sites(self, objective: Objective) -> list[SiteConfig]:
        sites = self.wrapped.sites
        return plan_sites(
            self.backbone, sites, objective.recipe, objective.widens, objective.effort
        )

    def parts(self, kind: "Kind", config: TaskConfig) -> TaskParts:
        with self.wrapped.strategy.scope():
            return TaskParts.build(kind, self.backbone, config)

    def within_budget(self, parts: TaskParts, head: Cost) -> tuple[TaskParts, Cost]:
        """Without the sites that cannot fit, and what the budget leaves beside `head`."""
        check_head_fits(head, self.budget)
        room = self.budget - head
        begun = self.checkpoint.run.get("sites")
        return parts.only(sites_within(parts, room) if begun is None else begun), room

    def graph(self, objective: Objective, keep: Iterable[int]) -> Graph:
        """The fast copy of the backbone, in which the tensors `keep` can still be read."""
        policy = self._policy(objective)
        with self.wrapped.strategy.scope():
            graph = training_graph(
                self.backbone, objective.shapes, set(keep), policy, objective.recipe.fast
            )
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
        overhead: Overhead | None = None,
        judge: Judge | None = None,
    ) -> Trained:
        """`overhead` is what a time limit must leave room for. The default is validation alone."""
        held = len(objective.validation)
        overhead = overhead or Overhead(measured=held, closing=2 * held)
        config = parts.config
        if "length" in self.checkpoint.run:
            objective.epochs, objective.steps, objective.batch_size = self.checkpoint.run["length"]
        depths = {"summed": config.solver.depths, "read": config.depths} if config.solver else None
        steps = objective.epochs * objective.steps
        timetable = Timetable(self.clock, self.cluster, overhead, steps, objective.batch_size)
        policy = self._policy(objective)
        plan = Plan(policy, graph, start, self.budget, room, judge, depths, timetable)
        with self.wrapped.strategy.scope():
            task = parts.kind.task_class(parts, self.name)
            trainer = Trainer(task, parts, objective, plan, self.checkpoint)
        hardware.return_memory()
        outcome = trainer.train(self.callbacks, self.verbose)
        if timetable.steps <= outcome.steps < steps:
            self._report_cut(outcome.steps, steps, has_first_task=judge is not None)
        record = replace(
            config.record,
            steps=outcome.steps,
            gates=outcome.gates,
            gains=outcome.gains,
            flip=start.flip,
            jitter=start.jitter,
            mirror_score=start.mirror_score,
            head_loss=round(start.head_loss, 4) if math.isfinite(start.head_loss) else None,
        ).scored(objective.validated)
        return Trained(
            task, parts.configured(record=record).pruned(outcome.ratios), outcome.vectors
        )

    def conclude(self, task: Task, sizes: np.ndarray, keep_checkpoint: bool = False) -> Task:
        """The last step. `sizes` are those of the task's classes."""
        self.start_family(task)
        if not keep_checkpoint:
            self.checkpoint.discard()
        if self.verbose:
            conclude(account_of(task, sizes.tolist()))
        return task

    def start_family(self, task: Task) -> Task:
        """Its later versions and copies will name this one as their origin."""
        parts = parts_of(task)
        return finish(task, parts.configured(family=parts.digest(self.name)), keep_compiled=True)

    def _report_cut(self, taken: int, steps: int, has_first_task: bool) -> None:
        if taken < LEAST_STEPS and not has_first_task:
            raise ValueError(
                f"This task's head learns by gradient, and there was time for only {taken} of its "
                f"{steps:,} steps, so nothing was added. Allow more time. "
                f"Received: time_limit={self.clock.limit:g}"
            )
        self.say(f"The time limit cut the run to {taken:,} of its {steps:,} steps.")

    def _policy(self, objective: Objective) -> keras.DTypePolicy:
        recipe = objective.recipe
        if self.checkpoint.run and recipe.precision == "auto":  # It may be on another device now.
            return keras.DTypePolicy(self.checkpoint.run["precision"])
        macs = self.backbone.macs(objective.shapes)
        policy = hardware.choose_policy(recipe.precision, recipe.fast, macs)
        return keras.DTypePolicy(self.cluster.from_chief(policy.name))


def check_source(source: object) -> None:
    is_name = isinstance(source, str) and source.strip() and len(source) <= LONGEST_SOURCE
    if source is not None and not is_name:
        raise ValueError(
            f"Expected `source` to be a name of 1 to {LONGEST_SOURCE} characters. "
            f"Received: source={source!r:.80}"
        )


def _check_time_limit(limit: object) -> None:
    is_number = isinstance(limit, numbers.Real) and not isinstance(limit, bool)
    if limit is not None and not (is_number and limit > 0):  # type: ignore[operator]
        raise ValueError(
            f"Expected `time_limit` to be a positive number of seconds. Received: {limit!r:.80}"
        )


def checked_recipe(recipe: Recipe | None) -> Recipe:
    if recipe is not None and not isinstance(recipe, Recipe):
        raise TypeError(
            f"Expected `recipe` to be `Recipe(...)` or `Recipe.paper()`. Received: {recipe!r}"
        )
    return recipe or Recipe()


def agreed_seed(seed: int | None, cluster: Cluster) -> int:
    # Python's generator is the one that `keras.utils.set_random_seed` seeds.
    return cluster.from_chief(random.randrange(2**31) if seed is None else int(seed) % 2**31)


def chief_verbosity(verbose: Verbosity, cluster: Cluster) -> int:
    return (1 if verbose == "auto" else int(verbose)) if cluster.is_chief else 0
