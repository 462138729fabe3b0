"""Time, peak memory and accuracy of `learn` on T2, beside fine-tuning and LoRA.

Each contestant has a process of its own, and is timed from loaded weights to a trained model.
`learn` runs with its defaults, and the peers for five epochs.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from absl import app, flags

from benchmarks import pytorch
from benchmarks.processes import PEER_ENVIRONMENT
from benchmarks.results import Results, Row
from benchmarks.split_cifar import Split, for_test, for_tuning

TUNE = flags.DEFINE_bool(
    "tune", False, "Try each peer's learning rates, in place of the best known."
)
TIMED_STEPS = flags.DEFINE_integer(
    "timed_steps", 0, "Time only so many of a peer's steps, and keep its stored accuracy."
)
SETTING = {"image_size": 64, "epochs": 5, "batch_size": 64}
TRIAL_IMAGES, TRIAL_EPOCHS = 2560, 1


def contest(command: Sequence[str], split: Split, rate: float, **changes: int) -> Row:
    """A `rate` of 0 stands for keras-aen, which needs nothing in its environment."""
    environment = os.environ | (PEER_ENVIRONMENT if rate else {})
    settings = SETTING | {"timed_steps": 0} | changes
    with tempfile.TemporaryDirectory() as folder:
        np.savez(data := Path(folder, "data.npz"), *split.train, *split.scored)
        line = [*command, *map(str, (data, rate, *settings.values()))]
        done = subprocess.run(line, stdout=subprocess.PIPE, check=True, text=True, env=environment)
    return json.loads(done.stdout.splitlines()[-1])


def tuned(command: Sequence[str], rates: Sequence[float], split: Split) -> Row:
    """At the best of its learning rates in short trials on validation images: so far, the first."""
    if not TUNE.value:
        return contest(command, split, rates[0]) | {"_chosen": rates[0]}
    trial = for_tuning("T2", TRIAL_IMAGES, 1000)
    tries = {rate: contest(command, trial, rate, epochs=TRIAL_EPOCHS)["Accuracy"] for rate in rates}
    chosen = max(tries, key=tries.__getitem__)
    return contest(command, split, chosen) | {"_chosen": chosen, "_tries": tries}


def main(_: Sequence[str]) -> None:
    results = Results("speed", images=None, **SETTING)
    split = for_test("T2", None, None)
    in_keras = (sys.executable, "-m", "benchmarks.speed_keras")
    peers = {
        "Keras fine-tuning": ((*in_keras, "all"), (3e-3, 1e-3, 3e-4)),
        "Keras LoRA": ((*in_keras, "lora"), (5e-3, 2e-3, 1.5e-2)),
    }
    if pytorch.PYTHON.value:
        in_torch = (pytorch.PYTHON.value, "-m", "benchmarks.speed_peft")
        peers["PEFT LoRA"] = (in_torch, (5e-3, 2e-3, 1.5e-2))
    results.measure("keras-aen", partial(contest, (*in_keras, "learn"), split, 0))
    for name, (command, rates) in peers.items():
        if (steps := TIMED_STEPS.value) and (row := results.rows.get(name)):
            timed = contest(command, split, row["_chosen"], timed_steps=steps)
            results.put(name, row | timed | {"_timed_steps": steps})
        results.measure(name, partial(tuned, command, rates, split))
    ours = results.rows["keras-aen"]
    for row in results.rows.values():
        row["Time, × ours"] = row["_seconds"] / ours["_seconds"]
        row["Peak memory, × ours"] = row["_peak_bytes"] / ours["_peak_bytes"]
    results.save()
    print(results.table())


if __name__ == "__main__":
    app.run(main)
