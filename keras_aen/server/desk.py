"""Taking a request from its body to its results. Only the event loop's thread calls this."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from fastapi import HTTPException, Request

from keras_aen.aliases import Config
from keras_aen.server import uploads
from keras_aen.server.answers import BoxFinder, Classifier
from keras_aen.server.batching import BATCH_SIZE, Batcher
from keras_aen.server.limits import Limits
from keras_aen.server.photos import Photo

_MOST_DECODERS = 4


class Desk:
    """Admits a limited number of requests, and shares the decoders and the model among them."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self._waiting = 0
        self._batcher = Batcher()
        self._decoders = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_DECODERS), "decoder")

    @contextlib.asynccontextmanager
    async def admitted(
        self,
        request: Request,
        takes: str | None,
        limits: Limits | None = None,
        labelled: bool = False,
    ) -> AsyncIterator[uploads.Upload]:
        """Reads the body. The request keeps its place until the block ends."""
        if self._waiting >= self.limits.waiting:
            reason = f"{self._waiting} requests are waiting already. Try again in a moment."
            raise HTTPException(503, reason, {"Retry-After": "1"})
        self._waiting += 1
        try:
            yield await uploads.read(request, takes, limits or self.limits, labelled)
        finally:
            self._waiting -= 1

    async def answer(
        self, request: Request, answerer: Classifier | BoxFinder, takes: str | None
    ) -> list[Config]:
        async with self.admitted(request, takes) as upload:
            results = []
            # A batch at a time, so that short requests get their turn during a long one.
            for start in range(0, len(upload.items), BATCH_SIZE):
                part: Sequence[Any] = upload.items[start : start + BATCH_SIZE]
                if takes != "text":
                    part = [await self._shrunk(photo, answerer) for photo in part]
                results += await asyncio.wrap_future(self._batcher.submit(answerer, part))
            return results

    async def _shrunk(self, photo: Photo, answerer: Classifier | BoxFinder) -> object:
        return await asyncio.wrap_future(self._decoders.submit(photo.decoded, answerer.shrink))
