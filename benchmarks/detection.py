"""Three detection sets in sequence on ResNet-18. Scores are mAP50."""

import math
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path

import keras
import numpy as np
from absl import app, flags

import keras_aen
from benchmarks.results import Results, Row
from keras_aen import Recipe
from keras_aen.adapters.training.optimizer import Rate, ScaledAdam, rate_factor
from keras_aen.data import BoxedImages
from keras_aen.detection import FasterRCNN
from keras_aen.tasks.kinds.boxes_objective import HEAD_RATE

DATA = flags.DEFINE_string("data", None, "A folder of the VOC folders.", required=True)
WORK = flags.DEFINE_string("work", "detection_models", "Folder for the trained models.")
SETS = ("bccd", "raccoon", "fruit")
RATES = (1e-4, 3e-4, 1e-3)
BATCH_SIZE = 4
HEAD_ALONE = Recipe(max_sites=0)


@cache
def data(name: str, split: str) -> BoxedImages:
    return keras_aen.data.detection(Path(DATA.value, name), split)


def backbone() -> keras.Model:
    return keras_aen.backbones.resnet18(image_size=None)


def score(detector: keras.Model, name: str, split: str = "test") -> float:
    return 100 * detector.evaluate(data(name, split), verbose=0, return_dict=True)["mAP50"]


def outputs(detector: keras.Model, name: str) -> bytes:
    found = detector.predict(data(name, "test")[:16], verbose=0)
    return b"".join(array.tobytes() for arrays in found.values() for array in arrays)


def summary(scores: dict[str, float], **more: object) -> Row:
    return {**scores, "Mean": float(np.mean(list(scores.values()))), **more}


def taught(
    model: keras_aen.TaskSequence, name: str, train: BoxedImages, recipe: Recipe | None = None
) -> keras_aen.Task:
    """A task is trained once for all the rows that need it."""
    file = Path(WORK.value, f"{name}{', head alone' if recipe else ''}.safetensors")
    if file.exists():
        return model.load_task(file)
    model.learn(name, train, recipe=recipe, seed=0, verbose=2)
    model.save_task(name, file)
    return model[name]


def learned(recipe: Recipe | None) -> Row:
    """With the outputs of each task compared before and after the later ones."""
    model = keras_aen.wrap(backbone())
    before = {}
    for name in SETS:
        before[name] = outputs(taught(model, name, data(name, "train"), recipe), name)
    same = all(outputs(model[name], name) == before[name] for name in SETS)
    details = {
        "Added weights": sum(model[name].added_params for name in SETS),
        "Earlier boxes": "identical" if same else "changed",
        "_sites": {name: model[name].active_sites for name in SETS},
    }
    return summary({name: score(model[name], name) for name in SETS}, **details)


def fine_tuned(base: keras.Model, name: str, rate: float, steps: int) -> FasterRCNN:
    """With the heads, augmentation, size and schedule of `learn`. `rate` is the backbone's."""
    keras.utils.set_random_seed(0)
    train, recipe = data(name, "train"), Recipe()
    detector = FasterRCNN(base, train.classes, seed=0)
    an_epoch = math.ceil(len(train) / BATCH_SIZE)
    epochs = math.ceil(steps / an_epoch)
    rates = {id(w): Rate(HEAD_RATE * recipe.learning_rate / rate) for w in detector.head.weights}
    schedule = partial(rate_factor, recipe, an_epoch, epochs)
    detector.compile(ScaledAdam(rates, schedule, learning_rate=rate))
    detector.fit(train, batch_size=BATCH_SIZE, epochs=epochs, verbose=2)
    return detector


def stored(name: str, rate: float) -> FasterRCNN:
    """A detector fine-tuned on one set, trained once for all the rows that need it."""
    if not (file := Path(WORK.value, f"fine-tuned {name}.weights.npz")).exists():
        detector = fine_tuned(backbone(), name, rate, Recipe().min_steps)
        file.parent.mkdir(parents=True, exist_ok=True)
        np.savez(file, detector.image_size, *detector.get_weights())
    size, *weights = np.load(file).values()
    detector = FasterRCNN(backbone(), data(name, "train").classes, tuple(size.tolist()))
    detector.set_weights(weights)
    return detector


def tune() -> Row:
    """Half a run on one set, scored on its validation images."""
    steps = Recipe().min_steps // 2
    tries = {r: score(fine_tuned(backbone(), "fruit", r, steps), "fruit", "val") for r in RATES}
    return {"_chosen": max(tries, key=tries.__getitem__), "_tries": tries}


def separately(rate: float) -> Row:
    detectors = {name: stored(name, rate) for name in SETS[::-1]}
    added = sum(detector.count_params() for detector in detectors.values())
    return summary({n: score(detectors[n], n) for n in SETS}, **{"Added weights": added})


def sequentially(rate: float) -> Row:
    """One backbone, and heads of its own for each set."""
    detectors = {SETS[0]: (first := stored(SETS[0], rate))}
    early = {SETS[0]: score(first, SETS[0])}
    for name in SETS[1:]:
        detectors[name] = fine_tuned(first.backbone, name, rate, Recipe().min_steps)
        early[name] = score(detectors[name], name)
    final = {name: score(detector, name) for name, detector in detectors.items()}
    lost = ", ".join(f"{early[name] - final[name]:.1f}" for name in SETS[:-1])
    added = sum(detector.head.count_params() for detector in detectors.values())
    return summary(final, **{"Added weights": added, "Earlier boxes": f"lose {lost} points"})


def main(_: Sequence[str]) -> None:
    results = Results("detection", batch_size=BATCH_SIZE)
    results.measure("keras-aen", partial(learned, None))
    results.measure("Frozen backbone", partial(learned, HEAD_ALONE))
    results.measure("_tuning", tune)
    if "_tuning" in results.rows:
        rate = results.rows["_tuning"]["_chosen"]
        results.measure("A fine-tuned detector each", partial(separately, rate))
        results.measure("Sequential fine-tuning", partial(sequentially, rate))
    print(results.table())


if __name__ == "__main__":
    app.run(main)
