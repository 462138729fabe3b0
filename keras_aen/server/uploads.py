"""A request's body, within the limits. All stays in memory, and no name in it is ever opened."""

import asyncio
import json
from collections.abc import AsyncGenerator, Sequence
from typing import NamedTuple

from fastapi import HTTPException, Request
from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import ClientDisconnect

from keras_aen.data.images import header_of
from keras_aen.server.limits import Limits

FILES_WANTED = "Send images as multipart `files`, as in `curl -F files=@photo.jpg`."
TEXTS_WANTED = 'Send JSON such as {"texts": ["where is my card"]}.'
_LONGEST_NAME = 200


class Upload(NamedTuple):
    """`name` is for messages only."""

    content: bytes
    name: str


class _WholeFormParser(MultiPartParser):
    """Starlette's own would drop the last file of a body that was cut short, and say nothing."""

    has_ended = False

    def on_end(self) -> None:
        self.has_ended = True


async def read_files(request: Request, limits: Limits) -> list[Upload]:
    if not _is_multipart(request):
        raise HTTPException(415, f"This store takes images. {FILES_WANTED}")
    parser = _WholeFormParser(
        request.headers, _body(request, limits), max_files=limits.items, max_fields=limits.items
    )
    parser.spool_max_size = limits.body_bytes
    try:
        form = await parser.parse()
    except (MultiPartException, ValueError, LookupError) as error:
        if str(error).startswith("Too many"):
            raise _too_large(f"{limits.items} images in a request", "more") from error
        raise HTTPException(400, f"The body is malformed: {error!s:.200} {FILES_WANTED}") from error
    try:
        if not parser.has_ended:
            raise HTTPException(400, "The body is malformed: it lacks its closing boundary.")
        if stray := [key[:_LONGEST_NAME] for key in form if key != "files"]:
            raise HTTPException(
                400, f"Unexpected field {stray[0]!r}. {FILES_WANTED} Options go in the URL."
            )
        parts = form.getlist("files")
        files = [part for part in parts if isinstance(part, UploadFile)]
        if not files or len(files) < len(parts):
            raise HTTPException(400, f"Expected each file's content, not a path. {FILES_WANTED}")
        names = [file.filename or f"file {number}" for number, file in enumerate(files, 1)]
        pairs = zip(files, names, strict=True)
        return [Upload(await file.read(), name[-_LONGEST_NAME:]) for file, name in pairs]
    finally:
        await form.close()


def check_pixels(uploads: Sequence[Upload], limits: Limits) -> None:
    """Before any is decoded."""
    total = 0
    for upload in uploads:
        header = header_of(*upload)
        total += (pixels := header.width * header.height if header else 0)
        if pixels > limits.image_pixels:
            received = f"{pixels:,} in '{upload.name}'"
            raise _too_large(f"{limits.image_pixels:,} pixels in an image", received)
    if total > limits.request_pixels:
        raise _too_large(f"{limits.request_pixels:,} pixels in a request", f"{total:,}")


async def read_texts(request: Request, limits: Limits) -> list[str]:
    if _is_multipart(request):
        raise HTTPException(415, f"This store takes texts. {TEXTS_WANTED}")
    body = b"".join([chunk async for chunk in _body(request, limits)])
    # Parsing many tiny values would take seconds, and far more memory than the body.
    if len(body) > limits.json_bytes:
        raise _too_large(f"{limits.json_bytes:,} bytes of JSON", f"{len(body):,}")
    try:
        parsed = json.loads(body)
    except (ValueError, RecursionError) as error:
        raise HTTPException(400, f"The body is not JSON: {error}. {TEXTS_WANTED}") from error
    texts = parsed.get("texts") if isinstance(parsed, dict) else None
    if not isinstance(texts, list) or not texts:
        raise HTTPException(400, f"Expected a list of at least one text. {TEXTS_WANTED}")
    if stray := [key[:_LONGEST_NAME] for key in parsed if key != "texts"]:
        raise HTTPException(400, f"Unexpected key {stray[0]!r}. Options go in the URL.")
    if len(texts) > limits.items:
        raise _too_large(f"{limits.items} texts in a request", f"{len(texts):,}")
    for index, text in enumerate(texts):
        _check_text(text, f"texts[{index}]", limits)
    return texts


def _check_text(text: object, place: str, limits: Limits) -> None:
    if not isinstance(text, str) or not text.strip():
        raise HTTPException(400, f"{place} is empty or not a string. {TEXTS_WANTED}")
    if len(text) > limits.text_length:
        raise _too_large(
            f"{limits.text_length:,} characters in a text", f"{len(text):,} in {place}"
        )
    try:
        text.encode()
    except UnicodeEncodeError as error:
        raise HTTPException(400, f"{place} holds half of a surrogate pair.") from error


async def _body(request: Request, limits: Limits) -> AsyncGenerator[bytes, None]:
    too_large = _too_large(f"{limits.body_bytes:,} bytes in a request", "more")
    if int(request.headers.get("content-length", 0)) > limits.body_bytes:
        raise too_large
    deadline = asyncio.get_running_loop().time() + limits.upload_seconds
    chunks, size = request.stream(), 0
    while True:
        try:
            async with asyncio.timeout_at(deadline):
                chunk = await anext(chunks, None)
        except (TimeoutError, ClientDisconnect) as error:
            reason = f"The body did not arrive within {limits.upload_seconds:g} seconds."
            raise HTTPException(408, reason, {"Connection": "close"}) from error
        if chunk is None:
            return
        if (size := size + len(chunk)) > limits.body_bytes:  # A chunked body declares no length.
            raise too_large
        yield chunk


def _is_multipart(request: Request) -> bool:
    return request.headers.get("content-type", "").lower().startswith("multipart/form-data")


def _too_large(limit: str, received: str) -> HTTPException:
    return HTTPException(413, f"Expected at most {limit}. Send less at once. Received: {received}")
