"""A model's tasks as one HTML page that needs no other file, and no data."""

from collections import Counter
from collections.abc import Iterator, Sequence

from keras_aen import plots
from keras_aen.adapters.training.scores import Score
from keras_aen.aliases import Label
from keras_aen.backbones.graph.pooling import FIRST_TOKEN, MEAN
from keras_aen.data.account import counted
from keras_aen.model import TaskSequence, tasks_of
from keras_aen.review import words
from keras_aen.review.pages import (
    MOST_LISTED,
    Cell,
    Chart,
    Folded,
    Part,
    Plain,
    Row,
    Section,
    Table,
    render,
)
from keras_aen.review.words import Finding, percent, quoted
from keras_aen.tasks.record import TrainingRecord
from keras_aen.tasks.task import Task, parts_of

_MOST_CLASSES_DRAWN = 30
_MOST_ROWS = 10
_WEAK = 0.5  # Under this, by any of the metrics, a task gets more wrong than right.
_REVIEW = "`keras-aen review STORE TASK DATA OUT.html`"


def report_html(model: TaskSequence, title: str, problems: Sequence[str] = ()) -> str:
    """`problems` are sentences on the files of tasks that could not be read."""
    tasks = tasks_of(model) if model.tasks or not problems else {}
    ids = {name: f"task{index}" for index, name in enumerate(tasks)}
    sections = []
    if problems:
        sections.append(Section("problems", "Damaged files", list(map(Plain, problems))))
    if tasks:
        sections += [
            Section("tasks", "Tasks", [_overview(tasks, ids)]),
            Section("actions", "What to act on", _actions(tasks, ids)),
            *(Section(ids[name], name, list(_about(task))) for name, task in tasks.items()),
            _backbone(model),
        ]
    return render("report", title, [], sections)


def _overview(tasks: dict[str, Task], ids: dict[str, str]) -> Table:
    rows: list[Row] = [
        [
            Cell(name, "name", link=ids[name]),
            task.kind,
            f"{len(task.classes):,}" if task.classes else "–",
            Cell(_last_score(_record(task)), "name"),
        ]
        for name, task in tasks.items()
    ]
    return Table(["Task", "Kind", "Classes", "Score"], rows)


def _actions(tasks: dict[str, Task], ids: dict[str, str]) -> list[Part]:
    """The weakest task first."""

    def urgency(name: str) -> float:
        score = _record(tasks[name]).last_validation
        return score.value if score else 0

    found: list[Part] = []
    for name in sorted(tasks, key=urgency):
        whose = f"{quoted(name)}: " if len(tasks) > 1 else ""
        for own in _findings(tasks[name]):
            found.append(Finding(ids[name], whose + own.fact, own.advice))
    advice = (
        "Held-out samples often resemble the training data, so new ones may score lower. To score "
        f"a task again, and to see the samples behind its mistakes, run {_REVIEW}."
    )
    return [*(found or ["The scores point to nothing."]), advice]


def _findings(task: Task) -> Iterator[Finding]:
    record = _record(task)
    score = record.last_validation
    if record.validation is None:
        fact = "It has changed since it was last scored." if score else "It has not been scored."
        yield Finding("", fact, "Review it on samples that it has not learned.")
    if score and score.value < _WEAK:
        advice = "Review it to see its errors, check the labels, and add more varied samples."
        yield Finding("", f"It is weak: {_value(score)}.", advice)
    if task.thresholds and task.thresholds.outdated:
        fact = f"It has changed since its thresholds were measured, on {task.thresholds.day}."
        yield Finding("", fact, "Run `keras-aen calibrate` again.")
    yield from words.about_confusion(_confused(record), task.classes)
    if len(task.classes) > 1:
        yield from words.about_weakest(
            [
                (label, own.value, _on_samples(own))
                for label, own in _by_score(task)
                if round((1 - own.value) * own.samples) != 1  # One mistake is no pattern.
            ]
        )


def _about(task: Task) -> Iterator[Part]:
    record = _record(task)
    classes = task.classes
    yield Plain(f"Kind: {task.kind}. Score: {_last_score(record)}.")
    if own := task.thresholds:
        yield Plain(
            f"It accepts an answer from {words.rule(own)}. On {own.day} that gave at least "
            f"{100 * own.precision:g}% precision, and accepted {own.coverage:.0%} of "
            f"{counted(own.samples, 'sample')}."
        )
    if weakest := [pair for pair in _by_score(task) if pair[1].value < 1][:_MOST_ROWS]:
        rows: list[Row] = [
            [Cell(label, "name"), percent(own.value), f"{own.samples:,}", own.day or "–"]
            for label, own in weakest
        ]
        metric = weakest[0][1].metric
        header = ["Class", metric[:1].upper() + metric[1:], "Samples", "Measured"]
        yield Table(header, rows, "Weakest classes")
    if confused := _confused(record).most_common(_MOST_ROWS):
        rows = [
            [Cell(classes[given], "name"), Cell(classes[taken], "name"), f"{count:,}"]
            for (given, taken), count in confused
        ]
        yield Table(["Class", "Taken for", "Times"], rows, "Most confused pairs")
        if len(classes) <= _MOST_CLASSES_DRAWN:
            chart = Chart.of(plots.confusion_matrix(task), "On the samples behind its score.")
            yield Folded("Which class was taken for which", [chart])
    if classes:
        listed = ", ".join(map(str, classes[:MOST_LISTED]))
        if more := len(classes[MOST_LISTED:]):
            listed += f" and {more:,} more"
        heading = "Its class" if len(classes) == 1 else f"Its {len(classes):,} classes"
        yield Folded(heading, [Plain(listed)])
    yield Folded("What it is made of", list(_make_up(task)))


def _make_up(task: Task) -> Iterator[Part]:
    record = _record(task)
    if record.depths:
        blocks = ", ".join(_depth(*depth) for depth in record.depths)
        yield Plain(f"Its head reads the outputs of {blocks}.")
    if task.active_sites:
        alone = record.head_score
        gain = "" if alone is None else f" Without them it scored {alone:.1%}."
        yield Plain(f"Adapters follow {', '.join(task.active_sites)}.{gain}")
    elif record.steps and record.depths:
        yield Plain("Adapters were tried and left out, since they did not improve its score.")
    else:
        yield Plain("It has no adapters.")
    if record.extensions:
        times = "once" if record.extensions == 1 else f"{record.extensions:,} times"
        yield Plain(f"It was extended {times}.")
    yield Plain(
        f"It adds {task.added_params:,} weights to the backbone's, and {task.added_macs:,} "
        "multiply-adds a sample."
    )
    if task.active_sites and len(record.gates or ()) > 1:
        yield Chart.of(plots.gates_closing(task), "A gate that fades drops its adapter.")


def _backbone(model: TaskSequence) -> Section:
    charts = [Chart.of(plots.gate_activation(model), "A dark cell is an adapter that a task kept.")]
    if len(model.tasks) > 1:
        charts.append(Chart.of(plots.weights_against_tasks(model), "Heads are included."))
    backbone = model.backbone
    said = (
        f"All tasks share {backbone.name}. It has {backbone.count_params():,} frozen weights, and "
        f"{counted(len(model.sites), 'place')} for an adapter."
    )
    uses = Folded("What each task uses of it", charts)
    return Section("backbone", "The backbone", [Plain(said), uses])


def _record(task: Task) -> TrainingRecord:
    return parts_of(task).config.record


def _last_score(record: TrainingRecord) -> str:
    if (score := record.last_validation) is None:
        return "not measured"
    said = [_on_samples(score), score.day, None if record.validation else "before its last change"]
    return ", ".join(filter(None, said))


def _value(score: Score) -> str:
    return f"R² {score.value:.2f}" if score.metric == "r2" else f"{score.value:.1%} {score.metric}"


def _on_samples(score: Score) -> str:
    return f"{_value(score)} on {counted(score.samples, 'sample')}"


def _by_score(task: Task) -> list[tuple[Label, Score]]:
    """The classes that have a score, weakest first."""
    pairs = zip(task.classes, _record(task).class_scores or (), strict=False)
    scored = [(label, score) for label, score in pairs if score]
    return sorted(scored, key=lambda pair: (pair[1].value, -pair[1].samples))


def _confused(record: TrainingRecord) -> Counter[tuple[int, int]]:
    cells = record.confusion or []
    return Counter({(given, taken): count for given, taken, count in cells if given != taken})


def _depth(block: str, grid: int) -> str:
    forms = {FIRST_TOKEN: " (first token)", MEAN: ""}
    return block + forms.get(grid, f" ({grid}×{grid} grid)")
