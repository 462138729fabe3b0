"""A task with a head of the user's own."""

import numpy as np

from keras_aen.backbones.graph.backbone import Backbone
from keras_aen.files.keras_objects import objects_in
from keras_aen.heads.packing import require
from keras_aen.tasks.config import TaskConfig
from keras_aen.tasks.kinds.base import Answers, Kind
from keras_aen.tasks.kinds.label import OneLabel
from keras_aen.tasks.parts import TaskParts


class Custom(Kind):
    name = "custom"
    has_own_metrics = True

    def check_config(self, config: TaskConfig, backbone: Backbone) -> None:
        """A detector's head would escape the limits that its own kind sets."""
        super().check_config(config, backbone)
        names = {str(own.get("registered_name")) for own in objects_in(config.head)}
        require(not any(name.startswith("keras_aen>Detect") for name in names), "no detector")

    def answers(self, outputs: np.ndarray, config: TaskConfig, top: int) -> Answers:
        if getattr(outputs, "shape", ())[1:] != (len(config.classes),):
            raise ValueError("The task's own head gives no score for each class. Call `predict`.")
        return OneLabel().answers(outputs, config, top)

    def obstacle(self, parts: TaskParts) -> tuple[str, str]:
        return "it has a head of your own", "train a new task on all the data"
