"""The table that `TaskSequence.summary` prints."""

from collections.abc import Callable, Mapping

from rich.console import Console
from rich.table import Table
from rich.text import Text

from keras_aen.tasks.task import Task, parts_of
from keras_aen.tasks.wrapped import WrappedBackbone

_COLUMNS = ("Classes", "Sites", "Added weights", "Added MACs", "Statistics, bytes")


def print_summary(
    wrapped: WrappedBackbone,
    tasks: Mapping[str, Task],
    width: int | None,
    print_fn: Callable[[str], None] | None,
) -> None:
    backbone = wrapped.backbone.model
    table = Table()
    table.add_column("Task", overflow="fold")
    table.add_column("Kind")
    for column in _COLUMNS:
        table.add_column(column, justify="right")
    for name, task in tasks.items():
        figures = (len(task.classes), len(task.active_sites), task.added_params, task.added_macs)
        label = name if parts_of(task).finished else f"{name} (not pruned)"
        table.add_row(Text(label), task.kind, *(f"{n:,}" for n in (*figures, task.routing_bytes)))
    console = Console(width=width, highlight=False, color_system=None)
    with console.capture() as capture:
        console.print(table)
    added = sum(task.added_params for task in tasks.values())
    (print_fn or print)(
        f"{capture.get()}Backbone {backbone.name}: {backbone.count_params():,} frozen weights, "
        f"{len(wrapped.sites)} sites. Tasks add {added:,}."
    )
