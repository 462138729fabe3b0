"""Pictures of tasks and runs. Each function returns a matplotlib `Figure`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from keras_aen.aliases import Config, Data, Label
from keras_aen.backbones.graph.depths import MEAN
from keras_aen.data.feeds import labels as label_forms
from keras_aen.data.feeds.meaning import meaning_of
from keras_aen.metrics import AccuracyMatrix
from keras_aen.model import TaskSequence, tasks_of, wrapped_of
from keras_aen.review.words import printable
from keras_aen.tasks.task import Task, known_to, parts_of

__all__ = [
    "accuracy_matrix",
    "confusion_matrix",
    "gate_activation",
    "gates_closing",
    "site_gains",
    "weights_against_tasks",
]

_MOST_TICKS = 50
_MOST_NUMBERED = 15
_MOST_CLASSES_DRAWN = 200
_LONGEST_LABEL = 24
_DEPTH_COLOUR = "#f08c00"


def gate_activation(model: TaskSequence) -> Figure:
    """What each task kept: how often its gate is on at each site, and the depths that it reads."""
    tasks, wrapped = tasks_of(model), wrapped_of(model)
    configs = [parts_of(task).config for task in tasks.values()]
    depths = [(row, depth) for row, config in enumerate(configs) for depth in config.depths or ()]
    blocks = {depth.tensor: wrapped.backbone.depth_name(depth)[0] for _, depth in depths}
    names = dict(sorted((blocks | wrapped.sites).items()))
    rows = [dict(config.record.activation or ()) for config in configs]
    ratios = np.array([[row.get(name, 0) for name in names.values()] for row in rows])
    figure, axes = _heat_map(ratios, list(tasks), list(names.values()), "adapter: share on", 1)
    for is_grid, marker, size, label in ((0, "o", 22, "as a vector"), (1, "s", 85, "as a grid")):
        cells = [(list(names).index(d.tensor), r) for r, d in depths if (d.grid > MEAN) == is_grid]
        if cells:
            fill = "none" if is_grid else _DEPTH_COLOUR
            style: Config = {"marker": marker, "facecolor": fill, "edgecolor": _DEPTH_COLOUR}
            x, y = np.transpose(cells)
            axes.scatter(x, y, size, label=f"the head reads it {label}", **style)
    if depths:
        figure.set_figheight(figure.get_figheight() + 0.3)
        figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    title = "Adapters and depths kept" if depths else "Adapters kept"
    axes.set(title=title, xlabel="site, from input to output", ylabel="task")
    return figure


def accuracy_matrix(matrix: Data, tasks: Sequence[str] | None = None) -> Figure:
    """Accuracy on each task (columns) after learning each (rows), from an `AccuracyMatrix`."""
    values = np.full((len(np.asarray(matrix, object)),) * 2, np.nan)
    for index, row in enumerate(matrix.values if isinstance(matrix, AccuracyMatrix) else matrix):
        values[index, : index + 1] = row[: index + 1]
    if tasks is None:
        numbers = [str(number + 1) for number in range(len(values))]
        tasks = matrix.tasks if isinstance(matrix, AccuracyMatrix) else numbers
    values *= 1 if (values > 1).any() else 100
    figure, axes = _heat_map(values, tasks, tasks, "accuracy, %", 100, "{:.1f}")
    axes.set(title="Accuracy as tasks arrive", xlabel="on task", ylabel="after learning")
    return figure


def weights_against_tasks(added: TaskSequence | Mapping[str, Sequence[int]]) -> Figure:
    """Added weights in all after each task, of a model or of several methods' weights a task."""
    figure = Figure((7, 4), layout="constrained")
    axes = figure.subplots()
    if isinstance(added, TaskSequence):
        tasks = tasks_of(added)
        totals = np.cumsum([task.added_params for task in tasks.values()])
        axes.plot(range(len(totals)), totals, "o-")
        _ticks(axes.xaxis, list(tasks))
        axes.set_ylim(0, totals[-1] * 1.1)
        share = totals[-1] / added.backbone.count_params()
        axes.set_title(f"Added weights: {share:.1%} of the backbone in all")
    else:
        lines = [axes.plot(range(1, len(n) + 1), np.cumsum(n), "o-")[0] for n in added.values()]
        figure.legend(lines, map(_text, added), loc="outside right center", frameon=False)
        axes.set(title="Added weights", yscale="log")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="tasks learned", ylabel="weights in all")
    axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", alpha=0.3)
    return figure


def gates_closing(task: Task) -> Figure:
    """The chance that each gate is on, over the steps of `learn`."""
    record = parts_of(task).config.record
    trace = _recorded(task, "gates", record.gates)
    sites = [site for site, _ in record.activation or ()]
    if not sites:
        raise ValueError(f"The task '{task.name}' was a head alone, so it had no gates.")
    steps = [f"{step:.0f}" for step in trace[:, 0]]
    figure, axes = _heat_map(trace[:, 1:].T, sites, steps, "chance of being on", 1)
    axes.set(title="Gates during training", xlabel="step", ylabel="site")
    return figure


def site_gains(task: Task) -> Figure:
    """The held-out loss that each group of sites was measured to save, and which were kept."""
    gains = parts_of(task).config.record.gains or []
    names, values = [site for site, _ in gains], _recorded(task, "gains", [g for _, g in gains])
    is_kept, places = np.isin(names, task.active_sites), np.arange(len(names))
    figure = Figure((max(0.3 * len(names) + 1.5, 5.5), 4.2), layout="constrained")
    axes = figure.subplots()
    for rows, colour, label in ((is_kept, "C0", "adapter kept"), (~is_kept, "0.7", "dropped")):
        if rows.any():
            axes.bar(places[rows], values[rows], color=colour, label=label)
    _ticks(axes.xaxis, names)
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set(title="What the sites gave, measured in runs", xlabel="site, from input to output")
    axes.set_ylabel("held-out loss that its run saved")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    return figure


def confusion_matrix(task: Task, labels: Data = None, probabilities: Data = None) -> Figure:
    """Of true `labels` against `probabilities`, or else of the validation data of `learn`."""
    if labels is None:
        cells = _recorded(task, "confusion", parts_of(task).config.record.confusion)
    else:
        given = label_forms.as_labels(labels)
        given = meaning_of(given, None, known_to(task))(given)
        truth = label_forms.class_indices(given, task.classes)
        cells = np.column_stack([truth, np.argmax(probabilities, axis=1), np.ones_like(truth)])
    # Of very many classes, those with the most mistakes.
    errors = np.bincount(cells[:, 0], cells[:, 2] * (cells[:, 0] != cells[:, 1]), len(task.classes))
    shown = np.sort(np.argsort(-errors, kind="stable")[:_MOST_CLASSES_DRAWN])
    cells = cells[np.isin(cells[:, :2], shown).all(axis=1)]
    counts = np.zeros((len(shown), len(shown)))
    np.add.at(counts, tuple(np.searchsorted(shown, cells[:, :2].T)), cells[:, 2])
    names = np.array(task.classes, object)[shown].tolist()
    figure, axes = _heat_map(counts, names, names, "samples", max(counts.max(), 1), "{:.0f}")
    axes.set(title="Confusion", xlabel="predicted", ylabel="true")
    return figure


def _recorded(task: Task, what: str, rows: Sequence[Any] | None) -> np.ndarray:
    if not rows:
        raise ValueError(f"The task '{task.name}' has no record of its {what}: `learn` makes that.")
    return np.array(rows)


def _heat_map(
    values: np.ndarray,
    rows: Sequence[Any],
    columns: Sequence[Any],
    meaning: str,
    top: float,
    number_format: str | None = None,
) -> tuple[Figure, Axes]:
    numbered = number_format is not None and max(values.shape) <= _MOST_NUMBERED
    cell = 0.55 if numbered else 0.27
    margins = [0.085 * max(len(_text(label)) for label in labels) for labels in (rows, columns)]
    width = min(cell * len(columns), 8.5) + margins[0] + 2.2
    height = max(min(cell * len(rows), 8), 1.3) + margins[1] + 1.1
    figure = Figure((max(width, 4.5), height), layout="constrained")
    axes = figure.subplots()
    edges = [np.arange(size + 1) - 0.5 for size in values.shape[::-1]]
    gap = 1 if max(values.shape) <= _MOST_TICKS else 0
    mesh = axes.pcolormesh(
        *edges, values, cmap="Blues", vmin=0, vmax=top, ec="white", lw=gap, rasterized=not gap
    )
    ticks = MaxNLocator(4, integer=number_format is not None)
    figure.colorbar(mesh, label=meaning, aspect=3.5 * height, ticks=ticks)
    axes.invert_yaxis()
    axes.spines[:].set_visible(False)
    _ticks(axes.xaxis, columns)
    _ticks(axes.yaxis, rows)
    for (row, column), value in np.ndenumerate(values) if numbered else ():
        if number_format and not np.isnan(value):
            colour = "white" if value > 0.6 * top else "black"
            axes.text(column, row, number_format.format(value), ha="center", va="center", c=colour)
    return figure, axes


def _ticks(axis: Axis, labels: Sequence[Any]) -> None:
    every = -(-len(labels) // _MOST_TICKS)
    texts = [_text(label) for label in labels[::every]]
    crowded = isinstance(axis, XAxis) and max(map(len, texts)) > (3 if len(texts) < 20 else 1)
    slant: Config = {"rotation": 60, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(range(0, len(labels), every), texts, fontsize=9, **slant)


def _text(label: Label) -> str:
    """Short, and never read as a formula."""
    return printable(label, _LONGEST_LABEL).replace("$", r"\$")
