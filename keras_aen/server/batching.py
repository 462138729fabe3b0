"""Requests that arrive while the model is busy form its next batch. None waits for company."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

BATCH_SIZE = 32

Compute = Callable[[Sequence[Any]], list[Any]]


@dataclass(eq=False)
class _Job:
    compute: Compute
    items: Sequence[Any]
    future: Future[list[Any]] = field(default_factory=Future)


class Batcher:
    """One thread runs the model, since TensorFlow spreads a batch over all cores."""

    def __init__(self) -> None:
        self._waiting: list[_Job] = []
        self._lock = threading.Lock()
        self._thread = ThreadPoolExecutor(1, "model")

    def submit(self, compute: Compute, items: Sequence[Any]) -> Future[list[Any]]:
        """`compute` gives a result an item. Items share a batch if their `compute` is equal."""
        job = _Job(compute, items)
        with self._lock:
            self._waiting.append(job)
        self._thread.submit(lambda: _run(self._next_batch()))
        return job.future

    def _next_batch(self) -> list[_Job]:
        batch: list[_Job] = []
        size = 0
        with self._lock:
            for job in self._waiting:
                fits = size + len(job.items) <= BATCH_SIZE
                if not batch or (fits and job.compute == batch[0].compute):
                    batch.append(job)
                    size += len(job.items)
            self._waiting = [job for job in self._waiting if job not in batch]
        return [job for job in batch if job.future.set_running_or_notify_cancel()]


def _run(batch: list[_Job]) -> None:
    if not batch:  # An earlier turn took this job along.
        return
    try:
        results = batch[0].compute([item for job in batch for item in job.items])
    except Exception as error:
        if len(batch) == 1:
            batch[0].future.set_exception(error)
        else:  # One request's fault must not fail the others.
            for job in batch:
                _run([job])
        return
    for job in batch:
        job.future.set_result(results[: len(job.items)])
        results = results[len(job.items) :]
