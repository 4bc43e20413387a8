"""The protocol, on executors that run in this process."""

import threading
from concurrent.futures import Future

import pytest

from evidencecv.execution import worker
from evidencecv.execution.pool import open_pool


class Immediate:
    """Two workers that take turns, each with its own shelf. They count the payloads that reach them."""

    _max_workers = 2

    def __init__(self, monkeypatch):
        self.monkeypatch, self.jobs, self.payloads = monkeypatch, 0, 0
        self.shelves = [type(worker._parcels)() for _ in range(2)]

    def submit(self, function, token, payload, *rest):
        self.monkeypatch.setattr(worker, "_parcels", self.shelves[self.jobs % 2])
        self.jobs += 1
        self.payloads += payload is not None
        future = Future()
        future.set_result(function(token, payload, *rest))
        return future


def test_the_payload_goes_once_to_each_worker_and_again_after_a_restart(monkeypatch):
    executor = Immediate(monkeypatch)
    with open_pool(executor, sum, [60, 40]) as pool:
        assert pool.map(int.__add__, range(50)) == list(range(100, 150))
        assert executor.payloads == 2
        executor.shelves[1].clear()
        assert pool.map(int.__add__, range(50)) == list(range(100, 150))
        assert 2 < executor.payloads <= 2 + 2 * 2  # at most the jobs that were in flight


def test_bad_executors_and_payloads_are_named(monkeypatch):
    for executor in (4, "tcp://scheduler", Immediate):
        with pytest.raises(TypeError, match="`executor` is"), open_pool(executor, sum, []):
            pass
    with pytest.raises(TypeError, match="can be pickled"), open_pool(Immediate(monkeypatch), sum, threading.Lock()):
        pass
