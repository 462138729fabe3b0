"""The sections of the page of a task with classes."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from keras_aen.data.account import counted
from keras_aen.heads.novelty import LEAST_KNOWN
from keras_aen.review.answers import NO_CLASS
from keras_aen.review.exhibits import Exhibits
from keras_aen.review.outcome import Outcome
from keras_aen.review.pages import Cell, Chart, Gallery, Part, Row, Section, Table
from keras_aen.review.tables import class_table
from keras_aen.review.thresholds import Traffic
from keras_aen.review.words import percent, quoted, sureness
from keras_aen.tasks.thresholds import accepted

_MOST_CONFUSIONS = 6
_EXAMPLES = 3
_USUAL_PRECISIONS = (0.8, 0.9, 0.95, 0.99)


def sections(outcome: Outcome, precision: float) -> list[Section]:
    exhibits = Exhibits(outcome.data)
    return [
        *_changes(outcome),
        *_refusals(outcome, exhibits),
        *_mistakes(outcome, exhibits),
        *_suspects(outcome, exhibits),
        _thresholds(outcome.traffic, precision),
        _classes(outcome),
    ]


def _changes(outcome: Outcome) -> Iterator[Section]:
    if outcome.other is None:
        return
    since = f"since {quoted(outcome.other.name)}"
    if new := outcome.new_classes():
        scores = {outcome.classes[column]: outcome.scores[column] for column in new}
        yield Section("new", f"New classes {since}", [class_table(scores)])
    rows: list[Row] = [
        [
            Cell(outcome.classes[loss.column], "name"),
            f"{loss.before:,}",
            Cell(f"{loss.now:,}", "worse"),
            f"{outcome.scores[loss.column]['samples']:,}",
            Cell("–" if loss.rival == NO_CLASS else outcome.classes[loss.rival], "name"),
        ]
        for loss in outcome.losses()
    ]
    note = "Samples that each version got right. A difference of one or two may be chance."
    table = Table(["Class", "Before", "Now", "Of", "Lost most to"], rows)
    parts: list[Part] = [note, table] if rows else ["No class lost recall."]
    yield Section("changes", f"What got worse {since}", parts)


def _refusals(outcome: Outcome, exhibits: Exhibits) -> Iterator[Section]:
    traffic = outcome.traffic
    labels = outcome.data.samples.labels

    def caption(row: int) -> str:
        answer = ", ".join(quoted(outcome.classes[own]) for own in outcome.unseen.said(row))
        label = f"Labelled {quoted(labels[row])}. " if labels.ndim == 1 else ""
        return (
            f"{label}Answer: {answer or 'none'}, confidence {sureness(traffic.confidence[row])}, "
            f"familiarity {sureness(traffic.familiarity[row])}"
        )

    rows = np.flatnonzero(~outcome.is_accepted & ~traffic.is_stranger)
    if len(rows):
        rows = rows[np.argsort(traffic.familiarity[rows], kind="stable")]
        note = (
            "These are of the task's own classes, and `classify` would not accept its answer. "
            f"Under a familiarity of {sureness(LEAST_KNOWN)} a sample is not `known`. Expect "
            "that of about one in twenty."
        )
        yield Section("refused", "Refused", [note, exhibits.gallery(rows, caption, 12)])
    rows = np.flatnonzero(outcome.is_accepted & traffic.is_stranger)
    if len(rows):
        rows = rows[np.argsort(-traffic.confidence[rows], kind="stable")]
        note = "These have a label that the task lacks, and `classify` would accept its answer."
        yield Section("strangers", "Strangers let in", [note, exhibits.gallery(rows, caption, 12)])


def _mistakes(outcome: Outcome, exhibits: Exhibits) -> Iterator[Section]:
    pairs = outcome.pairs.most_common(_MOST_CONFUSIONS)
    if galleries := [_confusion(outcome, exhibits, *pair) for pair, _ in pairs]:
        yield Section("mistakes", "Most frequent mistakes", [*exhibits.legend(), *galleries])


def _confusion(outcome: Outcome, exhibits: Exhibits, given: int, predicted: int) -> Gallery:
    mistakes = outcome.mistakes
    classes = outcome.classes
    found = np.flatnonzero((mistakes.given == given) & (mistakes.predicted == predicted))
    if given == NO_CLASS:
        heading = f"{quoted(classes[predicted])} given wrongly: {counted(len(found), 'time')}"
    else:
        what = "missed" if predicted == NO_CLASS else f"taken for {quoted(classes[predicted])}"
        total = outcome.scores[given]["samples"]
        heading = f"{quoted(classes[given])} {what}: {len(found):,} of {total:,}"
    rows = mistakes.samples[found[:_EXAMPLES]].tolist()
    captions = [f"Confidence {sureness(own)}" for own in mistakes.confidence[found[:_EXAMPLES]]]
    if predicted == NO_CLASS:
        return Gallery(list(map(exhibits.plain, rows, captions)), heading=heading)
    for member in outcome.answers.deserving(predicted):
        rows.append(outcome.members[member])
        captions.append(f"To compare: a true {quoted(classes[predicted])}")
    return Gallery(exhibits.explained(np.array(rows), predicted, captions), heading=heading)


def _suspects(outcome: Outcome, exhibits: Exhibits) -> Iterator[Section]:
    suspects = outcome.suspects
    if not len(suspects.samples):
        return
    ranks = {row: rank for rank, row in enumerate(suspects.samples.tolist())}

    def caption(row: int) -> str:
        _, given, predicted, confidence = (values[ranks[row]] for values in suspects)
        label, answer = (quoted(outcome.classes[column]) for column in (given, predicted))
        said = f"Labelled {label}, but looks like {answer}"
        if predicted == NO_CLASS:
            said = f"Labelled {label}, but seems not to be"
        elif given == NO_CLASS:
            said = f"Not labelled {answer}, but seems to be"
        return f"{ranks[row] + 1}. {said} ({sureness(confidence)})"

    note = (
        "The task finds these labels least likely. Go through them in order, and stop when the "
        "labels turn out to be right: from there on, the mistakes are the task's. A sample that "
        "it has learned is judged as if it had not."
    )
    yield Section("suspects", "Suspect labels", [note, exhibits.gallery(suspects.samples, caption)])


def _thresholds(traffic: Traffic, precision: float) -> Section:
    strangers = traffic.is_stranger.sum()
    header = ["Precision", "Confidence", "Familiarity", "Accepted"]
    if strangers:
        header.append("Strangers let in")
    rows = []
    for wanted in sorted({*_USUAL_PRECISIONS, precision, traffic.best_precision()} - {0}):
        row = [f"{100 * wanted:g}%", "none found", "–", "–", "–"]
        if found := traffic.thresholds(wanted):
            is_accepted = accepted(found, traffic.confidence, traffic.familiarity)
            let_in = f"{(is_accepted & traffic.is_stranger).sum():,} of {strangers:,}"
            row[1:3] = sureness(found.confidence), sureness(found.familiarity)
            row[3:] = percent(found.coverage), let_in
        style = "chosen" if wanted == precision else ""
        rows.append([Cell(text, style) for text in row[: len(header)]])
    note = (
        "Accept an answer only if it reaches both thresholds, and let a person look at the rest. "
        "They leave a margin for the number of samples, so more samples give lower ones. "
        "`calibrate` stores them in the task."
    )
    parts: list[Part] = [note, Table(header, rows), *_curve(traffic, precision)]
    return Section("thresholds", "Thresholds", parts)


def _curve(traffic: Traffic, precision: float) -> Iterator[Chart]:
    found = traffic.thresholds(precision)
    curve = traffic.curve(found.familiarity if found else LEAST_KNOWN)
    if len(curve.passed) < 2:
        return
    covered = curve.passed / len(traffic.is_right)
    figure = Figure((4.2, 3), layout="constrained")
    axes = figure.subplots()
    axes.plot(covered, curve.precision, c="#1c5fb0", label="measured")
    axes.plot(covered, curve.lower_bound, c="#1c5fb0", ls=":", label="less the margin")
    axes.axhline(precision, c="#566070", lw=0.8)
    if found:
        axes.plot(found.coverage, precision, "o", c="#f08c00", clip_on=False, label="threshold")
    lowest = max(min(curve.lower_bound[0], precision) - 0.08, 0)
    axes.set(xlim=(0, 1), ylim=(lowest, 1.005), xlabel="samples accepted", ylabel="precision")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1, 0))
    axes.locator_params(nbins=6, steps=[1, 2, 5, 10])
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9, columnspacing=1)
    yield Chart.of(figure, "Precision against the share of samples accepted")


def _classes(outcome: Outcome) -> Section:
    columns = outcome.by_recall()
    scores = {outcome.classes[column]: outcome.scores[column] for column in columns}
    refused = outcome.answers[~outcome.is_accepted[outcome.members]].counts(len(columns))[:, 0]
    more = {"Refused": [f"{count:,}" for count in refused[columns]]} if refused.any() else {}
    note = (
        "Recall: the share of a class's samples that got its label, accepted or not. Precision: "
        "the share of the samples with that label that were of the class."
    )
    table = class_table(scores, more, outcome.other is not None)
    return Section("classes", "Classes, weakest first", [note, table])
