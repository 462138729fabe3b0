"""`serve`. What can be wrong with its arguments is found before TensorFlow is imported."""

import importlib.util
import os
import secrets
import sys
from functools import partial
from typing import TextIO

from keras_aen.aliases import FilePath
from keras_aen.cli import startup
from keras_aen.files.store_folder import StoreFolder
from keras_aen.server.access import TOKEN_VARIABLE, listen, url_of


def run_serve(
    results: TextIO,
    store: FilePath,
    *,
    host: str = "127.0.0.1",
    port: int = 8000,
    teach: bool = False,
    backbone: str | None = None,
    image_size: int | None = None,
) -> None:
    if not all(map(importlib.util.find_spec, ("fastapi", "python_multipart", "uvicorn"))):
        raise ImportError(
            "`serve` needs the extra of that name. In a clone of keras-aen, run "
            "`pip install '.[serve]'`."
        )
    if (backbone or image_size) and not teach:
        raise ValueError("--backbone and --image_size are for a new store. Add --teach.")
    if teach:
        StoreFolder(store).check_usable()
    else:
        StoreFolder(store).manifest()
    given_token = os.environ.get(TOKEN_VARIABLE, "").strip()
    made_token = secrets.token_urlsafe() if teach and not given_token else None
    listener, access = listen(host, port, made_token or given_token)
    with listener:
        startup.import_keras()
        from threadpoolctl import threadpool_limits

        from keras_aen.server.app import make_app
        from keras_aen.server.following import Follower
        from keras_aen.server.lessons import Teacher
        from keras_aen.server.limits import Limits
        from keras_aen.server.running import make_server
        from keras_aen.store import Store

        say = partial(print, file=sys.stderr)
        opened = Store(store)
        limits = Limits()
        follower = Follower(opened, say)
        teacher = Teacher(opened, follower, backbone, image_size) if teach else None
        server = make_server(make_app(follower, access, limits, teacher), limits)
        say(f"Serving {list(follower.snapshot.tasks)} from '{store}'. Press Ctrl+C to stop.")
        # A token of the user's own is not printed, since logs are kept and shared.
        fragment = f"/#token={made_token}" if made_token else ""
        print(url_of(listener) + fragment, file=results, flush=True)
        # The idle threads of NumPy's and SciPy's BLAS spin, which made a lesson 70% slower.
        with follower.following(), threadpool_limits(1, "blas"):
            server.run([listener])
