"""The review of a task that gives each sample a number."""

from typing import TYPE_CHECKING

import numpy as np
from sklearn.metrics import r2_score

from keras_aen.adapters.training.scores import Score, Validated
from keras_aen.data.account import counted
from keras_aen.heads.novelty import LEAST_KNOWN
from keras_aen.review.pages import Chart, Section
from keras_aen.review.result import Review
from keras_aen.review.reviewed import Request, Reviewed, in_order
from keras_aen.review.words import Finding, about_learned, quoted, sureness
from keras_aen.tasks.inference.learned import to_score
from keras_aen.tasks.learning.unseen import unseen_outputs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 1000


class NumberReview(Review):
    """The suspects are the samples whose error is above the mean, as if none had been learned.

    Attributes:
        mae: The mean absolute error.
        r2: The share of the numbers' variance that the task explains.
    """

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        data = self._data = Reviewed.open(request)
        rows, outputs, familiarity = zip(*data.runs(request), strict=True)
        self._given = data.samples.labels.astype("float64")
        self._familiarity = in_order(rows, familiarity)
        self._found, *self._before = (in_order(rows, own) for own in zip(*outputs, strict=True))
        self._unseen = self._found.copy()
        learned, held_out = unseen_outputs(self._task, data.samples)
        self._unseen[learned] = held_out
        errors = np.abs(self._unseen - self._given)
        self._worst = np.argsort(-errors, kind="stable")[: np.sum(errors > errors.mean())]

        self._scored = to_score(data.is_learned, data.samples.is_held_out)
        self.samples = len(self._scored)
        self.mae = self._mae(self._found)
        self.r2 = _r2(self._given[self._scored], self._found[self._scored])
        self.suspects = data.indices[self._worst]
        self.refused = data.indices[self._familiarity < LEAST_KNOWN]
        self.names = data.names()

    @property
    def scores(self) -> dict[str, float]:
        loss = float(np.mean(np.square(self._found - self._given)[self._scored]))
        return {"loss": loss, "mae": self.mae, "r2": self.r2}

    def _mae(self, found: np.ndarray | np.floating) -> float:
        return float(np.abs(found - self._given)[self._scored].mean())

    def _median_error(self) -> float:
        return self._mae(np.median(self._given[self._scored]))

    def _shown(self, number: float) -> str:
        """With the decimals that give the mean error two digits."""
        decimals = 1 - int(np.floor(np.log10(self.mae or 1)))
        return f"{number:,.{max(decimals, 0)}f}"

    def _lead(self) -> list[str]:
        samples = counted(self.samples, "sample")
        lines = [
            f"The mean error is {self._shown(self.mae)} on {samples}, and R² is {self.r2:.2f}.",
            f"One number for all, their median, would have {self._shown(self._median_error())}.",
        ]
        if self._other:
            error = self._shown(self._mae(self._before[0]))
            lines.append(f"The mean error of {quoted(self._other)} is {error}.")
        return lines + about_learned(self._data.is_learned, self._scored)

    def _findings(self, precision: float) -> list[Finding]:
        errors = self._unseen - self._given
        found = []
        if self.mae >= self._median_error() > 0:
            fact = "The task does no better than one number for all samples."
            advice = "Check the labels, and whether the inputs show the number at all."
            found.append(Finding("answers", fact, advice))
        # A shift that is both beyond chance and a good part of the error.
        shift = errors.mean()
        if abs(shift) > max(3 * errors.std() / np.sqrt(len(errors)), np.abs(errors).mean() / 2):
            side = "high" if shift > 0 else "low"
            fact = f"On average it is {self._shown(abs(shift))} too {side}."
            found.append(Finding("answers", fact, "Add samples like these with `extend`."))
        if len(self._worst):
            fact = f"Its largest error is {self._shown(np.abs(errors).max())}."
            advice = "Wrong numbers gather among the worst errors, so check those first."
            found.append(Finding("suspects", fact, advice))
        if len(self.refused):
            fact = f"It would refuse {counted(len(self.refused), 'sample')} as unlike its data."
            advice = "If they are ordinary ones, teach them with `extend`."
            found.append(Finding("refused", fact, advice))
        return found

    def _sections(self, precision: float) -> list[Section]:
        from keras_aen.review.exhibits import Exhibits  # It imports matplotlib.

        def caption(row: int) -> str:
            label = self._shown(self._given[row])
            answer = self._shown(self._unseen[row])
            familiarity = sureness(self._familiarity[row])
            return f"Labelled {label}. Answer: {answer}, familiarity {familiarity}"

        exhibits = Exhibits(self._data)
        chart = Chart.of(self._scatter(), "A point on the line is exactly right.")
        sections = [Section("answers", "Answers against labels", [chart])]
        if len(self._worst):
            gallery = exhibits.gallery(self._worst, caption)
            sections.append(Section("suspects", "Worst errors", [gallery]))
        if len(self.refused):
            rows = np.argsort(self._familiarity, kind="stable")[: len(self.refused)]
            sections.append(Section("refused", "Refused", [exhibits.gallery(rows, caption, 12)]))
        return sections

    def _scatter(self) -> "Figure":
        from matplotlib.figure import Figure

        every = -(-len(self._data) // _MOST_POINTS)
        rows = np.union1d(np.arange(0, len(self._data), every), self._worst[:24])
        figure = Figure((4.2, 4), layout="constrained")
        axes = figure.subplots()
        axes.scatter(self._given[rows], self._unseen[rows], 14, "#1c5fb0", alpha=0.4, lw=0)
        axes.axline((self._given[0],) * 2, slope=1, c="#566070", lw=0.8)
        axes.set(xlabel="label", ylabel="answer")
        axes.spines[["top", "right"]].set_visible(False)
        return figure

    def _validated(self) -> Validated:
        if self._data.is_learned[self._scored].any() or self.samples < 2:
            return Validated()
        return Validated(Score.today("r2", self.r2, self.samples))


def _r2(given: np.ndarray, found: np.ndarray) -> float:
    return float(r2_score(given, found)) if len(given) > 1 else 0.0
