"""`concurrent.futures` executors, with real threads and processes."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evidencecv import EvidenceWarning, compare, estimate
from evidencecv.density.compiled import CompiledModel
from evidencecv.density.joint import Joint
from evidencecv.execution.runner import open_runner
from evidencecv.models import dipper

Y = np.array([1.0, -2.0])


def answer(model, data=Y, **options):
    result = estimate(model, data, progress_bar=False, **options)
    return result.log_evidence, result.std_error, result.num_evals


@pytest.fixture(scope="module")
def compiled():
    return CompiledModel(dipper.flood_model, dipper.load_data())


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(1, 3000), st.integers(1, 5), st.booleans())
def test_any_split_gives_the_same_bits(compiled, tmp_path_factory, count, workers, gradient):
    density, points = Joint.of(compiled), np.random.default_rng(count).standard_normal((count, 3))
    path = tmp_path_factory.getbasetemp() / "splits"
    with ThreadPoolExecutor(workers) as threads, open_runner(compiled, executor=threads, checkpoint=path) as runner:
        np.testing.assert_array_equal(runner.run(density, points, gradient), density.evaluate(points, gradient)[0])


def test_threads_give_the_same_answers(make_model):
    models = {"narrow": make_model(), "wide": make_model(scale=2.0)}
    with ThreadPoolExecutor(3) as threads:
        assert compare(models, Y, executor=threads, progress_bar=False).equals(compare(models, Y, progress_bar=False))


def test_processes_give_the_same_answer_even_when_one_is_killed(make_model, make_processes, kill_one_worker, tmp_path):
    with make_processes(2) as processes:
        bundled = dipper.flood_model, dipper.load_data()
        assert answer(*bundled, executor=processes) == answer(*bundled)
        with pytest.warns(EvidenceWarning, match="stopped working"):
            assert answer(make_model(kill_one_worker), executor=processes) == answer(make_model())
    assert (tmp_path / "killed").exists()


def test_a_forking_pool_is_never_started(make_model, tmp_path):
    model = make_model(lambda: (tmp_path / str(os.getpid())).touch())
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("fork")) as processes:
        with pytest.warns(EvidenceWarning, match="spawn"):
            assert answer(model, executor=processes) == answer(make_model())
        assert not processes._processes
    assert len(os.listdir(tmp_path)) == 2


@pytest.mark.usefixtures("nothing_is_slow")
def test_a_model_that_crashes_its_process_loses_no_other(make_model, make_processes):
    def crash(y):
        os._exit(1)

    with make_processes(1) as processes, pytest.warns(EvidenceWarning, match="'crash' failed.*process was lost"):
        table = compare({"crash": crash, "sound": make_model()}, Y, executor=processes)
    assert table.loc["sound", "log_evidence"] == compare({"sound": make_model()}, Y)["log_evidence"].item()
    assert table["reliable"].to_dict() == {"sound": True, "crash": False}
