import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from evidencecv.density import timing


@pytest.fixture(autouse=True)
def the_clock_has_no_say(everything_is_slow):
    """These tests compare runs bit by bit, and a stalled machine could make a callback look slow in just one."""


@pytest.fixture
def nothing_is_slow(the_clock_has_no_say, monkeypatch):
    """For a comparison with a run that no patch reached: a whole one on a worker, or a stored one."""
    monkeypatch.setattr(timing, "_SLOW_SECONDS", np.inf)


@pytest.fixture(scope="session")
def make_model():
    """Models are closures, so that they reach the workers by value, as a notebook's do."""

    def make(watch=lambda: None, scale=0.5):
        def likelihood(mean, y):
            watch()
            return np.sum(-0.5 * ((np.asarray(y) - np.asarray(mean)) / scale) ** 2 - np.log(scale * np.sqrt(2 * np.pi)))

        def model(y):
            mean = numpyro.sample("mean", dist.Normal(np.zeros(2), 1.0).to_event())
            numpyro.factor("y", jax.pure_callback(likelihood, jax.ShapeDtypeStruct((), mean.dtype), mean, y))

        return model

    return make


@pytest.fixture
def kill_one_worker(tmp_path):
    """A `watch` by which the first worker to make 50 evaluations dies. It leaves the file `killed`."""
    parent, marker, calls = os.getpid(), str(tmp_path / "killed"), []

    def watch():
        calls.append(None)
        if len(calls) == 50 and os.getpid() != parent:
            try:
                os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
            except FileExistsError:
                return
            os.kill(os.getpid(), signal.SIGKILL)

    return watch


@pytest.fixture(scope="session")
def make_processes():
    return lambda count: ProcessPoolExecutor(count, mp_context=multiprocessing.get_context("spawn"))
