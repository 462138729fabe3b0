"""From scores to probabilities, by samples that the head has not seen."""

from dataclasses import dataclass

import numpy as np

from keras_aen.heads.examples import Examples
from keras_aen.heads.fits import FITS, Choice, Fit

# Task files hold evidence at each of these gains.
GAINS = 2 ** (np.arange(-22, 7) / 2)
_USUAL_GAIN = 0.5  # Where no sample says otherwise. Real classes overlap more than Gaussian ones.
_USUAL_LINE = (8.0, 0.5)  # The same for several labels, with the threshold.
_MISS_WEIGHT = 50.0  # A mean confidence that is two points off the accuracy costs 0.02 in loss.
_WRONG_LABELS = 0.01  # Assumed. It caps a sample's loss, so a few cannot choose the head.
# Any but the usual fit must save this share of the loss, and this much more over all samples. Near
# ties would else fall one way or the other with the order of the data.
_CLEAR_SHARE, _CLEAR_TOTAL = 0.04, 2.0


@dataclass(frozen=True)
class Trial:
    """Held-out samples, each scored by heads that were solved without it.

    Attributes:
        fits: Those that were tried.
        scores: `(fits, samples, classes)`.
        priors: `(samples, classes)`.
        weights: Of the sample and its class together.
    """

    fits: tuple[Fit, ...]
    scores: np.ndarray
    priors: np.ndarray
    targets: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, rows: np.ndarray | slice) -> "Trial":
        others = (x[rows] for x in (self.priors, self.targets, self.weights))
        return Trial(self.fits, self.scores[:, rows], *others)

    def __add__(self, other: "Trial") -> "Trial":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        _, scores, *others = pairs
        return Trial(self.fits, np.concatenate(scores, axis=1), *map(np.concatenate, others))

    def logits(self, choice: Choice) -> Examples:
        """Those of the head that would be shipped."""
        scores = self.scores[self.fits.index(choice.fit)]
        logits = np.float32(choice.gain) * (scores - np.float32(choice.threshold)) + self.priors
        return Examples(logits, self.targets, self.weights)

    def choice(self, prices: np.ndarray | float = 0.0) -> Choice:
        """The best head by these samples alone. `prices` are those of `fits`."""
        if self.targets.ndim == 1:
            return Evidence.of(self, len(self)).choice(prices, self.fits)
        choices = [_platt(self, fit) for fit in self.fits]
        found = np.array([mean_loss(self.logits(choice)) for choice in choices])
        return choices[_best(found, prices, len(self))]


@dataclass(frozen=True)
class Evidence:
    """All that a task keeps of its trials: two means for each of `FITS` at each of `GAINS`.

    Attributes:
        overconfidence: The mean confidence less the accuracy.
        weight: How many of the task's samples it stands for.
        support: How many samples it is as certain as.
    """

    losses: np.ndarray
    overconfidence: np.ndarray
    weight: float = 0.0
    support: float = 0.0

    @classmethod
    def none(cls) -> "Evidence":
        return cls(*np.zeros((2, len(FITS), len(GAINS))))

    @classmethod
    def of(cls, trial: Trial, weight: float) -> "Evidence":
        tables = np.zeros((2, len(trial.fits), len(GAINS)))
        if not trial.weights.any():
            return cls(*tables)
        shares = trial.weights / trial.weights.sum(dtype="float64")
        for row, column in np.ndindex(tables.shape[1:]):
            logits = trial.logits(Choice(trial.fits[row], float(GAINS[column])))
            loss, confidence = _loss_and_confidence(logits)
            loss = -np.log((1 - _WRONG_LABELS) * np.exp(-loss) + _WRONG_LABELS / logits.x.shape[1])
            is_right = logits.x.argmax(axis=1) == trial.targets
            tables[:, row, column] = shares @ loss, shares @ (confidence - is_right)
        return cls(tables[0], tables[1], weight, float(1 / (shares @ shares)))

    @classmethod
    def standing_for(cls, choice: Choice, samples: float) -> "Evidence":
        """For a head whose trials were not kept. It leads to that head until it is outweighed."""
        offsets = np.log(GAINS / choice.gain)
        others = np.array([2.0 * (fit != choice.fit) for fit in FITS])[:, None]
        return cls(others + offsets**2 / 4, 0 * others + offsets / 5, samples, samples)

    def __add__(self, other: "Evidence") -> "Evidence":
        if not (self.weight and other.weight):
            return self if self.weight else other
        weight = self.weight + other.weight
        ours, theirs = self.weight / weight, other.weight / weight
        return Evidence(
            ours * self.losses + theirs * other.losses,
            ours * self.overconfidence + theirs * other.overconfidence,
            weight,
            1 / (ours**2 / self.support + theirs**2 / other.support),
        )

    def choice(self, prices: np.ndarray | float, fits: tuple[Fit, ...] = FITS) -> Choice:
        """The fit with the least loss, at the gain that makes its confidence match its accuracy."""
        from scipy.interpolate import CubicSpline  # Slow to import; a prediction does not need it.

        if not self.weight:
            return Choice(fits[0], _USUAL_GAIN)
        powers = np.linspace(np.log(GAINS[0]), np.log(GAINS[-1]), 32 * len(GAINS))
        tables = np.stack([self.losses, self.overconfidence])
        losses, misses = CubicSpline(np.log(GAINS), tables, axis=-1)(powers)
        # Without it, samples with no mistake would ask for an infinite gain.
        prior = (powers - np.log(_USUAL_GAIN)) ** 2 / (2 * self.support)
        best = _best(np.min(losses + prior, axis=1), prices, self.support)
        power = powers[np.argmin(losses[best] + prior + _MISS_WEIGHT * misses[best] ** 2)]
        return Choice(fits[best], float(np.exp(power)))


def losses(logits: Examples) -> np.ndarray:
    """The cross-entropy of each sample."""
    if logits.multi_label:
        return np.mean(np.logaddexp(0, logits.x) - logits.targets * logits.x, axis=1)
    return _loss_and_confidence(logits)[0]


def mean_loss(logits: Examples) -> float:
    return float(losses(logits) @ logits.weights / (logits.weights.sum() + 1e-30))


def _loss_and_confidence(logits: Examples) -> tuple[np.ndarray, np.ndarray]:
    behind = logits.x - logits.x.max(axis=1, keepdims=True)
    of_target = behind[np.arange(len(logits)), logits.targets]
    total = np.exp(np.maximum(behind, -60, out=behind), out=behind).sum(axis=1)
    return np.log(total) - of_target, 1 / total


def _best(losses: np.ndarray, prices: np.ndarray | float, samples: float) -> int:
    margin = _CLEAR_SHARE * losses[0] + _CLEAR_TOTAL / max(samples, 1e-9)
    return int(np.argmin(losses + prices + margin * (np.arange(len(losses)) > 0)))


def _platt(trial: Trial, fit: Fit) -> Choice:
    """Platt scaling, shared by all labels. The priors are the user's wish, so they come on top."""
    from scipy.optimize import minimize

    if not trial.weights.any():
        return Choice(fit, *_USUAL_LINE)
    scores, softening = (
        trial.scores[trial.fits.index(fit)].astype("f8"),
        1 / (trial.priors.size + 2),
    )
    targets = trial.targets * (1 - 2 * softening) + softening
    found = minimize(
        lambda line: mean_loss(Examples(line[0] * (scores - line[1]), targets, trial.weights)),
        _USUAL_LINE,
        bounds=((0.1, 100), (-2, 3)),
    )
    return Choice(fit, *map(float, found.x))
