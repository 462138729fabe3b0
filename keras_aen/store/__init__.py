"""`Store`: a folder of tasks on one backbone, which programs and commands teach together."""

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from operator import methodcaller
from pathlib import Path
from typing import TYPE_CHECKING, Any

from keras_aen.aliases import Data, FilePath, Label
from keras_aen.data.strings import warn
from keras_aen.files import task_file
from keras_aen.files.store_folder import ConflictError, StoreFolder
from keras_aen.heads.packing import digests_of_source
from keras_aen.model import TaskSequence, keep_scores, wrapped_of
from keras_aen.store import backbone_choice, forgetting
from keras_aen.store.backbone_choice import BackboneChoice
from keras_aen.store.forgetting import Unwanted
from keras_aen.store.loaded import LoadedStore
from keras_aen.tasks.account import conclude, held_conclusions
from keras_aen.tasks.learning.forget import NothingToForget
from keras_aen.tasks.task import Task, parts_of

if TYPE_CHECKING:
    from keras_aen.review.result import Review

_NO_TIME = 0.001  # Seconds. The first pass always finishes.


class Store:
    """A folder with one backbone and a file for each task. The first `learn` makes it.

    Each method is the `TaskSequence`'s of that name, and returns once its result is on the disk.
    Threads and processes may share a store: those that change the same task take turns.

    Example:

    >>> store = keras_aen.Store("store")
    >>> store.learn("shelf", "photos")
    >>> store.extend("shelf", "more_photos")
    >>> store.model.classify("new_photos")
    """

    def __init__(self, path: FilePath) -> None:
        self.path = Path(path)
        self._folder = StoreFolder(path)
        self._loaded = LoadedStore(self._folder)

    @property
    def exists(self) -> bool:
        return self._folder.exists

    @property
    def model(self) -> TaskSequence:
        """The tasks as they are now. It is the same object until the store changes.

        A model that you hold stays as it was, and what it learns does not reach the store.
        """
        return self._loaded.contents().model

    @property
    def problems(self) -> list[str]:
        """What is wrong with the tasks' files, in a sentence for each such file."""
        return list(self._loaded.contents().problems)

    def model_with(self, *tasks: str) -> TaskSequence:
        """A new model with only these tasks. No other task is read."""
        return self._loaded.model_with(*tasks)

    def learn(
        self,
        name: str,
        x: Data,
        y: Data = None,
        *,
        backbone: BackboneChoice = None,
        image_size: int | None = None,
        time_limit: float | None = None,
        **options: Any,
    ) -> Task:
        """Learn a new task. That of the first pass is stored at once, and stays if this is stopped.

        Args:
            backbone: For a new store: a model, its file, or the name of a built-in one. The
                default suits the data.
            image_size: For a new store's built-in backbone.
            time_limit: In seconds. It includes the reading of the backbone.
        """
        start = time.monotonic()
        self._folder.check_usable()
        self._folder.check_free(name)
        if self.exists:
            model = self.model_with()
            backbone_choice.check_same_backbone(model, backbone)
        else:
            model, x = backbone_choice.first_model(backbone, image_size, x, y)
        backbone_choice.check_image_size(model, image_size)
        backbone_choice.check_suits(model, x, y)
        if isinstance(time_limit, float | int) and time_limit > 0:  # `learn` refuses the rest.
            time_limit = max(time_limit - (time.monotonic() - start), _NO_TIME)
        with held_conclusions(), contextlib.ExitStack() as stack:
            is_stored = False

            def store_first(task: Task) -> None:
                nonlocal is_stored
                # The turn is kept, since the final task would overwrite a correction.
                stack.enter_context(self._folder.turn(name))
                self._add(model, name, task)
                is_stored = True
                stack.enter_context(_noting(f"{name!r} is stored, as its first pass made it."))
                if options.get("verbose", True):
                    print("The task is stored. Ctrl+C keeps it as it is now.", flush=True)

            # A run that goes on from its checkpoint must find its name free.
            on_first = None if options.get("checkpoint_dir") else store_first
            task = model.learn(name, x, y, time_limit=time_limit, on_first=on_first, **options)
            if is_stored:
                self._replace(model, name, task, keep_old=False)
            else:
                self._add(model, name, task)
        return task

    def extend(
        self, task: str, x: Data, y: Data = None, *, name: str | None = None, **options: Any
    ) -> Task:
        """Add classes or samples to a task. With `name`, the result is a copy beside it."""
        return self._change(task, name, methodcaller("extend", task, x, y, name=name, **options))

    def edit(
        self,
        task: str,
        rename: Mapping[Label, Label] | None = None,
        remove: Iterable[Label] | Label | None = None,
        *,
        name: str | None = None,
    ) -> Task:
        """Rename, merge or remove classes."""
        return self._change(task, name, methodcaller("edit", task, rename, remove, name=name))

    def forget(
        self,
        task: str,
        x: Data = None,
        y: Data = None,
        *,
        source: str | None = None,
        name: str | None = None,
        **options: Any,
    ) -> Task:
        """Take samples, or a `source`, out of a task, and delete its versions that hold any.

        It is an error if no version holds any. Other tasks that do are named in a warning.
        """
        in_place = name in (None, task)
        self._folder.find(task)
        with self._folder.turn(task), held_conclusions():
            earlier = self.model_with(task)[task]
            if x is None:  # Other versions may have learned the same samples under another name.
                digests = digests_of_source(parts_of(earlier).statistics, source)
            else:
                digests, x = forgetting.digests_of(earlier, x, y, options.get("steps_per_epoch"))
            unwanted = Unwanted(self._folder, task, digests, source)
            forget = methodcaller("forget", task, x, y, source=source, name=name, **options)
            try:
                changed = self._change(task, name, forget, keep_old=False)
            except NothingToForget:
                if not (in_place and any(map(unwanted.is_in, unwanted.spares()))):
                    unwanted.warn_of_holders()
                    raise
                changed = earlier
            if in_place:
                spares = unwanted.spares()
                self._folder.purge(spares)
                if options.get("verbose", True):
                    conclude(forgetting.account_of_purge(len(spares), changed is not earlier))
        unwanted.warn_of_holders()
        return changed

    def calibrate(
        self, task: str, x: Data, y: Data = None, *, name: str | None = None, **options: Any
    ) -> Task:
        """Store the thresholds that give a `precision` on labelled real traffic."""
        return self._change(task, name, methodcaller("calibrate", task, x, y, name=name, **options))

    def review(
        self, task: str, x: Data, y: Data = None, *, against: str | None = None, **options: Any
    ) -> "Review":
        """How a task does on labelled data. Its scores are stored for the report, with no history.

        Args:
            against: Another task, or `"previous"` for the version that `undo` would bring back.
        """
        if against == "previous" and (task == against or not self._folder.files_of(against)):
            previous = self._folder.previous(task)
            against = f"{task[:900]} (previous)"
            model = self.model_with(task)
            model.load_task(previous, name=against)
        else:
            model = self.model_with(task, *filter(None, [against]))
        review = model.review(task, x, y, against=against, **options)

        def rescore(latest: TaskSequence) -> Task:
            is_same = latest[task] is model[task]
            return keep_scores(latest, task, review) if is_same else latest[task]

        try:
            self._change(task, None, rescore, keep_old=False)
        except OSError as error:
            warn(f"The store does not keep these scores. {error}")
        return review

    def undo(self, task: str) -> Task:
        """Go back to the version before the task's last change."""
        self._folder.undo(task)
        return self.model_with(task)[task]

    def delete(self, task: str) -> None:
        """Delete a task and all its earlier versions. `undo` cannot bring it back."""
        self._folder.delete(task)

    def _change(
        self,
        task: str,
        name: str | None,
        change: Callable[[TaskSequence], Task],
        keep_old: bool = True,
    ) -> Task:
        """Stores the version that `change` makes: in the place of `task`, or as a copy."""
        self._folder.find(task)
        self._folder.check_usable()
        if name is not None and name != task:
            self._folder.check_free(name)
            model = self.model_with(task)
            with held_conclusions():
                self._add(model, name, change(model))
            return model[name]
        with self._folder.turn(task), held_conclusions():
            model = self.model_with(task)
            earlier = model[task]
            changed = change(model)
            if changed is not earlier:
                self._replace(model, task, changed, keep_old)
        return changed

    def _replace(self, model: TaskSequence, name: str, task: Task, keep_old: bool) -> None:
        with self._writing(name):
            path = self._folder.replace(name, partial(task_file.save, task, name), keep_old)
        self._loaded.note(path, name, task, model)

    def _add(self, model: TaskSequence, name: str, task: Task) -> None:
        fingerprint = wrapped_of(model).backbone.fingerprint()
        manifest = {"backbone": model.backbone.name, "fingerprint": fingerprint}
        write_task = partial(task_file.save, task, name)
        with self._writing(name), self._folder.turn(name):
            path = self._folder.add(name, write_task, manifest, model.backbone.save)
            self._loaded.note(path, name, task, model)

    @contextlib.contextmanager
    def _writing(self, name: str) -> Iterator[None]:
        """Makes a failed write say what the store now holds."""

        def identities() -> list[int]:
            return [file.stat().st_ino for file in self._folder.files_of(name)]

        before = identities()
        try:
            yield
        except ConflictError:
            raise
        except Exception as error:  # HDF5 reports a full disk as a RuntimeError.
            cause = getattr(error, "strerror", None) or " ".join(str(error).split())[:300]
            if identities() == before:
                outcome = "Nothing was stored. Try again once that is mended."
            else:  # Only the last flush failed.
                outcome = f"The new {name!r} is in place, but may not have reached the disk."
            raise OSError(f"Cannot write to '{self.path}': {cause}. {outcome}") from error


@contextlib.contextmanager
def _noting(note: str) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        error.add_note(note)
        raise
