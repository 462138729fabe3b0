"""The traffic signs on DINOv2-small with our defaults, beside PEFT's LoRA."""

import json
import subprocess
import tempfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import tensorflow as tf
from absl import app, flags

import keras_aen
from benchmarks import photos, pytorch
from benchmarks.photos import Pairs
from benchmarks.results import Results, Row
from keras_aen.backbones.devices.hardware import fastest_precision

DATA = flags.DEFINE_string("data", None, "A folder with gtsrb.", required=True)
SIZE = 70
PEFT_RATES = (1e-3, 3e-3)
PEFT_EPOCHS = 5
PEFT_BATCH_SIZE = 32
TIMED_STEPS = 25
OURS = "keras-aen"
THEIRS = "PEFT LoRA"


def splits() -> list[Pairs]:
    return [photos.read(Path(DATA.value, "gtsrb"), split, SIZE) for split in ("train", "test")]


def ours(time_limit: float | None = None) -> Row:
    model = keras_aen.wrap(keras_aen.backbones.dinov2_small(SIZE))
    train, test = splits()
    start = time.perf_counter()
    task = model.learn("t", *train, time_limit=time_limit, seed=0, verbose=2)
    seconds = time.perf_counter() - start
    return {
        "Accuracy": photos.scored(model, "t", test)[0],
        "Adapters": len(task.active_sites),
        "Added weights": task.added_params,
        "_seconds": seconds,
    }


def peft(data: Sequence[Pairs], rate: float, epochs: int, timed_steps: int = 0) -> Row:
    arrays = []
    for x, y in data:
        arrays += [tf.image.resize(x, (SIZE, SIZE), "bicubic", antialias=True), y]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "data.npz")
        np.savez(file, *arrays)
        line = [pytorch.python(), "-m", "benchmarks.transformers_peft", file, rate, epochs]
        line += [PEFT_BATCH_SIZE, f"--timed_steps={timed_steps}"]
        if fastest_precision() == "mixed_bfloat16":  # As ours.
            line.append("--bfloat16")
        printed = subprocess.check_output(list(map(str, line)))
    return json.loads(printed.splitlines()[-1])


def tuned_peft() -> Row:
    """At the better of two rates, in one epoch with a quarter of the training images held out."""
    (x, y), test = splits()
    held = np.arange(len(y)) % 4 == 0
    trial = (x[~held], y[~held]), (x[held], y[held])
    tries = {rate: peft(trial, rate, 1)["Accuracy"] for rate in PEFT_RATES}
    rate = max(tries, key=tries.__getitem__)
    return peft(((x, y), test), rate, PEFT_EPOCHS) | {"_chosen": rate, "_tries": tries}


def main(_: Sequence[str]) -> None:
    results = Results("transformer_peers", image_size=SIZE, peft_epochs=PEFT_EPOCHS)
    stored = results.rows.get(THEIRS)
    if stored and OURS not in results.rows:  # Its time may be another machine's.
        results.put(THEIRS, stored | peft(splits(), stored["_chosen"], PEFT_EPOCHS, TIMED_STEPS))
    results.measure(OURS, ours)
    results.measure(THEIRS, tuned_peft)
    half = results.rows[THEIRS]["_seconds"] / 2
    results.measure(f"{OURS}, with half of LoRA's time as its limit", partial(ours, half))
    for row in results.rows.values():
        row["Time, × LoRA"] = row["_seconds"] / results.rows[THEIRS]["_seconds"]
    results.save()
    print(results.table())


if __name__ == "__main__":
    app.run(main)
