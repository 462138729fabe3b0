"""What one version of a store answers. Nothing here knows of HTTP."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from PIL import Image

from keras_aen.aliases import Config, Data
from keras_aen.data.feeds.photos import PhotoFitter
from keras_aen.data.feeds.pixel_scale import check_pixels
from keras_aen.data.source import read
from keras_aen.data.texts import LabelledTexts
from keras_aen.data.upright import Upright
from keras_aen.detection.detector import detect_fitted, fitter_of
from keras_aen.model import TaskSequence, wrapped_of
from keras_aen.tasks.detection_task import DetectionTask
from keras_aen.tasks.inference.classification import can_classify, routable
from keras_aen.tasks.inference.registry import UnknownTaskError
from keras_aen.tasks.task import Task, parts_of

Kind = Literal["one_label", "several_labels", "number", "boxes", "custom"]
PYTHON_KINDS: dict[Kind, str] = {
    "one_label": "label",
    "several_labels": "tags",
    "number": "number",
    "boxes": "boxes",
    "custom": "custom",
}
_DETECTED_AT_ONCE = 8


def kind_of(task: Task) -> Kind:
    return next(kind for kind, own in PYTHON_KINDS.items() if own == task.kind)


@dataclass(frozen=True)
class Snapshot:
    """The tasks of a store at one moment. A request keeps its snapshot from start to end."""

    stored: TaskSequence | None  # There is none until the first lesson makes the store.

    @property
    def model(self) -> TaskSequence:
        if self.stored is None:
            raise UnknownTaskError("There is no task yet. Make one on the page, or with /teach.")
        return self.stored

    @cached_property
    def tasks(self) -> dict[str, Task]:
        return {} if self.stored is None else {name: self.model[name] for name in self.model.tasks}

    @property
    def takes(self) -> str | None:
        return None if self.stored is None else wrapped_of(self.stored).backbone.takes

    @cached_property
    def routed(self) -> list[str]:
        """The tasks among which `classify` picks. It reads photos at the size of the first."""
        usable = [name for name, task in self.tasks.items() if can_classify(task)]
        return usable if len(usable) == 1 else sorted(routable(self.tasks))

    def task(self, name: str) -> Task:
        return self.model[name]

    def changed_since(self, earlier: "Snapshot") -> list[str]:
        return [name for name, task in self.tasks.items() if earlier.tasks.get(name) is not task]

    def description(self) -> Config:
        tasks = [
            {
                "name": name,
                "kind": kind_of(task),
                "classes": task.classes,
                "thresholds": task.thresholds and asdict(task.thresholds),
            }
            for name, task in self.tasks.items()
        ]
        backbone = None if self.stored is None else self.stored.backbone.name
        return {"backbone": backbone, "takes": self.takes, "tasks": tasks}

    def classifier(self, name: str | None, top: int) -> "Classifier":
        if name is None and not self.routed:
            raise ValueError(
                "The store has no task with one label a sample, so none can be picked. Name one "
                f"with `task`, or use /detect. The tasks are {self.model.tasks}."
            )
        kind = "one_label" if name is None else kind_of(self.model[name])
        if kind == "boxes":
            raise ValueError(f"The task {name!r} finds boxes. Use /detect.")
        if kind == "custom":
            raise ValueError(f"The task {name!r} has a head of its own. Use it from Python.")
        return Classifier(self, name, top)

    def box_finder(self, name: str | None) -> "BoxFinder":
        detectors = [own for own in self.model.tasks if kind_of(self.task(own)) == "boxes"]
        if name is None and len(detectors) == 1:
            name = detectors[0]
        if name is None or not isinstance(task := self.model[name], DetectionTask):
            raise ValueError(f"Name a detection task with `task`. The store has {detectors}.")
        return BoxFinder(task)

    def rehearse(self, earlier: "Snapshot") -> None:
        """Answers once with all that is new, so that no request waits for it to be traced."""
        for name in [*self.changed_since(earlier), None]:
            with contextlib.suppress(Exception):  # A request will be told the reason.
                is_detector = name is not None and kind_of(self.tasks[name]) == "boxes"
                answer = self.box_finder(name) if is_detector else self.classifier(name, 1)
                if self.takes == "text":
                    answer(["a sample"])
                else:
                    answer([answer.shrink(Upright(Image.radial_gradient("L")))])


@dataclass(frozen=True)
class Classifier:
    snapshot: Snapshot
    task: str | None
    top: int

    def shrink(self, image: Upright) -> np.ndarray:
        """As `classify` does with a file. A photo then takes little memory while it waits."""
        task = self.snapshot.model[self.task or self.snapshot.routed[0]]
        parts = parts_of(task)
        return PhotoFitter(parts.backbone, tuple(parts.config.shapes[0]), list)(image)

    def __call__(self, items: Sequence[Any]) -> list[Config]:
        # In a bare list, a text could be taken for the name of a file.
        x = LabelledTexts(list(items)) if self.snapshot.takes == "text" else self._photos(items)
        found = self.snapshot.model.classify(x, task=self.task, top=self.top)
        columns = {key: values.tolist() for key, values in vars(found).items()}
        results = [{key: columns[key][row] for key in columns} for row in range(len(found))]
        for result in results:
            # A task with fewer classes than `top` has its rows padded.
            result["labels"] = [label for label in result["labels"] if label is not None]
            del result["confidences"][len(result["labels"]) :]
            if math.isnan(result["confidence"]):  # A number has none, and JSON has no NaN.
                result.update(confidence=None, confidences=[None])
        return results

    def _photos(self, shrunk: Sequence[np.ndarray]) -> Data:
        """They are checked as files are. As floats, a black one would seem on another scale."""
        asked = [self.task] if self.task else self.snapshot.routed
        learned = {name: parts_of(self.snapshot.task(name)).config.input_range for name in asked}
        check_pixels(None, wrapped_of(self.snapshot.model).backbone, learned)
        return read(np.stack(shrunk), check=False)


@dataclass(frozen=True)
class BoxFinder:
    task: DetectionTask

    def shrink(self, image: Upright) -> tuple[np.ndarray, tuple[int, int]]:
        return fitter_of(self.task)(image), (image.shape[1], image.shape[0])

    def __call__(self, items: Sequence[Any]) -> list[Config]:
        classes, results = self.task.classes, []
        for start in range(0, len(items), _DETECTED_AT_ONCE):
            fitted, sizes = zip(*items[start : start + _DETECTED_AT_ONCE], strict=True)
            for boxes, scores, columns in detect_fitted(self.task, fitted, sizes):
                labels = [classes[column] for column in columns]
                results.append(
                    {"boxes": boxes.tolist(), "labels": labels, "scores": scores.tolist()}
                )
        return results
