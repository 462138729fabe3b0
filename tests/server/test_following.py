import gc
import os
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
from keras_aen.files.store_folder import StoreFolder
from keras_aen.server.following import Follower
from keras_aen.tasks.task import parts_of
from tests.server.serving import body_of, encoded, results, serving, stored, upload, wait_until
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
    StoreFolder(store.path).replace(
        "t", partial(keras_aen.files.task_file.save, versions["grown"], "t")
    )


def served(follower):
    follower.refresh()
    return {task["name"]: len(task["classes"]) for task in follower.snapshot.description()["tasks"]}


def test_it_follows_each_change_and_frees_what_it_replaced(store, versions):
    follower = Follower(store, (said := []).append)
    first = follower.snapshot
    assert (served(follower), follower.snapshot, said) == ({"t": 3}, first, [])
    grow(store, versions)
    assert served(follower) == {"t": 4}
    assert first.model["t"].classes == [0, 1, 2]  # For the requests that had begun.
    old = weakref.ref(parts_of(first.model["t"]))
    del first
    gc.collect()
    assert old() is None
    store.undo("t")
    versions.save_task("grown", store.path / "tasks/copied.safetensors")
    assert served(follower) == {"t": 3, "grown": 4}
    kept = follower.snapshot.model["grown"]
    store.delete("t")
    assert (served(follower), follower.snapshot.model["grown"]) == ({"grown": 4}, kept)
    assert said[-1] == "No longer serving 't'."


def test_damage_leaves_the_old_version_serving(store, versions, texts_model):
    follower, file = Follower(store, (said := []).append), StoreFolder(store.path).find("t")
    whole = file.read_bytes()
    for damaged in (whole[:1000], whole[:-1] + bytes([whole[-1] ^ 1])):
        file.write_bytes(damaged)
        with pytest.warns(UserWarning) as warned:
            assert served(follower) == served(follower) == {"t": 3}
        assert follower.problems == [str(warning.message) for warning in warned] and not said
        assert "'t' is still served" in follower.problems[0]
    file.write_bytes(whole)
    grow(store, versions)
    assert (served(follower), follower.problems) == ({"t": 4}, [])
    shutil.rmtree(store.path)
    assert served(follower) == {"t": 4}
    assert "cannot be read" in follower.problems[0]
    assert said[-1:] == follower.problems
    stored(texts_model, store.path)
    assert (served(follower), follower.snapshot.takes, follower.problems) == (
        {"intents": 3},
        "text",
        [],
    )


def test_the_command_starts_with_no_store_and_answers_while_it_changes(versions, tmp_path):
    versions.backbone.save(backbone := tmp_path / "backbone.keras")
    line = [sys.executable, "-m", "keras_aen", "serve", tmp_path / "new", "--teach", "--port", "0"]
    store = keras_aen.Store(tmp_path / "new")
    x, y = colours()
    done = threading.Event()

    def ask():
        response = client.post("/classify?top=9", files=upload(encoded(x[0])))
        return len(results(response)[0]["labels"])

    def keep_asking():
        return {ask() for _ in range(10_000) if not done.wait(0.05)}

    with subprocess.Popen(
        [*line, "--backbone", backbone],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"KERAS_AEN_TOKEN": ""},
        # A test run that was started in the background would pass on that it ignores Ctrl-C.
        preexec_fn=partial(signal.signal, signal.SIGINT, signal.SIG_DFL),
    ) as server:
        try:
            url, _, token = server.stdout.readline().strip().partition("/#token=")
            assert url.startswith("http://127.0.0.1:"), server.stderr.read()
            with (
                httpx.Client(base_url=url, trust_env=False, timeout=60) as client,
                ThreadPoolExecutor(2) as pool,
            ):
                assert client.get("/tasks").status_code == 401
                client.headers["Authorization"] = f"Bearer {token}"
                assert (client.get("/tasks").json()["tasks"], store.path.exists()) == ([], False)
                lesson = {"files": upload(*map(encoded, x)), "data": {"labels": y.tolist()}}
                assert body_of(client.post("/teach?task=t", **lesson))["classes"] == ["0", "1", "2"]
                seen = [pool.submit(keep_asking) for _ in range(2)]
                try:
                    store.extend("t", stripes(20)[0], ["3"] * 20, verbose=0)
                    wait_until(lambda: ask() == 4)
                    store.undo("t")
                    wait_until(lambda: ask() == 3)
                finally:
                    done.set()
                assert seen[0].result() | seen[1].result() <= {3, 4}
            server.send_signal(signal.SIGINT)
            log = server.communicate(timeout=60)[1]
        finally:
            server.kill()
    assert (server.returncode, "Traceback" in log, token in log) == (130, False, False)
    assert "Now serving 't' with 4 classes." in log


def test_without_teach_it_writes_nothing(store):
    def files():
        return {path: path.stat().st_mtime_ns for path in store.path.rglob("*")}

    before = files()
    with serving(store) as client:
        assert results(client.post("/classify", files=upload(encoded(colours(1)[0][0]))))
        client.refresh()
    assert files() == before
