"""Banking77 with eight texts a class, beside logistic regression and SetFit on the same encoder.

Times are processor time on one thread, from loaded weights to a trained model. SetFit trains for
about twenty minutes; `--timed_steps` estimates that time, and keeps its stored accuracy.
"""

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
from benchmarks import pytorch
from benchmarks.results import Results, Row
from benchmarks.text_sets import Texts, splits

TIMED_STEPS = flags.DEFINE_integer("timed_steps", 0, "Time only so many of SetFit's steps.")
OURS = "keras-aen, `epochs=0`"


def peer(name: str, train: Texts, scored: Texts) -> Row:
    columns = {"x": train.x, "y": train.y, "scored_x": scored.x, "scored_y": scored.y}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "texts.json")
        file.write_text(json.dumps({key: values.tolist() for key, values in columns.items()}))
        line = [pytorch.python(), "-m", "benchmarks.text_in_torch", name, str(file)]
        done = subprocess.run([*line, str(TIMED_STEPS.value)], stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def ours(train: Texts, scored: Texts) -> Row:
    encoder = keras_aen.backbones.text_encoder()
    start = time.process_time()
    model = keras_aen.wrap(encoder)
    task = model.learn("banking", *train, epochs=0, seed=0, verbose=0)
    seconds = time.process_time() - start
    model.predict(scored.x[:64], task="banking", verbose=0)
    start = time.process_time()
    probabilities = model.predict(scored.x, task="banking", verbose=0)
    speed = len(scored.x) / (time.process_time() - start)
    found = np.array(task.classes)[probabilities.argmax(axis=1)]
    accuracy = 100 * float(np.mean(found == scored.y))
    return {"Accuracy": accuracy, "_seconds": seconds, "_texts_a_second": speed}


def main(_: Sequence[str]) -> None:
    tf.config.threading.set_intra_op_parallelism_threads(1)
    tf.config.threading.set_inter_op_parallelism_threads(1)
    train, scored = splits("banking77")
    data = train.few(8, seed=0), scored
    results = Results("text_peers", each=8, scored=len(scored.x))
    stored = json.loads(results.path.read_text())["rows"]["SetFit"] if TIMED_STEPS.value else {}
    # First, so that a stopped run does not lose the stored accuracy.
    results.measure("SetFit", lambda: stored | peer("setfit", *data))
    results.measure(OURS, partial(ours, *data))
    results.measure("Logistic regression", partial(peer, "regression", *data))
    if OURS in results.rows:
        own = results.rows[OURS]
        for row in results.rows.values():
            row["Time to learn, × ours"] = row["_seconds"] / own["_seconds"]
            if "_texts_a_second" in row:
                row["Speed of prediction, × ours"] = row["_texts_a_second"] / own["_texts_a_second"]
        results.save()


if __name__ == "__main__":
    app.run(main)
