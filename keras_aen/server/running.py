"""Putting the routes on a socket."""

import uvicorn

from keras_aen.server.access import Access
from keras_aen.server.app import make_app
from keras_aen.server.limits import Limits
from keras_aen.server.live_store import LiveStore

_SECONDS_TO_FINISH = 10


def make_server(store: LiveStore, access: Access, limits: Limits) -> uvicorn.Server:
    """Its `run` takes the sockets. When stopped, it first answers the requests that it has."""
    config = uvicorn.Config(
        make_app(store, access, limits),
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=_SECONDS_TO_FINISH,
    )
    return uvicorn.Server(config)
