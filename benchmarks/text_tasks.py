"""Accuracy on texts with all-MiniLM-L6-v2: tasks that grow, `known`, and what adapters add."""

import time
from collections.abc import Sequence
from functools import cache, partial

import keras
import numpy as np
from absl import app

import keras_aen
from benchmarks.results import Results, Row
from benchmarks.text_sets import VALIDATION, Texts, read, splits

STEPS, FEW, DRAWS = 10, 8, 3


@cache
def encoder() -> keras.Model:
    return keras_aen.backbones.text_encoder()


def percent(is_true: np.ndarray) -> float:
    return 100 * float(np.mean(is_true))


def grown(train: Texts) -> keras_aen.TaskSequence:
    """Each step brings a tenth of the classes, in alphabetical order, and no earlier text."""
    model = keras_aen.wrap(encoder())
    first, *later = (
        train.where(np.isin(train.y, names)) for names in np.array_split(np.unique(train.y), STEPS)
    )
    model.learn("intents", *first, epochs=0, seed=0, verbose=0)
    for step in later:
        model.extend("intents", *step, verbose=0)
    return model


def all_texts(name: str) -> Row:
    train, scored = splits(name)
    model = grown(train)
    found = model.classify(scored.x)
    row = {"Accuracy": percent(found.label == scored.y), "Known": percent(found.known)}
    if name == "clinc150":
        strangers = read(f"{name}/out_of_scope/{'val' if VALIDATION.value else 'test'}")
        row["Out of scope refused"] = percent(~model.classify(strangers.x).known)
    return row | {"_confidence": percent(found.confidence)}


def few_texts(name: str) -> Row:
    train, scored = splits(name)
    draws = [grown(train.few(FEW, seed)).classify(scored.x) for seed in range(DRAWS)]
    scores = [percent(found.label == scored.y) for found in draws]
    known = percent(np.array([found.known for found in draws]))
    return {"Accuracy": float(np.mean(scores)), "Known": known, "_draws": scores}


def with_and_without_adapters(name: str) -> Row:
    train, scored = splits(name)
    model, row, seconds = keras_aen.wrap(encoder()), {}, []
    for column, epochs in {"`epochs=0`": 0, "Defaults": None}.items():
        start = time.process_time()
        task = model.learn(str(epochs), *train, epochs=epochs, seed=0, verbose=0)
        seconds.append(time.process_time() - start)
        row[column] = percent(model.classify(scored.x, task=str(epochs)).label == scored.y)
    kept = {"Adapters kept": len(task.active_sites), "_sites": task.active_sites}
    return row | kept | {"Time, × `epochs=0`": seconds[1] / seconds[0], "_seconds": seconds}


def main(_: Sequence[str]) -> None:
    growing = Results("text_growing", steps=STEPS, draws=DRAWS, validation=VALIDATION.value)
    for name in ("clinc150", "banking77"):
        growing.measure(f"{name}, all texts", partial(all_texts, name))
        growing.measure(f"{name}, {FEW} a class", partial(few_texts, name))
    adapters = Results("text_adapters", validation=VALIDATION.value)
    for name in ("sst2", "trec", "banking77", "clinc150"):
        adapters.measure(name, partial(with_and_without_adapters, name))


if __name__ == "__main__":
    app.run(main)
