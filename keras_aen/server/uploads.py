"""A request's body, within the limits. All stays in memory, and no name in it is ever opened."""

import asyncio
import json
from collections.abc import AsyncGenerator, Iterable
from typing import Any, NamedTuple

from fastapi import HTTPException, Request
from starlette.datastructures import FormData, UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import ClientDisconnect

from keras_aen.aliases import Json
from keras_aen.server.limits import Limits, too_large
from keras_aen.server.photos import Photo, check_pixels

_FILES_WANTED = "Send images as multipart `files`, as in `curl -F files=@photo.jpg`."
_TEXTS_WANTED = 'Send JSON such as {"texts": ["where is my card"]}, as `application/json`.'
_LONGEST_NAME = 200


class Upload(NamedTuple):
    """What a request sent: photos or texts, and the labels of a lesson."""

    items: list[Any]
    labels: list[Json]


class _WholeFormParser(MultiPartParser):
    """Starlette's own would drop the last file of a body that was cut short, and say nothing."""

    has_ended = False

    def on_end(self) -> None:
        self.has_ended = True


async def read(request: Request, takes: str | None, limits: Limits, labelled: bool) -> Upload:
    """`takes` is what the store's backbone reads. A store that is yet to be made takes either."""
    content_type = request.headers.get("content-type", "").lower()
    has_files = content_type.startswith("multipart/form-data")
    if takes == "arrays":
        raise ValueError("The store's backbone takes neither images nor texts. Use Python.")
    if takes == "images" and not has_files:
        raise HTTPException(415, f"This store takes images. {_FILES_WANTED}")
    # A form on another site can send JSON as plain text, and old browsers do not say from where.
    if (takes == "text" and has_files) or content_type.startswith("text/plain"):
        raise HTTPException(415, f"This store takes texts. {_TEXTS_WANTED}")
    upload = await (_read_photos if has_files else _read_texts)(request, limits, labelled)
    if labelled and len(upload.labels) != len(upload.items):
        raise ValueError(
            "Expected an entry in `labels` for each image or text, in the same order. "
            f"Received: {len(upload.labels)} for {len(upload.items)}"
        )
    return upload


async def _read_photos(request: Request, limits: Limits, labelled: bool) -> Upload:
    form = await _form(request, limits)
    try:
        _check_keys(form, "field", "files", labelled)
        parts = form.getlist("files")
        files = [part for part in parts if isinstance(part, UploadFile)]
        if not files or len(files) < len(parts):
            raise ValueError(f"Expected each file's content, not a path. {_FILES_WANTED}")
        labels = form.getlist("labels")
        if not all(isinstance(label, str) for label in labels):
            raise ValueError("Expected each label as a plain field, as in `curl -F labels=kiwi`.")
        photos = []
        for number, file in enumerate(files, 1):
            name = file.filename or f"file {number}"
            photos.append(Photo(await file.read(), name[-_LONGEST_NAME:]))
    finally:
        await form.close()
    await asyncio.to_thread(check_pixels, photos, limits)
    return Upload(photos, list(labels))


async def _form(request: Request, limits: Limits) -> FormData:
    body = _body(request, limits.body_bytes, limits.upload_seconds)
    parser = _WholeFormParser(
        request.headers, body, max_files=limits.items, max_fields=limits.items
    )
    parser.spool_max_size = limits.body_bytes  # So that no file goes to the disk.
    try:
        form = await parser.parse()
    except (MultiPartException, ValueError, LookupError) as error:
        if str(error).startswith("Too many"):
            raise too_large(f"{limits.items:,} images in a request", "more than that") from error
        raise ValueError(f"The body is malformed: {error!s:.200} {_FILES_WANTED}") from error
    if not parser.has_ended:
        await form.close()
        raise ValueError("The body is malformed: it lacks its closing boundary.")
    return form


async def _read_texts(request: Request, limits: Limits, labelled: bool) -> Upload:
    # Many tiny values take seconds to parse, and far more memory than their bytes.
    chunks = [chunk async for chunk in _body(request, limits.json_bytes, limits.upload_seconds)]
    try:
        parsed = json.loads(b"".join(chunks))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"The body is not JSON: {error}. {_TEXTS_WANTED}") from error
    texts = parsed.get("texts") if isinstance(parsed, dict) else None
    if not isinstance(texts, list) or not texts:
        raise ValueError(f"Expected a list of at least one text. {_TEXTS_WANTED}")
    _check_keys(parsed, "key", "texts", labelled)
    if len(texts) > limits.items:
        raise too_large(f"{limits.items:,} texts in a request", f"{len(texts):,}")
    for index, text in enumerate(texts):
        check_text(text, f"texts[{index}]", limits.text_length)
    labels = parsed.get("labels", [])
    if not isinstance(labels, list):
        raise ValueError(f"Expected `labels` as a list. Received: {labels!r:.80}")
    return Upload(texts, labels)


def _check_keys(given: Iterable[str], noun: str, inputs: str, labelled: bool) -> None:
    wanted = [inputs, "labels"] if labelled else [inputs]
    if stray := [key[:_LONGEST_NAME] for key in given if key not in wanted]:
        raise ValueError(
            f"Unexpected {noun} {stray[0]!r}. This route takes {wanted}. Options go in the URL."
        )


def check_text(text: object, place: str, longest: int) -> None:
    if not isinstance(text, str) or not text.strip():
        raise ValueError(f"{place} is empty or not a string. Received: {text!r:.80}")
    if len(text) > longest:
        raise too_large(f"{longest:,} characters in {place}", f"{len(text):,}", "Shorten it")
    try:
        text.encode()
    except UnicodeEncodeError as error:
        raise ValueError(f"{place} holds half of a surrogate pair.") from error


async def _body(request: Request, most: int, seconds: float) -> AsyncGenerator[bytes, None]:
    limit = f"{_megabytes(most)} in a request"
    if (declared := int(request.headers.get("content-length", 0))) > most:
        raise too_large(limit, _megabytes(declared))
    deadline = asyncio.get_running_loop().time() + seconds
    chunks = request.stream()
    size = 0
    while True:
        try:
            async with asyncio.timeout_at(deadline):
                chunk = await anext(chunks, None)
        except (TimeoutError, ClientDisconnect) as error:
            reason = f"The body did not arrive within {seconds:g} seconds."
            raise HTTPException(408, reason, {"Connection": "close"}) from error
        if chunk is None:
            return
        size += len(chunk)
        if size > most:  # A chunked body declares no length.
            raise too_large(limit, "more than that")
        yield chunk


def _megabytes(count: int) -> str:
    return f"{count / 1e6:,.1f} MB"
