"""What one version of a store answers. Nothing here knows of HTTP."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from keras_aen.aliases import Config, Data
from keras_aen.data.feeds.photos import PhotoFitter, Shape
from keras_aen.data.texts import LabelledTexts
from keras_aen.detection.detector import detect_fitted, fitter_of
from keras_aen.model import TaskSequence, wrapped_of
from keras_aen.tasks.detection_task import DetectionTask
from keras_aen.tasks.inference.classification import routable
from keras_aen.tasks.task import Task, known_to, parts_of

Kind = Literal["one_label", "several_labels", "boxes", "custom"]
_DETECTED_AT_ONCE = 8


def kind_of(task: Task) -> Kind:
    if isinstance(task, DetectionTask):
        return "boxes"
    if known_to(task).multi_label:
        return "several_labels"
    return "one_label" if task.routing_bytes else "custom"


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The tasks of a store at one moment. A request keeps its snapshot from start to end.

    Attributes:
        fitter_for: Gives what resizes photos for a task whose samples have a given shape.
    """

    model: TaskSequence
    fitter_for: Callable[[Shape], PhotoFitter]

    @property
    def takes(self) -> str:
        return wrapped_of(self.model).backbone.takes

    @cached_property
    def routed(self) -> list[str]:
        """The tasks among which `classify` picks. It reads photos at the size of the first."""
        return sorted(routable({name: self.model[name] for name in self.model.tasks}))

    def names(self, kind: Kind) -> list[str]:
        return [name for name in self.model.tasks if kind_of(self.model[name]) == kind]

    def description(self) -> Config:
        tasks = [
            {"name": name, "kind": kind_of(self.model[name]), "classes": self.model[name].classes}
            for name in self.model.tasks
        ]
        return {"backbone": self.model.backbone.name, "takes": self.takes, "tasks": tasks}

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
        detectors = self.names("boxes")
        if name is None and len(detectors) == 1:
            name = detectors[0]
        if name is None or not isinstance(task := self.model[name], DetectionTask):
            raise ValueError(f"Name a detection task with `task`. The store has {detectors}.")
        return BoxFinder(task)

    def rehearse(self, name: str | None) -> None:
        """Answers once, so that no request waits for a task or the router to be traced."""
        kind = "one_label" if name is None else kind_of(self.model[name])
        if kind == "custom" or self.takes == "arrays" or not (name or self.routed):
            return
        answer = self.box_finder(name) if kind == "boxes" else self.classifier(name, 1)
        noise = np.random.default_rng(0).integers(0, 256, (32, 32, 3), "uint8")
        answer(["a sample"] if self.takes == "text" else [answer.shrink(noise)])


@dataclass(frozen=True)
class Classifier:
    snapshot: Snapshot
    task: str | None
    top: int

    def shrink(self, image: np.ndarray) -> np.ndarray:
        """As `classify` does with a file. A photo then takes little memory while it waits."""
        task = self.snapshot.model[self.task or self.snapshot.routed[0]]
        return self.snapshot.fitter_for(tuple(parts_of(task).config.shapes[0]))(image)

    def __call__(self, items: Sequence[Any]) -> list[Config]:
        model = self.snapshot.model
        # In a bare list, a text could be taken for the name of a file.
        x = LabelledTexts(list(items)) if self.snapshot.takes == "text" else np.stack(items)
        if self.task is not None and kind_of(model[self.task]) == "several_labels":
            return self._likeliest_labels(self.task, x)
        found = model.classify(x, task=self.task, top=self.top)
        keys = ("task", "label", "confidence", "known", "familiarity", "labels", "confidences")
        columns = (getattr(found, key).tolist() for key in keys)
        results = [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)]
        for result in results:  # A task with fewer classes than `top` has its rows padded.
            result["labels"] = [label for label in result["labels"] if label is not None]
            del result["confidences"][len(result["labels"]) :]
        return results

    def _likeliest_labels(self, name: str, x: Data) -> list[Config]:
        model, results = self.snapshot.model, []
        classes = model[name].classes
        for scores in model.predict(x, task=name, verbose=0):
            best = np.argsort(-scores, kind="stable")[: self.top]
            labels, confidences = [classes[column] for column in best], scores[best].tolist()
            results.append(
                {"task": name, "label": labels[0], "confidence": confidences[0]}
                | {"known": None, "familiarity": None, "labels": labels, "confidences": confidences}
            )
        return results


@dataclass(frozen=True)
class BoxFinder:
    task: DetectionTask

    def shrink(self, image: np.ndarray) -> tuple[np.ndarray, tuple[int, int]]:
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
