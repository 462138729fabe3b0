"""What every kind of task provides."""

import copy
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import keras
import numpy as np

from keras_aen.adapters.prune import Cost, layer_cost
from keras_aen.adapters.training.objective import FitArguments
from keras_aen.aliases import Config, Data, Label, Outputs, Tensor
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.data.feeds.meaning import Known
from keras_aen.data.labelled import open_labelled
from keras_aen.data.source import Source
from keras_aen.data.texts import open_texts
from keras_aen.heads.packing import require
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.inference import evaluation
from keras_aen.tasks.parts import TaskParts
from keras_aen.tasks.task import Task

if TYPE_CHECKING:
    from keras_aen.tasks.learning.run import Run
    from keras_aen.tasks.learning.versions import Change


class Answers(NamedTuple):
    """What a task says of some samples, as the fields of `Classification`."""

    label: list[Any]
    confidence: np.ndarray
    labels: list[list[Label]]
    confidences: np.ndarray


class Kind:
    """What a task predicts, and so how it learns, changes, is scored and answers.

    This base has a head that its config describes, and refuses every change.

    Attributes:
        competes: Whether `classify` may pick it when no task is named.
        runs_alone: Whether it sees inputs at a size of its own, and so shares no work with others.
        augments: Whether the backbone's own random augmentation runs while it trains.
        has_own_metrics: Whether the user compiles them, so that only Keras can work them out.
        output_name: Of its one output in an export, if it has just one.
    """

    name: str
    competes = False
    runs_alone = False
    augments = True
    has_own_metrics = False
    output_name: str | None = None
    task_class: type[Task] = Task

    def task(
        self, backbone: Backbone, config: TaskConfig, name: str, head: keras.Layer | None = None
    ) -> Task:
        """With new layers, but for any `head`."""
        return self.task_class(TaskParts.build(self, backbone, config, head), name)

    def new_head(self, config: TaskConfig, backbone: Backbone) -> keras.Layer:
        return keras.saving.deserialize_keras_object(copy.deepcopy(config.head))  # Keras edits it.

    def build_head(self, parts: TaskParts) -> None:
        zeros = [keras.ops.zeros(shape) for shape in parts.head_shapes()]
        parts.head(zeros[0] if len(zeros) == 1 else zeros, training=False)

    def head_inputs(self, parts: TaskParts) -> tuple[int, ...]:
        """The tensors that the head reads."""
        return (parts.summary.features,) if parts.config.pool else parts.backbone.maps

    def head_cost(self, parts: TaskParts) -> Cost:
        layouts = parts.backbone.layouts_for(parts.shapes)
        positions = 1 if parts.config.pool else layouts[parts.head_inputs[0]].positions
        return layer_cost(parts.head, positions)

    def compile(self, task: Task) -> None:
        """Gives a finished task the loss and the metrics of `evaluate`."""

    def check_config(self, config: TaskConfig, backbone: Backbone) -> None:
        """Before a stored task is built. The error's text completes "The file is damaged: ..."."""
        require(config.head is not None and config.solver is None, "a Keras layer as its head")
        require(not config.depths, "both depths and a solver, or neither")
        require(not config.axes, "a solver for its quadratic term")

    def check_statistics(self, parts: TaskParts) -> None:
        """The same, once the arrays are in place."""
        require(not parts.statistics, "a head that can use its statistics")

    def known(self, config: TaskConfig, growing: bool = False) -> Known:
        """What settles the meaning of the labels that are given to a task."""
        # `extend` decides for itself whether a removed class comes back.
        renamed = {
            old: new for old, new in config.renamed.items() if new is not None or not growing
        }
        return Known(
            config.classes,
            growing=growing,
            by_hand=config.by_hand,
            input_range=config.input_range,
            source_names=config.source_names,
            renamed=renamed,
        )

    def test_samples(self, source: Source, backbone: Backbone) -> Data:
        open_samples = open_texts if backbone.takes == "text" else open_labelled
        return open_samples(source, "test", self.name)

    def most_labels(self, config: TaskConfig) -> int:
        """That can be right for one sample."""
        return 1

    def evaluate(self, task: Task, x: Data, y: Data, options: Config) -> Outputs:
        return evaluation.evaluate(task, x, y, options)

    def answers(self, outputs: np.ndarray, config: TaskConfig, top: int) -> Answers:
        """Only a task that keeps statistics of its inputs is asked."""
        raise NotImplementedError

    def confidence(self, outputs: Tensor, ops: ModuleType = np) -> Tensor:
        """That of `answers`, for a kind that can be calibrated. In exports `ops` is `keras.ops`."""
        raise NotImplementedError

    def learn(self, run: "Run", given: FitArguments) -> Task:
        raise NotImplementedError

    def extend(self, change: "Change", given: FitArguments, source: str | None) -> Task:
        self.refuse(change, "grow")

    def forget(
        self, change: "Change", given: FitArguments | None, source: str | None, keep_adapters: bool
    ) -> Task:
        """Either the samples that are `given`, or those of a `source`."""
        self.refuse(change, "forget")

    def reclass(self, change: "Change", config: TaskConfig, places: np.ndarray) -> Task:
        """Merges or removes classes. Class `i` goes to `places[i]` among those of `config`."""
        self.refuse(change, "merge or remove classes")

    def digests(self, task: Task, given: FitArguments) -> np.ndarray:
        """By which the task's ledger knows these samples."""
        return np.zeros(0, "uint64")

    def refuse(self, change: "Change", action: str) -> NoReturn:
        cause, cure = self.obstacle(change.parts)
        raise ValueError(
            f"The task '{change.task.name}' cannot {action}: {cause}. Instead, {cure}."
        )

    def obstacle(self, parts: TaskParts) -> tuple[str, str]:
        """Why a task of this kind cannot change, and what to do instead."""
        raise NotImplementedError
