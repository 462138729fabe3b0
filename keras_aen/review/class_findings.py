"""What the review of a task with classes says, in words. Its page and its summary show these."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from keras_aen.data.account import counted
from keras_aen.heads.novelty import LEAST_KNOWN
from keras_aen.review import words
from keras_aen.review.answers import NO_CLASS
from keras_aen.review.outcome import ClassScores, Outcome
from keras_aen.review.thresholds import Traffic, fewest_samples
from keras_aen.review.words import Finding, first_of, quoted, rule


def lead(outcome: Outcome) -> list[str]:
    """The score, and what it does not tell."""
    answers = outcome.answers
    lines = [f"{answers.success} {answers.right.mean():.1%} of {counted(len(answers), 'sample')}."]
    if strangers := outcome.traffic.is_stranger.sum():
        left_out = counted(strangers, "stranger")
        lines.append(f"That leaves out {left_out}, with a label that the task lacks.")
    if other := outcome.other:
        now = answers.right_among(other.has_class)
        before = other.answers.right_among(other.has_class)
        where = "the same samples"
        if not other.has_class.all():
            where = f"the {counted(other.has_class.sum(), 'class')} that both have"
        if len(now):
            lines.append(
                f"On {where}, this version scores {now.mean():.1%} and {quoted(other.name)} "
                f"{before.mean():.1%}."
            )
    lines += words.about_learned(outcome.data.is_learned, outcome.members)
    if untested := sum(not scores["samples"] for scores in outcome.scores):
        lines.append(
            f"The data has no sample of {untested:,} of the {len(outcome.classes):,} classes."
        )
    return lines


def of(outcome: Outcome, precision: float) -> list[Finding]:
    """The most urgent first."""
    pairs = Counter({pair: n for pair, n in outcome.pairs.items() if NO_CLASS not in pair})
    scores = [(outcome.classes[column], outcome.scores[column]) for column in outcome.by_recall()]
    weakest = [
        (label, own["recall"], right_of(own)) for label, own in scores if own["recall"] is not None
    ]
    return [
        *_about_new_classes(outcome),
        *_about_losses(outcome),
        *_about_refusals(outcome),
        *words.about_confusion(pairs, outcome.classes),
        *words.about_weakest(weakest),
        *_about_suspects(outcome),
        _about_thresholds(outcome.traffic, precision),
    ]


def right_of(scores: ClassScores) -> str:
    return f"{scores['right']:,} of {scores['samples']:,} right"


def shortfall(traffic: Traffic, precision: float) -> str:
    """Why these samples give no thresholds for `precision`, and what they do give."""
    fewest = fewest_samples(precision)
    samples = len(traffic.is_right)
    lines = []
    if samples < fewest:
        lines.append(f"That takes at least {fewest:,} samples, and these are {samples:,}.")
    best = traffic.best_precision()
    if best and (found := traffic.thresholds(best)):
        lines.append(
            f"The most that they can promise is {best:.0%}, from {rule(found)}, which accepts "
            f"{found.coverage:.0%} of them."
        )
    return " ".join(lines) or "Too few of them are both known and right."


def _about_new_classes(outcome: Outcome) -> Iterator[Finding]:
    new = []
    for column in outcome.new_classes():
        scores = outcome.scores[column]
        said = right_of(scores) if scores["samples"] else "no samples here"
        new.append(f"{quoted(outcome.classes[column])} ({said})")
    if new and outcome.other:
        fact = f"New since {quoted(outcome.other.name)}: {first_of(new)}."
        yield Finding("new", fact, "The weakest is first.")


def _about_losses(outcome: Outcome) -> Iterator[Finding]:
    worst = []
    for loss in outcome.losses():
        total = outcome.scores[loss.column]["samples"]
        label = quoted(outcome.classes[loss.column])
        said = f"{label} fell from {loss.before:,} to {loss.now:,} of {total:,}"
        if loss.rival != NO_CLASS:
            said += f", losing most to {quoted(outcome.classes[loss.rival])}"
        if loss.before - loss.now > 1:
            worst.append(said)
    if worst and outcome.other:
        fact = f"Since {quoted(outcome.other.name)}: {first_of(worst)}."
        yield Finding("changes", fact, "Add samples of those classes, or go back to that version.")


def _about_refusals(outcome: Outcome) -> Iterator[Finding]:
    is_stranger = outcome.traffic.is_stranger
    is_refused = ~outcome.is_accepted & ~is_stranger
    if refused := is_refused.sum():
        unknown = (is_refused & (outcome.traffic.familiarity < LEAST_KNOWN)).sum()
        why = "as unlike its data"
        if unknown < refused:
            why = f"{unknown:,} {why} and {refused - unknown:,} for its thresholds"
        total = np.sum(~is_stranger)
        fact = (
            f"The task would refuse {refused:,} of the {total:,} samples of its own classes "
            f"({refused / total:.0%}), {why}."
        )
        yield Finding("refused", fact, "If they are ordinary ones, teach them with `extend`.")
    if let_in := (outcome.is_accepted & is_stranger).sum():
        fact = f"It would accept {let_in:,} of {counted(is_stranger.sum(), 'stranger')}."
        advice = "Teach their classes with `extend`, or refuse more of them with `calibrate`."
        yield Finding("strangers", fact, advice)


def _about_suspects(outcome: Outcome) -> Iterator[Finding]:
    if count := len(outcome.suspects.samples):
        fact = f"The task disagrees with the label of {counted(count, 'sample')}."
        advice = "Wrong labels gather at the top of the suspects, so check those first."
        yield Finding("suspects", fact, advice)


def _about_thresholds(traffic: Traffic, precision: float) -> Finding:
    wanted = f"{100 * precision:g}% precision"
    if (found := traffic.thresholds(precision)) is None:
        fact = f"These samples show no threshold for {wanted}."
        return Finding("thresholds", fact, shortfall(traffic, precision))
    if round(found.coverage * found.samples) == (traffic.familiarity >= LEAST_KNOWN).sum():
        fact = f"For {wanted}, no threshold is needed."
        return Finding("thresholds", fact, "The answers that are `known` are right that often.")
    fact = f"For {wanted}, accept an answer from {rule(found)}."
    advice = f"That accepts {found.coverage:.0%} of the samples. `calibrate` stores it in the task."
    return Finding("thresholds", fact, advice)
