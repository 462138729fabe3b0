"""Following a store while commands and lessons change it."""

import contextlib
import gc
import itertools
import threading
import weakref
from collections.abc import Callable, Iterator

from keras_aen.backbones.devices.hardware import return_memory
from keras_aen.files.model_file import cause_of
from keras_aen.server.answers import Snapshot
from keras_aen.store import Store

# Polling also works on network shares and in containers, where notifications get lost.
_POLL_SECONDS = 0.5
_POLLS_A_COLLECTION = 20  # A collection holds up every request for about 0.2 s.


class Follower:
    """Keeps a snapshot of a store ready to answer.

    Attributes:
        snapshot: What is served now. It is replaced whole, once its tasks have answered.
        problems: Why some of the store is not served as it is on disk.
    """

    def __init__(self, store: Store, say: Callable[[str], None]) -> None:
        self._store = store
        self._say = say
        self._lock = threading.Lock()
        self.snapshot = Snapshot(None)
        self.problems: list[str] = []
        self._catch_up()

    def refresh(self) -> None:
        with self._lock:
            before = self.snapshot
            try:
                self._catch_up()
            except Exception as error:  # Whatever happens to the folder, the tasks keep serving.
                problem = f"The store cannot be read, so it is served as it was. {cause_of(error)}"
                if problem not in self.problems:
                    self._say(problem)
                self.problems = [problem]
            for change in _changes(before, self.snapshot):
                self._say(change)

    @contextlib.contextmanager
    def following(self) -> Iterator[None]:
        stopped = threading.Event()

        def follow() -> None:
            collected = weakref.ref(self.snapshot)
            for turn in itertools.count(1):
                if stopped.wait(_POLL_SECONDS):
                    return
                self.refresh()
                if turn % _POLLS_A_COLLECTION == 0 and collected() is not self.snapshot:
                    collected = weakref.ref(self.snapshot)
                    gc.collect()  # Replaced tasks are freed only as cycles.
                    return_memory()

        thread = threading.Thread(target=follow, name="store")
        thread.start()
        try:
            yield
        finally:
            stopped.set()
            thread.join()

    def _catch_up(self) -> None:
        if self.snapshot.takes is None and not self._store.exists:
            return
        latest = Snapshot(self._store.model)
        if latest != self.snapshot:
            latest.rehearse(self.snapshot)
            self.snapshot = latest
        self.problems = self._store.problems


def _changes(before: Snapshot, after: Snapshot) -> Iterator[str]:
    for name in after.changed_since(before):
        count = len(after.tasks[name].classes)
        yield f"Now serving {name!r} with {count} classes." if count else f"Now serving {name!r}."
    for name in before.tasks:
        if name not in after.tasks:
            yield f"No longer serving {name!r}."
