"""The routes."""

import asyncio
import contextlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Any

from fastapi import FastAPI, HTTPException, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException as RoutingError
from starlette.types import ASGIApp, Receive, Scope, Send

import keras_aen
from keras_aen.aliases import Config, Json
from keras_aen.data.images import decode_image
from keras_aen.server import schemas, uploads
from keras_aen.server.access import Access
from keras_aen.server.answers import BoxFinder, Classifier
from keras_aen.server.batching import BATCH_SIZE, Batcher
from keras_aen.server.limits import Limits
from keras_aen.server.live_store import LiveStore
from keras_aen.server.page import page_response
from keras_aen.server.uploads import Upload
from keras_aen.tasks.inference.registry import UnknownTaskError

_MOST_DECODERS = 4  # Each may hold a whole photo as floats.

TaskName = Annotated[str | None, Query(description="The name of a task.")]


def make_app(store: LiveStore, access: Access, limits: Limits) -> ASGIApp:
    app = FastAPI(
        title="keras-aen",
        version=keras_aen.__version__,
        docs_url=None,  # Both of FastAPI's pages load scripts from elsewhere.
        redoc_url=None,
        responses={"4XX": {"model": schemas.Refusal}, 503: {"model": schemas.Refusal}},
    )
    for error in (RoutingError, RequestValidationError, ValueError, Exception):
        app.add_exception_handler(error, _refusal)
    desk = _Desk(limits)

    @app.post(
        "/classify",
        response_model=schemas.Classifications,
        openapi_extra={"requestBody": {"content": schemas.FILES_BODY | schemas.TEXTS_BODY}},
    )
    async def classify(
        request: Request, task: TaskName = None, top: Annotated[int, Query(ge=1, le=limits.top)] = 1
    ) -> Response:
        """The label of each image or text, in order. Without `task`, one is picked for each."""
        _check_options(request, "task", "top")
        snapshot = store.snapshot
        classifier = snapshot.classifier(task or None, top)
        return _json({"results": await desk.answer(request, classifier, snapshot.takes)})

    @app.post(
        "/detect",
        response_model=schemas.Detections,
        openapi_extra={"requestBody": {"content": schemas.FILES_BODY}},
    )
    async def detect(
        request: Request,
        task: TaskName = None,
        min_score: Annotated[float, Query(ge=0, le=1)] = 0.5,
    ) -> Response:
        """The boxes in each image, in order. `task` is needed if there are several detectors."""
        _check_options(request, "task", "min_score")
        results = await desk.answer(request, store.snapshot.box_finder(task or None), "images")
        return _json({"results": [_scoring(min_score, found) for found in results]})

    @app.get("/tasks", response_model=schemas.Tasks)
    async def tasks() -> Response:
        """The tasks that are served now, with their classes."""
        return _json(store.snapshot.description())

    @app.get("/health", response_model=schemas.Health)
    async def health() -> Response:
        count = len(store.snapshot.model.tasks)
        return _json({"status": "ok", "tasks": count, "problems": store.problems})

    @app.get("/", include_in_schema=False)
    def page() -> Response:
        return page_response()

    return _guarded(app, access)


class _Desk:
    """Takes a request from its body to its results. Only the event loop's thread calls it."""

    def __init__(self, limits: Limits) -> None:
        self._limits, self._waiting, self._batcher = limits, 0, Batcher()
        self._decoders = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_DECODERS), "decoder")

    async def answer(
        self, request: Request, answerer: Classifier | BoxFinder, takes: str
    ) -> list[Config]:
        if takes == "arrays":
            raise ValueError("The store's backbone takes neither images nor texts. Use Python.")
        with self._place():
            items: Sequence[Any]
            if takes == "text":
                items = await uploads.read_texts(request, self._limits)
            else:
                items = await uploads.read_files(request, self._limits)
                await asyncio.to_thread(uploads.check_pixels, items, self._limits)
            results = []
            # A batch at a time, so that short requests get their turn during a long one.
            for start in range(0, len(items), BATCH_SIZE):
                part: Sequence[Any] = items[start : start + BATCH_SIZE]
                if takes != "text":
                    part = [await self._shrunk(upload, answerer) for upload in part]
                results += await asyncio.wrap_future(self._batcher.submit(answerer, part))
            return results

    async def _shrunk(self, upload: Upload, answerer: Classifier | BoxFinder) -> object:
        job = self._decoders.submit(lambda: answerer.shrink(decode_image(*upload)))
        return await asyncio.wrap_future(job)

    @contextlib.contextmanager
    def _place(self) -> Iterator[None]:
        if self._waiting >= self._limits.waiting:
            reason = f"{self._waiting} requests are waiting already. Try again in a moment."
            raise HTTPException(503, reason, {"Retry-After": "1"})
        self._waiting += 1
        try:
            yield
        finally:
            self._waiting -= 1


def _guarded(app: ASGIApp, access: Access) -> ASGIApp:
    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        headers, respond = Headers(scope=scope), app
        # A browser cannot send a token for the page itself, which holds nothing of the store.
        needs_token = scope["path"] != "/"
        if not access.allows_host(headers.get("host", "")):
            respond = _json({"detail": "This Host is refused. Use localhost or 127.0.0.1."}, 403)
        elif needs_token and not access.allows_authorization(headers.get("authorization", "")):
            reason = "The token is missing or wrong. Send `Authorization: Bearer TOKEN`."
            respond = _json({"detail": reason}, 401, {"WWW-Authenticate": "Bearer"})
        await respond(scope, receive, send)

    return guard


def _check_options(request: Request, *options: str) -> None:
    """A misspelt `task` would otherwise get another task's answer."""
    if stray := [key for key in request.query_params if key not in options]:
        raise ValueError(f"Expected the options {list(options)}. Received: {stray[0]!r:.80}")


def _scoring(least: float, found: Config) -> Config:
    """Boxes come best first."""
    count = sum(score >= least for score in found["scores"])
    return {key: values[:count] for key, values in found.items()}


async def _refusal(_: Request, error: Exception) -> Response:
    if isinstance(error, RoutingError):
        return _json({"detail": error.detail}, error.status_code, error.headers)
    if isinstance(error, RequestValidationError):
        faults = (f"`{fault['loc'][-1]}`: {fault['msg']}." for fault in error.errors())
        return _json({"detail": " ".join(faults)}, 400)
    if isinstance(error, ValueError):
        return _json({"detail": str(error)}, 404 if isinstance(error, UnknownTaskError) else 400)
    return _json({"detail": "The server failed. Its log has the cause."}, 500)


def _json(content: Json, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    """In ASCII, since a name that came from a file system need not be valid Unicode."""
    headers = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store", **(headers or {})}
    return Response(json.dumps(content, allow_nan=False), status, headers, "application/json")
