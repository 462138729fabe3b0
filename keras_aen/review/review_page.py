"""A review as one HTML page."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from keras_aen.aliases import Label
from keras_aen.review import findings
from keras_aen.review.answers import NO_CLASS, Mistakes
from keras_aen.review.exhibits import Exhibit, Exhibits
from keras_aen.review.findings import counted, quoted
from keras_aen.review.outcome import Outcome
from keras_aen.review.pages import figure_url, render

_MOST_CONFUSIONS = 6
_EXAMPLES = 3
_MOST_SUSPECTS = 24
_MOST_LOSSES = 10
_MOST_CLASSES = 2000
_USUAL_PRECISIONS = (0.8, 0.9, 0.95, 0.99)
_CURVE_POINTS = 300


class Confusion(NamedTuple):
    """One kind of mistake. `rightly` is a sample that did deserve the label `predicted`."""

    heading: str
    predicted: Label
    examples: list[tuple[Exhibit, float]]
    rightly: Exhibit | None


def review_html(outcome: Outcome, precision: float) -> str:
    exhibits, losses = Exhibits(outcome), findings.losses(outcome)
    mistakes = outcome.reviewed.answers.mistakes()
    pairs = Counter(zip(mistakes.given.tolist(), mistakes.predicted.tolist(), strict=True))
    suspects = zip(*(values[:_MOST_SUSPECTS].tolist() for values in outcome.suspects), strict=True)
    return render(
        "review.html",
        title=outcome.reviewed.name,
        other=outcome.other and quoted(outcome.other.name),
        lead=findings.lead(outcome),
        findings=findings.of(outcome, precision),
        classes=outcome.classes,
        scores=outcome.scores,
        multi_label=outcome.unseen.multi_label,
        are_texts=outcome.samples.texts is not None,
        losses=losses[:_MOST_LOSSES],
        more_losses=len(losses[_MOST_LOSSES:]),
        confusions=[
            _confusion(outcome, exhibits, mistakes, *pair)
            for pair, _ in pairs.most_common(_MOST_CONFUSIONS)
        ],
        suspects=[
            (exhibits.plain(sample), _label(outcome, given), _label(outcome, predicted), confidence)
            for sample, given, predicted, confidence in suspects
        ],
        more_suspects=len(outcome.suspects.samples[_MOST_SUSPECTS:]),
        precision=precision,
        thresholds=[_threshold_row(outcome, p) for p in sorted({*_USUAL_PRECISIONS, precision})],
        curve=figure_url(_curve(outcome, precision)),
        rows=[(outcome.classes[c], outcome.scores[c]) for c in outcome.by_recall()[:_MOST_CLASSES]],
        more_rows=len(outcome.classes[_MOST_CLASSES:]),
    )


def _label(outcome: Outcome, column: int) -> Label | None:
    return None if column == NO_CLASS else outcome.classes[column]


def _confusion(
    outcome: Outcome, exhibits: Exhibits, mistakes: Mistakes, given: int, predicted: int
) -> Confusion:
    rows = np.flatnonzero((mistakes.given == given) & (mistakes.predicted == predicted))
    classes, answers, shown = outcome.classes, outcome.reviewed.answers, rows[:_EXAMPLES]
    samples, rightly = mistakes.samples[shown], None
    if given == NO_CLASS:
        heading = f"{quoted(classes[predicted])} given wrongly: {counted(len(rows), 'time')}"
    else:
        what = "missed" if predicted == NO_CLASS else f"taken for {quoted(classes[predicted])}"
        total = outcome.scores[given]["samples"]
        heading = f"{quoted(classes[given])} {what}: {len(rows):,} of {total:,}"
    if not answers.multi_label:
        deserving = np.flatnonzero((answers.given == predicted) & answers.right)
        if len(deserving):
            rightly = deserving[answers.confidence[deserving].argmax()]
            samples = np.append(samples, rightly)
    if predicted == NO_CLASS:
        found = [exhibits.plain(sample) for sample in samples]
    else:
        found = exhibits.explained(samples, predicted)
    examples = list(zip(found, mistakes.confidence[shown].tolist(), strict=False))
    return Confusion(
        heading, _label(outcome, predicted), examples, None if rightly is None else found[-1]
    )


def _threshold_row(outcome: Outcome, precision: float) -> tuple[float, str | None, float | None]:
    if (threshold := outcome.curve.threshold(precision)) is None:
        return precision, None, None
    return precision, findings.shown_threshold(threshold), outcome.unseen.coverage(threshold)


def _curve(outcome: Outcome, precision: float) -> Figure:
    curve = outcome.curve
    # Evenly over the samples, not the labels: with several a sample, most have no chance.
    first = np.searchsorted(curve.thresholds, outcome.unseen.best_confidence().min())
    points = np.unique(np.linspace(first, len(curve.thresholds) - 1, _CURVE_POINTS).astype(int))
    covered = [outcome.unseen.coverage(threshold) for threshold in curve.thresholds[points]]
    figure = Figure((4.6, 3), layout="constrained")
    axes = figure.subplots()
    axes.plot(covered, curve.precision[points], c="#1c5fb0", label="measured")
    axes.plot(covered, curve.lower_bound[points], c="#1c5fb0", ls=":", label="less the margin")
    axes.axhline(precision, c="#566070", lw=0.8)
    if (threshold := curve.threshold(precision)) is not None:
        at = (outcome.unseen.coverage(threshold), precision)
        axes.plot(*at, "o", c="#f08c00", clip_on=False, label="threshold")
    lowest = max(min(curve.lower_bound[first], precision) - 0.08, 0)
    axes.set(xlim=(0, 1), ylim=(lowest, 1.005), xlabel="samples covered", ylabel="precision")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1, 0))
    axes.locator_params(nbins=6, steps=[1, 2, 5, 10])
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return figure
