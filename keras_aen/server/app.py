"""The routes."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Annotated, Literal

from fastapi import Depends, FastAPI, Header, Query, Request, Response
from fastapi.security import HTTPBearer
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

import keras_aen
from keras_aen.aliases import Config
from keras_aen.server import lessons, responses, schemas
from keras_aen.server.access import Access, is_from_another_site
from keras_aen.server.desk import Desk
from keras_aen.server.following import Follower
from keras_aen.server.lessons import Outcome, Teacher
from keras_aen.server.limits import Limits
from keras_aen.server.page import page_response
from keras_aen.server.responses import as_json
from keras_aen.server.schemas import FILES, TEXTS, request_body

TaskName = Annotated[str, Query(min_length=1, description="The name of a task.")]
AnyTaskName = Annotated[str | None, Query(description="The name of a task.")]
TaughtKind = Literal["one_label", "several_labels", "number", "boxes"]


def make_app(
    follower: Follower, access: Access, limits: Limits, teacher: Teacher | None = None
) -> ASGIApp:
    """With no `teacher`, it only reads."""
    app = FastAPI(
        title="keras-aen",
        version=keras_aen.__version__,
        docs_url=None,  # Both of FastAPI's pages load scripts from elsewhere.
        redoc_url=None,
        redirect_slashes=False,  # Behind a proxy, the `Host` is not one that a client can reach.
        responses={"4XX": {"model": schemas.Refusal}, "5XX": {"model": schemas.Refusal}},
        # This only describes the token. `_guarded` checks it, also where there is no route.
        dependencies=[Depends(HTTPBearer(auto_error=False))] if access.token else [],
    )
    for error in responses.REFUSED:
        app.add_exception_handler(error, responses.refusal)
    desk = Desk(limits)
    _add_asking(app, follower, desk)
    if teacher is not None:
        _add_teaching(app, follower, desk, teacher)

    @app.get("/tasks", response_model=schemas.Tasks)
    async def tasks() -> Response:
        """The tasks that are served now, with their classes."""
        return as_json(follower.snapshot.description() | {"teach": teacher is not None})

    @app.get("/health", response_model=schemas.Health)
    async def health() -> Response:
        count = len(follower.snapshot.tasks)
        return as_json({"status": "ok", "tasks": count, "problems": follower.problems})

    @app.get("/", include_in_schema=False)
    def page() -> Response:
        return page_response()

    return _guarded(app, access)


def _add_asking(app: FastAPI, follower: Follower, desk: Desk) -> None:
    most = desk.limits.top

    @app.post(
        "/classify",
        response_model=schemas.Classifications,
        openapi_extra=request_body(FILES, TEXTS),
    )
    async def classify(
        request: Request, task: AnyTaskName = None, top: Annotated[int, Query(ge=1, le=most)] = 1
    ) -> Response:
        """The answer for each image or text, in order. Without `task`, one is picked for each."""
        _check_options(request, "task", "top")
        snapshot = follower.snapshot
        classifier = snapshot.classifier(task or None, top)
        return as_json({"results": await desk.answer(request, classifier, snapshot.takes)})

    @app.post("/detect", response_model=schemas.Detections, openapi_extra=request_body(FILES))
    async def detect(
        request: Request,
        task: AnyTaskName = None,
        min_score: Annotated[float, Query(ge=0, le=1)] = 0.5,
    ) -> Response:
        """The boxes in each image, in order. `task` is needed if there are several detectors."""
        _check_options(request, "task", "min_score")
        results = await desk.answer(request, follower.snapshot.box_finder(task or None), "images")
        return as_json({"results": [_scoring(min_score, found) for found in results]})


def _add_teaching(app: FastAPI, follower: Follower, desk: Desk, teacher: Teacher) -> None:
    lesson_limits = replace(desk.limits, image_pixels=desk.limits.taught_pixels)
    suggest_limits = replace(lesson_limits, items=desk.limits.unlabelled_items)
    # These take turns in a thread of their own, so that no reader waits for them.
    lessons_thread = ThreadPoolExecutor(1, "lessons")

    @app.post(
        "/teach",
        response_model=schemas.Taught,
        openapi_extra=request_body(FILES, TEXTS, labelled=True),
    )
    async def teach(
        request: Request,
        task: TaskName,
        source: str | None = None,
        kind: TaughtKind | None = None,
        check: bool = True,
    ) -> Response:
        """Adds samples to a task, or makes it. The answer comes once that is stored and served."""
        _check_options(request, "task", "source", "kind", "check")
        takes = follower.snapshot.takes
        async with desk.admitted(request, takes, lesson_limits, labelled=True) as upload:
            job = lessons_thread.submit(teacher.teach, task, upload, source, kind, check)
            return _taught(await asyncio.wrap_future(job))

    @app.post("/undo", response_model=schemas.Taught)
    async def undo(
        request: Request, task: TaskName, if_match: Annotated[str | None, Header()] = None
    ) -> Response:
        """Takes back the task's last change. `If-Match` may give the `ETag` of that change."""
        _check_options(request, "task")
        job = lessons_thread.submit(teacher.undo, task, if_match and if_match.strip('W/"'))
        return _taught(await asyncio.wrap_future(job))

    @app.post("/suggest", response_model=schemas.Groups, openapi_extra=request_body(FILES, TEXTS))
    async def suggest(
        request: Request,
        task: TaskName,
        count: Annotated[int, Query(ge=1, le=suggest_limits.items)] = 20,
    ) -> Response:
        """Groups of the inputs that are worth a label, best first."""
        _check_options(request, "task", "count")
        snapshot = follower.snapshot
        snapshot.task(task)
        async with desk.admitted(request, snapshot.takes, suggest_limits) as upload:
            job = lessons_thread.submit(lessons.suggest, snapshot, task, upload.items, count)
            return as_json({"groups": await asyncio.wrap_future(job)})


def _guarded(app: ASGIApp, access: Access) -> ASGIApp:
    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        # A browser cannot send a token for the page itself, which holds nothing of the store.
        needs_token = scope["path"] != "/"
        respond = app
        if not access.allows_host(headers.get("host", "")):
            respond = as_json({"detail": "This Host is refused. Use localhost or 127.0.0.1."}, 403)
        elif scope["method"] not in ("GET", "HEAD") and is_from_another_site(headers):
            respond = as_json({"detail": "Pages of other sites may not post here."}, 403)
        elif needs_token and not access.allows_authorization(headers.get("authorization", "")):
            reason = "The token is missing or wrong. Send `Authorization: Bearer TOKEN`."
            respond = as_json({"detail": reason}, 401, {"WWW-Authenticate": "Bearer"})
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


def _taught(outcome: Outcome) -> Response:
    headers = {"ETag": f'"{outcome.version}"'} if outcome.version else None
    return as_json({"task": outcome.task, "classes": outcome.classes}, headers=headers)
