"""Scoring samples as if the task had not learned them, by the code that solves its shipped head."""

import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from keras_aen.heads.examples import DESCRIPTORS, HEAD, Features
from keras_aen.heads.held_out import HeldOut, Measures, Scores
from keras_aen.heads.novelty import Strangeness, measure
from keras_aen.heads.selection import (
    Predictions,
    choose,
    draw,
    predict_and_draw,
    scores_by_group,
)
from keras_aen.heads.solver import Choice, Solver
from keras_aen.heads.statistics import Key, Statistics

# Scores of a sample for a class, in one validation. So its time grows no faster than the classes.
_MOST_SCORES = 320_000
_SCORED_SAMPLES = (128, 2000)


class Fold(NamedTuple):
    """Some samples, and statistics that were summed without them or their near-duplicates."""

    held: Features
    others: Statistics


@dataclass(frozen=True)
class Validation:
    """The result of `validate`.

    Attributes:
        statistics: With what the folds showed.
        choice: `None` if there was no solver.
        folds: The predictions for each fold that was needed.
    """

    statistics: Statistics
    choice: Choice | None
    folds: list[Predictions]

    @property
    def predictions(self) -> Predictions | None:
        return reduce(operator.add, self.folds) if self.folds else None


def most_scored(outputs: int) -> int:
    return int(np.clip(_MOST_SCORES // outputs, *_SCORED_SAMPLES))


def validate(
    statistics: Statistics,
    folds: Iterable[Fold] = (),
    solver: Solver | None = None,
    strangeness: Strangeness | None = None,
    earlier: Statistics | None = None,
) -> Validation:
    """Adds what `folds` show to the statistics, and chooses a head by all that they then hold.

    Args:
        solver: With none, no head is scored.
        strangeness: With none, nothing is measured for `known`.
        earlier: The statistics before the samples that the folds stand for.
    """
    left = most_scored(solver.outputs if solver else statistics.classes)
    helds = []
    measures = []
    predictions: list[Predictions] = []
    drawn = None
    for held, others in folds:
        held = held[(held.weights > 0) & (others.counts[held.columns] > 0)]
        if len(held) > left:
            held = held[np.sort(np.random.default_rng(0).permutation(len(held))[:left])]
        if not len(held):
            continue
        helds.append(held.only([]).arrays())
        if strangeness:
            descriptors = [held.vectors[name] for name in DESCRIPTORS]
            measures.append(measure(others.descriptors(), descriptors, strangeness))
        if solver and predictions:
            predictions.append(Predictions.of(solver, others.pooled(HEAD), held.examples(HEAD)))
        elif solver:
            first, drawn = predict_and_draw(solver, others.pooled(HEAD), held.examples(HEAD))
            predictions.append(first)
        left -= len(held)
        if not left:
            break
    result = Validation(statistics, None, predictions)
    if helds:
        groups = Features.joined(helds).by_group()
        whole = result.predictions
        scores = scores_by_group(whole, groups, drawn) if whole else {}
        statistics = _measured(statistics, earlier, groups, scores, measures)
    elif solver:
        drawn = draw(solver, statistics.pooled(HEAD))
    choice = choose(solver, statistics.scores(), drawn) if solver else None
    return Validation(statistics, choice, predictions)


def _measured(
    statistics: Statistics,
    earlier: Statistics | None,
    groups: Mapping[tuple[int, int], np.ndarray],
    scores: Mapping[tuple[int, int], Scores],
    measures: list[np.ndarray],
) -> Statistics:
    """The held-out samples of each class and source stand for all that it has gained."""
    strangeness = np.concatenate(measures) if measures else None
    samples = statistics.samples
    results = {}
    for (column, source), rows in groups.items():
        key = Key(column, statistics.sources[source])
        if key not in statistics.groups:  # Validation data may have a class that weighed nothing.
            continue
        before = earlier.groups[key].count if earlier and key in earlier.groups else 0
        each = (statistics.groups[key].count - before) / len(rows)
        own = scores.get((column, source), Scores())
        measured = Measures()
        if strangeness is not None:
            usable = rows[np.isfinite(strangeness[rows, 0, 0])]
            measured = Measures(strangeness[usable], np.full(len(usable), each, "float32"))
        results[key] = HeldOut(replace(own, weight=own.weight * each), measured, samples)
    return statistics.measured(results)
