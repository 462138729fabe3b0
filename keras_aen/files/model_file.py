"""A sequence in a `.keras` file. Keras stores the weights, and this module the rest."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path

import keras

from keras_aen.aliases import Config, FilePath
from keras_aen.atomic import replacing
from keras_aen.backbones.devices.distribution import cluster_of
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.backbones.stored import built_model
from keras_aen.files.keras_objects import Budget, check_objects
from keras_aen.files.migrate import FORMAT_VERSION
from keras_aen.files.task_checks import check_compiled, check_config
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.kinds.every import KINDS
from keras_aen.tasks.task import Task, parts_of
from keras_aen.tasks.wrapped import WrappedBackbone
from keras_aen.versions import check_version

# Keras does not tell `from_config` which file it reads, so `keras.saving.load_model` gets a cap.
_MOST_TASK_WEIGHTS = 2**30
_BUDGET: ContextVar[Budget | None] = ContextVar("budget", default=None)


@contextlib.contextmanager
def within(budget: Budget) -> Iterator[None]:
    token = _BUDGET.set(budget)
    try:
        yield
    finally:
        _BUDGET.reset(token)


def cause_of(error: BaseException) -> str:
    """In one line. Keras wraps an error in others that quote the whole configuration."""
    while isinstance(error, TypeError) and error.__context__:
        error = error.__context__
    text = " ".join(str(error).split())[:300]
    return text if isinstance(error, ValueError) else f"{type(error).__name__}: {text}"


def save(model: keras.Model, path: FilePath, overwrite: bool, options: Config) -> None:
    if Path(path).suffix != ".keras":
        raise ValueError(
            "Expected a path that ends in `.keras`. For a SavedModel use `export`, and for one "
            f"task `save_task`. Received: filepath={os.fspath(path)!r}"
        )
    if not overwrite and os.path.exists(path):
        raise FileExistsError(f"'{path}' exists. Pass `overwrite=True`, or another path.")
    if cluster_of(model.distribute_strategy).is_chief:
        with replacing(path) as scratch:
            keras.saving.save_model(model, scratch, **options)


def describe(wrapped: WrappedBackbone, tasks: Mapping[str, Task]) -> Config:
    return {
        "format_version": FORMAT_VERSION,
        "backbone": keras.saving.serialize_keras_object(wrapped.backbone.model),
        "sites": [list(site) for site in wrapped.sites.items()],
        "tasks": [describe_task(name, task) for name, task in tasks.items()],
    }


def describe_task(name: str, task: Task) -> Config:
    compiled = keras.saving.serialize_keras_object(task.get_compile_config() or None)
    if compiled and parts_of(task).finished:
        compiled = {key: compiled[key] for key in ("loss", "metrics", "weighted_metrics")}
    return {"name": name, "blueprint": parts_of(task).config.to_dict(), "compile": compiled}


def read_backbone(config: Config) -> tuple[keras.Model, dict[int, str]]:
    check_version(config["format_version"], FORMAT_VERSION)
    check_objects(config["backbone"])
    return built_model(config["backbone"]), dict(config["sites"])


def read_tasks(config: Config, backbone: Backbone) -> Iterator[tuple[str, Task]]:
    budget = _BUDGET.get() or Budget(_MOST_TASK_WEIGHTS)
    for entry in config["tasks"]:
        yield entry["name"], read_task(entry, backbone, budget)


def read_task(entry: Config, backbone: Backbone, budget: Budget) -> Task:
    config = TaskConfig.from_dict(entry["blueprint"])
    check_compiled(entry["compile"])
    check_config(config, backbone, budget)
    task = KINDS[config.kind].task(backbone, config, entry["name"])
    if entry["compile"]:
        task.compile_from_config(entry["compile"])
    return task
