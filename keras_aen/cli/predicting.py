"""`predict`: a row for each label or box."""

import csv
import json
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np
from PIL import Image

from keras_aen.aliases import Data, FilePath, Label
from keras_aen.atomic import replacing
from keras_aen.cli.inputs import photos_in, texts_in
from keras_aen.cli.shared import open_model, takes_text, verbosity
from keras_aen.data.labelled import LabelledImages
from keras_aen.data.source import Source
from keras_aen.detection.drawing import drawn
from keras_aen.detection.scoring import Found
from keras_aen.model import TaskSequence
from keras_aen.tasks.detection_task import DetectionTask
from keras_aen.tasks.task import known_to, parts_of

Row = tuple[object, ...]

_USUAL_MIN_SCORE = 0.5  # Of a box, or of one of several labels.


class _Answer(NamedTuple):
    """For one input. `extras` are the values of the columns that flags add."""

    task: str
    scored: list[tuple[Label, float]]
    extras: Row = ()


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
    model = open_model(store, task)
    task = _only_choice(model) if task is None else task
    chosen = None if task is None else model[task]
    extras = ["known"] * known + ["familiarity"] * familiarity
    if extras and chosen is not None and not chosen.routing_bytes:
        raise ValueError(f"--{extras[0]} needs a task with one label a sample. Leave it out.")
    if draw and not isinstance(chosen, DetectionTask):
        raise ValueError("--draw needs boxes. Name a detection task with --task.")
    samples: Data = texts_in(inputs) if takes_text(model) else photos_in(inputs)
    first, names = ("text", samples.texts) if takes_text(model) else ("file", samples.names)
    columns = [first, "task", "label", "confidence", *extras]
    least = _USUAL_MIN_SCORE if min_score is None else min_score
    rows: Iterable[Row]
    if task is not None and isinstance(chosen, DetectionTask):
        columns += ["x1", "y1", "x2", "y2"]
        rows = _box_rows(task, chosen, samples, least, top, draw)
    elif task is not None and known_to(model[task]).multi_label:
        rows = _likely_rows(model, task, samples, names, least, top)
    else:
        if task is None or extras:
            answers = _classified(model, samples, top, extras)
        else:
            answers = _predicted(model, task, samples, top or 1)
        rows = _label_rows(names, answers, min_score or 0)
    _write_rows(results, format, columns, rows)


def _only_choice(model: TaskSequence) -> str | None:
    """The task to use where none can be picked for each input."""
    if any(model[name].routing_bytes for name in model.tasks):
        return None
    if len(model.tasks) != 1:
        raise ValueError(f"Name a task with --task. The tasks are {model.tasks}.")
    return model.tasks[0]


def _classified(
    model: TaskSequence, samples: Data, top: int | None, extras: Sequence[str]
) -> list[_Answer]:
    """The model holds only the task that was named, if one was."""
    if extras:
        _warn_of_missing_thresholds(model)
    found = model.classify(samples, verbose=verbosity(), top=top)
    labels, confidences = found.labels, found.confidences
    added = [getattr(found, name).tolist() for name in extras]
    rows = zip(found.task.tolist(), labels.tolist(), confidences.tolist(), *added, strict=True)
    return [
        _Answer(task, list(zip(own, scores, strict=True)), tuple(rest))
        for task, own, scores, *rest in rows
    ]


def _warn_of_missing_thresholds(model: TaskSequence) -> None:
    for name in model.tasks:
        parts = parts_of(model[name])
        if parts.statistics and not parts.novelty:
            warnings.warn(
                f"The task {name!r} takes every input as known: it is from format version 1, or "
                "had too few samples. Learn it again.",
                stacklevel=1,
            )


def _predicted(model: TaskSequence, task: str, samples: Data, top: int) -> list[_Answer]:
    if not (classes := model[task].classes):
        raise ValueError(f"The task {task!r} has no classes. Use it from Python.")
    return [
        _Answer(task, [(classes[column], float(scores[column])) for column in _best(scores, top)])
        for scores in model.predict(samples, task=task, verbose=verbosity())
    ]


def _label_rows(names: Sequence[str], answers: Sequence[_Answer], least: float) -> Iterator[Row]:
    """An input keeps a row with no label if even its best is too unlikely."""
    unsure = 0
    for name, (task, scored, extras) in zip(names, answers, strict=True):
        likely = [(label, score) for label, score in scored if score >= least and label is not None]
        unsure += not likely
        for label, score in likely or [(None, scored[0][1])]:
            yield name, task, label, score, *extras
    if unsure:
        share = f"{unsure:,} of {len(names):,} inputs"
        print(f"{share} have no label that reaches --min_score {least:g}.", file=sys.stderr)


def _likely_rows(
    model: TaskSequence,
    task: str,
    samples: Data,
    names: Sequence[str],
    least: float,
    top: int | None,
) -> list[Row]:
    classes, table = model[task].classes, model.predict(samples, task=task, verbose=verbosity())
    return [
        (name, task, classes[column], float(scores[column]))
        for name, scores in zip(names, table, strict=True)
        for column in (_best(scores, top) if top else np.flatnonzero(scores >= least))
        if scores[column] >= least
    ]


def _best(scores: np.ndarray, top: int) -> np.ndarray:
    return np.argsort(-scores, kind="stable")[:top]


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
        for box, score, label in zip(*(part.tolist() for part in found), strict=True):
            if score >= least:
                yield file, name, classes[label], score, *(round(corner, 1) for corner in box)


def _write_rows(results: TextIO, format: str, columns: Sequence[str], rows: Iterable[Row]) -> None:
    rounded = ([round(v, 6) if isinstance(v, float) else v for v in row] for row in rows)
    if format == "json":
        records = [dict(zip(columns, row, strict=True)) for row in rounded]
        print(json.dumps(records, indent=1, ensure_ascii=False), file=results)
    else:
        writer = csv.writer(results, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(map(_inert, row) for row in rounded)


def _inert(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    is_formula = isinstance(value, str) and re.match(r"[=+\-@\t\r](?![\d.]*$)", value)
    return f"'{value}" if is_formula else value
