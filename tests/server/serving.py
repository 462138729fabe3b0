"""Stores, and the real server on a free port of loopback."""

import contextlib
import io
import shutil
import threading
import time
from functools import partial

import httpx
from PIL import Image

from keras_aen import Store
from keras_aen.files.store_folder import StoreFolder
from keras_aen.model import wrapped_of
from keras_aen.server.access import listen, url_of
from keras_aen.server.app import make_app
from keras_aen.server.following import Follower
from keras_aen.server.lessons import Teacher
from keras_aen.server.limits import Limits
from keras_aen.server.running import make_server

TOKEN = "s3cret"


def stored(model, folder):
    manifest = {"fingerprint": wrapped_of(model).backbone.fingerprint()}
    for name in model.tasks:
        StoreFolder(folder).add(name, partial(model.save_task, name), manifest, model.backbone.save)
    return Store(folder)


@contextlib.contextmanager
def serving(store, token=None, teach=False, backbone=None, **limits):
    """Gives a client. The store is followed only when a lesson or the test refreshes it."""
    limits = Limits(**limits)
    listener, access = listen("127.0.0.1", 0, token)
    follower = Follower(store, lambda message: None)
    teacher = Teacher(store, follower, backbone, None) if teach else None
    server = make_server(make_app(follower, access, limits, teacher), limits)
    client = httpx.Client(base_url=url_of(listener), trust_env=False, timeout=60)
    client.refresh = follower.refresh
    thread = threading.Thread(target=server.run, args=([listener],))
    thread.start()
    try:
        with client:
            yield client
    finally:
        server.should_exit = True
        thread.join()


@contextlib.contextmanager
def teaching(store, **options):
    """Gives a client with the token, and afterwards takes back all that it taught."""
    folder = StoreFolder(store.path)
    files = {path: path.read_bytes() for path in folder.task_files()}
    try:
        with serving(store, TOKEN, teach=True, **options) as client:
            client.headers["Authorization"] = f"Bearer {TOKEN}"
            yield client
    finally:
        shutil.rmtree(store.path / "history", ignore_errors=True)
        for path in {*files, *folder.task_files()}:
            if path not in files:
                path.unlink()
            elif path.read_bytes() != files[path]:
                path.write_bytes(files[path])


def encoded(image, format="PNG", **options):
    Image.fromarray(image).save(content := io.BytesIO(), format, **options)
    return content.getvalue()


def upload(*contents):
    return [("files", (f"{index}.png", content)) for index, content in enumerate(contents)]


def body_of(response):
    assert response.status_code == 200, response.text
    return response.json()


def results(response):
    return body_of(response)["results"]


def assert_refused(response, status, reason):
    assert (response.status_code, response.headers["Content-Type"]) == (status, "application/json")
    assert reason in response.json()["detail"]


def wait_until(holds):
    deadline = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.02)
