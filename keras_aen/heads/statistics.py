"""All that a task keeps of its data: a summary for each class and source, and a ledger."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from keras_aen.heads.examples import DESCRIPTORS, HEAD, Features, rows_of
from keras_aen.heads.held_out import HeldOut, Measures, Scores
from keras_aen.heads.ledger import Ledger
from keras_aen.heads.pooled import NO_CLASS, Pooled
from keras_aen.heads.summary import Summary

UNNAMED = ""  # The source of samples that were given none.

MOST_ROWS = 1000  # Of the head's vectors, for all summaries together.
_FEWEST_ROWS = 4  # Of one summary.
_DESCRIPTOR_SHARE = 0.4  # Of the head's rows. Routing and `known` need fewer.
# Wide vectors get fewer rows, so that up to 100 summaries fit these bytes.
_MOST_BYTES = 14_500_000
_BYTES_A_FEATURE = 6  # Of a mean and a variance. A row takes one.


class Key(NamedTuple):
    column: int
    source: str


@dataclass(frozen=True)
class Group:
    """The samples of one class from one source. Nothing of any other is mixed into it."""

    summaries: Mapping[str, Summary]  # By the name of the vector.
    held_out: HeldOut = field(default_factory=HeldOut)

    @property
    def count(self) -> int:
        return next(iter(self.summaries.values())).count

    @property
    def weight(self) -> float:
        return next(iter(self.summaries.values())).weight

    def __add__(self, other: "Group") -> "Group":
        summaries = {name: own + other.summaries[name] for name, own in self.summaries.items()}
        return Group(summaries, self.held_out + other.held_out)

    def __sub__(self, part: "Group") -> "Group":
        summaries = {name: own - part.summaries[name] for name, own in self.summaries.items()}
        return Group(summaries, self.held_out)


@dataclass(frozen=True)
class Statistics:
    """An immutable value that adds, subtracts and relabels.

    Where the targets are rows of numbers, as for tags, there is one class.

    Attributes:
        sources: The names by which the ledger's entries give their source.
    """

    classes: int
    groups: Mapping[Key, Group]
    ledger: Ledger
    sources: tuple[str, ...] = (UNNAMED,)

    @classmethod
    def of(
        cls, features: Features, classes: int, sources: tuple[str, ...] = (UNNAMED,)
    ) -> "Statistics":
        """Samples with a weight of zero do not count. It is not yet `compressed`."""
        features = features if features.weights.all() else features[features.weights > 0]
        groups = {}
        for (column, source), rows in features.by_group().items():
            weights = features.weights[rows]
            targets = rows_of(features.targets[rows])
            summaries = {
                name: Summary.of(x[rows], weights, targets if name == HEAD else targets[:, :0])
                for name, x in features.vectors.items()
            }
            groups[Key(column, sources[source])] = Group(summaries)
        classes = classes if features.targets.ndim == 1 else 1
        return cls(classes, groups, Ledger.of(features), sources)

    def __add__(self, more: "Statistics") -> "Statistics":
        """The `sources` of `more` must begin with these."""
        groups = dict(self.groups)
        for key, group in more.groups.items():
            groups[key] = groups[key] + group if key in groups else group
        ledger = self.ledger + more.ledger
        return Statistics(self.classes, groups, ledger, more.sources).compressed()

    def without(self, features: Features) -> "Statistics":
        """Without every copy of these samples. The ledger says how each was learned."""
        entries, places = self.ledger.find(features.digests)
        is_summed = self.ledger.columns[entries] != NO_CLASS
        learned = self.ledger[entries[is_summed]]
        as_learned = replace(
            features[places[is_summed]],
            targets=learned.learned_targets(),
            weights=learned.weights,
            sources=learned.sources,
        )
        groups = dict(self.groups)
        for key, part in Statistics.of(as_learned, self.classes, self.sources).groups.items():
            if part.count < groups[key].count:
                groups[key] -= part
            else:
                del groups[key]
        ledger = self.ledger[~np.isin(self.ledger.digests, features.digests)]
        return replace(self, groups=groups, ledger=ledger).compressed()

    def without_source(self, source: str) -> "Statistics":
        groups = {key: group for key, group in self.groups.items() if key.source != source}
        ledger = self.ledger[self.ledger.sources != self.sources.index(source)]
        return replace(self, groups=groups, ledger=ledger)

    def relabelled(self, places: np.ndarray, classes: int) -> "Statistics":
        """With class `i` at `places[i]`. Those at one place are merged, and `NO_CLASS` drops it."""
        groups: dict[Key, Group] = {}
        for (column, source), group in self.groups.items():
            key = Key(int(places[column]), source)
            if key.column != NO_CLASS:
                groups[key] = groups[key] + group if key in groups else group
        columns = np.append(places, NO_CLASS)[self.ledger.columns].astype("int32")
        ledger = replace(self.ledger, columns=columns)
        return Statistics(classes, groups, ledger, self.sources).compressed()

    def retargeted(self, places: np.ndarray, targets: int) -> "Statistics":
        """With target `i` at `places[i]`, or dropped by `NO_CLASS`. A new one was 0 so far."""
        moves = (places[:, None] == np.arange(targets)).astype("float32")
        groups = {}
        for key, group in self.groups.items():
            head = group.summaries[HEAD]
            head = replace(head, target_mean=head.target_mean @ moves, cross=moves.T @ head.cross)
            groups[key] = replace(group, summaries={**group.summaries, HEAD: head})
        ledger = replace(self.ledger, targets=self.ledger.targets @ sparse.csr_array(moves))
        return replace(self, groups=groups, ledger=ledger)

    def measured(self, results: Mapping[Key, HeldOut]) -> "Statistics":
        groups = dict(self.groups)
        for key, more in results.items():
            groups[key] = replace(groups[key], held_out=groups[key].held_out + more)
        return replace(self, groups=groups)

    def with_head_of(self, other: "Statistics") -> "Statistics":
        """`other` summarises the same samples, past other adapters."""
        groups = {
            key: replace(own, summaries={**own.summaries, HEAD: other.groups[key].summaries[HEAD]})
            for key, own in self.groups.items()
        }
        return replace(self, groups=groups)

    def unscored(self) -> "Statistics":
        """Without the held-out scores of heads."""
        groups = {
            key: replace(group, held_out=replace(group.held_out, scores=Scores()))
            for key, group in self.groups.items()
        }
        return replace(self, groups=groups)

    def descriptors_alone(self) -> "Statistics":
        """What routing and `known` need. It has no ledger."""
        groups = {
            key: replace(group, summaries={name: group.summaries[name] for name in DESCRIPTORS})
            for key, group in self.groups.items()
        }
        ledger = replace(self.ledger[:0], targets=sparse.csr_array((0, 0), dtype="float32"))
        return replace(self, groups=groups, ledger=ledger)

    def trained_on(self, digests: np.ndarray | None = None) -> "Statistics":
        """Notes that trained weights have seen these samples, or all."""
        is_seen = True if digests is None else np.isin(self.ledger.digests, digests)
        return replace(self, ledger=replace(self.ledger, trained=self.ledger.trained | is_seen))

    def compressed(self) -> "Statistics":
        """Within the rows that are stored. The summaries that could fill most give up most."""
        ranks = {name: self._rank(name) for name in self.widths}
        groups = {}
        for key, group in sorted(self.groups.items()):
            summaries = {name: own.compressed(ranks[name]) for name, own in group.summaries.items()}
            groups[key] = Group(summaries, group.held_out)
        return replace(self, groups=groups)

    def pooled(self, name: str) -> Pooled:
        classes: list[list[Summary]] = [[] for _ in range(self.classes)]
        for key, group in self.groups.items():
            classes[key.column].append(group.summaries[name])
        return Pooled.of(classes)

    def descriptors(self) -> list[Pooled]:
        return [self.pooled(name) for name in DESCRIPTORS if name in self.widths]

    def scores(self) -> Scores:
        return Scores.pooled(held.scores for held in self._held_out())

    def measures(self) -> Measures:
        return Measures.joined(held.measures for held in self._held_out())

    @property
    def widths(self) -> dict[str, int]:
        """The number of features of each vector."""
        first = next(iter(self.groups.values()), Group({}))
        return {name: len(summary.mean) for name, summary in first.summaries.items()}

    @property
    def counts(self) -> np.ndarray:
        """How many samples each class has."""
        columns = np.array([key.column for key in self.groups], int)
        counts = [group.count for group in self.groups.values()]
        return np.bincount(columns, counts, self.classes).astype(int)

    @property
    def samples(self) -> int:
        return sum(group.count for group in self.groups.values())

    def _held_out(self) -> list[HeldOut]:
        samples = self.samples
        return [group.held_out.at(samples) for group in self.groups.values()]

    def _rank(self, name: str) -> int:
        """The most rows that one summary of this vector may keep."""
        widths = self.widths
        shares = {own: 1 if own == HEAD else _DESCRIPTOR_SHARE for own in widths}
        room = _MOST_BYTES - _BYTES_A_FEATURE * sum(widths.values()) * min(len(self.groups), 100)
        bytes_a_row = sum(shares[own] * width for own, width in widths.items())
        total = shares[name] * min(MOST_ROWS, room / bytes_a_row)
        wanted = np.sort([group.summaries[name].rank for group in self.groups.values()])
        # If the smaller summaries get all that they want, the others share the rest equally.
        equal_shares = (total - np.cumsum(wanted) + wanted) / np.arange(len(wanted), 0, -1)
        return max(int(equal_shares.max()), _FEWEST_ROWS)
