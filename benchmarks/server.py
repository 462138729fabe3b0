"""`keras-aen serve` on loopback: its speed, its lessons, and what survives when it is killed.

The store has one task, on ten photos from each of 40 classes of `--data`. Its backbone is ResNet-18
at 112 px, or for the kills a small network with random weights.
"""

import http.client
import itertools
import random
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import keras
from absl import app, flags

import keras_aen
from benchmarks.memory import current_bytes
from benchmarks.results import Results, Row
from benchmarks.server_client import COMMAND, SOURCE, TASK, Client, RefusedError, serving
from keras_aen.files.store_folder import StoreFolder

PARTS = ["speed", "lessons", "kills", "startup"]
DATA = flags.DEFINE_string("data", None, "Class folders in train/ and test/.", required=True)
PART = flags.DEFINE_enum("part", "speed", PARTS, "What to measure.")
FILES = flags.DEFINE_integer("files", 240, "Test photos in a round.")
ROUNDS = flags.DEFINE_integer("rounds", 3, "Times that each contestant runs, in turn.")
CORRECTIONS = flags.DEFINE_integer("corrections", 1000, "Lessons of one photo, among the kills.")
KILLS = flags.DEFINE_integer("kills", 6, "Times that the server is killed meanwhile.")

CLASSES = 40
PHOTOS_A_CLASS = 10
CLIENTS = 16
TEACHERS = 4
TIMED_LESSONS = 20


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def in_turn(ours: Callable[[], float], peer: Callable[[], float]) -> tuple[float, float]:
    """The median of each one's figures, after a round to warm up."""
    rounds = [(ours(), peer()) for _ in range(ROUNDS.value + 1)][1:]
    first, second = map(statistics.median, zip(*rounds, strict=True))
    return first, second


def throughput(model: keras_aen.TaskSequence, port: int, files: list[Path]) -> Row:
    expected = model.classify(files).label.tolist()

    def share(start: int) -> None:
        labels = list(map(Client(port).label, files[start::CLIENTS]))
        assert labels == expected[start::CLIENTS]

    with ThreadPoolExecutor(CLIENTS) as pool:
        served, direct = in_turn(
            partial(seconds, lambda: list(pool.map(share, range(CLIENTS)))),
            partial(seconds, partial(model.classify, files)),
        )
    return {
        "Server": len(files) / served,
        "`classify`": len(files) / direct,
        "Ratio": direct / served,
    }


def wait(model: keras_aen.TaskSequence, port: int, files: list[Path]) -> Row:
    def median_wait(call: Callable[[Path], object]) -> float:
        return statistics.median(seconds(partial(call, file)) for file in files[:20])

    served, direct = in_turn(
        lambda: median_wait(Client(port).label),
        lambda: median_wait(lambda file: model.classify([file])),
    )
    return {"Server": 1000 * served, "`classify`": 1000 * direct, "Ratio": served / direct}


def correction_wait(port: int, files: list[Path]) -> Row:
    """A lesson is answered once it is served. The next `/classify` counts too, to show that."""
    client = Client(port)
    plain = [seconds(partial(client.label, file)) for file in files]
    corrected = [
        seconds(lambda file=file: (client.teach([file], [file.parent.name]), client.label(file)))
        for file in files
    ]
    return {
        "`/classify`, s": statistics.median(plain),
        "`/teach` and then `/classify`, median, s": statistics.median(corrected),
        "Longest, s": max(corrected),
    }


class Outages:
    """Tells the failures that a kill explains from those that it does not."""

    def __init__(self) -> None:
        self.kills = 0
        self.is_up = threading.Event()

    def attempt(self, call: Callable[[], object]) -> bool | None:
        """Whether the call was answered with success, or `None` if a kill cut it off."""
        assert self.is_up.wait(300), "The server did not come back."
        kills = self.kills
        try:
            call()
        except RefusedError:
            return False
        except (OSError, http.client.HTTPException):
            return None if self.kills != kills or not self.is_up.is_set() else False
        return True


def kills(store: Path, files: list[Path]) -> Row:
    outages = Outages()
    done = threading.Event()
    answered: list[Path] = []
    reads: list[bool | None] = []
    megabytes = []
    port = 0

    def correct(file: Path) -> bool:
        outcome = None
        while outcome is None:
            outcome = outages.attempt(lambda: Client(port).teach([file], [file.parent.name]))
        if outcome:
            answered.append(file)
        return outcome

    def keep_reading() -> None:
        """Over HTTP, and from the files as a command would."""
        while not done.wait(0.5):
            reads.append(outages.attempt(lambda: Client(port).label(files[0])))
            reads.append(TASK in StoreFolder(store).entries(print))

    with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(TEACHERS) as teachers:
        reading = reader.submit(keep_reading)
        lessons = [teachers.submit(correct, file) for file in files]
        lives = KILLS.value + 1
        try:
            for life in range(1, lives + 1):
                with serving(store, port) as (port, server):
                    outages.is_up.set()
                    lessons[len(lessons) * life // lives - 1].result()
                    time.sleep(random.Random(life).uniform(0, 1))  # So that it dies at any step.
                    megabytes.append(current_bytes(server.pid) / 1e6)
                    if life == lives:
                        outcomes = [lesson.result() for lesson in lessons]
                        done.set()
                        reading.result()
                    outages.is_up.clear()
                    outages.kills += 1
                    server.kill()
        finally:
            done.set()
            teachers.shutdown(wait=False, cancel_futures=True)

    stored = [path for path in store.rglob("*") if path.is_file() and path.suffix != ".keras"]
    task_bytes = StoreFolder(store).find(TASK).stat().st_size
    # `extend` skips the samples that a task has, so all that it adds now was lost.
    model = keras_aen.load(store)
    before = model[TASK].sources[SOURCE]
    labels = [file.parent.name for file in answered]
    again = model.extend(TASK, answered, labels, source=SOURCE, verbose=0)
    return {
        "Answered": outcomes.count(True),
        "Lost": again.sources[SOURCE] - before,
        "Reads": len(reads) - reads.count(None),
        "Failed": reads.count(False),
        "On disk, in sizes of the task": sum(path.stat().st_size for path in stored) / task_bytes,
        "_samples_of_the_source": before,
        "_task_bytes": task_bytes,
        "_megabytes_before_each_kill": megabytes,
    }


def startup(store: Path, file: Path) -> Row:
    def process(*line: object) -> float:
        return seconds(partial(subprocess.run, line, check=True, capture_output=True))

    ours, peer = in_turn(
        partial(process, *COMMAND, "predict", store, file),
        partial(process, sys.executable, "-c", "import keras"),
    )
    return {
        "`keras-aen predict`, s": ours,
        '`python -c "import keras"`, s': peer,
        "Ratio": ours / peer,
    }


def small_backbone() -> keras.Model:
    keras.utils.set_random_seed(0)
    images = keras.Input((32, 32, 3))
    x = keras.layers.Rescaling(1 / 255)(images)
    for width in (16, 32):
        x = keras.layers.Conv2D(width, 3, strides=2, activation="relu")(x)
    return keras.Model(images, x)


def main(_: Sequence[str]) -> None:
    classes = sorted(Path(DATA.value, "train").iterdir())[:CLASSES]
    first = [file for folder in classes for file in sorted(folder.iterdir())[:PHOTOS_A_CLASS]]
    files = sorted(Path(DATA.value, "test").glob("*/*"))[: FILES.value]
    setting = {"data": Path(DATA.value).name, "files": len(files), "rounds": ROUNDS.value}
    backbone = {"backbone": "resnet18", "image_size": 112}
    if PART.value == "kills":
        backbone = {"backbone": small_backbone()}
    with tempfile.TemporaryDirectory() as temporary:
        store = Path(temporary, "store")
        labels = [file.parent.name for file in first]
        keras_aen.Store(store).learn(TASK, first, labels, epochs=0, seed=0, verbose=0, **backbone)
        if PART.value == "speed":
            results = Results("server", **setting)
            model = keras_aen.load(store)
            with serving(store) as (port, _):
                name = f"Photos a second, {CLIENTS} clients"
                results.measure(name, partial(throughput, model, port, files))
                results.measure("Median wait in ms, 1 client", partial(wait, model, port, files))
        elif PART.value == "lessons":
            chosen = random.Random(0).sample(files, TIMED_LESSONS)
            with serving(store) as (port, _):
                measure = partial(correction_wait, port, chosen)
                Results("server_lessons", **setting).measure("One photo", measure)
        elif PART.value == "kills":
            photos = (Path(DATA.value).glob(f"*/{folder.name}/*") for folder in classes)
            later = sorted(set(itertools.chain(*photos)) - set(first))
            chosen = random.Random(0).sample(later, CORRECTIONS.value)
            name = f"{len(chosen):,} corrections, {TEACHERS} clients, {KILLS.value} kills"
            Results("server_kills", **setting).measure(name, partial(kills, store, chosen))
        else:
            Results("startup", **setting).measure("One photo", partial(startup, store, files[0]))


if __name__ == "__main__":
    app.run(main)
