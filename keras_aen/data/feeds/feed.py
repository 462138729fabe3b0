"""The data of one `learn`: what is held out, what is probed, and endless shuffled batches."""

import copy
import hashlib
import itertools
import math
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence, Set
from typing import Any, NamedTuple, Protocol

import numpy as np

from keras_aen.backbones.devices.distribution import Cluster
from keras_aen.data.feeds import streams
from keras_aen.data.feeds.labels import are_numbers, ranks_in_class
from keras_aen.data.feeds.samples import Batch, Samples, digest
from keras_aen.data.feeds.streams import Sample, Stream

MOST_HELD_OUT = 500
PROBED = 3072
_MOST_PROBED_CLASSES = 1024
_BATCHES_SORTED = 16  # More would make each batch too much of one length.


class HoldOut(NamedTuple):
    share: float
    capped: bool  # Whether `MOST_HELD_OUT` applies, as it does unless the user chose the share.


NO_HOLD_OUT = HoldOut(0, True)


class Feed(Protocol):
    validation: Samples
    probe: Samples  # Training samples from the largest 1,024 classes, for calibration and routing.
    probe_keys: Sequence[Hashable]  # What `without` knows them by.
    count: int  # Of training samples.
    repeats: bool  # Whether every pass gives the same inputs.

    def batches(self, size: int, seed: int, start: int) -> Iterator[tuple[int, Batch]]:
        """The batches from step `start` on, each with the number of its pass."""

    def rest(self, size: int) -> Iterator[tuple[Sequence[Hashable], Samples]]:
        """The training samples that are not in the probe, in parts of `size` or more, with keys."""

    def without(self, keys: Set[Hashable]) -> "Feed":
        """With these samples held out. Those of the probe become the validation data."""

    def checksum(self) -> str | None:
        """Of the samples, unless they differ from pass to pass."""


def feed_of(data: Samples | Stream, hold: HoldOut, seed: int, shard: tuple[int, int]) -> Feed:
    if isinstance(data, Samples):
        return SampleFeed(data, hold, seed, shard)
    return StreamFeed(data, hold, shard)


def shard_of(data: Samples | Stream, cluster: Cluster) -> tuple[int, int]:
    """Workers that were given the same data each take a part of it."""
    all_same = cluster.workers > 1 and len(set(cluster.gather(data.identity()))) == 1
    return (cluster.rank, cluster.workers) if all_same else (0, 1)


class SampleFeed:
    """Args:
    shard: `(index, count)`, the part of the data that this worker trains on.
    groups: What stands for each sample's class, where its label does not.
    """

    repeats = True

    def __init__(
        self,
        data: Samples,
        hold: HoldOut,
        seed: int,
        shard: tuple[int, int],
        groups: np.ndarray | None = None,
    ) -> None:
        groups = _groups(data.labels if groups is None else groups)
        order = np.random.default_rng(seed).permutation(len(data))
        ranks = ranks_in_class(groups[order])
        held, probed = (quota[groups[order]] for quota in _quotas(groups, hold, shard[1]))
        self.validation = data.subset(_sharded(np.sort(order[ranks < held]), shard))
        train = _sharded(np.flatnonzero(ranks >= held), shard)
        self._is_probed = ranks_in_class(groups[order[train]]) < probed[train]
        self.probe = data.subset(order[train[self._is_probed]])
        self.probe_keys: Sequence[Hashable] = np.flatnonzero(self._is_probed).tolist()
        self._train = data.subset(order[train])
        self.count = len(train)

    def rest(self, size: int) -> Iterator[tuple[Sequence[Hashable], Samples]]:
        others = np.flatnonzero(~self._is_probed)
        for start in range(0, len(others), PROBED // 3):  # Texts are sorted by length within each.
            part = others[start : start + PROBED // 3]
            yield part.tolist(), self._train.subset(part)

    def checksum(self) -> str:
        parts = [digest([batch.labels, *batch.inputs]) for batch in self._train.in_order(64)]
        return hashlib.sha256(b"".join(parts)).hexdigest()

    def without(self, keys: Set[Hashable]) -> "SampleFeed":
        is_held = np.zeros(self.count, bool)
        if len(keys) < self.count:  # A worker keeps something to train on.
            is_held[np.array(list(keys), int)] = True
        feed = copy.copy(self)
        feed.validation = self._train.subset(np.flatnonzero(is_held & self._is_probed))
        feed._train, feed.count = (
            self._train.subset(np.flatnonzero(~is_held)),
            int(np.sum(~is_held)),
        )
        return feed

    def batches(self, size: int, seed: int, start: int) -> Iterator[tuple[int, Batch]]:
        steps = -(-self.count // size)
        for number in itertools.count(start // steps):
            random = np.random.default_rng((seed, number))
            # Going round again fills the last batch, so that one traced step serves all.
            batches = np.resize(random.permutation(self.count), (steps, size))
            if (lengths := self._train.lengths) is not None:  # Like lengths need less padding.
                pools = np.array_split(batches.ravel(), -(-steps // _BATCHES_SORTED))
                order = np.concatenate(
                    [pool[np.argsort(lengths[pool], kind="stable")] for pool in pools]
                )
                batches = random.permutation(order.reshape(steps, size))
            for indices in batches[max(start - number * steps, 0) :]:
                yield number, self._train.take(indices)


class StreamFeed:
    """Reads the source anew on each pass, so that its random augmentation stays random."""

    def __init__(self, stream: Stream, hold: HoldOut, shard: tuple[int, int]) -> None:
        self._stream, self._shard = stream, shard
        groups = _groups(stream.labels)
        held, probed = _quotas(groups, hold, shard[1])
        keys = [_key(label) for label in stream.labels[np.unique(groups, return_index=True)[1]]]
        wanted = dict(zip(keys, (held + probed)[np.unique(groups)].tolist(), strict=True))
        chosen = streams.collect(_first_of_each(stream.one_pass(), wanted), sum(wanted.values()))
        to_hold = Counter(dict(zip(keys, held[np.unique(groups)].tolist(), strict=True)))
        ranks = ranks_in_class(_groups(chosen.labels))
        is_held = ranks < [to_hold[_key(label)] for label in chosen.labels]
        validation = chosen.subset(np.flatnonzero(is_held))
        self.validation = validation.subset(_sharded(np.arange(len(validation)), shard))
        probe = chosen.subset(np.flatnonzero(~is_held))
        probed_keys = [digest(_only(batch)) for batch in probe.in_order(1)]
        own = _sharded(np.arange(len(probe)), shard)
        self.probe = probe.subset(own)
        self._probed: Counter[Hashable] = Counter(probed_keys)
        self.probe_keys: Sequence[Hashable] = [probed_keys[index] for index in own]
        self._held: Counter[Hashable] = Counter(
            digest(_only(batch)) for batch in validation.in_order(1)
        )
        self.count = max((len(stream) - len(validation)) // shard[1], 1)
        again = [digest(sample.inputs) for sample in itertools.islice(stream.one_pass(), 64)]
        self.repeats = stream.was_surveyed(again)
        self._groups = groups

    def rest(self, size: int) -> Iterator[tuple[Sequence[Hashable], Samples]]:
        skipped = self._held + self._probed
        if skipped.total() >= len(self._stream):
            return
        source = self._own(self._stream.one_pass(), skipped)
        while len(data := streams.collect(source, size)):
            inputs = data.read(np.arange(len(data)))
            yield [digest(sample) for sample in zip(*inputs, strict=True)], data

    def checksum(self) -> str | None:
        return self._stream.checksum() if self.repeats else None

    def without(self, keys: Set[Hashable]) -> "StreamFeed":
        is_held = np.array([key in keys for key in self.probe_keys], bool)
        feed = copy.copy(self)
        feed.validation = self.probe.subset(np.flatnonzero(is_held))
        feed._held = Counter({key: max(self._probed[key], 1) for key in keys})
        feed.count = max(self.count - feed._held.total(), 1)
        return feed

    def batches(self, size: int, seed: int, start: int) -> Iterator[tuple[int, Batch]]:
        steps = -(-self.count // size)
        sample_bytes = sum(array.nbytes for array in self.probe.read(np.arange(1)))
        block = min(max(streams.MEMORY_BYTES // (sample_bytes * size), 1), steps)
        if not _is_mixed(self._groups, block * size):
            block = steps
        source = self._endless()
        for first in itertools.count(0, block):
            data = streams.collect(source, block * size)
            order = np.random.default_rng((seed, first)).permutation(len(data)).reshape(-1, size)
            for step, indices in enumerate(order, first):
                if step >= start:
                    yield step // steps, data.take(indices)

    def _endless(self) -> Iterator[Sample]:
        fresh = False
        while True:
            given = 0
            for sample in self._own(self._stream.one_pass(fresh), self._held.copy()):
                given += 1
                yield sample
            if not given and not fresh:
                raise ValueError("The data set gave no samples on a later pass. Check its source.")
            fresh = given > 0  # A generator that has run out starts again from its first pass.

    def _own(self, source: Iterator[Sample], skipped: Counter[Hashable]) -> Iterator[Sample]:
        """This worker's share, without the samples whose digests are `skipped`."""
        for index, sample in enumerate(source):
            if skipped and skipped[key := digest(sample.inputs)] > 0:
                skipped[key] -= 1
            elif index % self._shard[1] == self._shard[0] or self.count == 1:
                yield sample


def _key(label: np.ndarray) -> Any:
    if label.ndim:
        return int(label.argmax())
    return 0 if label.dtype.kind == "f" else label.item()


def _only(batch: Batch) -> list[np.ndarray]:
    return [array[0] for array in batch.inputs]


def _groups(labels: np.ndarray) -> np.ndarray:
    """The class of each sample, counted from 0. Numbers to predict are all one group."""
    if are_numbers(labels):
        return np.zeros(len(labels), "int64")
    return labels.argmax(axis=1) if labels.ndim == 2 else np.unique(labels, return_inverse=True)[1]


def _quotas(groups: np.ndarray, hold: HoldOut, workers: int) -> tuple[np.ndarray, np.ndarray]:
    """Samples of each class to hold out, and to probe. Tiny classes are not held out."""
    counts = np.bincount(groups)
    share = min(hold.share, MOST_HELD_OUT / max(len(groups), 1)) if hold.capped else hold.share
    held = np.floor(counts * share).astype("int64")
    if share and len(counts) <= MOST_HELD_OUT:
        # One of every small class would be a fifth of the data, at five samples a class.
        spare = math.ceil(share * len(groups)) - held.sum()
        largest_first = np.argsort(-counts, kind="stable")
        held[largest_first[((held == 0) & (counts >= 5))[largest_first]][: max(spare, 0)]] = 1
    most = max(PROBED // workers // max(int(np.count_nonzero(counts)), 1), 4)
    probed = np.minimum(counts - held, most if len(groups) > PROBED else PROBED)
    probed[np.argsort(-counts, kind="stable")[_MOST_PROBED_CLASSES:]] = 0
    return held, probed


def _sharded(indices: np.ndarray, shard: tuple[int, int]) -> np.ndarray:
    return indices[shard[0] :: shard[1]] if len(indices) >= shard[1] else indices


def _first_of_each(source: Iterator[Sample], wanted: dict[Any, int]) -> Iterator[Sample]:
    left = Counter(wanted)
    for sample in source:
        if left[key := _key(sample.label)] > 0:
            left[key] -= 1
            yield sample


def _is_mixed(groups: np.ndarray, block: int) -> bool:
    """Whether each block holds the classes in about the shares that chance would give it."""

    def distance(order: np.ndarray) -> float:
        shares = np.bincount(order) / len(order)
        blocks = np.array_split(order, max(len(order) // block, 1))
        counts = (np.bincount(part, minlength=len(shares)) / len(part) for part in blocks)
        return float(np.mean([np.abs(count - shares).sum() for count in counts]))

    return distance(groups) <= distance(np.random.default_rng(0).permutation(groups)) + 0.1
