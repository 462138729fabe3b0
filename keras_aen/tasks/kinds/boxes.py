"""A task that finds boxes."""

import numpy as np

from keras_aen.adapters.prune import Cost
from keras_aen.adapters.training.objective import FitArguments
from keras_aen.aliases import Config, Data, Outputs
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.data.boxes.annotated import as_boxed
from keras_aen.data.feeds.labels import MOST_CLASSES
from keras_aen.data.source import Source
from keras_aen.detection import naming
from keras_aen.detection.solved_head import SolvedHead
from keras_aen.heads import packing
from keras_aen.heads.packing import require
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.detection_task import DetectionTask
from keras_aen.tasks.kinds import boxes_extend, boxes_forget, boxes_learn
from keras_aen.tasks.kinds.base import Kind
from keras_aen.tasks.kinds.boxes_memory import BOXES, VECTORS, Memory
from keras_aen.tasks.learning.run import Run
from keras_aen.tasks.learning.versions import Change
from keras_aen.tasks.parts import TaskParts
from keras_aen.tasks.task import Task

_LIMITS = {"extra_levels": 16, "proposals": 10_000, "classes": MOST_CLASSES}


class Boxes(Kind):
    """Its head is a `SolvedHead`. In training, and from an earlier release, it is one finder."""

    name = "boxes"
    runs_alone = True
    augments = False  # That would move the image, and not its boxes.
    task_class = DetectionTask

    def build_head(self, parts: TaskParts) -> None:
        parts.head.share(parts.backbone.top)
        parts.head.build(parts.head_shapes())

    def head_inputs(self, parts: TaskParts) -> tuple[int, ...]:
        return parts.head.taps

    def head_cost(self, parts: TaskParts) -> Cost:
        return Cost(parts.head.count_params(), parts.head.macs(parts.head_shapes()))

    def compile(self, task: Task) -> None:
        task.compile(optimizer=None, jit_compile=False)

    def check_config(self, config: TaskConfig, backbone: Backbone) -> None:
        super().check_config(config, backbone)
        assert config.head is not None
        head = config.head["config"]
        if config.head.get("registered_name") == "keras_aen>SolvedHead":
            _check_solved_head(head, len(config.classes))
            finders = head["finders"]
        else:
            require(config.head.get("registered_name") == "keras_aen>DetectionHead", "a detector")
            finders = [head]
        require(not config.pool, "maps for its detector to read")
        for finder in finders:
            is_within = all(0 <= finder[key] <= most for key, most in _LIMITS.items())
            require(is_within, f"a detector within {_LIMITS}")
            require(finder["taps"] == list(backbone.pyramid()), "a detector of this backbone")

    def check_statistics(self, parts: TaskParts) -> None:
        if not isinstance(parts.head, SolvedHead):
            return super().check_statistics(parts)
        arrays = parts.statistics
        widths = dict.fromkeys(VECTORS, sum(naming.part_sizes(parts.head_shapes())))
        packing.check(arrays, len(parts.head.reach) + len(parts.head.removed), 0, widths)
        packing.check_arrays(arrays, {BOXES: "EB"}, E=len(arrays["ledger_digests"]), B=4)
        require(arrays[BOXES].dtype == "float32", "its boxes in float32")
        require(arrays[BOXES].max(initial=0) <= 1, "boxes within their images")

    def test_samples(self, source: Source, backbone: Backbone) -> Data:
        return as_boxed(source, None, "test")

    def evaluate(self, task: Task, x: Data, y: Data, options: Config) -> Outputs:
        return task.evaluate(x, y, **options)

    def learn(self, run: Run, given: FitArguments) -> Task:
        return boxes_learn.learn(self, run, given)

    def extend(self, change: Change, given: FitArguments, source: str | None) -> Task:
        return boxes_extend.extend(change, self._memory(change, "grow"), given, source)

    def forget(
        self, change: Change, given: FitArguments | None, source: str | None, keep_adapters: bool
    ) -> Task:
        memory = self._memory(change, "forget")
        return boxes_forget.forget(change, memory, given, source, keep_adapters)

    def reclass(self, change: Change, config: TaskConfig, places: np.ndarray) -> Task:
        memory = self._memory(change, "merge or remove classes").reclassed(config.classes, places)
        return boxes_learn.next_version(change, config, memory)

    def digests(self, task: Task, given: FitArguments) -> np.ndarray:
        return boxes_forget.opened(given)[1]

    def obstacle(self, parts: TaskParts) -> tuple[str, str]:
        if not parts.finished:
            return "its training did not end", "`learn` it to the end"
        cause = "it is a detector from an earlier release, which kept no summaries of its boxes"
        return cause, "`learn` it again from its data, and then it can"

    def _memory(self, change: Change, action: str) -> Memory:
        if not isinstance(change.parts.head, SolvedHead):
            self.refuse(change, action)
        return Memory.of(change.parts)


def _check_solved_head(head: Config, classes: int) -> None:
    finders = len(head["finders"])
    require(0 < finders <= boxes_extend.MOST_FINDERS, "a possible number of finders")
    is_reached = all(type(own) is int and 0 < own <= finders for own in head["reach"])
    require(is_reached and len(head["reach"]) == classes > 0, "finders for each class")
    are_names = all(isinstance(name, str) for name in head["removed"])
    require(are_names and len(head["removed"]) <= MOST_CLASSES, "names for its removed classes")
    require(isinstance(head["max_params"], int | None), "a number as its budget")
