"""The time that a run has left, and the steps that fit into it."""

import collections
import math
import statistics
from time import monotonic
from typing import NamedTuple

from keras_aen.backbones.devices.distribution import Cluster

LEAST_STEPS = 30  # The usual warm-up. A shorter run learns next to nothing.
_GRACE = 1.1  # Of the limit. Work that is nearly done is not thrown away for a moment's delay.
_TIMED_STEPS = 15


class OutOfTimeError(Exception):
    """The work after the first pass took longer than was planned."""


class Clock:
    """Counts the seconds of one `learn`, against its `limit`."""

    def __init__(self, limit: float | None, cluster: Cluster) -> None:
        self.limit = math.inf if limit is None else float(limit)
        self._cluster = cluster
        self._start = monotonic()

    @property
    def is_limited(self) -> bool:
        return math.isfinite(self.limit)

    def elapsed(self) -> float:
        return monotonic() - self._start

    def left(self) -> float:
        return self.limit - self.elapsed()

    def check(self) -> None:
        """Raises `OutOfTimeError`, but not on a worker, which would leave the others waiting."""
        if self._cluster.workers == 1 and self.elapsed() > _GRACE * self.limit:
            raise OutOfTimeError


class Overhead(NamedTuple):
    """The samples that a run reads outside its steps.

    Attributes:
        measured: Each time that it measures the held-out loss.
        closing: After its last step.
        seconds: For each sample. With `None`, as long as a step takes for one.
        solving: Seconds for the head, at the very end.
    """

    measured: int
    closing: int
    seconds: float | None = None
    solving: float = 0.0

    def samples(self, measurements: int) -> int:
        return measurements * self.measured + self.closing


class Timetable:
    """Times the steps of a run, and shortens it if it would pass the clock's limit.

    Attributes:
        steps: How many the run will take, as it looks now.
    """

    def __init__(
        self, clock: Clock, cluster: Cluster, overhead: Overhead, steps: int, batch_size: int
    ) -> None:
        self.steps = steps
        self.full_steps = steps
        self._clock = clock
        self._cluster = cluster
        self._overhead = overhead
        self._batch_size = batch_size
        self._durations: collections.deque[float] = collections.deque(maxlen=_TIMED_STEPS)
        self._last_end = clock.elapsed()
        self._tracing: float | None = None
        self._needed: float | None = None

    @property
    def speedup(self) -> float:
        """A shortened run goes through the whole schedule, so many times as fast."""
        return self.full_steps / self.steps

    def seconds_left(self) -> float | None:
        """Until `learn` returns, if the run goes on to its end. `None` before its second step."""
        return self._needed

    def update(self, step: int, measurements: int) -> None:
        """Call it after each step, with the `measurements` of held-out loss that are to come."""
        duration = self._clock.elapsed() - self._last_end
        self._last_end += duration
        if self._tracing is None:
            self._tracing = duration
            return
        self._durations.append(duration)
        pace = max(statistics.median_low(self._durations), 1e-9)
        each = self._overhead.seconds or pace / self._batch_size
        reserved = each * self._overhead.samples(measurements) + self._overhead.solving
        if measurements:  # After the search, the step is traced for the sites that stay.
            reserved += self._tracing
        if self._clock.is_limited:
            more = max(int((self._clock.left() - reserved) / pace), 0)
            self.steps = self._cluster.from_chief(min(step + more, self.full_steps))
        self._needed = (self.steps - step) * pace + reserved


def in_words(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    if seconds < 6000:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"
