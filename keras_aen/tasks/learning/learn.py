"""`learn`: picks the kind of run, and finishes the task."""

from collections.abc import Sequence

import keras

from keras_aen.adapters.prune import UNLIMITED, Cost
from keras_aen.adapters.recipe import Recipe
from keras_aen.adapters.training.checkpoint import Checkpoint
from keras_aen.adapters.training.objective import FitArguments
from keras_aen.aliases import FilePath, Verbosity
from keras_aen.checks import check_count
from keras_aen.data.boxes.annotated import has_boxes
from keras_aen.tasks.account import account_of, conclude
from keras_aen.tasks.learning.classifier_objective import ClassificationObjective
from keras_aen.tasks.learning.detector_objective import DetectionObjective
from keras_aen.tasks.learning.options import agreed_seed, checked_recipe, chief_verbosity
from keras_aen.tasks.learning.plain import learn_plain
from keras_aen.tasks.learning.run import Run
from keras_aen.tasks.learning.solved import learn_solved
from keras_aen.tasks.parts import TaskParts
from keras_aen.tasks.task import Task, finish, parts_of
from keras_aen.tasks.wrapped import WrappedBackbone


def learn(
    wrapped: WrappedBackbone,
    name: str,
    arguments: FitArguments,
    recipe: Recipe | None,
    max_params: int | None,
    seed: int | None,
    callbacks: Sequence[keras.callbacks.Callback] | None,
    verbose: Verbosity,
    checkpoint_dir: FilePath | None,
) -> Task:
    recipe, cluster = checked_recipe(recipe), wrapped.cluster
    if max_params != 0:
        check_count("max_params", max_params)
    checkpoint = Checkpoint(checkpoint_dir, name, cluster)
    recipe = checkpoint.resumed(recipe)
    seed = checkpoint.run.get("seed") if seed is None else seed
    seed, verbose = agreed_seed(seed, cluster), chief_verbosity(verbose, cluster)
    kind = DetectionObjective if has_boxes(arguments.x, arguments.y) else ClassificationObjective
    objective = kind(arguments, wrapped.backbone, recipe, seed, cluster)
    if verbose:
        print(objective.describe(), flush=True)
    params = UNLIMITED.params if max_params is None else int(max_params)
    budget = Cost(params, recipe.max_macs or UNLIMITED.macs)
    run = Run(wrapped, name, budget, list(callbacks or ()), verbose, checkpoint)
    if isinstance(objective, DetectionObjective):
        task = _learn_detector(run, objective)
    else:
        assert isinstance(objective, ClassificationObjective)
        task = (learn_solved if objective.solves else learn_plain)(run, objective)
    parts_of(task).config.family = parts_of(task).digest(name)
    checkpoint.discard()
    if verbose:
        conclude(account_of(task, objective.sizes.tolist()))
    return task


def _learn_detector(run: Run, objective: DetectionObjective) -> Task:
    with run.wrapped.strategy.scope():
        parts = TaskParts(objective.backbone, objective.task_config(run.sites(objective)))
    room = run.settle_sites(parts, parts.head_cost())
    graph = run.graph(objective, [*parts.structures, *parts.head_inputs])
    with run.wrapped.strategy.scope():
        start = objective.initialize(parts, graph)
    task, ratios, _ = run.train(parts, objective, graph, start, room)
    finish(task, ratios, keep_compiled=False)
    return task
