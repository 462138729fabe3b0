"""The table of classes, which the pages of labels, tags and boxes all end in."""

from collections.abc import Mapping, Sequence

from keras_aen.aliases import Label
from keras_aen.review.outcome import ClassScores
from keras_aen.review.pages import Cell, Table
from keras_aen.review.words import percent


def class_table(
    scores: Mapping[Label, ClassScores],
    more: Mapping[str, Sequence[str]] | None = None,
    has_change: bool = False,
) -> Table:
    """`more` are further columns by their heading."""
    columns: dict[str, Sequence[Cell | str]] = {
        "Class": [Cell(label, "name") for label in scores],
        "Right": [f"{own['right']:,} of {own['samples']:,}" for own in scores.values()],
        "Recall": [Cell(percent(own["recall"]), bar=own["recall"]) for own in scores.values()],
        "Precision": [percent(own["precision"]) for own in scores.values()],
        **(more or {}),
    }
    if has_change:
        columns["Change in recall"] = list(map(_change, scores.values()))
    return Table(list(columns), list(zip(*columns.values(), strict=True)))


def _change(scores: ClassScores) -> Cell:
    change = scores["recall_change"]
    if change is None:
        return Cell("new" if scores["samples"] else "–")
    if not change:
        return Cell("0")
    return Cell(f"{round(100 * change, 1):+.3g}", "worse" if change < 0 else "better")
