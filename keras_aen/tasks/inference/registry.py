"""The tasks of a sequence, by name."""

import threading
from typing import Any

from keras_aen.tasks.inference.classification import can_classify, routable, router_of
from keras_aen.tasks.inference.routing import Router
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
        self.refusal: str | None = None  # Why no task may be picked for an input.
        self.changing = threading.Lock()  # So that two threads lose neither's version of a task.
        self._routing: tuple[dict[str, Task], dict[str, Task], Router] | None = None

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
                raise RuntimeError(f"The task {name!r} was replaced meanwhile. Repeat the call.")
            self.tasks, self._routing = {**self.tasks, name: new}, None
        return new

    def remove(self, name: str) -> None:
        with _CHANGING:
            self.get(name)
            self.tasks = {other: task for other, task in self.tasks.items() if other != name}
            self._routing = None

    def router(self, name: str | None = None) -> tuple[dict[str, Task], Router]:
        """The tasks that `classify` asks, which may be one by `name`, and their router."""
        if name is not None:
            if not can_classify(self.get(name)):
                raise ValueError(
                    "`classify` needs a finished task that gives a class, tags or a number, and "
                    f"{name!r} is not one. Call `predict(x, task={name!r})`."
                )
            asked = {name: self.get(name)}
            return asked, router_of(asked)
        if self.refusal:
            raise ValueError(self.refusal)
        # A task that is trained by hand gets its statistics while it is in the registry.
        finished = {name: task for name, task in self.tasks.items() if can_classify(task)}
        routing = self._routing
        if routing is None or routing[0] != finished:
            asked = routable(finished) or finished
            if not routable(finished) and len(finished) != 1:
                raise ValueError(
                    "`classify` picks among finished tasks that give one class a sample, and there "
                    "is none. Name a `task`, call `learn`, or `prune` one with the default head."
                )
            routing = self._routing = (finished, asked, router_of(asked))
        return routing[1:]
