"""A task that finds boxes."""

from keras_aen.adapters.training.objective import FitArguments
from keras_aen.aliases import Config, Data, Outputs
from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.data.feeds.labels import MOST_CLASSES
from keras_aen.heads.packing import require
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.detection_task import DetectionTask
from keras_aen.tasks.kinds.base import Kind
from keras_aen.tasks.kinds.boxes_objective import DetectionObjective
from keras_aen.tasks.learning.run import Run
from keras_aen.tasks.parts import TaskParts
from keras_aen.tasks.task import Task

_LIMITS = {"extra_levels": 16, "proposals": 10_000, "classes": MOST_CLASSES}


class Boxes(Kind):
    name = "boxes"
    runs_alone = True
    task_class = DetectionTask

    def compile(self, task: Task) -> None:
        task.compile(optimizer=None, jit_compile=False)

    def check_config(self, config: TaskConfig, backbone: Backbone) -> None:
        super().check_config(config, backbone)
        assert config.head is not None
        require(config.head.get("registered_name") == "keras_aen>DetectionHead", "a detector")
        head = config.head["config"]
        is_within = all(0 <= head[key] <= most for key, most in _LIMITS.items())
        require(is_within, f"a detector within {_LIMITS}")
        require(not config.pool, "maps for its detector to read")
        require(head["taps"] == list(backbone.pyramid()), "a detector of this backbone")

    def evaluate(self, task: Task, x: Data, y: Data, options: Config) -> Outputs:
        return task.evaluate(x, y, **options)

    def learn(self, run: Run, given: FitArguments) -> Task:
        objective = DetectionObjective(given, run.backbone, run.recipe, run.seed, run.cluster)
        run.announce(objective)
        task = run.by_gradient(self, objective.task_config(), objective, objective.initialize)
        return run.conclude(task, objective.sizes)

    def obstacle(self, parts: TaskParts) -> tuple[str, str]:
        return "it is a detector, whose head has no closed form", "`learn` it from all the data"
