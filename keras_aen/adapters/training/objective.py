"""The arguments of `learn`, and what the loop needs of any kind of task."""

import abc
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import keras
import numpy as np

from keras_aen.adapters.recipe import Recipe
from keras_aen.adapters.training.optimizer import Rate
from keras_aen.adapters.training.scores import Losses, Validated
from keras_aen.aliases import Data, Label, Outputs
from keras_aen.backbones.devices.distribution import Cluster
from keras_aen.backbones.graph.backbone import Backbone, Shapes
from keras_aen.checks import check_count
from keras_aen.data.feeds.feed import Feed, HoldOut
from keras_aen.data.feeds.samples import Samples

MOST_DEFAULT_EPOCHS = 60

HeadInputs = Callable[[list[np.ndarray]], Outputs]  # From a batch of inputs.


@dataclass(frozen=True, kw_only=True)
class FitArguments:
    """As in `keras.Model.fit`."""

    x: Data
    y: Data = None
    sample_weight: Data = None
    class_weight: Data = None
    validation_data: Data = None
    validation_split: float | None = None
    epochs: int | None = None
    batch_size: int | None = None
    steps_per_epoch: int | None = None
    validation_steps: int | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.epochs, int | np.integer) and self.epochs == 0):
            check_count("epochs", self.epochs)
        for name in ("batch_size", "steps_per_epoch", "validation_steps"):
            check_count(name, getattr(self, name))
        if not 0 <= (self.validation_split or 0) < 1:
            raise ValueError(
                "Expected `validation_split` to be from 0 up to 1. "
                f"Received: validation_split={self.validation_split}"
            )


@dataclass(frozen=True)
class Initialization:
    flip: bool
    jitter: bool
    rates: dict[int, Rate]  # By `id` of the variable.
    head_loss: float  # Of the head alone on unseen samples; infinite if that is not known.
    mirror_score: float | None = None


class Objective(abc.ABC):
    """Checked data, with its loss and its score.

    Every worker of a cluster ends with the same classes, shapes and steps.
    """

    effort = 1.0  # The share of a full run's length, rate, sites and width that the task needs.
    widens = False  # What `Recipe.widen` comes to for this task.
    classes: list[Label]
    class_counts: list[list[int]]  # Of each worker.
    sizes: np.ndarray  # The samples or boxes of each class, over all workers.
    shapes: Shapes
    input_range: tuple[float, float] | None
    feed: Feed
    validation: Samples
    losses: Losses  # On those of all workers, in the last validation.
    origin: str  # Where the data was found, in words for users.
    validation_origin: str | None  # `None` if the validation samples were held out.

    def __init__(
        self, given: FitArguments, backbone: Backbone, recipe: Recipe, seed: int, cluster: Cluster
    ) -> None:
        self.given, self.backbone, self.recipe = given, backbone, recipe
        self.seed, self.cluster = seed, cluster
        self.validated = Validated()  # What the last validation showed.

    @abc.abstractmethod
    def compile(self, task: keras.Model, start: Initialization) -> None: ...

    @abc.abstractmethod
    def batches(
        self, step: int, start: Initialization
    ) -> Iterator[tuple[list[np.ndarray], np.ndarray, np.ndarray]]:
        """Inputs, targets and weights, from `step` on."""

    @abc.abstractmethod
    def validate(
        self, features: HeadInputs, head: keras.Layer, batch_size: int
    ) -> dict[str, float]: ...

    def checksum(self) -> str | None:
        """Of the data, by which a checkpoint knows its run."""
        return self.feed.checksum()

    def describe(self) -> str:
        """The line that users see before training. The counts are this worker's."""
        train, checked = self.feed.count, len(self.validation)
        is_held = self.validation_origin is None
        unit = {"images": "images", "text": "texts", "arrays": "samples"}[self.backbone.takes]
        place, other = (f" ({own})" if own else "" for own in (self.origin, self.validation_origin))
        of_classes = f" of {len(self.classes):,} classes" if self.classes else ""
        found = f"{train + checked * is_held:,} {unit}{of_classes}{place}"
        check = (
            f"{checked:,} held out for validation"
            if is_held
            else f"{checked:,} more for validation{other}"
        )
        if is_held and not checked:
            return f"Found {found}."
        return f"Found {found}: {train:,} to train on, {check}."

    def _measure_range(self, inputs: np.ndarray) -> None:
        self.input_range = input_range(self.backbone, inputs, self.cluster)

    def _hold_out(self, has_validation: bool) -> HoldOut:
        split = self.given.validation_split
        share = self.recipe.validation_share if split is None else split
        return HoldOut(0 if has_validation else share, not split)

    def _plan(self, own_size: int | None, sizes: tuple[int, int], each: int = 64) -> None:
        """`own_size` is that of the data's batches. Else one within `sizes` gives `each` steps."""
        given, recipe, cluster = self.given, self.recipe, self.cluster
        counts = cluster.gather(self.feed.count)
        wanted = given.batch_size or max(cluster.gather(own_size or 0))
        # Small data gains more from many steps than from steady ones.
        wanted = wanted or min(sizes[1], max(sizes[0], sum(counts) // each))
        steps = math.ceil(max(counts) / max(wanted // cluster.workers, 1))
        size = (
            wanted // cluster.workers if given.steps_per_epoch else math.ceil(max(counts) / steps)
        )
        self.batch_size = math.ceil(max(size, 1) / cluster.local_replicas) * cluster.local_replicas
        self.steps = given.steps_per_epoch or steps
        enough = min(math.ceil(recipe.min_steps / self.steps), MOST_DEFAULT_EPOCHS)
        self.epochs = max(recipe.epochs, enough) if given.epochs is None else int(given.epochs)


def input_range(
    backbone: Backbone, inputs: np.ndarray, cluster: Cluster
) -> tuple[float, float] | None:
    """The extremes of all workers' `inputs`, if those are images."""
    if backbone.inputs.image is None:
        return None
    extremes = cluster.gather([float(inputs.min()), float(inputs.max())])
    return float(np.min(extremes)), float(np.max(extremes))
