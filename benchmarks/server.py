"""`keras-aen serve` on loopback against `classify`, and one `keras-aen predict` against Keras.

The store has ResNet-18 at 112 px and one task, on ten photos from each of 40 classes of `--data`.
"""

import contextlib
import http.client
import io
import itertools
import json
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from absl import app, flags

import keras_aen
from benchmarks.memory import current_bytes
from benchmarks.results import Results, Row
from keras_aen.cli.teaching import run_extend, run_learn
from keras_aen.files.store_folder import StoreFolder

DATA = flags.DEFINE_string("data", None, "Class folders in train/ and test/.", required=True)
PART = flags.DEFINE_enum("part", "speed", ["speed", "changes", "startup"], "What to measure.")
FILES = flags.DEFINE_integer("files", 480, "Test photos in a round.")
ROUNDS = flags.DEFINE_integer("rounds", 3, "Times that each contestant runs, in turn.")
EXTENDS = flags.DEFINE_integer("extends", 20, "Commands that add a class while clients ask.")

CLASSES, PHOTOS_A_CLASS, CLIENTS, CLIENTS_DURING_CHANGES = 40, 10, 16, 4
TASK = "shelf"
COMMAND = (sys.executable, "-m", "keras_aen")
_LONGEST_WAIT = 120


class Client:
    """One connection. The standard library's takes the least from the cores that it shares."""

    def __init__(self, port: int) -> None:
        self._connection = http.client.HTTPConnection("127.0.0.1", port, _LONGEST_WAIT)

    def label(self, file: Path) -> str:
        start = b'--cut\r\nContent-Disposition: form-data; name="files"; filename="a"\r\n\r\n'
        body = start + file.read_bytes() + b"\r\n--cut--\r\n"
        headers = {"Content-Type": "multipart/form-data; boundary=cut"}
        return self._call("POST", "/classify", body, headers)["results"][0]["label"]

    def classes(self) -> list[str]:
        return self._call("GET", "/tasks")["tasks"][0]["classes"]

    def _call(self, *request: object) -> Row:
        self._connection.request(*request)
        response = self._connection.getresponse()
        if (body := response.read()) and response.status != 200:
            raise http.client.HTTPException(body)
        return json.loads(body)


@contextlib.contextmanager
def serving(store: Path) -> Iterator[tuple[int, int]]:
    """The port, and the server's process."""
    line = [*COMMAND, "serve", store, "--port", "0"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield int(server.stdout.readline().rpartition(":")[2]), server.pid
        finally:
            server.terminate()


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


def changes(store: Path, steps: list[Path], files: list[Path]) -> Row:
    """`extend` runs in this process, which spares it only the import of Keras."""
    done, delays, megabytes = threading.Event(), [], []

    def keep_asking(port: int) -> list[bool]:
        client, outcomes = Client(port), []
        for file in itertools.islice(itertools.cycle(files), 1_000_000):
            if done.is_set():
                break
            try:
                outcomes.append(bool(client.label(file)))
            except (http.client.HTTPException, OSError):
                client = Client(port)
                outcomes.append(False)
        return outcomes

    with serving(store) as (port, process), ThreadPoolExecutor(CLIENTS_DURING_CHANGES) as pool:
        clients = [pool.submit(keep_asking, port) for _ in range(CLIENTS_DURING_CHANGES)]
        try:
            for count, step in enumerate(steps, CLASSES + 1):
                run_extend(io.StringIO(), store, TASK, step)
                written, watcher = StoreFolder(store).find(TASK).stat().st_mtime, Client(port)
                while len(watcher.classes()) < count:
                    assert time.time() < written + _LONGEST_WAIT, "The change is not served."
                    time.sleep(0.05)
                delays.append(time.time() - written)
                time.sleep(0.5)  # For the earlier version to be freed.
                megabytes.append(current_bytes(process) / 1e6)
        finally:
            done.set()
        outcomes = [outcome for client in clients for outcome in client.result()]
    quarter = max(len(steps) // 4, 1)
    return {
        "Requests": len(outcomes),
        "Failed": outcomes.count(False),
        "Longest delay until served, s": max(delays),
        "Memory in the first quarter, MB": round(statistics.median(megabytes[:quarter])),
        "In the last quarter": round(statistics.median(megabytes[-quarter:])),
        "_delays": delays,
        "_megabytes": megabytes,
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


def copied(classes: Sequence[Path], target: Path) -> Path:
    for folder in classes:
        (target / folder.name).mkdir(parents=True)
        for file in sorted(folder.iterdir())[:PHOTOS_A_CLASS]:
            shutil.copy(file, target / folder.name)
    return target


def main(_: Sequence[str]) -> None:
    classes = sorted(Path(DATA.value, "train").iterdir())
    files = sorted(Path(DATA.value, "test").glob("*/*"))[: FILES.value]
    setting = {"data": Path(DATA.value).name, "files": len(files), "rounds": ROUNDS.value}
    with tempfile.TemporaryDirectory() as temporary:
        store, first = Path(temporary, "store"), copied(classes[:CLASSES], Path(temporary, "first"))
        run_learn(sys.stdout, store, TASK, first, epochs=0, seed=0)
        if PART.value == "speed":
            results, model = Results("server", **setting), keras_aen.load(store)
            with serving(store) as (port, _):
                name = f"Photos a second, {CLIENTS} clients"
                results.measure(name, partial(throughput, model, port, files))
                results.measure("Median wait in ms, 1 client", partial(wait, model, port, files))
        elif PART.value == "changes":
            later = classes[CLASSES:][: EXTENDS.value]
            steps = [copied([own], Path(temporary, str(i))) for i, own in enumerate(later)]
            name = f"{len(steps)} times `extend`, {CLIENTS_DURING_CHANGES} clients"
            Results("server_changes", **setting).measure(
                name, partial(changes, store, steps, files)
            )
        else:
            Results("startup", **setting).measure("One photo", partial(startup, store, files[0]))


if __name__ == "__main__":
    app.run(main)
