"""What `--teach` adds: lessons, undoing them, and suggestions."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from fastapi import HTTPException

from keras_aen.aliases import Config, Data, Label
from keras_aen.data.boxes.in_memory import from_arrays
from keras_aen.data.labelled import LabelledImages
from keras_aen.data.source import unchecked
from keras_aen.data.texts import LabelledTexts
from keras_aen.files.store_folder import StoreFolder
from keras_aen.files.task_header import read_header
from keras_aen.server.answers import PYTHON_KINDS, Kind, Snapshot, kind_of
from keras_aen.server.following import Follower
from keras_aen.server.labels import checked_label, kind_shown_by
from keras_aen.server.photos import DecodedPhotos
from keras_aen.server.uploads import Upload
from keras_aen.store import Store, backbone_choice
from keras_aen.tasks.task import Task


class Outcome(NamedTuple):
    """A task after a lesson or an undo. Its `version` is `None` if nothing changed."""

    task: str
    classes: list[Label]
    version: str | None


class Teacher:
    """Changes a store, and has the change served before it returns. One thread calls it.

    No lesson takes a gradient step, so that each is quick.

    Args:
        backbone, image_size: For a store that does not exist yet. One that does must have them.
    """

    def __init__(
        self, store: Store, follower: Follower, backbone: str | None, image_size: int | None
    ) -> None:
        self._store = store
        self._follower = follower
        self._first_task: Config = {"backbone": backbone, "image_size": image_size}
        if store.exists:
            backbone_choice.check_same_backbone(store.model, backbone)
            backbone_choice.check_image_size(store.model, image_size)

    def teach(
        self, name: str, upload: Upload, source: str | None, kind: Kind | None, check: bool
    ) -> Outcome:
        self._follower.refresh()
        before = self._version_of(name)
        # A task that is still served from a damaged file must not be made a second time.
        exists = before is not None or name in self._follower.snapshot.tasks
        change = self._extend if exists else self._learn
        with contextlib.nullcontext() if check else unchecked():
            task = change(name, upload, kind, source=source or None, epochs=0, verbose=0)
        after = self._version_of(name)
        self._follower.refresh()
        return Outcome(name, task.classes, None if after == before else after)

    def undo(self, name: str, expected: str | None) -> Outcome:
        """With `expected`, only that version is taken back."""
        self._follower.refresh()
        self._follower.snapshot.task(name)
        if expected is not None and expected != self._version_of(name):
            reason = f"The task {name!r} has changed since, and undo would take back that change."
            raise HTTPException(412, reason)
        task = self._store.undo(name)
        self._follower.refresh()
        return Outcome(name, task.classes, self._version_of(name))

    def _learn(self, name: str, upload: Upload, kind: Kind | None, **options: Any) -> Task:
        kind = kind or kind_shown_by(upload.labels[0])
        if kind == "boxes":
            raise ValueError(
                f"There is no task {name!r}, and a new detector takes minutes of training. "
                "Make it with `keras-aen learn`. It can then grow here."
            )
        samples = _samples(upload, kind)
        if kind == "one_label" and set(map(type, upload.labels)) in ({int}, {bool}):
            samples = _inputs(upload.items, upload.labels)  # Its classes keep their type.
        if not self._store.exists:
            options |= self._first_task
        return self._store.learn(name, samples, kind=PYTHON_KINDS[kind], **options)

    def _extend(self, name: str, upload: Upload, kind: Kind | None, **options: Any) -> Task:
        task = self._store.model_with(name)[name]
        own = kind_of(task)
        if own == "custom":
            raise ValueError(f"The task {name!r} has a head of its own, and cannot grow.")
        if kind not in (None, own):
            raise ValueError(f"The task {name!r} is of the kind {own}. Received: kind={kind}")
        return self._store.extend(name, _samples(upload, own, task.classes), **options)

    def _version_of(self, name: str) -> str | None:
        files = StoreFolder(self._store.path).files_of(name)
        return read_header(files[0])["checksum"] if files else None


def suggest(snapshot: Snapshot, name: str, items: Sequence[Any], count: int) -> list[Config]:
    groups = snapshot.model.suggest(name, _inputs(items), count=count)
    return [{"example": int(g.example), "members": list(map(int, g.members))} for g in groups]


def _samples(upload: Upload, kind: Kind, classes: Sequence[Label] = ()) -> Data:
    labels = [
        checked_label(given, kind, f"labels[{index}]") for index, given in enumerate(upload.labels)
    ]
    if kind == "boxes":
        return from_arrays(DecodedPhotos(upload.items), labels)
    if kind == "several_labels":
        tags = sorted(set(map(str, classes)).union(*labels))
        rows = [[tag in own for tag in tags] for own in map(set, labels)]
        return _inputs(upload.items, np.array(rows, "float32"), tags)
    return _inputs(upload.items, labels)


def _inputs(items: Sequence[Any], labels: Data = None, columns: Data = None) -> Data:
    if isinstance(items[0], str):
        return LabelledTexts(list(items), labels, columns)
    names = [f"{photo.name} (files[{index}])" for index, photo in enumerate(items)]
    return LabelledImages(names, labels, DecodedPhotos(items).__getitem__, columns)
