"""Stores, and the real server on a free port of loopback."""

import contextlib
import io
import threading
import time
from functools import partial

import httpx
from PIL import Image

from keras_aen.files.store_folder import StoreFolder
from keras_aen.model import wrapped_of
from keras_aen.server.access import bound_socket, url_of
from keras_aen.server.limits import Limits
from keras_aen.server.running import make_server


def stored(model, folder):
    manifest = {"fingerprint": wrapped_of(model).backbone.fingerprint()}
    for name in model.tasks:
        StoreFolder(folder).add(name, partial(model.save_task, name), manifest, model.backbone.save)
    return StoreFolder(folder)


@contextlib.contextmanager
def serving(live, token=None, **limits):
    listener, access = bound_socket("127.0.0.1", 0, token)
    server = make_server(live, access, Limits(**limits))
    listener.listen()
    client = httpx.Client(base_url=url_of(listener), trust_env=False, timeout=60)
    (thread := threading.Thread(target=server.run, args=([listener],))).start()
    try:
        with client:
            yield client
    finally:
        server.should_exit = True
        thread.join()


def encoded(image, format="PNG", **options):
    Image.fromarray(image).save(content := io.BytesIO(), format, **options)
    return content.getvalue()


def upload(*contents):
    return [("files", (f"{index}.png", content)) for index, content in enumerate(contents)]


def results(response):
    assert response.status_code == 200, response.text
    return response.json()["results"]


def wait_until(holds):
    deadline = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.02)
