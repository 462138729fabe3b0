"""A task that gains classes step by step, with no old images, beside its peers."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path

import keras
import numpy as np
from absl import app, flags
from matplotlib.figure import Figure

import keras_aen
from benchmarks import frozen, peers, photos, processes
from benchmarks.frozen import Frozen
from benchmarks.photos import Pairs
from benchmarks.results import Results, Row

DATA = flags.DEFINE_string("data", None, "A folder with cifar100 and grocery.", required=True)
STEPS = {"cifar100": 10, "grocery": 9}
FINE_TUNING = {"epochs": 2, "batch_size": 16, "rate": 1e-3}
DRAWN = ("extend", "RanPAC's head", "nearest class mean", "sequential fine-tuning")


def size_for(name: str) -> int:
    """CIFAR's images have only 32 px."""
    return 64 if name == "cifar100" else 112


def new_model(name: str) -> keras_aen.TaskSequence:
    return keras_aen.wrap(keras_aen.backbones.resnet18(size_for(name)))


def data(name: str, split: str) -> Pairs:
    return photos.read(Path(DATA.value, name), split, size_for(name))


@cache
def features(name: str, split: str) -> Frozen:
    return Frozen(new_model(name), data(name, split)[0])


def steps(name: str) -> list[np.ndarray]:
    return np.split(np.unique(data(name, "train")[1]), STEPS[name])


def seen(name: str) -> list[np.ndarray]:
    return [np.concatenate(steps(name)[: count + 1]) for count in range(STEPS[name])]


def without_adapters(name: str, calls: Callable[[str], list[np.ndarray]]) -> Row:
    model, test = new_model(name), (features(name, "test"), data(name, "test")[1])
    curve = frozen.grown(model, features(name, "train"), data(name, "train"), calls(name), *test)
    return {"Accuracy": curve[-1], "_curve": curve}


def at_once(name: str) -> list[np.ndarray]:
    return seen(name)[-1:]


def on_last_map(method: Callable[..., list[float]], name: str) -> Row:
    splits = [(features(name, s).last_map, data(name, s)[1]) for s in ("train", "test")]
    curve = method(*splits, seen(name))
    return {"Accuracy": curve[-1], "_curve": curve}


def fine_tuned(name: str) -> Row:
    """The whole network, with one softmax over the classes, on each step's images in turn."""
    train, test, curve = data(name, "train"), data(name, "test"), []
    keras.backend.clear_session()
    sizes = (FINE_TUNING["epochs"], FINE_TUNING["batch_size"], 1, int(train[1].max()) + 1)
    peer = peers.FineTuning(peers.Setting(size_for(name), *sizes), FINE_TUNING["rate"])
    for new, so_far in zip(steps(name), seen(name), strict=True):
        peer.learn(0, photos.only(train, new))
        curve.append(100 * peer.accuracy(0, photos.only(test, so_far)))
    return {"Accuracy": curve[-1], "_curve": curve}


def plot(rows: dict[str, Row]) -> Figure:
    figure = Figure((8, 3.9), layout="constrained")
    for axes, name in zip(figure.subplots(1, 2, sharey=True), STEPS, strict=True):
        counts = [len(classes) for classes in seen(name)]
        for index, method in enumerate(DRAWN):
            if curve := rows.get(f"{name}: {method}", {}).get("_curve"):
                axes.plot(
                    counts,
                    curve,
                    "o-",
                    c=f"C{index}",
                    ms=4,
                    label=method.replace("extend", "keras-aen"),
                )
        if whole := rows.get(f"{name}: all at once"):
            marker = {"ms": 13, "mfc": "none", "label": "keras-aen, all at once"}
            axes.plot(counts[-1], whole["Accuracy"], "ko", **marker)
        title = f"{name}, {size_for(name)} px"
        axes.set(title=title, xlabel="classes so far", xticks=counts, ylim=(0, 100))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", alpha=0.3)
    figure.axes[0].set_ylabel("test accuracy on those classes, %")
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


def main(_: Sequence[str]) -> None:
    results = Results("growing_resnet18", fine_tuning=FINE_TUNING)
    rows: dict[str, Callable[[], Row]] = {}
    for name in STEPS:
        methods = {
            "all at once": partial(without_adapters, name, at_once),
            "extend": partial(without_adapters, name, steps),
            "RanPAC's head": partial(on_last_map, frozen.ranpac_head, name),
            "nearest class mean": partial(on_last_map, frozen.nearest_class_mean, name),
            "sequential fine-tuning": partial(processes.as_peer, fine_tuned, name),
        }
        rows |= {f"{name}: {method}": run for method, run in methods.items()}
    for name, run in rows.items():
        results.measure(name, run)
    plot(results.rows).savefig(results.path.with_suffix(".png"))
    print(results.table())


if __name__ == "__main__":
    app.run(main)
