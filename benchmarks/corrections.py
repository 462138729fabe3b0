"""The time of an `extend` by one image, beside the same call in release 0.3."""

import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from absl import app, flags

from benchmarks.results import CHECKOUT, Results, Row

DATA = flags.DEFINE_string("data", None, "The folder of the five domains.", required=True)
RELEASE = flags.DEFINE_string("release", None, "A checkout of release 0.3.", required=True)

# It uses only what both have.
TIMED = """
import pathlib, statistics, sys, time
import keras_aen

files = sorted(pathlib.Path(sys.argv[1]).glob("train/*/*"))
later = files[:: len(files) // 8]
first = [file for file in files if file not in later]
model = keras_aen.wrap(keras_aen.backbones.resnet18(64))
model.learn("t", first, [file.parent.name for file in first], epochs=0, seed=0, verbose=0)
seconds = []
for file in later:
    start = time.process_time()
    model.extend("t", [file], [file.parent.name], verbose=0)
    seconds.append(time.process_time() - start)
print(statistics.median(seconds))
"""


def seconds(checkout: Path, name: str) -> float:
    line = [sys.executable, "-c", TIMED, Path(DATA.value, name).resolve()]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    return float(subprocess.check_output(line, cwd=checkout, env=environment))


def compared(name: str) -> Row:
    ours, theirs = (seconds(checkout, name) for checkout in (CHECKOUT, Path(RELEASE.value)))
    return {"Time, × release 0.3": ours / theirs, "_seconds": [ours, theirs]}


def main(_: Sequence[str]) -> None:
    results = Results("corrections")
    for name in ("cifar100", "flowers"):
        results.measure(name, lambda name=name: compared(name))


if __name__ == "__main__":
    app.run(main)
