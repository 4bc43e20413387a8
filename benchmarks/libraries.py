"""The search's own optimiser and Markov kernel, against optax and BlackJAX on the same work."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.joint import Joint
from evidencecv.evaluation.problem import Problem
from evidencecv.execution.runner import open_runner
from evidencecv.execution.threads import serial_blas
from evidencecv.models import dipper, sonar
from evidencecv.search.chains import Chains
from evidencecv.search.climb import climb
from evidencecv.search.hamiltonian import temper
from evidencecv.search.modes import approximate, mixture_of

from .markdown import table

STARTS, CHAINS = 256, 512


@contextmanager
def as_in_a_run(model, data) -> Iterator[Problem]:
    """With every core to use, as XLA has for the other libraries."""
    compiled = CompiledModel(model, data)
    with serial_blas(), open_runner(compiled, executor=None, checkpoint=None, options={}) as runner:
        yield Joint.of(compiled).problem(runner)


def log_posterior(problem: Problem):
    return lambda x: problem.density.compiled.pointwise.log_ratio(x, problem.density.centring) - 0.5 * x @ x


def optax_climb(problem: Problem, starts: np.ndarray) -> np.ndarray:
    solver = optax.lbfgs()

    def loss(x):
        return -log_posterior(problem)(x)

    def step(carry):
        x, state = carry
        value, gradient = optax.value_and_grad_from_state(loss)(x, state=state)
        update, state = solver.update(gradient, state, x, value=value, grad=gradient, value_fn=loss)
        return x + update, state

    def going(carry):
        count, gradient = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 400) & (jnp.linalg.norm(gradient) > 1e-2))

    with jax.enable_x64(True):
        return np.asarray(jax.jit(jax.vmap(lambda x: jax.lax.while_loop(going, step, (x, solver.init(x)))[0]))(starts))


def climbs(problem: Problem) -> list[str]:
    """Seconds for a first call, compilation included."""
    starts, cells = np.random.default_rng(0).normal(size=(STARTS, problem.dim)), []
    for method in (lambda: climb(problem, starts)[0], lambda: optax_climb(problem, starts)):
        started = perf_counter()
        ends = method()
        seconds, heights = perf_counter() - started, problem.log_density(ends)
        cells.append(f"{seconds:.1f} s, {np.mean(heights > heights.max() - 0.01):.0%} at the top")
    return cells


def counts_on_a_field(factor: np.ndarray, counts: np.ndarray) -> None:
    field = jnp.dot(factor, numpyro.sample("noise", dist.Normal().expand([len(counts)])))
    numpyro.sample("counts", dist.Poisson(jnp.exp(field - 1)), obs=counts)


def blackjax_chains(chains: Chains, stretch: int, leaps: int) -> Callable[[], np.ndarray]:
    """A function that gives log-weights, from the same Gaussian and powers, with a quarter turn in each trajectory."""
    mean, factor, kernel = chains.gaussians.means[0], chains.gaussians.factors[0], blackjax.hmc.build_kernel()
    powers = chains.schedule.stretched(stretch).powers

    def excess(noise):
        return log_posterior(chains.problem)(mean + factor @ noise) + 0.5 * noise @ noise

    def step(noise, inputs):
        key, power, rise = inputs

        def density(noise):
            return power * excess(noise) - 0.5 * noise @ noise

        start = blackjax.hmc.init(noise, density)
        state, _ = kernel(key, start, density, np.pi / 2 / leaps, jnp.ones(len(mean)), leaps)
        return state.position, rise * excess(noise)

    def chain(key):
        keys = jax.random.split(key, len(powers) + 1)
        inputs = keys[1:], powers, np.diff(powers, prepend=0)
        return jax.lax.scan(step, jax.random.normal(keys[0], mean.shape), inputs)[1].sum()

    chains_at_once = jax.jit(jax.vmap(chain))

    def run() -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(chains_at_once(jax.random.split(jax.random.key(0), CHAINS)))

    return run


def field_data() -> tuple[np.ndarray, np.ndarray]:
    rng, cells = np.random.default_rng(0), np.indices((20, 20)).reshape(2, -1).T
    factor = np.linalg.cholesky(2 * np.exp(-np.linalg.norm(cells[:, None] - cells, axis=-1)))
    return factor, rng.poisson(np.exp(factor @ rng.normal(size=400) - 1))


def annealing(problem: Problem) -> list[list[str]]:
    """Gradients and seconds for an error of 0.01, from the variance of the log-weights. Compilation is left out."""
    rng = np.random.default_rng(0)
    top, height = climb(problem, np.zeros((1, 400)))
    gaussians = mixture_of([approximate(problem, top[0], height[0])])
    tuned = Chains(problem, gaussians, temper(problem, gaussians, 64, rng)[0])
    ours, rises = Chains(problem, gaussians, tuned.schedule.stretched(8)), 8 * len(tuned.schedule.powers)
    methods = {"ours": (ours.evals_per_draw, lambda: ours(rng.random((CHAINS, 1)))[0])}
    for leaps in (4, 6, 9):  # the gradient with which BlackJAX starts each trajectory is not counted
        methods[f"BlackJAX, {leaps} leaps"] = rises * leaps, blackjax_chains(tuned, 8, leaps)
    rows = []
    for name, (gradients, method) in methods.items():
        method()
        started = perf_counter()
        needed = np.expm1(method().var()) / 0.01**2
        rows.append(
            [name, f"{needed * gradients / 1e6:.1f} million", f"{(perf_counter() - started) * needed / CHAINS:.0f}"]
        )
    return rows


def main() -> None:
    rows = []
    for name, module in {"dipper": dipper, "sonar": sonar}.items():
        with as_in_a_run(module.model, module.load_data()) as problem:
            rows.append([name, *climbs(problem)])
    header = ["Model", f"{STARTS} climbs", "With optax"]
    print(table(header, rows), end="\n\n", flush=True)
    with as_in_a_run(counts_on_a_field, field_data()) as problem:
        print(table(["Annealing a field of 400 cells", "Gradients", "Seconds"], annealing(problem)))


if __name__ == "__main__":
    main()
