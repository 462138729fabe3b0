"""What labels, tags and numbers share: a head that is solved from summaries of pooled features."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar

import keras
import numpy as np

from keras_aen.adapters.prune import Cost
from keras_aen.adapters.training.objective import FitArguments
from keras_aen.adapters.training.scores import Validated
from keras_aen.aliases import Label, Tensor
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.data.feeds.meaning import Known
from keras_aen.data.feeds.samples import Samples
from keras_aen.heads import packing
from keras_aen.heads.examples import DESCRIPTORS, HEAD, Examples
from keras_aen.heads.ledger import Ledger
from keras_aen.heads.packing import require
from keras_aen.heads.solver import Solver, mean_loss
from keras_aen.heads.statistics import Statistics
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.head import DepthHead
from keras_aen.tasks.kinds.base import Kind
from keras_aen.tasks.learning import extend, forget, learn
from keras_aen.tasks.learning.objective import VectorObjective
from keras_aen.tasks.learning.run import Run
from keras_aen.tasks.learning.versions import Change
from keras_aen.tasks.parts import TaskParts, dense_cost
from keras_aen.tasks.task import Task


class Summarised(Kind, abc.ABC):
    """A subclass says what its targets are, and how they are solved, trained and scored.

    Attributes:
        metric: The name of its score.
        fewest_classes: That a task of this kind needs.
        has_target_rows: Whether a sample's target is a row of numbers, rather than a column.
        unlearned: What is known before there is a task.
    """

    solver: ClassVar[type[Solver]]
    metric: ClassVar[str]
    fewest_classes: ClassVar[int]
    has_target_rows: ClassVar[bool] = True
    unlearned: ClassVar[Known]

    @staticmethod
    @abc.abstractmethod
    def activation(logits: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def logits(self, outputs: np.ndarray) -> np.ndarray:
        """The inverse of `activation`."""

    @abc.abstractmethod
    def targets(self, labels: np.ndarray, found: Sequence[Label], classes: list[Label]) -> Any:
        """For a task of these `classes`, from data whose own are `found`."""

    @abc.abstractmethod
    def compile_for_training(self, task: keras.Model, objective: VectorObjective) -> None: ...

    @abc.abstractmethod
    def training_targets(self, labels: np.ndarray, objective: VectorObjective) -> tuple[Any, Any]:
        """What the loss in training takes, and a factor on each sample's weight."""

    @abc.abstractmethod
    def validated(self, logits: Examples) -> Validated:
        """The scores of some held-out samples."""

    @abc.abstractmethod
    def mistakes(self, logits: Examples) -> np.ndarray:
        """Whether each sample gets a wrong answer."""

    @abc.abstractmethod
    def relabelled(self, statistics: Statistics, places: np.ndarray, classes: int) -> Statistics:
        """With class `i` at `places[i]`, or dropped by `NO_CLASS`."""

    @abc.abstractmethod
    def counts(self, statistics: Statistics) -> np.ndarray:
        """How many samples each class has."""

    def without_class(
        self, data: Samples, label: Label, found: list[Label], ledger: Ledger
    ) -> Samples | None:
        """`data` less a class that was removed, if it has samples from before. Otherwise `None`."""
        return None

    def settled(self, has_several_labels: bool) -> "Summarised":
        """The kind that learns data which turns out so."""
        return self

    def outputs(self, classes: Sequence[Label]) -> int:
        return len(classes)

    def scale_of(self, targets: np.ndarray) -> tuple[float, float]:
        """The mean and the unit of the head's logits in training."""
        return 0.0, 1.0

    def logs(self, logits: Examples) -> dict[str, float]:
        if not logits:
            return {}
        score = self.validated(logits).score
        assert score is not None
        return {"loss": self.loss(logits), self.metric: score.value}

    def errors(self, logits: Examples) -> np.ndarray:
        """What each sample costs the score, or the nearest thing to it."""
        return self.solver.losses(logits)

    def loss(self, logits: Examples) -> float:
        return mean_loss(self.solver.losses(logits), logits.weights) if logits else np.inf

    def new_head(self, config: TaskConfig, backbone: Backbone) -> keras.Layer:
        units = self.outputs(config.classes)
        if config.depths:
            features = sum(depth.size(backbone.layouts) for depth in config.depths)
            return DepthHead(features, units, self.activation, config.axes, not config.solved)
        # Float32 under any policy: half precision is too coarse for probabilities.
        first = keras.initializers.GlorotUniform(config.seed)
        return keras.layers.Dense(units, self.activation, True, first, dtype="float32", name="head")

    def build_head(self, parts: TaskParts) -> None:
        if not parts.config.depths:
            super().build_head(parts)

    def head_inputs(self, parts: TaskParts) -> tuple[int, ...]:
        depths = parts.config.depths
        return tuple(depth.output for depth in depths) if depths else super().head_inputs(parts)

    def head_cost(self, parts: TaskParts) -> Cost:
        """Without the centre and the scale of a head in training, which solving folds in."""
        features, units = parts.head.kernel.shape
        return dense_cost(features, units * (1 + parts.config.axes))

    def check_config(self, config: TaskConfig, backbone: Backbone) -> None:
        is_dense = config.head is None and config.pool and self.outputs(config.classes)
        require(is_dense and len(config.classes) >= self.fewest_classes, "classes, or a head")
        solver = config.solver
        require((solver is None) == (not config.depths), "both depths and a solver, or neither")
        require(solver is not None or not config.axes, "a solver for its quadratic term")
        if solver is None or not config.depths:
            return
        exist = all(0 <= d.grid < 8 and d.output in backbone.graph.producers for d in solver.depths)
        require(exist and len(set(solver.depths)) == len(solver.depths), "depths of this backbone")
        is_subset = len(set(config.depths) & set(solver.depths)) == len(config.depths)
        require(is_subset, "its solver's depths")
        if isinstance(solver.class_weights, tuple):
            require(len(solver.class_weights) == len(config.classes), "a weight for each class")

    def check_statistics(self, parts: TaskParts) -> None:
        """Routing pools them, so a bad one would spoil all."""
        if not parts.statistics:
            return
        config = parts.config
        widths = dict(zip(DESCRIPTORS, parts.backbone.descriptor_sizes, strict=True))
        if config.strangeness is None:
            del widths[DESCRIPTORS[1]]
        else:
            require(0.001 <= config.strangeness.shrinkage <= 1000, "a possible 'strangeness'")
        if config.solver:
            widths[HEAD] = sum(depth.size(parts.backbone.layouts) for depth in config.solver.depths)
        outputs = self.outputs(config.classes)
        packing.check(parts.statistics, outputs, outputs * self.has_target_rows, widths)

    def known(self, config: TaskConfig, growing: bool = False) -> Known:
        own = {name: getattr(self.unlearned, name) for name in ("multi_label", "numbers")}
        return super().known(config, growing)._replace(**own)

    def learn(self, run: Run, given: FitArguments) -> Task:
        objective = VectorObjective(self, given, run.backbone, run.recipe, run.seed, run.cluster)
        return learn.learn(run, objective)

    def extend(self, change: Change, given: FitArguments, source: str | None) -> Task:
        self._check_can_change(change, "grow")
        return extend.extend(self, change, given, source)

    def forget(
        self, change: Change, given: FitArguments | None, source: str | None, keep_adapters: bool
    ) -> Task:
        self._check_can_change(change, "forget")
        return forget.forget(self, change, given, source, keep_adapters)

    def reclass(self, change: Change, config: TaskConfig, places: np.ndarray) -> Task:
        self._check_can_change(change, "merge or remove classes")
        statistics = self.relabelled(change.statistics(self), places, len(config.classes))
        return change.solved(self, config, statistics)

    def digests(self, task: Task, given: FitArguments) -> np.ndarray:
        data = forget.opened(task, given)
        return data.digests(np.arange(len(data)))

    def obstacle(self, parts: TaskParts) -> tuple[str, str]:
        if parts.config.solver is not None or (parts.statistics and not parts.config.strangeness):
            cause = "it is from an earlier release, which kept no summaries of such a task"
            return cause, "`learn` it once more from its data"
        cause = "its head was trained by gradient, by hand or by its recipe, and kept no summaries"
        return cause, "`learn` it with the default recipe"

    def _check_can_change(self, change: Change, action: str) -> None:
        if change.parts.config.solver is None or not change.parts.statistics:
            self.refuse(change, action)
