"""One test for each private name that `evidencecv.internals` uses. A failure means that a new version has moved it."""

import ast
import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import CircularReparam

from evidencecv import internals


class Seeing(numpyro.primitives.Messenger):
    def __init__(self, see):
        super().__init__()
        self.process_message = see


def test_no_other_module_uses_a_private_name_that_is_not_ours():
    source = Path(internals.__file__).parent
    trees = {
        path: ast.parse(path.read_text()) for path in source.rglob("*.py") if path.stem not in ("internals", "patches")
    }
    ours, used = set(), set()
    for path, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef) or isinstance(getattr(node, "ctx", None), ast.Store):
                ours.add(getattr(node, "name", None) or getattr(node, "id", None) or getattr(node, "attr", None))
            elif isinstance(node, ast.Attribute | ast.Constant | ast.alias | ast.ImportFrom):
                text = next(getattr(node, key) for key in ("attr", "value", "name", "module") if hasattr(node, key))
                if isinstance(text, str) and re.fullmatch(r"[\w.]+", text):
                    used |= {(path.name, part) for part in text.split(".") if re.match(r"_[A-Za-z]", part)}
    # Those of named tuples, parts of public names, and a field of old pickles.
    only_look_private = {"_fields", "_make", "_dim_", "_shape", "_offset", "_sigma", "_observed", "_unobserved"}
    assert not {(file, name) for file, name in used if name not in ours | only_look_private}


def test_scipy_keeps_its_sobol_table():
    with np.load(internals.SOBOL_TABLE) as table:
        assert table["poly"][:4].tolist() == [1, 3, 7, 11] and len(table["vinit"]) == len(table["poly"])


def test_numpyro_keeps_the_parts_of_its_wrappers():
    part, weights = dist.Normal(np.zeros(2)), dist.Categorical(np.ones(2) / 2)
    wrappers = (
        part.to_event(1),
        dist.MixtureSameFamily(weights, part),
        dist.MixtureGeneral(weights, [dist.Normal()] * 2),
    )
    assert all(name in vars(wrapper) for name, wrapper in zip(internals.WRAPPED_PARTS, wrappers, strict=True))


@pytest.mark.filterwarnings("ignore:Out-of-support")
def test_numpyro_keeps_its_validation():
    for flag in (False, True):
        with numpyro.validation_enabled(flag):
            assert internals.validation_is_on() is flag
        vars(fn := dist.Exponential())[internals.VALIDATES] = flag
        assert fn.log_prob(-1.0) == (-np.inf if flag else 1)
    assert internals.passes_validation(dist.Exponential(), np.array([-1.0, 1.0])).tolist() == [False, True]


def test_numpyro_keeps_a_mask():
    assert internals.mask_of(dist.Normal().mask(np.array([True, False]))).tolist() == [True, False]


def test_numpyro_keeps_its_stack_of_handlers():
    with handlers.block() as outer, handlers.trace(), handlers.seed(rng_seed=0):
        assert [type(each) for each in internals.running_handlers()] == [handlers.block, handlers.trace, handlers.seed]
    assert outer is None and not internals.running_handlers()


def test_numpyro_lets_a_substitution_into_a_scan_and_marks_the_sites_that_leave_it():
    inside, outside = [], []

    def see(msg):
        if msg["type"] == "control_flow":
            internals.substitute_inside(msg, lambda site: inside.append(internals.has_left_its_body(site)))
        elif msg["type"] == "sample":
            outside.append(internals.has_left_its_body(msg))

    with Seeing(see):
        scan(lambda _, y: (None, sample("y", dist.Normal(), obs=y)), None, np.zeros(2))
    assert set(inside) == {False} and outside == [True]


def test_numpyro_names_a_missing_plate():
    for shape, said in (((2,), "at site 'x'"), ((), "")):
        trace = handlers.trace(sample).get_trace("x", dist.Normal(), obs=np.zeros(shape))
        assert said in internals.missing_plate(trace) and bool(internals.missing_plate(trace)) == bool(said)


def test_a_reparameteriser_shows_on_the_stack():
    seen, circular = {}, CircularReparam()
    with Seeing(lambda msg: seen.update({msg["name"]: internals.running_reparameteriser()})):
        with handlers.substitute(data={"a_unwrapped": 0.0}), handlers.reparam(config={"a": circular}):
            sample("a", dist.VonMises(0.0, 1.0))
        sample("y", dist.Normal(), obs=0.0)
    assert (seen["a_unwrapped"], seen["a_factor"], seen["y"]) == ((circular, "a"), (circular, "a"), (None, None))


def test_jax_says_that_it_has_started():
    jax.devices()
    assert internals.jax_has_started() is True


def test_jax_keeps_the_function_and_the_arguments_of_a_callback():
    (equation,) = jax.make_jaxpr(lambda x: jax.pure_callback(len, x, {"name": x}))(1.0).eqns
    assert internals.python_function_of(equation) is len and "name" in str(internals.argument_layout_of(equation))


def test_jax_wraps_the_functions_of_a_custom_derivative():
    (equation,) = jax.make_jaxpr(jax.nn.relu)(1.0).eqns
    assert internals.is_function(equation.params["jvp_jaxpr_fun"])
    function = equation.primitive.get_bind_params(equation.params)["subfuns"][0]
    assert list(internals.primal_of(function, [jnp.float32(-2)])) == [0]


def test_equinox_raises_its_error_from_a_callback():
    import equinox

    from evidencecv.tracing.jaxprs import all_equations

    closed = jax.make_jaxpr(lambda x: equinox.error_if(x, x > 0, "positive"))(1.0)
    assert any(internals.is_equinox_error(equation) for equation, _ in all_equations(closed.jaxpr))


@pytest.mark.parametrize(
    "loop",
    [
        lambda start: jax.lax.scan(lambda total, _: (total + np.float64(1), None), start, length=1)[0],
        lambda start: jax.lax.fori_loop(0, 1, lambda _, total: total + np.float64(1), start),
        lambda start: jax.lax.while_loop(lambda total: total < 1, lambda total: total + np.float64(1), start),
    ],
)
def test_a_loop_that_refuses_its_carry_is_recognised_and_patched(loop):
    before = dict(vars(jax.lax))
    with jax.enable_x64(True):
        with pytest.raises(TypeError) as caught:
            loop(np.float32(0))
        with internals.loops_starting_from(np.float64, internals.namespaces_of_failed_loop(caught.value)):
            assert loop(np.float32(0)) == 1
    assert vars(jax.lax) == before and not internals.namespaces_of_failed_loop(TypeError("a carry of shape (32,)"))


def test_executors_keep_their_size_and_how_they_start():
    with (
        ProcessPoolExecutor(3, multiprocessing.get_context("spawn"), print, (1,)) as pool,
        ThreadPoolExecutor(5) as own,
    ):
        assert (internals.stated_workers(pool), internals.stated_workers(own)) == (3, 5)
        assert internals.start_method_of(pool) == "spawn"
        assert internals.initializer_of(pool) == {"initializer": print, "initargs": (1,)}


def test_pymc_names_its_default_transforms():
    pm = pytest.importorskip("pymc")
    assert internals.default_transform_of(pm.HalfNormal.dist()) is pm.distributions.transforms.log
    assert internals.default_transform_of(pm.Normal.dist()) is None
