"""What a checkpoint keeps of a run, so that the same call can go on from it."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Protocol

import keras

from keras_aen.adapters.training.objective import Objective
from keras_aen.adapters.training.trainee import Trainee
from keras_aen.aliases import Config


class Checkpoint(Protocol):
    """Where an unfinished run is kept."""

    enabled: bool
    progress: Config | None

    def restore(self, variables: Sequence[keras.Variable], run: Config) -> None: ...

    def save(self, variables: Sequence[keras.Variable], progress: Config) -> None: ...


def state_of(task: keras.Model, parts: Trainee) -> list[keras.Variable]:
    """Checkpoints know the variables by this order."""
    owners = (*parts.layers, *parts.augmenters.values(), *parts.trackers.values())
    return [v for owner in (*owners, task.optimizer, *task.metrics) for v in owner.variables]


def description_of(parts: Trainee, objective: Objective) -> Config:
    """What must be the same for a run to go on. This reads all the data."""
    return {
        "recipe": asdict(objective.recipe),
        "seed": objective.seed,
        "backbone": parts.backbone.fingerprint(),
        "sites": list(parts.structures),
        "data": [objective.classes, objective.class_counts, objective.shapes],
        "samples": objective.cluster.gather(objective.checksum()),
        "epochs or batch size": [objective.epochs, objective.steps, objective.batch_size],
        "effort": objective.effort,
    }
