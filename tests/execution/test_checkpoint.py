import signal
import subprocess
import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from evidencecv import EvidenceWarning, estimate, from_likelihood
from evidencecv.density import timing
from evidencecv.density.compiled import CompiledModel
from evidencecv.density.joint import Joint
from evidencecv.execution import checkpoint, ownership
from evidencecv.execution.journal import Journal
from evidencecv.execution.runner import open_runner
from evidencecv.models import dipper
from tests.stored_models import CHECKPOINTED

Y = np.array([1.0, -2.0])
POINTS = np.random.default_rng(0).standard_normal((200, 2))

# Prints the answer and the number of evaluations, or sends itself a signal at the evaluation given.
SCRIPT = """
import itertools, os, signal, sys
import jax, numpy as np, numpyro, numpyro.distributions as dist
import evidencecv

evidencecv.density.timing._SLOW_SECONDS = -1.0
path, last, sent = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
signal.signal(signal.SIGINT, signal.default_int_handler)
calls = itertools.count(1)

def likelihood(mean):
    if next(calls) == last:
        os.kill(os.getpid(), sent)
    return -50 * np.sum((np.asarray(mean) - 1) ** 2)

def model():
    mean = numpyro.sample("mean", dist.Normal(np.zeros(2), 1.0).to_event())
    numpyro.factor("y", jax.pure_callback(likelihood, jax.ShapeDtypeStruct((), mean.dtype), mean))

result = evidencecv.estimate(model, checkpoint=path or None, progress_bar=False)
print(result.log_evidence, result.std_error, result.num_evals, next(calls))
"""


def script(path="", last=0, sent=0):
    command = [sys.executable, "-c", SCRIPT, str(path), str(last), str(int(sent))]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


def test_a_run_that_is_killed_and_then_interrupted_resumes_to_the_same_answer(tmp_path):
    *undisturbed, calls = script().stdout.split()
    path, third = tmp_path / "run", int(calls) // 3
    assert script(path, third, signal.SIGKILL).returncode == -signal.SIGKILL
    size = path.stat().st_size
    assert script(path, third, signal.SIGINT).returncode == -signal.SIGINT  # Python's exit on KeyboardInterrupt
    assert path.stat().st_size > size
    *resumed, remaining = script(path).stdout.split()
    assert resumed == undisturbed
    assert int(remaining) < 2 * third


def test_a_checkpoint_changes_nothing_and_belongs_to_one_run(tmp_path):
    def run(model=dipper.flood_model, data=None, **options):
        return estimate(model, data or dipper.load_data(), progress_bar=False, **options).log_evidence

    path = tmp_path / "run"
    assert run() == run(checkpoint=path)
    content = path.read_bytes()
    assert run() == run(checkpoint=str(path))
    other = dipper.load_data()
    other["released"][0] += 1
    for change, problem in [
        ({"model": dipper.constant_model}, "another model"),
        ({"data": other}, "data set"),
        ({"seed": 1}, "other options .seed"),
        ({"method": "mc"}, "other options .method"),
    ]:
        with pytest.raises(ValueError, match=problem):
            run(checkpoint=path, **change)
    assert path.read_bytes() == content


def test_only_changed_batches_are_evaluated_again(make_model, tmp_path):
    calls = []
    compiled = CompiledModel(make_model(lambda: calls.append(None)), Y)
    centring, nudged = compiled.plain_centring, POINTS.copy()
    nudged[40, 0] = np.nextafter(nudged[40, 0], 9)
    expected = compiled.program.run(nudged, centring, False)
    with open_runner(compiled, checkpoint=tmp_path / "run") as runner:
        runner.run(Joint.of(compiled), POINTS, False)
    with open_runner(compiled, checkpoint=tmp_path / "run") as runner:
        calls.clear()
        np.testing.assert_array_equal(runner.run(Joint.of(compiled), nudged, False), expected)
    assert len(calls) == compiled.program.batch_size(False)


def test_a_changed_callback_is_noticed(make_model, tmp_path):
    with open_runner(CompiledModel(make_model(), Y), checkpoint=tmp_path / "run"):
        pass
    changed = CompiledModel(make_model(scale=0.51), Y)
    with pytest.raises(ValueError, match="another model"), open_runner(changed, checkpoint=tmp_path / "run"):
        pass


def test_a_large_file_takes_no_cheap_gradients(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_SMALL_FILE", 0)
    monkeypatch.setattr(checkpoint, "_SLOW_BYTES_PER_SECOND", 0)
    compiled = CompiledModel(dipper.constant_model, dipper.load_data())
    with open_runner(compiled, checkpoint=tmp_path / "run") as runner:
        size, centring = runner.journal.size, compiled.plain_centring
        np.testing.assert_array_equal(
            runner.run(Joint.of(compiled), POINTS, True), compiled.program.run(POINTS, centring, True)
        )
        assert runner.journal.size == size


def test_a_full_disk_does_not_end_the_run(make_model, tmp_path, monkeypatch):
    def append(self, records):
        raise OSError("No space left on device")

    monkeypatch.setattr(Journal, "append", append)
    compiled = CompiledModel(make_model(), Y)
    with open_runner(compiled, checkpoint=tmp_path / "run") as runner, pytest.warns(EvidenceWarning, match="No space"):
        values = runner.run(Joint.of(compiled), POINTS, False)
    np.testing.assert_array_equal(values, compiled.program.run(POINTS, compiled.plain_centring, False))


def test_bad_paths_are_named(make_model, tmp_path):
    for path, error in [(True, TypeError), (tmp_path, OSError), (tmp_path / "missing" / "run", FileNotFoundError)]:
        with pytest.raises(error, match="`checkpoint`"):
            estimate(make_model(), Y, checkpoint=path, progress_bar=False)


def coin(heads):
    bias = numpyro.sample("bias", dist.Beta(1.0, 1.0))
    numpyro.deterministic("odds", bias / (1 - bias))
    numpyro.sample("heads", dist.Binomial(10, bias), obs=heads)


@pytest.fixture
def stored(request, tmp_path, monkeypatch):
    """Call it with a fixture's name, for a copy of that checkpoint."""

    def copy(name):
        content = (request.path.parent / "fixtures" / f"{name}.checkpoint").read_bytes()
        (path := tmp_path / "run").write_bytes(content)
        # Version 1 knows a model by JAX's own trace, so it holds for one version of JAX and NumPyro, as the docs say.
        if (jax.__version__, numpyro.__version__) != ("0.10.2", "0.22.0"):
            monkeypatch.setattr(ownership, "_version_1_fingerprint", lambda compiled: None)
        return path, content

    return copy


@pytest.mark.parametrize(("name", "proposal"), [("coin-v1", "auto"), ("coin-prior-v1", "prior")])
@pytest.mark.usefixtures("nothing_is_slow")
def test_a_checkpoint_of_the_first_release_resumes(name, proposal, stored, recovers):
    path, content = stored(name)
    recovers(coin, {"heads": 2}, -np.log(11), checkpoint=path, proposal=proposal)
    assert path.read_bytes().startswith(content)


@pytest.mark.parametrize("writer", ["549371c", "v2", "1193436"])
@pytest.mark.parametrize("name", CHECKPOINTED)
def test_a_stored_checkpoint_resumes_under_other_limits(name, writer, stored, recovers):
    """The second release computed the values in its "int32" in float32, and was 1.1 off."""
    path, content = stored(f"{name}-{writer}")
    recovers(*CHECKPOINTED[name], checkpoint=path, tol=0.005, max_evals=10**6)
    assert path.read_bytes().startswith(content)


@pytest.mark.parametrize("writer", ["549371c", "v2", "1193436"])
def test_a_stored_checkpoint_is_refused_to_other_data_and_to_a_changed_callback(writer, stored):
    path, content = stored(f"callback-{writer}")
    model, data, _ = CHECKPOINTED["callback"]
    for other in ((model, data | {"noise": 1.1}), CHECKPOINTED["int32"][:2]):
        with pytest.raises(ValueError, match="another model"):
            estimate(*other, checkpoint=path)
    assert path.read_bytes() == content


def test_a_callback_that_has_changed_too_little_to_be_refused_is_evaluated_afresh(stored):
    model, data, _ = CHECKPOINTED["callback"]
    data, (path, _) = data | {"noise": 1.0001}, stored("callback-549371c")
    assert estimate(model, data, checkpoint=path).log_evidence == estimate(model, data).log_evidence


@pytest.mark.parametrize("more", [{"max_evals": 10**6}, {"tol": 0.001}, {"num_samples": 1024}, {"max_time": 600}])
def test_a_run_that_is_asked_for_more_goes_on_from_its_checkpoint(make_model, tmp_path, more):
    calls = []
    model = make_model(lambda: calls.append(None))
    first = estimate(model, Y, checkpoint=tmp_path / "run", max_evals=100_000, progress_bar=False)
    calls.clear()
    resumed = estimate(model, Y, checkpoint=tmp_path / "run", progress_bar=False, **more)
    assert len(calls) < resumed.num_evals - first.diagnostics.num_fit_evals / 2
    assert resumed.log_evidence == estimate(model, Y, progress_bar=False, **more).log_evidence


@pytest.mark.parametrize("shape", ["gaussian", "bent", "twins"])
@pytest.mark.parametrize("limit", [2000, 2400, 5000, 12_000])
def test_a_run_resumed_with_twice_the_limit_repeats_under_a_fifth_of_its_evaluations(
    shape, limit, tmp_path, monkeypatch
):
    calls = []

    def likelihood(sites):
        first, second = np.asarray(sites["x"]).T
        calls.extend(first)
        gap = {"gaussian": second, "bent": second - 2 * first**2, "twins": abs(second) - 1}[shape]
        return -4 * first**2 - 50 * gap**2

    model = from_likelihood(likelihood, {"x": dist.Normal(np.zeros(2), 1.0).to_event()}, vectorized=True)
    monkeypatch.setattr(timing, "_QUICK_SECONDS", -1.0)  # the effort of an ordinary callback, whatever the clock says

    def run(max_evals, path):
        calls.clear()
        with pytest.warns(EvidenceWarning, match="max_evals"):
            result = estimate(model, tol=1e-6, max_evals=max_evals, checkpoint=tmp_path / path, progress_bar=False)
        return result, len(calls)

    first, _ = run(limit, "resumed")
    (resumed, more_calls), (fresh, all_calls) = run(2 * limit, "resumed"), run(2 * limit, "fresh")
    assert resumed.log_evidence == fresh.log_evidence
    assert all_calls - more_calls > 0.8 * first.num_evals
