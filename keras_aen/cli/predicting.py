"""The commands for unlabelled inputs: `predict` and `suggest`."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np
from PIL import Image

from keras_aen.aliases import Data, FilePath
from keras_aen.atomic import replacing
from keras_aen.cli.rows import Row, write_rows
from keras_aen.cli.shared import open_inputs, say, verbosity
from keras_aen.data.account import counted
from keras_aen.data.labelled import LabelledImages
from keras_aen.data.source import Source
from keras_aen.detection.drawing import drawn
from keras_aen.detection.scoring import Found
from keras_aen.model import TaskSequence
from keras_aen.store import Store
from keras_aen.tasks.detection_task import DetectionTask
from keras_aen.tasks.inference.classification import can_classify, routable
from keras_aen.tasks.kinds.base import Answers
from keras_aen.tasks.task import parts_of

_MIN_SCORE_OF_BOXES = 0.5


def run_predict(
    results: TextIO,
    store: FilePath,
    inputs: Source,
    *,
    task: str | None = None,
    top: int | None = None,
    known: bool = False,
    familiarity: bool = False,
    format: str = "csv",
    min_score: float | None = None,
    draw: FilePath | None = None,
) -> None:
    opened = Store(store)
    task = _only_choice(opened) if task is None else task
    model = opened.model if task is None else opened.model_with(task)
    chosen = None if task is None else model[task]
    extras = _extra_columns(model, task, known, familiarity)
    if draw and not isinstance(chosen, DetectionTask):
        raise ValueError("--draw needs boxes. Name a detection task with --task.")
    samples, heading, names = open_inputs(model, inputs)
    columns = [heading, "task", "label", "confidence"]

    if task is not None and isinstance(chosen, DetectionTask):
        least = _MIN_SCORE_OF_BOXES if min_score is None else min_score
        boxes = _box_rows(task, chosen, samples.data, least, top, draw)
        write_rows(results, format, [*columns, "x1", "y1", "x2", "y2"], boxes)
        return
    if top is None and min_score is not None:
        top = 1 if chosen is None else parts_of(chosen).kind.most_labels(parts_of(chosen).config)
    tasks, answers, added = _answers(model, task, samples, top or 1, extras)
    scored = _decisions(answers) if top is None else _likeliest(answers, min_score or 0)
    rows = (
        (names[index], tasks[index], label, confidence, *(own[index] for own in added))
        for index, label, confidence in scored
    )
    write_rows(results, format, [*columns, *extras], rows)


def run_suggest(
    results: TextIO, store: FilePath, task: str, inputs: Source, count: int, format: str
) -> None:
    model = Store(store).model_with(task)
    samples, heading, names = open_inputs(model, inputs)
    groups = model.suggest(task, samples, count, verbose=verbosity())
    rows = (
        (number, names[index], index == group.example)
        for number, group in enumerate(groups, 1)
        for index in group.members
    )
    write_rows(results, format, ["group", heading, "example"], rows)
    say(f"Found {counted(len(groups), 'group')} among {counted(len(names), 'input')}.")


def _only_choice(store: Store) -> str | None:
    """The task to use, or `None` if it is for `classify` to pick one, or to say why it cannot."""
    model = store.model
    if store.problems or routable({name: model[name] for name in model.tasks}):
        return None
    if len(model.tasks) != 1:
        raise ValueError(f"Name a task with --task. The tasks are {model.tasks}.")
    return model.tasks[0]


def _extra_columns(
    model: TaskSequence, task: str | None, known: bool, familiarity: bool
) -> list[str]:
    """Fields of `Classification`. The model has only the `task`, if one was named."""
    tasks = {name: model[name] for name in model.tasks}
    asked = routable(tasks) if task is None else tasks
    flags = [
        name for name, is_given in (("known", known), ("familiarity", familiarity)) if is_given
    ]
    for name, own in asked.items() if flags else ():
        if not (can_classify(own) and parts_of(own).novelty):
            raise ValueError(
                f"The task {name!r} cannot tell what is known: it finds boxes, has a head of your "
                f"own, had too few samples or is from an earlier release. Leave --{flags[0]} out, "
                "or learn it again."
            )
    is_calibrated = any(own.thresholds for own in asked.values())
    return [*flags, "accepted"] if is_calibrated else flags


def _answers(
    model: TaskSequence, task: str | None, samples: Data, top: int, extras: Sequence[str]
) -> tuple[list[str], Answers, list[np.ndarray]]:
    """The task of each input, its answers, and the columns `extras`."""
    if task is not None and not extras:
        parts = parts_of(model[task])
        outputs = model.predict(samples, task=task, verbose=verbosity())
        return [task] * len(outputs), parts.kind.answers(outputs, parts.config, top), []
    found = model.classify(samples, task=task, top=top, verbose=verbosity())
    answers = Answers(
        found.label.tolist(), found.confidence, found.labels.tolist(), found.confidences
    )
    return found.task.tolist(), answers, [getattr(found, name) for name in extras]


def _decisions(answers: Answers) -> Iterator[Row]:
    """The index of each input, its label or list of tags or number, and the confidence."""
    return zip(range(len(answers.label)), answers.label, answers.confidence, strict=True)


def _likeliest(answers: Answers, least: float) -> Iterator[Row]:
    """The same for each label that reaches `least`. An input with none keeps a row with none."""
    unsure = 0
    for index, labels in enumerate(answers.labels):
        scores = answers.confidences[index]
        pairs = zip(labels, scores, strict=True)
        likely = [pair for pair in pairs if pair[0] is not None and not pair[1] < least]
        unsure += not likely
        for label, score in likely or [(None, scores[0])]:
            yield index, label, score
    if unsure:
        share = f"{unsure:,} of {len(answers.labels):,} inputs"
        say(f"{share} have no label that reaches --min_score {least:g}.")


def _box_rows(
    name: str,
    task: DetectionTask,
    photos: LabelledImages,
    least: float,
    top: int | None,
    draw: FilePath | None,
) -> Iterator[Row]:
    """Each picture is written as it comes, so that none waits in memory."""
    classes = task.classes
    detections = zip(photos.names, task.detect_each(photos, None, 0, None), strict=True)
    for number, (file, (image, found)) in enumerate(detections, 1):
        found = Found(*(part[:top] for part in found))
        if draw:
            # The number keeps apart the same name in two folders, and spares the originals.
            with replacing(Path(draw, f"{number:04}-{Path(file).stem[:100]}.boxes.png")) as scratch:
                Image.fromarray(drawn(image, found, classes, least)).save(scratch)
        likely = [
            (box, score, label) for box, score, label in zip(*found, strict=True) if score >= least
        ]
        for box, score, label in likely:
            yield file, name, classes[label], score, *(round(corner, 1) for corner in box.tolist())
        if not likely:
            yield file, name, *[None] * 6
