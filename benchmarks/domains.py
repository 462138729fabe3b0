"""Five small, far domains on one ResNet-18, beside the usual ways to adapt it."""

import time
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import keras
import numpy as np
from absl import app, flags

import keras_aen
from benchmarks import peers, photos, processes
from benchmarks.photos import Pairs
from benchmarks.results import Results, Row
from keras_aen import Recipe
from keras_aen.data.feeds.labels import ranks_in_class

DATA = flags.DEFINE_string("data", None, "A folder of DOMAIN/{train,test}/CLASS/*.", required=True)
IMAGE_SIZE = flags.DEFINE_integer("image_size", 64, "Side of the backbone's input.")
DOMAINS = ("cifar100", "omniglot", "gtsrb", "dtd", "flowers")
NOT_MIRRORED = ("omniglot", "gtsrb")  # The peers are told. `learn` finds out.
TUNED_ON, TUNING_IMAGES = ("cifar100", "omniglot"), 480
EPOCHS, BATCH_SIZE = 7, 32  # For the peers: as long as `learn` may take on 2,000 images.
TIMED_STEPS = 6
SMOOTHING = 0.1  # As ours.
AS_PEERS = Recipe(precision="float32")  # Some processors would give us bfloat16.

# From a domain, its data and a learning rate to a row of accuracy, weights and multiply-adds.
Method = Callable[[str, Pairs, Pairs, float], tuple[float, int, int]]


def new_model() -> keras_aen.TaskSequence:
    return keras_aen.wrap(keras_aen.backbones.resnet18(IMAGE_SIZE.value))


def data(domain: str, split: str) -> Pairs:
    return photos.read(Path(DATA.value, domain), split, IMAGE_SIZE.value)


def for_tuning(domain: str) -> tuple[Pairs, Pairs]:
    """The first classes of the training split, with the last third of each scored."""
    x, y = (part[:TUNING_IMAGES] for part in data(domain, "train"))
    scored = ranks_in_class(y) >= np.bincount(y)[y] * 2 / 3
    return (x[~scored], y[~scored]), (x[scored], y[scored])


def accuracy(model: keras_aen.TaskSequence, domain: str, scored: Pairs) -> float:
    return photos.scored(model, domain, scored)[0]


def with_recipe(**changes: Any) -> Method:
    def run(domain: str, train: Pairs, scored: Pairs, rate: float) -> tuple[float, int, int]:
        model = new_model()
        plain = {"depths": False, "widen": False, "validation_share": 0, "precision": "float32"}
        recipe = Recipe(learning_rate=rate, label_smoothing=SMOOTHING, **plain, **changes)
        task = model.learn(domain, *train, epochs=EPOCHS, recipe=recipe, seed=0, verbose=0)
        return accuracy(model, domain, scored), task.added_params, task.added_macs

    return run


def with_peer(make: Callable[[peers.Setting, float, str], peers.FineTuning]) -> Method:
    def run(domain: str, train: Pairs, scored: Pairs, rate: float) -> tuple[float, int, int]:
        sizes = (IMAGE_SIZE.value, EPOCHS, BATCH_SIZE, 1, int(train[1].max()) + 1)
        keras.backend.clear_session()
        setting = peers.Setting(*sizes, domain not in NOT_MIRRORED, True, SMOOTHING)
        peer = make(setting, rate, domain)
        peer.learn(0, train)
        whole = type(peer) is peers.FineTuning
        added = peer.added_params(0) + whole * peer.backbone.count_params()
        return 100 * peer.accuracy(0, scored), added, int(np.prod(peer.heads.kernel.shape))

    return run


def as_row(found: Sequence[tuple[float, int, int]]) -> Row:
    scores, weights, macs = zip(*found, strict=True)
    return {
        **dict(zip(DOMAINS, scores, strict=True)),
        "Mean": float(np.mean(scores)),
        "Added weights": sum(weights),
        "Added MACs, mean": round(np.mean(macs)),
        "_weights": dict(zip(DOMAINS, weights, strict=True)),
    }


def peers_by_name(weights: dict[str, int]) -> dict[str, tuple[Method, Sequence[float]]]:
    """Each with its learning rates. LoRA gets at least these `weights` a domain."""
    fine_tuning = with_peer(lambda s, r, _: peers.FineTuning(s, r))
    lora = with_peer(lambda s, r, domain: peers.LoRA(s, r, weights[domain]))
    norms = with_peer(lambda s, r, _: peers.BatchNormAdaptation(s, r))
    residual = with_recipe(adapter="residual", gates=False, lasso=0.0)
    return {
        "Fine-tuned copies": (fine_tuning, (1e-3, 3e-3, 1e-2, 3e-2)),
        # A near tie in tuning, and much the better on the domains that tuning leaves out.
        "Fine-tuned copies, rate 0.003": (fine_tuning, (3e-3,)),
        "LoRA": (lora, (2e-3, 5e-3, 1.5e-2, 4e-2)),
        "Head on the last map": (with_recipe(max_sites=0), (1e-3, 5e-3, 2e-2)),
        "Residual adapters": (residual, (5e-3, 1.5e-2, 4e-2, 0.1)),
        "Batch-norm adaptation": (norms, (2e-2, 5e-2, 0.15, 0.4)),
    }


def tuned(name: str, weights: dict[str, int]) -> Row:
    method, rates = peers_by_name(weights)[name]
    tries = {r: np.mean([method(d, *for_tuning(d), r)[0] for d in TUNED_ON]) for r in rates}
    rate = max(tries, key=tries.__getitem__)
    found = [method(d, data(d, "train"), data(d, "test"), rate) for d in DOMAINS]
    return as_row(found) | {"_chosen": rate, "_tries": tries}


@cache
def timed_peer() -> tuple[peers.FineTuning, float]:
    """A peer that has taken its first step, and the seconds that took."""
    peer = peers.FineTuning(peers.Setting(IMAGE_SIZE.value, 1, BATCH_SIZE, 1, 20, True, True), 3e-3)
    first, start = [part[:BATCH_SIZE] for part in data(DOMAINS[0], "train")], time.process_time()
    peer.learn(0, first)
    return peer, time.process_time() - start


def fine_tuning_seconds(steps: int) -> float:
    """For a run of so many `steps`, from a few: every step costs the same."""
    (peer, first), start = timed_peer(), time.process_time()
    peer.learn(0, [part[: TIMED_STEPS * BATCH_SIZE] for part in data(DOMAINS[0], "train")])
    return first + (steps - 1) * (time.process_time() - start) / TIMED_STEPS


def ours(epochs: int | None, picture: Path | None = None) -> Row:
    """Fine-tuning is timed before and after each domain, since a machine's speed drifts."""
    model, found, seconds, theirs, confidences = new_model(), [], {}, {}, {}
    with processes.peer() as call:
        for domain in DOMAINS:
            train = data(domain, "train")
            time_peer = partial(call, fine_tuning_seconds, EPOCHS * len(train[1]) // BATCH_SIZE)
            before, start = time_peer(), time.process_time()
            task = model.learn(domain, *train, epochs=epochs, recipe=AS_PEERS, seed=0, verbose=2)
            seconds[domain] = time.process_time() - start
            theirs[domain] = (before + time_peer()) / 2
            score, confidences[domain] = photos.scored(model, domain, data(domain, "test"))
            found.append((score, task.added_params, task.added_macs))
    if picture:
        keras_aen.plots.gate_activation(model).savefig(picture)
    tasks = {domain: model[domain] for domain in DOMAINS}
    return as_row(found) | {
        "Speed, × fine-tuning": sum(theirs.values()) / sum(seconds.values()),
        "_seconds": seconds,
        "_fine_tuning_seconds": theirs,
        "_confidence": confidences,
        "_validation": {d: t.history.history["val_accuracy"][-1] for d, t in tasks.items()},
        "_sites": {d: [model.sites.index(s) for s in t.active_sites] for d, t in tasks.items()},
        "_epochs": {d: len(t.history.epoch) for d, t in tasks.items()},
    }


def main(_: Sequence[str]) -> None:
    results = Results("domains", image_size=IMAGE_SIZE.value, epochs=EPOCHS)
    results.measure("keras-aen", partial(ours, None, results.path.with_suffix(".png")))
    results.measure("keras-aen, epochs=0", partial(ours, 0))
    weights = results.rows.get("keras-aen", {}).get("_weights", {})
    for name in peers_by_name(weights):
        results.measure(name, partial(processes.as_peer, tuned, name, weights))
    print(results.table())


if __name__ == "__main__":
    app.run(main)
