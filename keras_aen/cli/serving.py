"""`serve`. What can be wrong with its arguments is found before TensorFlow is imported."""

import importlib.util
import os
import sys
from functools import partial
from typing import TextIO

from keras_aen.aliases import FilePath
from keras_aen.cli import startup
from keras_aen.files.store_folder import StoreFolder
from keras_aen.server.access import TOKEN_VARIABLE, bound_socket, url_of
from keras_aen.server.limits import Limits


def run_serve(
    results: TextIO, store: FilePath, *, host: str = "127.0.0.1", port: int = 8000
) -> None:
    if not all(map(importlib.util.find_spec, ("fastapi", "python_multipart", "uvicorn"))):
        raise ImportError(
            "`serve` needs the extra of that name. In a clone of keras-aen, run "
            "`pip install '.[serve]'`."
        )
    StoreFolder(store).manifest()
    listener, access = bound_socket(host, port, os.environ.get(TOKEN_VARIABLE))
    with listener:
        startup.import_keras()
        from keras_aen.server.live_store import LiveStore
        from keras_aen.server.running import make_server

        live = LiveStore(StoreFolder(store), say := partial(print, file=sys.stderr))
        server = make_server(live, access, Limits())
        listener.listen()
        say(f"Serving {live.snapshot.model.tasks} from '{store}'. Press Ctrl+C to stop.")
        print(url_of(listener), file=results, flush=True)
        with live.following():
            server.run([listener])
