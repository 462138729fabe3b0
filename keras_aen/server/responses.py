"""Answers and refusals as JSON."""

import json
from collections.abc import Mapping

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from keras_aen.aliases import Json
from keras_aen.tasks.inference.registry import UnknownTaskError

# The first that fits counts. The messages of these errors are written for users.
_STATUSES = {
    UnknownTaskError: 404,
    ValueError: 400,
    FileExistsError: 409,
    OSError: 500,
    ImportError: 500,
}
# The library's cures that a client cannot follow, and those that it can.
_CURES = {
    "pass `keras_aen.data.read(..., check=False)` or `--no_check`": "add `check=false` to the URL",
    "Leave out `epochs=0` (--epochs 0), and `extend`": "The command `keras-aen extend`",
}
REFUSED = (HTTPException, RequestValidationError, *_STATUSES, Exception)


def as_json(content: Json, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    """In ASCII, since a name that came from a file system need not be valid Unicode."""
    headers = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store", **(headers or {})}
    return Response(json.dumps(content, allow_nan=False), status, headers, "application/json")


async def refusal(_: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return as_json({"detail": error.detail}, error.status_code, error.headers)
    if isinstance(error, RequestValidationError):
        faults = (f"`{fault['loc'][-1]}`: {fault['msg']}." for fault in error.errors())
        return as_json({"detail": " ".join(faults)}, 400)
    detail = str(error)
    for cure in _CURES.items():
        detail = detail.replace(*cure)
    for kind, status in _STATUSES.items():
        if isinstance(error, kind):
            return as_json({"detail": detail}, status)
    return as_json({"detail": "The server failed. Its log has the cause."}, 500)
