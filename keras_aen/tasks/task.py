"""One task of a sequence, as an ordinary Keras model."""

import re
import warnings
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_aen.adapters.recipe import Recipe
from keras_aen.adapters.step import train_step
from keras_aen.aliases import Config, Data, FilePath, Label, Logs, Outputs, Tensor
from keras_aen.backbones.devices import xla
from keras_aen.backbones.devices.distribution import MultiWorkerFit
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.backbones.stored import built_model
from keras_aen.data.feeds import labels, samples
from keras_aen.data.feeds.meaning import Known, aligned
from keras_aen.data.strings import warn
from keras_aen.files.migrate_statistics import migrated
from keras_aen.heads import packing
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.parts import TaskParts
from keras_aen.tasks.thresholds import Thresholds, outdated_notice

SPARSE_LOSS = "sparse_categorical_crossentropy"


@keras.saving.register_keras_serializable("keras_aen")
class Task(MultiWorkerFit):
    """The shared backbone with one task's adapters and head. `learn` and `add_task` make it.

    Until it is pruned it can be compiled and fitted like any model. After that it never changes.
    """

    def __init__(self, parts: TaskParts, name: str) -> None:
        # Keras and TensorFlow allow few characters in a name. The sequence keeps the real one.
        name = re.sub(r"[^\w.-]", "_", name, flags=re.ASCII)
        name = name if name[0].isalnum() else f"task{name}"
        super().__init__(name=name, autocast=False, dtype="float32")
        self._parts = parts
        self.head = parts.head
        self.built = True
        self.supports_jit = _suits_xla(parts, self.distribute_strategy)

    @property
    def backbone(self) -> keras.Model:
        return self._parts.backbone.model

    @property
    def kind(self) -> str:
        """`"label"`, `"tags"`, `"number"`, `"boxes"` or `"custom"`."""
        return self._parts.config.kind

    @property
    def sources(self) -> dict[str, int]:
        """How many of its samples came under each `source` name."""
        return packing.source_counts(self._parts.statistics)

    @property
    def thresholds(self) -> Thresholds | None:
        """What `calibrate` stored, if it was called."""
        return self._parts.config.thresholds

    @property
    def recipe(self) -> Recipe:
        return self._parts.config.recipe

    @property
    def classes(self) -> list[Label]:
        """The labels, in the order of the output's columns."""
        return list(self._parts.config.classes)

    @property
    def active_sites(self) -> list[str]:
        """The sites that hold an adapter."""
        return [site.name for site in self._parts.config.sites]

    @property
    def added_params(self) -> int:
        """Weights stored beyond the backbone, head included."""
        return int(self._parts.cost().params)

    @property
    def added_macs(self) -> int:
        """Multiply-adds for one sample beyond the backbone's, head included."""
        return int(self._parts.cost().macs)

    @property
    def routing_bytes(self) -> int:
        """Size of all its statistics, which `classify`, `extend` and `forget` need."""
        return sum(array.nbytes for array in self._parts.statistics.values())

    @property
    def layers(self) -> list[keras.Layer]:
        return [self.backbone, *self._parts.layers]

    @property
    def weights(self) -> list[keras.Variable]:
        return [weight for layer in self.layers for weight in layer.weights]

    @property
    def variables(self) -> list[keras.Variable]:
        layers = (*self.layers, *self._parts.augmenters.values())
        return [variable for layer in layers for variable in layer.variables]

    @property
    def trainable_weights(self) -> list[keras.Variable]:
        frozen = self._parts.finished or not self.trainable
        return [] if frozen else self._parts.network().trainable_variables

    @property
    def non_trainable_weights(self) -> list[keras.Variable]:
        trainable = set(map(id, self.trainable_weights))
        return [weight for weight in self.weights if id(weight) not in trainable]

    @property
    def trainable_variables(self) -> list[keras.Variable]:
        return self.trainable_weights

    @property
    def non_trainable_variables(self) -> list[keras.Variable]:
        trainable = set(map(id, self.trainable_weights))
        return [variable for variable in self.variables if id(variable) not in trainable]

    def call(self, inputs: Outputs, training: bool | None = None) -> Outputs:
        training = bool(training) and self.trainable and not self._parts.finished
        network = self._parts.network(augment=training)
        with self._parts.pinned():
            return network.forward(self._parts.feed(inputs), training)[0]

    def fit(self, x: Data = None, *args: Any, **kwargs: Any) -> keras.callbacks.History:
        check_unfinished(self, "train")
        if isinstance(x, np.ndarray):
            samples.from_arrays(x, None, None, self._parts.backbone)  # For its checks.
        if "validation_data" in kwargs:
            kwargs["validation_data"] = aligned(kwargs["validation_data"], self._named_columns())
        return super().fit(aligned(x, self._named_columns()), *args, **kwargs)

    def evaluate(self, x: Data = None, *args: Any, **kwargs: Any) -> Outputs:
        self._parts.pinned()  # Once Keras traces, a changed backbone can no longer be refused.
        return super().evaluate(aligned(x, self._named_columns()), *args, **kwargs)

    def predict(self, *args: Any, **kwargs: Any) -> Outputs:
        self._parts.pinned()
        return super().predict(*args, **kwargs)

    def export(
        self,
        filepath: FilePath,
        format: str = "tf_saved_model",
        verbose: bool | None = None,
        **kwargs: Any,
    ) -> None:
        """Keras's own export. `TaskSequence.export` also folds batch norm and adds class names."""
        inputs = self._parts.backbone.inputs
        specs = [keras.InputSpec(spec.dtype, (None, *spec.shape)) for spec in inputs.specs]
        kwargs.setdefault("input_signature", [inputs.pack(specs)])
        with self._parts.backbone.pinned.lifted(self._parts.config.fingerprint):
            super().export(filepath, format, verbose, **kwargs)

    def set_weights(self, weights: list[np.ndarray]) -> None:
        check_unfinished(self, "take other weights")
        super().set_weights(weights)

    def load_weights(self, *args: Any, **kwargs: Any) -> None:
        check_unfinished(self, "take other weights")
        super().load_weights(*args, **kwargs)

    def train_step(self, data: Outputs) -> Logs:
        check_unfinished(self, "train")
        parts = self._parts
        data = keras.utils.unpack_x_y_sample_weight(data)
        network, known = parts.network(augment=True), parts.feed(data[0])
        return self.reducible_logs(
            train_step(self, network, known, data, self.recipe, parts.prices(), parts.trackers)
        )

    def test_step(self, data: Outputs) -> Logs:
        return self.reducible_logs(super().test_step(data))

    def compute_loss(
        self,
        x: Data = None,
        y: Data = None,
        y_pred: Outputs = None,
        sample_weight: Data = None,
        training: bool = True,
    ) -> Tensor:
        return super().compute_loss(x, self._targets(y), y_pred, sample_weight, training)

    def compute_metrics(self, x: Data, y: Data, y_pred: Outputs, sample_weight: Data = None) -> Any:
        return super().compute_metrics(x, self._targets(y), y_pred, sample_weight)

    def reset_metrics(self) -> None:
        super().reset_metrics()
        for tracker in self._parts.trackers.values():
            tracker.reset_state()

    def get_config(self) -> Config:
        check_backbone([self])
        return {
            "name": self.name,
            "backbone": keras.saving.serialize_keras_object(self.backbone),
            "blueprint": self._parts.config.to_dict(),
        }

    @classmethod
    def from_config(cls, config: Config, custom_objects: Config | None = None) -> "Task":
        from keras_aen.tasks.kinds.every import KINDS  # They import this module.

        own = TaskConfig.from_dict(config["blueprint"])
        backbone = built_model(config["backbone"], custom_objects)
        return KINDS[own.kind].task(Backbone(backbone), own, config["name"])

    def compile_from_config(self, config: Config) -> None:
        if not self._parts.finished and config.get("optimizer"):
            super().compile_from_config(config)
            return
        try:
            self.compile(**keras.saving.deserialize_keras_object(config | {"optimizer": None}))
        except (TypeError, ValueError) as error:
            warnings.warn(
                f"The loss or metrics of '{self.name}' could not be restored, so call `compile` "
                f"before `evaluate`. {str(error).splitlines()[0][:200]}",
                stacklevel=2,
            )

    def save_own_variables(self, store: Any) -> None:
        for name, array in self._parts.statistics.items():
            store[name] = array

    def load_own_variables(self, store: Any) -> None:
        arrays = {name: np.asarray(store[name]) for name in store.keys()}  # noqa: SIM118
        statistics = migrated(arrays, len(self.classes), bool(self.active_sites))
        self._parts = replace(self._parts, statistics=statistics)

    def _named_columns(self) -> list[Label]:
        """A head of the user's may have any output, such as one unit for two classes."""
        return self.classes if self._parts.config.head is None else []

    def _targets(self, y: Data) -> Any:
        name = self.loss if isinstance(self.loss, str) else getattr(self.loss, "name", None)
        return labels.in_graph(y, self._parts.config.classes, sparse=name == SPARSE_LOSS)


def _suits_xla(parts: TaskParts, strategy: tf.distribute.Strategy) -> bool:
    """Keras cannot see a task's layers. And XLA takes no text, and drops the check of labels."""
    classes, steps = parts.config.classes, parts.backbone.graph.steps
    return (
        classes == list(range(len(classes)))
        and xla.is_on_first_device(strategy)
        and xla.keras_allows_xla(step.op for step in steps)
    )


def parts_of(task: Task) -> TaskParts:
    """For the library's own modules. Users see only what `Task` presents."""
    return task._parts


def known_to(task: Task, growing: bool = False) -> Known:
    """What settles the meaning of the labels that are given to a task."""
    return task._parts.kind.known(task._parts.config, growing)


def fingerprint_of(tasks: Iterable[Task]) -> str | None:
    """Of the backbone that these tasks were learned on, if any of them is finished."""
    return next(filter(None, (task._parts.config.fingerprint for task in tasks)), None)


def check_backbone(tasks: Collection[Task]) -> None:
    """Refuses to go on if the backbone has been trained since these tasks were finished."""
    if fingerprint := fingerprint_of(tasks):
        next(iter(tasks))._parts.backbone.pinned.check(fingerprint)


def check_unfinished(task: Task, action: str) -> None:
    if task._parts.finished:
        raise RuntimeError(
            f"The task '{task.name}' is finished and cannot {action}: a pruned task never "
            "changes. Learn a new task, or delete this one and learn it again."
        )


def finish(task: Task, parts: TaskParts, keep_compiled: bool = False) -> Task:
    """Gives `task` its final `parts`, frozen, and releases everything that only training needs."""
    task._parts = parts.finish()
    release_optimizer(task)
    if not (keep_compiled and task.compiled):
        with task.distribute_strategy.scope():
            parts.kind.compile(task)
    return task


def outdate_thresholds(task: Task, earlier: Task, name: str) -> None:
    """Marks those of a new version as outdated, unless it has the `earlier` one's weights."""
    if task.thresholds is None or task.thresholds.outdated:
        return
    pairs = zip(task.head.get_weights(), earlier.head.get_weights(), strict=False)
    if not all(np.array_equal(own, other) for own, other in pairs):
        warn(outdated_notice(name, task.thresholds))
        task._parts = task._parts.configured(thresholds=replace(task.thresholds, outdated=True))


def release_optimizer(task: Task) -> None:
    with task.distribute_strategy.scope():
        if task.compiled:
            delattr(task, "optimizer")  # After an assignment, TensorFlow would still track it.
        task.optimizer = None
        task.train_function = task.test_function = task.predict_function = None
