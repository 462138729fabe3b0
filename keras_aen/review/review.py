"""`review`: running a task, and perhaps another version of it, over labelled data."""

import os
from collections.abc import Sequence

import numpy as np

from keras_aen.aliases import Data
from keras_aen.checks import check_count
from keras_aen.data.feeds import labels, sources, streams
from keras_aen.data.feeds.samples import Samples
from keras_aen.data.tables.in_memory import as_paths
from keras_aen.review.answers import NO_CLASS, Answers
from keras_aen.review.explain import check_classifies
from keras_aen.review.outcome import Outcome, Version
from keras_aen.review.result import Review
from keras_aen.tasks.inference import inference
from keras_aen.tasks.inference.runner import Runner
from keras_aen.tasks.learning.unseen import unseen_outputs
from keras_aen.tasks.task import Task, check_backbone, known_to, parts_of

Named = tuple[str, Task]


def review(
    runner: Runner,
    versions: Sequence[Named],
    data: tuple[Data, Data],
    batch_size: int | None,
    steps: int | None,
) -> Review:
    """`versions` are the task to review and, if there is one, that to compare it with."""
    check_count("batch_size", batch_size)
    check_count("steps", steps)
    for _, version in versions:
        check_classifies(version, "review", "`evaluate` gives its mAP.")
    task, size = versions[0][1], batch_size or 32
    if len(versions) > 1:
        _check_comparable(*versions)
    check_backbone([task])
    shape = parts_of(task).config.shapes[0]
    samples = sources.labelled_samples(
        (*data, None), parts_of(task).backbone, "test", shape, steps, known_to(task), "steps"
    )
    photos, positions = samples.photos, _positions(samples, data[0])
    if steps and not streams.is_stream(data[0]):
        samples = samples.subset(np.arange(len(samples))[: steps * size])
    given = _given(samples, task)
    reviewed, *other = _run(runner, versions, samples, given, size)
    learned, unseen = _as_if_unseen(task, samples, reviewed.answers)
    indices = np.arange(len(samples)) if positions is None else positions[: len(samples)]
    return Review(
        Outcome(reviewed, next(iter(other), None), unseen, learned, samples, photos, indices)
    )


def _check_comparable(reviewed: Named, other: Named) -> None:
    (name, task), (other_name, other_task) = reviewed, other
    if (_columns_in(task, other_task) == NO_CLASS).all():
        raise ValueError(
            f"Expected `against` to be another version of {name!r}, but they share no class. "
            f"Received: against={other_name!r}, with the classes {str(other_task.classes)[:200]}"
        )
    if (task.kind == "tags") != (other_task.kind == "tags"):
        raise ValueError(
            f"Expected `against` to be another version of {name!r}, but only one of the two "
            f"gives several labels a sample. Received: against={other_name!r}"
        )


def _columns_in(task: Task, other: Task) -> np.ndarray:
    """The column in `other` of each class of `task`."""
    column_of = {str(label): column for column, label in enumerate(other.classes)}
    return np.array([column_of.get(str(label), NO_CLASS) for label in task.classes])


def _given(samples: Samples, task: Task) -> np.ndarray:
    if task.kind == "tags":
        return labels.as_rows(samples.labels, task.classes) >= 0.5
    return labels.class_indices(samples.labels, task.classes)


def _positions(samples: Samples, x: Data) -> np.ndarray | None:
    """Where each sample is in the user's own list, if empty or unreadable ones were skipped."""
    paths = as_paths(x) if samples.photos is not None else None
    if samples.photos is None or not paths or len(paths) == len(samples):
        return samples.positions
    kept = set(samples.photos.names)
    return np.flatnonzero([os.path.expanduser(path) in kept for path in paths])


def _run(
    runner: Runner, versions: Sequence[Named], samples: Samples, given: np.ndarray, size: int
) -> list[Version]:
    """One pass, in which the versions share the backbone's work."""
    tasks = [task for _, task in versions]
    backbone = parts_of(tasks[0]).backbone
    columns = [_columns_in(tasks[0], task) for task in tasks]
    parts: list[list[tuple[np.ndarray, Answers]]] = [[] for _ in tasks]
    for indices, batch in samples.in_any_order(size):
        inputs = backbone.inputs.conform(batch.inputs)
        texts = None if samples.texts is None else samples.texts[indices]
        runs = inference.start(runner, tasks, inference.Given(backbone, inputs, texts))
        for task, run, own_columns, own_parts in zip(tasks, runs, columns, parts, strict=True):
            probabilities = _in_columns(_probabilities(run.output(task), task), own_columns, given)
            own_parts.append((indices, Answers.of(given[indices], probabilities)))
    return [
        Version(*named, Answers.joined(own_parts), own_columns != NO_CLASS)
        for named, own_parts, own_columns in zip(versions, parts, columns, strict=True)
    ]


def _probabilities(output: Data, task: Task) -> np.ndarray:
    """A user's own head may give anything."""
    found = np.asarray(output, "float32")
    if parts_of(task).config.head is None:
        return found
    if found.shape[1:] == (1,) and len(task.classes) == 2:
        found = np.hstack([1 - found, found])
    if found.shape[1:] != (len(task.classes),) or found.min() < 0 or found.max() > 1:
        raise ValueError(
            f"`review` needs a probability for each of the {len(task.classes)} classes of "
            f"'{task.name}'. End its head in a softmax. Received: outputs of shape {found.shape}, "
            f"from {found.min():.3g} to {found.max():.3g}"
        )
    return found


def _in_columns(probabilities: np.ndarray, columns: np.ndarray, given: np.ndarray) -> np.ndarray:
    """In the reviewed task's order. A last column stands for the classes that it does not have."""
    shared = np.where(columns == NO_CLASS, 0, probabilities[:, columns])
    others = np.delete(probabilities, columns[columns != NO_CLASS], axis=1)
    if given.ndim == 2 or not others.size:
        return shared
    return np.column_stack([shared, others.max(axis=1)])


def _as_if_unseen(task: Task, samples: Samples, answers: Answers) -> tuple[int, Answers]:
    """How many samples the task has learned, and its answers with each of those held out."""
    rows, probabilities = unseen_outputs(task, samples)
    if not len(rows):
        return 0, answers
    held_out = Answers.of(answers.given[rows], probabilities)
    return len(rows), Answers.joined([(rows, held_out), (np.arange(len(samples)), answers)])
