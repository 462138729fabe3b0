"""Time, peak memory and accuracy of `learn` on T2, beside fine-tuning and LoRA.

Each contestant has a process of its own, and is timed from loaded weights to a trained model.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from absl import app, flags

from benchmarks.results import Results, Row
from benchmarks.split_cifar import for_test

TORCH_PYTHON = flags.DEFINE_string("torch_python", None, "A Python with torch, timm and peft.")
IMAGES = flags.DEFINE_integer("images", None, "Training images. The default is all 10,000.")
SETTING = {"image_size": 64, "epochs": 5, "batch_size": 64}


def contest(python: str, script: str, *arguments: object) -> Row:
    line = [python, "-m", f"benchmarks.{script}", *map(str, (*arguments, *SETTING.values()))]
    printed = subprocess.run(line, stdout=subprocess.PIPE, check=True, text=True).stdout
    return json.loads(printed.splitlines()[-1])


def main(_: Sequence[str]) -> None:
    results, split = (
        Results("speed", images=IMAGES.value, **SETTING),
        for_test("T2", IMAGES.value, None),
    )
    with tempfile.TemporaryDirectory() as folder:
        np.savez(data := Path(folder, "data.npz"), *split.train, *split.scored)
        in_keras = partial(contest, sys.executable, "speed_keras")
        results.measure("keras-aen", partial(in_keras, "learn", data))
        if TORCH_PYTHON.value:
            results.measure("PEFT LoRA", partial(contest, TORCH_PYTHON.value, "speed_peft", data))
        results.measure("Keras fine-tuning", partial(in_keras, "all", data))
        results.measure("Keras LoRA", partial(in_keras, "lora", data))
    ours = results.rows["keras-aen"]
    for row in results.rows.values():
        row["Time, × ours"] = row["_seconds"] / ours["_seconds"]
        row["Peak memory, × ours"] = row["_peak_bytes"] / ours["_peak_bytes"]
    results.save()
    print(results.table())


if __name__ == "__main__":
    app.run(main)
