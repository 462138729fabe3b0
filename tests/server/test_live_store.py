import gc
import shutil
import signal
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import httpx
import pytest

import keras_aen
from keras_aen.server.live_store import LiveStore
from keras_aen.tasks.task import parts_of
from tests.server.serving import encoded, results, stored, upload, wait_until
from tests.toys import ONE_PASS, colours, convnet, stripes


@pytest.fixture(scope="module")
def versions():
    model = keras_aen.wrap(convnet())
    model.learn("t", *colours(), **ONE_PASS)
    model.extend("t", stripes(20)[0], [3] * 20, name="grown", verbose=0)
    return model


@pytest.fixture
def store(versions, tmp_path):
    (store := stored(versions, tmp_path / "store")).delete("grown")
    return store


def grow(store, versions):
    """As `keras-aen extend` writes it."""
    with store.replace("t") as replacement:
        replacement.commit(partial(keras_aen.files.task_file.save, versions["grown"], "t"))


def served(live):
    live.refresh()
    return {task["name"]: len(task["classes"]) for task in live.snapshot.description()["tasks"]}


def test_it_follows_each_change_and_frees_what_it_replaced(store, versions):
    live = LiveStore(store, (said := []).append)
    first = live.snapshot
    assert (served(live), live.snapshot, said) == ({"t": 3}, first, [])
    grow(store, versions)
    assert served(live) == {"t": 4}
    assert first.model["t"].classes == [0, 1, 2]  # For the requests that had begun.
    old = weakref.ref(parts_of(first.model["t"]))
    del first
    gc.collect()
    assert old() is None
    store.undo("t")
    versions.save_task("grown", store.path / "tasks/copied.safetensors")
    assert served(live) == {"t": 3, "grown": 4}
    kept = live.snapshot.model["grown"]
    store.delete("t")
    assert (served(live), live.snapshot.model["grown"]) == ({"grown": 4}, kept)
    assert said[-1] == "No longer serving 't'."


def test_damage_leaves_the_old_version_serving(store, versions, texts_model):
    live, file = LiveStore(store, (said := []).append), store.find("t")
    whole = file.read_bytes()
    for damaged in (whole[:1000], whole[:-1] + bytes([whole[-1] ^ 1])):
        file.write_bytes(damaged)
        assert served(live) == served(live) == {"t": 3}
        assert live.problems == [said.pop()] and not said
        assert "'t' is still served" in live.problems[0]
    file.write_bytes(whole)
    grow(store, versions)
    assert (served(live), live.problems) == ({"t": 4}, [])
    shutil.rmtree(store.path)
    assert served(live) == {"t": 4}
    assert "cannot be read" in live.problems[0]
    stored(texts_model, store.path)
    assert (served(live), live.snapshot.takes, live.problems) == ({"intents": 3}, "text", [])


def test_the_command_answers_every_request_while_the_store_changes(store, versions):
    line = [sys.executable, "-m", "keras_aen", "serve", store.path, "--port", "0"]
    body, done = upload(encoded(colours(1)[0][0])), threading.Event()
    files = lambda: {p: p.stat().st_mtime_ns for p in store.path.rglob("*")}  # noqa: E731
    before = files()

    def ask():
        return len(results(client.post("/classify?top=9", files=body))[0]["labels"])

    def keep_asking():
        return {ask() for _ in range(10_000) if not done.wait(0.01)}

    # A test run that was started in the background would pass on that it ignores Ctrl-C.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(
        line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, preexec_fn=heed
    ) as server:
        try:
            url = server.stdout.readline().strip()
            assert url.startswith("http://127.0.0.1:"), server.stderr.read()
            with (
                httpx.Client(base_url=url, trust_env=False, timeout=60) as client,
                ThreadPoolExecutor(2) as pool,
            ):
                assert (ask(), files()) == (3, before)
                seen = [pool.submit(keep_asking) for _ in range(2)]
                try:
                    grow(store, versions)
                    wait_until(lambda: ask() == 4)
                    store.undo("t")
                    wait_until(lambda: ask() == 3)
                finally:
                    done.set()
                assert seen[0].result() | seen[1].result() == {3, 4}
            server.send_signal(signal.SIGINT)
            log = server.communicate(timeout=60)[1]
        finally:
            server.kill()
    assert (server.returncode, "Traceback" in log) == (130, False)
    assert "Now serving 't' with 4 classes." in log
