"""A model's tasks as one HTML page that needs no other file, and no data."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.figure import Figure

from keras_aen import plots
from keras_aen.aliases import Label
from keras_aen.backbones.graph.pooling import FIRST_TOKEN, MEAN
from keras_aen.model import TaskSequence, tasks_of
from keras_aen.review.findings import Finding, about_confusion, about_weakest
from keras_aen.review.pages import figure_url, render
from keras_aen.tasks.detection_task import DetectionTask
from keras_aen.tasks.record import Score
from keras_aen.tasks.task import Task, parts_of

_MOST_CLASSES_DRAWN = 30
_MOST_ROWS = 10


class _Chart(NamedTuple):
    url: str
    title: str
    caption: str


class _Section(NamedTuple):
    """What the page says of one task.

    Attributes:
        weakest: Labels, with their right and their total validation samples.
        confused: A label, what it was taken for, and how often.
        build: Sentences on what the task is made of.
    """

    name: str
    task: Task
    score: Score | None
    findings: list[Finding]
    weakest: list[tuple[Label, int, int]]
    confused: list[tuple[Label, Label, int]]
    confusion_chart: _Chart | None
    build: list[str]
    gates_chart: _Chart | None


def report_html(model: TaskSequence, title: str) -> str:
    sections = [_section(name, task) for name, task in tasks_of(model).items()]
    charts = [_chart(plots.gate_activation(model), "A dark cell is an adapter that a task kept.")]
    if len(sections) > 1:
        charts.append(_chart(plots.weights_against_tasks(model), "Classifiers are included."))
    return render(
        "report.html",
        title=title,
        backbone=model.backbone.name,
        backbone_weights=model.backbone.count_params(),
        sites=len(model.sites),
        sections=sections,
        urgent=sorted(
            (s for s in sections if s.findings), key=lambda s: s.score.value if s.score else 0
        ),
        charts=charts,
    )


def _section(name: str, task: Task) -> _Section:
    record, classes = parts_of(task).config.record, task.classes
    cells = record.confusion or []
    pairs = Counter({(given, taken): count for given, taken, count in cells if given != taken})
    weakest = _weakest(cells, classes)
    findings = [*about_confusion(pairs, classes), *about_weakest(weakest)]
    if record.validation is None:
        command = "evaluate" if isinstance(task, DetectionTask) or not classes else "review"
        advice = f"Run `keras-aen {command}` on samples that it has not learned."
        findings.insert(0, Finding("score", "This version has not been scored.", advice))
    confusion_chart = gates_chart = None
    if pairs and len(classes) <= _MOST_CLASSES_DRAWN:
        confusion_chart = _chart(plots.confusion_matrix(task), "On the validation samples.")
    if task.active_sites and len(record.gates or ()) > 1:
        gates_chart = _chart(plots.gates_closing(task), "A gate that fades drops its adapter.")
    return _Section(
        name=name,
        task=task,
        score=record.validation,
        findings=findings,
        weakest=weakest[:_MOST_ROWS],
        confused=[(classes[a], classes[b], n) for (a, b), n in pairs.most_common(_MOST_ROWS)],
        confusion_chart=confusion_chart,
        build=_build(task),
        gates_chart=gates_chart,
    )


def _weakest(
    cells: list[tuple[int, int, int]], classes: Sequence[Label]
) -> list[tuple[Label, int, int]]:
    totals: Counter[int] = Counter()
    right: Counter[int] = Counter()
    for given, taken, count in cells:
        totals[given] += count
        right[given] += count * (given == taken)
    weak = sorted(totals - right, key=lambda c: (right[c] / totals[c], -totals[c]))
    return [(classes[column], right[column], totals[column]) for column in weak]


def _build(task: Task) -> list[str]:
    record, lines = parts_of(task).config.record, []
    if record.depths:
        blocks = ", ".join(_depth(*depth) for depth in record.depths)
        lines.append(f"Its classifier reads the outputs of {blocks}.")
    if task.active_sites:
        alone = record.head_score
        gain = "" if alone is None else f" Without them it scored {alone:.1%}."
        lines.append(f"Adapters follow {', '.join(task.active_sites)}.{gain}")
    elif record.steps and record.depths:
        lines.append("Adapters were tried and left out, since they did not improve its score.")
    else:
        lines.append("It has no adapters.")
    if record.extensions:
        times = "once" if record.extensions == 1 else f"{record.extensions} times"
        lines.append(f"It was extended {times}.")
    return [*lines, f"It adds {task.added_macs:,} multiply-adds a sample to the backbone's."]


def _depth(block: str, grid: int) -> str:
    forms = {FIRST_TOKEN: " (first token)", MEAN: ""}
    return block + forms.get(grid, f" ({grid}×{grid} grid)")


def _chart(figure: Figure, caption: str) -> _Chart:
    return _Chart(figure_url(figure), figure.axes[0].get_title(), caption)
