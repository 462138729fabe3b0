"""The tasks of a sequence, by name."""

import threading
from typing import Any

from keras_aen.readout.routing import Router
from keras_aen.serving.classification import routable, router_of
from keras_aen.tasks.task import Task

LONGEST_NAME = 1000
_CHANGING = threading.Lock()


class UnknownTaskError(KeyError, ValueError):
    """A missing key to `model[name]`, and a bad argument to every other call."""

    def __str__(self) -> str:
        return str(self.args[0])


class Registry:
    """`tasks` is replaced and never changed, so a thread that is reading it is not disturbed."""

    def __init__(self) -> None:
        self.tasks: dict[str, Task] = {}
        self.extending = threading.Lock()  # So that two threads lose neither's data.
        self._routing: tuple[dict[str, Task], Router] | None = None

    def get(self, name: Any) -> Task:
        tasks = self.tasks
        if name is None:
            raise ValueError(f"Name the task with `task=`. The tasks are {list(tasks)}.")
        if not isinstance(name, str) or name not in tasks:
            raise UnknownTaskError(f"There is no task {name!r}. The tasks are {list(tasks)}.")
        return tasks[name]

    def named_or_only(self, name: Any) -> Task:
        tasks = self.some()
        return next(iter(tasks.values())) if name is None and len(tasks) == 1 else self.get(name)

    def some(self) -> dict[str, Task]:
        if not self.tasks:
            raise ValueError("The model has no tasks yet. Call `learn` or `load_task` first.")
        return self.tasks

    def check_new(self, name: Any) -> None:
        if not isinstance(name, str) or not name.strip() or len(name) > LONGEST_NAME:
            raise ValueError(
                f"Expected the task's name first, as text of 1 to {LONGEST_NAME} characters. "
                f"Received: name={repr(name)[:80]}"
            )
        if name in self.tasks:
            raise ValueError(
                f"A task named {name!r} already exists, and tasks never change. To add classes or "
                f"samples to it, call `extend({name!r}, ...)`. Else choose another name, or call "
                f"`delete_task({name!r})` first."
            )

    def add(self, name: str, task: Task) -> Task:
        with _CHANGING:
            self.check_new(name)
            self.tasks = {**self.tasks, name: task}
        return task

    def replace(self, name: str, old: Task, new: Task) -> Task:
        with _CHANGING:
            if self.get(name) is not old:
                raise RuntimeError(f"The task {name!r} was replaced meanwhile. Extend it again.")
            self.tasks = {**self.tasks, name: new}
        return new

    def remove(self, name: str) -> None:
        with _CHANGING:
            self.get(name)
            self.tasks = {other: task for other, task in self.tasks.items() if other != name}
            self._routing = None

    def router(self) -> tuple[dict[str, Task], Router]:
        tasks, routing = routable(self.tasks), self._routing
        if not tasks:
            raise ValueError(
                "`classify` needs a finished classification task. Call `learn`, or `prune` a task "
                "that has the default head."
            )
        if routing is None or routing[0] != tasks:
            routing = self._routing = (tasks, router_of(tasks))
        return routing
