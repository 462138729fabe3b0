import threading

import pytest

from keras_aen.server.batching import BATCH_SIZE, Batcher


def test_what_arrives_meanwhile_shares_a_batch_and_a_fault_stays_with_its_request():
    batcher, batches, started, go = Batcher(), [], threading.Event(), threading.Event()

    def busy(items):
        started.set()
        go.wait()
        return items

    def inverses(items):
        batches.append(items)
        return [1 / item for item in items]

    batcher.submit(busy, [0])
    started.wait()
    full = [5] * BATCH_SIZE
    jobs = [batcher.submit(inverses, items) for items in ([1, 2], full, [0], [8], [4])]
    other = batcher.submit(lambda items: [-item for item in items], [3])
    jobs[3].cancel()
    go.set()
    assert [job.result() for job in (jobs[0], jobs[4], other)] == [[1, 0.5], [0.25], [-3]]
    assert jobs[1].result() == [0.2] * BATCH_SIZE
    with pytest.raises(ZeroDivisionError):
        jobs[2].result()
    assert batches == [[1, 2, 0, 4], [1, 2], [0], [4], full]
