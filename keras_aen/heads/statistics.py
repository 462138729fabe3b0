"""All that a task keeps of its data, as one value that adds, subtracts and relabels."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from keras_aen.aliases import Config
from keras_aen.heads import packing
from keras_aen.heads.calibration import GAINS, Evidence
from keras_aen.heads.examples import DESCRIPTORS, HEAD, Features
from keras_aen.heads.fits import FITS
from keras_aen.heads.ledger import MOST_REMEMBERED, Ledger
from keras_aen.heads.novelty import MOST_ROWS, UNMEASURED, Gaussian, Record
from keras_aen.heads.packing import Arrays, check_arrays, prefixed, require, under
from keras_aen.heads.sums import Sums

# On our benchmarks, a head that is solved at a rank of 400 is as accurate as an exact one.
HEAD_RANK, DESCRIPTOR_RANK = 512, 192
_MOST_FACTOR_VALUES = 3_800_000  # Keeps the widest backbone's statistics under 8 MB at 100 classes.


@dataclass(frozen=True)
class Statistics:
    """Attributes:
    sums: By kind of vector. Only a solved head has `HEAD`, and version 1 has one descriptor.
    evidence: How well each way of solving the head did on held-out samples.
    record: How strange those samples looked.
    """

    sums: Mapping[str, Sums]
    ledger: Ledger = field(default_factory=Ledger.none)
    evidence: Evidence = field(default_factory=Evidence.none)
    record: Record = field(default_factory=Record.none)

    @classmethod
    def of(cls, features: Features, classes: int) -> "Statistics":
        sums = {kind: Sums.of(features.examples(kind), classes) for kind in features.vectors}
        return cls(sums, Ledger.of(features))

    def compressed(self) -> "Statistics":
        """At the ranks that are stored. Each sum and difference is, too."""
        return replace(self, sums={k: _compressed(k, sums) for k, sums in self.sums.items()})

    def __add__(self, more: "Statistics") -> "Statistics":
        """What was measured when the task was smaller says less about it now, and counts less."""
        if not more.samples:
            return self.compressed()
        share = (self.samples / (self.samples + more.samples)) ** 2
        evidence = replace(self.evidence, weight=self.evidence.weight * share) + more.evidence
        sums = {k: own.added(more.sums[k], _rank(k, own)) for k, own in self.sums.items()}
        record = self.record * share + more.record
        return Statistics(sums, self.ledger + more.ledger, evidence, record)

    def __sub__(self, part: "Statistics") -> "Statistics":
        sums = {k: _compressed(k, own - part.sums[k]) for k, own in self.sums.items()}
        return replace(self, sums=sums, ledger=self.ledger - part.ledger)

    def relabelled(self, places: np.ndarray, classes: int) -> "Statistics":
        """As `Sums.relabelled`: it moves, merges and drops classes."""
        if np.array_equal(places, np.arange(classes)):
            return self
        sums = {
            k: _compressed(k, sums.relabelled(places, classes)) for k, sums in self.sums.items()
        }
        return replace(self, sums=sums, ledger=self.ledger.relabelled(places))

    def measured(self, evidence: Evidence, record: Record) -> "Statistics":
        return replace(
            self, evidence=self.evidence + evidence, record=(self.record + record).thinned()
        )

    @property
    def head(self) -> Sums:
        return self.sums[HEAD]

    @property
    def descriptors(self) -> list[Sums]:
        return [self.sums[kind] for kind in DESCRIPTORS if kind in self.sums]

    @property
    def sizes(self) -> np.ndarray:
        """How many samples each class has."""
        return next(iter(self.sums.values())).sizes

    @property
    def classes(self) -> int:
        return len(self.sizes) - next(iter(self.sums.values())).multi_label

    @property
    def samples(self) -> float:
        return next(iter(self.sums.values())).samples

    def arrays(self) -> dict[str, np.ndarray]:
        """The sums and the ledger exactly, for `from_arrays` on another worker."""
        parts = {**self.sums, "ledger": self.ledger}.items()
        return {f"{kind}_{k}": np.asarray(x) for kind, part in parts for k, x in vars(part).items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Statistics":
        fields: dict[str, Config] = {kind: under(kind, arrays) for kind in (HEAD, *DESCRIPTORS)}
        scalars = ("freedom", "multi_label")
        sums = {
            k: Sums(**named | {n: named[n].item() for n in scalars})
            for k, named in fields.items()
            if named
        }
        return cls(sums, Ledger(**under("ledger", arrays)))

    def stored(self) -> dict[str, np.ndarray]:
        arrays = prefixed("record", vars(self.record))
        for kind, sums in self.sums.items():
            arrays |= prefixed(kind, packing.packed(_compressed(kind, sums)))
        if HEAD in self.sums:
            ledger, evidence = self.ledger, self.evidence
            weights = ledger.weights if (ledger.weights != 1).any() else ledger.weights[:0]
            arrays |= prefixed("ledger", vars(ledger) | {"weights": weights})
            tables = np.stack([evidence.losses, evidence.overconfidence])
            weights = np.array([evidence.weight, evidence.support], "float64")
            arrays |= prefixed("evidence", {"tables": tables.astype("f4"), "weights": weights})
        return arrays

    @classmethod
    def restored(cls, arrays: Arrays, with_head: bool = True) -> "Statistics":
        """Of any format version. Routing needs no head, whose sums are the largest part."""
        if "spread" in arrays:
            return cls({DESCRIPTORS[0]: packing.unpacked(arrays)})
        kinds = [HEAD] * (with_head and f"{HEAD}_counts" in arrays) + list(DESCRIPTORS)
        found = cls({kind: packing.unpacked(under(kind, arrays)) for kind in kinds})
        if "held_out" in arrays:
            return replace(found, record=_record_of_version_2(arrays["held_out"], found))
        found = replace(found, record=Record(arrays["record_rows"], arrays["record_weights"]))
        if HEAD not in kinds:
            return found
        digests, weights = arrays["ledger_digests"], arrays["ledger_weights"]
        weights = weights if len(weights) else np.ones(len(digests), "float32")
        return replace(
            found,
            ledger=Ledger(digests, arrays["ledger_columns"], weights),
            evidence=Evidence(*arrays["evidence_tables"], *arrays["evidence_weights"].tolist()),
        )

    @staticmethod
    def check(arrays: Arrays, classes: int, sizes: Mapping[str, int]) -> None:
        """Raises a `ValueError` unless `restored` can take these, for vectors of these `sizes`."""
        if "spread" in arrays:
            require(HEAD not in sizes, "the sums of its head")
            check_arrays(arrays, packing.VERSION_1_AXES, C=classes, D=sizes[DESCRIPTORS[0]])
            return
        is_version_2 = "held_out" in arrays
        require(HEAD in sizes or not under(HEAD, arrays), "a solver for the sums of its head")
        for kind, size in sizes.items():
            named, axes = (
                under(kind, arrays),
                packing.VERSION_2_AXES if is_version_2 else packing.AXES,
            )
            require(named.keys() <= axes.keys(), "statistics of one format version")
            rank = check_arrays(named, axes, C=classes, D=size)["R"]
            require(rank <= size, f"a scatter of rank {size} at most")
            has_samples = named.get("sizes", named["counts"]) > 0
            require(
                bool((has_samples == (named["counts"] > 0)).all()), "possible values in 'sizes'"
            )
        if is_version_2:
            check_arrays(arrays, {"held_out": "RD"}, D=len(DESCRIPTORS))
            return
        rows = check_arrays(arrays, {"record_rows": "RDD", "record_weights": "R"}, D=2)["R"]
        require(rows <= MOST_ROWS and bool(arrays["record_weights"].all()), "a record")
        if HEAD in sizes:
            _check_ledger(under("ledger", arrays), classes)
            axes = {"evidence_tables": "2FG", "evidence_weights": "2"}
            check_arrays(arrays, axes, F=len(FITS), G=len(GAINS), **{"2": 2})
            weight, support = arrays["evidence_weights"]
            require(not weight or support >= 0.5, "possible values in 'evidence_weights'")


def _compressed(kind: str, sums: Sums) -> Sums:
    return sums.compressed(_rank(kind, sums))


def _rank(kind: str, sums: Sums) -> int:
    rank = HEAD_RANK if kind == HEAD else DESCRIPTOR_RANK
    return min(rank, max(_MOST_FACTOR_VALUES // len(sums.diagonal), 1))


def _check_ledger(arrays: Arrays, classes: int) -> None:
    entries = check_arrays(arrays, {"columns": "N", "weights": "W"})
    digests, columns = arrays.get("digests", np.zeros(0)), arrays["columns"]
    is_whole = digests.dtype == "uint64" and columns.dtype.kind in "iu"
    is_even = digests.shape == columns.shape and entries["W"] in (0, entries["N"])
    require(is_whole and is_even and len(digests) <= MOST_REMEMBERED, "a digest for each sample")
    require(columns.max(initial=0) < classes, "samples of its own classes")


def _record_of_version_2(held_out: np.ndarray, statistics: Statistics) -> Record:
    """It has distances alone, under the covariance itself."""
    units = [Gaussian(sums).expected * max(sums.freedom, 1) for sums in statistics.descriptors]
    rows = np.stack([held_out - np.log(units), np.full_like(held_out, UNMEASURED)], axis=1)
    weights = np.full(len(rows), statistics.samples / max(len(rows), 1))
    return Record(rows.astype("float32"), weights.astype("float32"))
