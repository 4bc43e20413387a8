"""A real cluster of two processes on loopback."""

import os

import numpy as np
import pytest
from distributed import Client, LocalCluster

from evidencecv import EvidenceWarning, compare, estimate
from evidencecv.execution import pool, worker
from evidencecv.models import dipper

Y = np.array([1.0, -2.0])


def answer(model, data=Y, **options):
    result = estimate(model, data, progress_bar=False, **options)
    return result.log_evidence, result.std_error, result.num_evals


def cluster_of(workers):
    return LocalCluster(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")


@pytest.fixture(scope="module")
def client():
    with cluster_of(2) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def test_the_model_is_shipped_once_to_each_worker_and_then_forgotten(client, make_model, tmp_path):
    def arrive():
        with open(tmp_path / "arrivals", "a") as file:
            print(os.getpid(), file=file)
        return make_model()

    class Counted:
        def __call__(self, y):
            return plain(y)

        def __reduce__(self):
            return arrive, ()

    plain = make_model()
    assert answer(Counted(), executor=client) == answer(plain)
    assert sorted(map(int, (tmp_path / "arrivals").read_text().split())) == sorted(client.run(os.getpid).values())
    assert not any(client.run(lambda: len(worker._parcels)).values())


@pytest.mark.usefixtures("nothing_is_slow")
def test_compare_spreads_models_and_keeps_their_posteriors(client):
    def broken(released, recaptured):
        raise RuntimeError("a slip")

    models, data = {"constant": dipper.constant_model, "flood": dipper.flood_model}, dipper.load_data()
    local = compare(models, data, progress_bar=False)
    with pytest.warns(EvidenceWarning, match="'broken' failed.*a slip"):
        spread = compare(models | {"broken": broken}, data, executor=client)
    unknown = ["probability", "probability_error"]
    assert spread.drop(index="broken", columns=unknown).equals(local.drop(columns=unknown))
    assert spread[unknown].isna().all(axis=None)
    np.testing.assert_equal(*(table.attrs["results"]["flood"].posterior_samples(100) for table in (spread, local)))


@pytest.mark.filterwarnings("error::evidencecv.errors.EvidenceWarning")
def test_a_worker_killed_mid_run_does_not_change_the_answer(client, make_model, kill_one_worker, tmp_path):
    assert answer(make_model(kill_one_worker), executor=client) == answer(make_model())
    assert (tmp_path / "killed").exists()


def test_a_cluster_without_workers_does_not_hang(make_model, monkeypatch):
    monkeypatch.setattr(pool, "_PATIENCE_SECONDS", 0.2)
    monkeypatch.setattr(pool, "_POLL_SECONDS", 0.1)
    with cluster_of(0) as cluster, Client(cluster, set_as_default=False) as client:
        with pytest.warns(EvidenceWarning, match="no workers"):
            assert answer(make_model(), executor=client) == answer(make_model())
        client.close()
        with pytest.raises(ValueError, match="`executor` is a Dask client that is closed"):
            answer(make_model(), executor=client)
