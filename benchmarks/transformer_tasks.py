"""The built-in transformers with our defaults, beside PEFT's LoRA."""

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
from benchmarks import photos
from benchmarks.photos import Pairs
from benchmarks.results import Results, Row
from keras_aen.backbones.devices.hardware import fastest_precision

DATA = flags.DEFINE_string("data", None, "A folder of DOMAIN/{train,test}/CLASS/*.", required=True)
TORCH_PYTHON = flags.DEFINE_string("torch_python", None, "One with torch, transformers and peft.")
DOMAINS = ("cifar100", "omniglot", "gtsrb", "dtd", "flowers")
PEFT_SIZE, PEFT_RATES, PEFT_EPOCHS, PEFT_BATCH_SIZE = 70, (1e-3, 3e-3), 5, 32
TIMED_STEPS = 25


def splits(name: str, size: int, classes: int | None = None) -> list[Pairs]:
    both = [photos.read(Path(DATA.value, name), split, size) for split in ("train", "test")]
    return both if classes is None else [photos.only(data, np.arange(classes)) for data in both]


def ours(
    backbone: str, size: int, name: str, epochs: int | None, classes: int | None = None
) -> Row:
    model = keras_aen.wrap(getattr(keras_aen.backbones, backbone)(size))
    (train, test), start = splits(name, size, classes), time.perf_counter()
    task = model.learn("t", *train, epochs=epochs, seed=0, verbose=2)
    seconds = time.perf_counter() - start
    return {
        "Accuracy": photos.scored(model, "t", test)[0],
        "Adapters": len(task.active_sites),
        "Added weights": task.added_params,
        "_seconds": seconds,
    }


def peft(name: str, data: Sequence[Pairs], rate: float, epochs: int, timed_steps: int = 0) -> Row:
    size = (PEFT_SIZE, PEFT_SIZE)
    arrays = [a for x, y in data for a in (tf.image.resize(x, size, "bicubic", antialias=True), y)]
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := Path(folder, "data.npz"), *arrays)
        line = [TORCH_PYTHON.value, "-m", "benchmarks.transformers_peft", file, rate, epochs]
        line += [PEFT_BATCH_SIZE, f"--timed_steps={timed_steps}", *["--flip"] * (name != "gtsrb")]
        line += ["--bfloat16"] * (fastest_precision() == "mixed_bfloat16")  # As ours.
        done = subprocess.run(list(map(str, line)), stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def tuned_peft(name: str) -> Row:
    """At the better of two rates, in one epoch with a quarter of the training images held out."""
    (x, y), test = splits(name, PEFT_SIZE)
    held = np.arange(len(y)) % 4 == 0
    trial = (x[~held], y[~held]), (x[held], y[held])
    tries = {rate: peft(name, trial, rate, 1)["Accuracy"] for rate in PEFT_RATES}
    rate = max(tries, key=tries.__getitem__)
    return peft(name, ((x, y), test), rate, PEFT_EPOCHS) | {"_chosen": rate, "_tries": tries}


def beside_peft(results: Results, name: str) -> None:
    ours_name, theirs_name = f"{name}: keras-aen", f"{name}: PEFT LoRA"
    is_new = ours_name not in results.rows
    results.measure(ours_name, partial(ours, "dinov2_small", PEFT_SIZE, name, None))
    if ours_name not in results.rows or not TORCH_PYTHON.value:
        return
    if is_new and (row := results.rows.get(theirs_name)):  # Its time may be another machine's.
        row |= peft(name, splits(name, PEFT_SIZE), row["_chosen"], PEFT_EPOCHS, TIMED_STEPS)
    results.measure(theirs_name, partial(tuned_peft, name))
    for row in map(results.rows.get, (ours_name, theirs_name)):
        if row:
            row["Time, × ours"] = row["_seconds"] / results.rows[ours_name]["_seconds"]
    results.save()


def main(_: Sequence[str]) -> None:
    compared = Results("transformer_peers", image_size=PEFT_SIZE, peft_epochs=PEFT_EPOCHS)
    for name in ("gtsrb", "flowers"):
        beside_peft(compared, name)
    results = Results("transformer_tasks")
    for epochs in (0, None):
        run = partial(ours, "vit_b16", 64, "gtsrb", epochs, classes=8)
        results.measure(f"vit_b16, 64 px: eight signs, epochs={epochs}", run)
    for name in DOMAINS:
        run = partial(ours, "dinov2_small", 112, name, None)
        results.measure(f"dinov2_small, 112 px: {name}", run)
    print(*(table.table() for table in (compared, results) if table.rows), sep="\n\n")


if __name__ == "__main__":
    app.run(main)
