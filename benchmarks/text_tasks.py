"""Accuracy on texts with all-MiniLM-L6-v2: tasks that grow, `known`, and what adapters add."""

import time
import warnings
from collections.abc import Sequence
from functools import cache, partial

import keras
import numpy as np
from absl import app

import keras_aen
from benchmarks.frozen import Frozen
from benchmarks.results import Results, Row
from benchmarks.text_sets import VALIDATION, Texts, read, splits

STEPS, FEW, DRAWS = 10, 8, 3


@cache
def encoder() -> keras.Model:
    return keras_aen.backbones.text_encoder()


def percent(is_true: np.ndarray) -> float:
    return 100 * float(np.mean(is_true))


@cache
def model() -> keras_aen.TaskSequence:
    return keras_aen.wrap(encoder())


@cache
def features(name: str, split: int) -> Frozen:
    return Frozen(model(), splits(name)[split].x)


def grown(name: str, train: Texts) -> keras_aen.Task:
    """Each step brings a tenth of the classes, in alphabetical order, and no earlier text."""
    first, *later = (
        train.where(np.isin(train.y, names)) for names in np.array_split(np.unique(train.y), STEPS)
    )
    with features(name, 0).standing_in():
        task = model().learn("intents", *first, epochs=0, seed=0, verbose=0)
        for step in later:
            task = model().extend("intents", *step, verbose=0)
    model().delete_task("intents")
    return task


def scores(name: str, task: keras_aen.Task) -> Row:
    scored = features(name, 1)
    return {
        "Accuracy": percent(scored.labels(task) == splits(name)[1].y),
        "Known": percent(scored.known(task)),
        "Added weights": task.added_params,
        "_confidence": percent(scored.probabilities(task).max(axis=1)),
    }


def all_texts(name: str) -> Row:
    task = grown(name, splits(name)[0])
    row = scores(name, task)
    if name == "clinc150":
        strangers = read(f"{name}/out_of_scope/{'val' if VALIDATION.value else 'test'}")
        row["Out of scope refused"] = percent(~Frozen(model(), strangers.x).known(task))
    return row


def few_texts(name: str) -> Row:
    draws = [scores(name, grown(name, splits(name)[0].few(FEW, seed))) for seed in range(DRAWS)]
    means = {key: float(np.mean([own[key] for own in draws])) for key in ("Accuracy", "Known")}
    return means | {"_draws": [own["Accuracy"] for own in draws]}


def with_and_without_adapters(name: str) -> Row:
    train, scored = splits(name)
    fresh, row, seconds = keras_aen.wrap(encoder()), {}, []
    for column, epochs in {"`epochs=0`": 0, "Defaults": None}.items():
        start = time.process_time()
        task = fresh.learn(str(epochs), *train, epochs=epochs, seed=0, verbose=2)
        seconds.append(time.process_time() - start)
        row[column] = percent(fresh.classify(scored.x, task=str(epochs)).label == scored.y)
    kept = {"Adapters kept": len(task.active_sites), "_sites": task.active_sites}
    return row | kept | {"Time, × `epochs=0`": seconds[1] / seconds[0], "_seconds": seconds}


def main(_: Sequence[str]) -> None:
    growing = Results("text_growing", steps=STEPS, draws=DRAWS, validation=VALIDATION.value)
    warnings.filterwarnings("ignore", "New classes look")
    for name in ("clinc150", "banking77"):
        growing.measure(f"{name}, all texts", partial(all_texts, name))
        growing.measure(f"{name}, {FEW} a class", partial(few_texts, name))
    adapters = Results("text_adapters", validation=VALIDATION.value)
    for name in ("sst2", "trec", "banking77"):
        adapters.measure(name, partial(with_and_without_adapters, name))


if __name__ == "__main__":
    app.run(main)
