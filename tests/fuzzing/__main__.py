"""Changes good files at random, and checks that each gives a result or a clear error.

    python -m tests.fuzzing --kind task --seconds 600

An input is settled by the seed and its number, so `--start N --inputs 1` repeats a finding.
"""

import contextlib
import resource
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from absl import app, flags

from tests.fuzzing.trial import TARGETS, outcome

KIND = flags.DEFINE_enum("kind", "task", list(TARGETS), "The kind of file to change.")
SECONDS = flags.DEFINE_float("seconds", 600, "How long to go on, in processor time.")
INPUTS = flags.DEFINE_integer("inputs", 10**9, "Most inputs to try.")
SEED = flags.DEFINE_integer("seed", 0, "Of all the changes.")
START = flags.DEFINE_integer("start", 0, "The number of the first input.")

MOST_BYTES, MOST_SECONDS = 2 * 10**9, 10
_WAITING_SECONDS = 120  # A hang takes no processor time.


class OverTime(BaseException):
    """No `except Exception` swallows it."""


@contextlib.contextmanager
def time_cap() -> Iterator[None]:
    """On processor time, so that a busy machine finds no false faults."""

    def stop(*_: object) -> None:
        raise OverTime

    for alarm in (signal.SIGPROF, signal.SIGALRM):
        signal.signal(alarm, stop)
    signal.setitimer(signal.ITIMER_PROF, MOST_SECONDS)
    signal.setitimer(signal.ITIMER_REAL, _WAITING_SECONDS)
    try:
        yield
    finally:
        for timer in (signal.ITIMER_PROF, signal.ITIMER_REAL):
            signal.setitimer(timer, 0)


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (sys.platform == "darwin" or 1024)


def main(_: Sequence[str]) -> int:
    counts, slowest = Counter(), 0.0
    with tempfile.TemporaryDirectory() as temporary:
        (originals := Path(temporary, "originals")).mkdir()
        target = TARGETS[KIND.value](originals)
        end = time.process_time() + SECONDS.value
        for number in range(START.value, START.value + INPUTS.value):
            start = time.process_time()
            try:
                with time_cap():
                    found = outcome(target, SEED.value, number, Path(temporary, str(number)))
            except OverTime:
                found = f"more than {MOST_SECONDS} s"
            slowest = max(slowest, time.process_time() - start)
            found = found if peak_bytes() <= MOST_BYTES else f"{peak_bytes():,} bytes in use"
            if found not in ("result", "error"):
                print(f"input {number}: {found}", flush=True)
            counts[found if found in ("result", "error") else "fault"] += 1
            if time.process_time() > end or peak_bytes() > MOST_BYTES:
                break
    print(
        f"{KIND.value}: {counts.total()} inputs, {counts['result']} results, {counts['error']} "
        f"clear errors, {counts['fault']} faults. Slowest {slowest:.1f} s, peak "
        f"{peak_bytes() / 1e6:.0f} MB, {time.process_time():.0f} s of processor time."
    )
    return int(counts["fault"] > 0)


if __name__ == "__main__":
    app.run(main)
