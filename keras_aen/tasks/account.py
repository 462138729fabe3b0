"""What `learn`, `extend` and `forget` end by saying."""

import contextlib
from collections.abc import Iterator, Sequence
from contextvars import ContextVar

from keras_aen.data.account import classes_with_counts, counted
from keras_aen.tasks.task import Task, parts_of

_HELD: ContextVar[list[str] | None] = ContextVar("held", default=None)


def account_of(task: Task, sizes: Sequence[float]) -> str:
    """Its classes with their `sizes`, any score, and its size."""
    record = parts_of(task).config.record
    adapters = len(task.active_sites)
    lines = []
    if task.classes:
        classes = counted(len(sizes), "class")
        lines.append(f"{classes}: {classes_with_counts(task.classes, sizes)}.")
    if score := record.validation:
        line = f"Validation {score.metric} {score.value:.3f} on {counted(score.samples, 'sample')}"
        if adapters and record.head_score is not None:
            line += f", where it was {record.head_score:.3f} without adapters"
        lines.append(f"{line}.")
    size = 4 * task.added_params + task.routing_bytes
    shown = f"{size / 1e6:.1f} MB" if size >= 1e6 else f"{size / 1e3:.0f} kB"
    lines.append(
        f"The task has {counted(adapters, 'adapter')} and {task.added_params:,} weights, and takes "
        f"{shown}{' with its statistics' * bool(task.routing_bytes)}."
    )
    return "\n".join(lines)


def conclude(text: str) -> None:
    if (held := _HELD.get()) is None:
        print(text, flush=True)
    else:
        held.append(text)


@contextlib.contextmanager
def held_conclusions() -> Iterator[None]:
    """They are printed only once the block has ended well, as when it has stored the task."""
    held: list[str] = []
    token = _HELD.set(held)
    try:
        yield
    finally:
        _HELD.reset(token)
    for text in held:
        conclude(text)
