"""Scoring samples as if the task had not learned them, by the code that solves its shipped head."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from keras_aen.heads.calibration import Evidence, Trial
from keras_aen.heads.examples import DESCRIPTORS, HEAD, Examples, Features
from keras_aen.heads.fits import FITS, FORMS, Fit, Menu
from keras_aen.heads.novelty import Record
from keras_aen.heads.statistics import Statistics
from keras_aen.heads.sums import Sums

# Scores of a sample for a class, in one validation. So its time grows no faster than the classes.
_MOST_SCORES, _LEAST_SCORED = 320_000, 128


class Fold(NamedTuple):
    """Some samples, and the statistics of all others but their near-duplicates."""

    held: Features
    others: Statistics


def most_scored(classes: int) -> int:
    return max(_MOST_SCORES // classes, _LEAST_SCORED)


def trial_of(menu: Menu, sums: Sums, held: Examples, fits: Sequence[Fit] = FITS) -> Trial:
    """Of heads solved from `sums`, on the samples that count and whose class is in those."""
    weights = held.weights
    if held.multi_label:
        fits = [fit for fit in fits if fit.form == next(iter(FORMS))]  # Forms are for one label.
    else:
        weights = weights * menu.weights(sums)[held.targets] * (sums.counts > 0)[held.targets]
    held = Examples(held.x, held.targets, weights.astype("float32"))[weights > 0]
    priors = np.tile(menu.priors(sums), (len(held), 1))
    return Trial(tuple(fits), menu.scores(sums, held.x, fits), priors, held.targets, held.weights)


def validated(
    statistics: Statistics, folds: Iterable[Fold], menu: Menu | None, added: float
) -> tuple[Statistics, list[Trial]]:
    """Adds what `folds` show to the statistics. They stand for the `added` newest samples.

    Also returns a trial for each fold that was needed, if there is a `menu` of heads.
    """
    trials, record, scored = [], Record.none(), 0
    most = most_scored(statistics.classes)
    for held, others in folds:
        if not others.samples:
            continue
        if held.targets.ndim == 1:
            held = held[(held.weights > 0) & (others.sizes[held.targets] > 0)]
        if others.descriptors:
            record += Record.of(others.descriptors, [held.vectors[kind] for kind in DESCRIPTORS])
        if len(held) > most - scored:
            held = held[np.random.default_rng(0).permutation(len(held))[: most - scored]]
        if menu:
            trials.append(trial_of(menu, others.head, held.examples(HEAD)))
        if (scored := scored + len(held)) >= most:
            break
    record *= added / max(len(record), 1)
    return statistics.measured(evidence_of(trials, added), record), trials


def evidence_of(trials: Sequence[Trial], samples: float) -> Evidence:
    """It stands for so many `samples`. A task with several labels cannot grow, and keeps none."""
    if not trials or trials[0].targets.ndim == 2:
        return Evidence.none()
    return Evidence.of(sum(trials[1:], trials[0]), samples)
