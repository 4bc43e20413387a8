"""Other estimators of ln Z, each with its defaults and a compiled float64 likelihood. Imports are not timed."""

from collections.abc import Callable
from math import prod
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions import BernoulliProbs, ExpandedDistribution, Independent
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs
from numpyro.infer.util import initialize_model

from ..zoo import Case
from .bridge import bridge
from .child import Record, measured
from .plan import DISCRETE
from .problems import problem

jax.config.update("jax_enable_x64", True)  # this module is only ever loaded in a process of its own

WARMUP, DRAWS = 1000, 20_000
NAUTILUS_EFFECTIVE_SIZE = 10_000


def on_unit_cube(case: Case) -> tuple[Callable[[Any], jax.Array], int]:
    """The log-likelihood as a function of the prior's quantiles, and their number."""
    sites = {}

    def note_latents() -> None:
        trace = handlers.trace(handlers.seed(case.model, 0)).get_trace(**case.data)
        sites.update({n: s["fn"].shape() for n, s in trace.items() if s["type"] == "sample" and not s["is_observed"]})

    jax.eval_shape(note_latents)
    ends = dict(zip(sites, np.cumsum([prod(shape) for shape in sites.values()]), strict=True))

    def log_likelihood(cube: jax.Array) -> jax.Array:
        def quantile(site: dict[str, Any]) -> jax.Array | None:
            if site["name"] not in sites:
                return None
            prior, shape, end = site["fn"], sites[site["name"]], ends[site["name"]]
            while isinstance(prior, Independent | ExpandedDistribution):
                prior = prior.base_dist
            level = cube[end - prod(shape) : end].reshape(shape)
            return (level < prior.probs) * 1 if isinstance(prior, BernoulliProbs) else prior.icdf(level)

        trace = handlers.trace(handlers.substitute(case.model, substitute_fn=quantile)).get_trace(**case.data)
        return sum(site["fn"].log_prob(site["value"]).sum() for site in trace.values() if site.get("is_observed"))

    return log_likelihood, int(max(ends.values()))


def nuts(model: str, size: int | None = None) -> Record:
    """One chain of the usual length, which gives no evidence. Discrete latents get Gibbs steps."""
    case = problem(model, size)
    with measured() as record:
        kernel = DiscreteHMCGibbs(NUTS(case.model)) if model in DISCRETE else NUTS(case.model)
        chain = MCMC(kernel, num_warmup=WARMUP, num_samples=1000, progress_bar=False)
        chain.run(jax.random.key(0), **case.data)
        jax.block_until_ready(chain.get_samples())
    return record


def nuts_bridge(model: str, seed: int, cap: float, size: int | None = None) -> Record:
    """The chain is one compiled loop, as in MCMC(progress_bar=False), which would not report the warm-up's steps."""
    case = problem(model, size)
    with measured(cap) as record:
        start_key, chain_key = jax.random.split(jax.random.key(seed))
        start, potential, *_ = initialize_model(start_key, case.model, model_kwargs=case.data)
        kernel, unravel = NUTS(potential_fn=potential), ravel_pytree(start.z)[1]

        def advance(state: Any, _: None) -> tuple[Any, tuple[jax.Array, jax.Array]]:
            state = kernel.sample(state, (), {})
            return state, (ravel_pytree(state.z)[0], state.num_steps)

        state = kernel.init(chain_key, WARMUP, start)
        run = jax.jit(lambda state: jax.lax.scan(advance, state, length=WARMUP + DRAWS)[1]).lower(state).compile()
        chain, steps = jax.block_until_ready(run(state))
        density = jax.jit(jax.vmap(lambda point: -potential(unravel(point))))
        log_evidence, std_error = bridge(np.asarray(chain)[WARMUP:], density, seed)
    return record | {"log_evidence": log_evidence, "std_error": std_error, "evals": int(steps.sum()) + DRAWS}


def smc(model: str, seed: int, cap: float) -> Record:
    from .smc import tempered

    with measured(cap) as record:
        record.update(tempered(problem(model), seed))
    return record


def nautilus(model: str, seed: int, cap: float) -> Record:
    from nautilus import Sampler

    sampler = None

    def progress() -> Record:
        return {"evals": sampler.n_like if sampler else 0}

    with measured(cap, progress) as record:
        log_likelihood, dim = on_unit_cube(problem(model))
        batched = jax.jit(jax.vmap(log_likelihood))
        sampler = Sampler(lambda u: u, lambda u: np.array(batched(u)), dim, vectorized=True, pass_dict=False, seed=seed)
        sampler.run(n_eff=NAUTILUS_EFFECTIVE_SIZE)
    return record | {"log_evidence": sampler.log_z, "std_error": sampler.n_eff**-0.5, "evals": sampler.n_like}


def dynesty(model: str, seed: int, cap: float) -> Record:
    from dynesty import NestedSampler

    sampler = None

    def progress() -> Record:
        return {"evals": sampler.ncall if sampler else 0}

    with measured(cap, progress) as record:
        log_likelihood, dim = on_unit_cube(problem(model))
        compiled = jax.jit(log_likelihood)
        sampler = NestedSampler(lambda u: float(compiled(u)), lambda u: u, dim, rstate=np.random.default_rng(seed))
        sampler.run_nested(print_progress=False)
        results = sampler.results
    return record | progress() | {"log_evidence": results.logz[-1], "std_error": results.logzerr[-1]}


def jaxns(model: str, seed: int, cap: float) -> Record:
    from numpyro.contrib.nested_sampling import NestedSampler

    case = problem(model)
    # NumPyro's default of 10,000 samples would stop it long before it reaches the posterior of sonar.
    max_samples = max(10_000, 3000 * on_unit_cube(case)[1])
    sampler = NestedSampler(case.model, constructor_kwargs={"max_samples": max_samples})
    with measured(cap) as record:
        sampler.run(jax.random.PRNGKey(seed), **case.data)
        results = sampler._results  # NumPyro prints the evidence, but has no public way to read it
        record.update(log_evidence=float(results.log_Z_mean), std_error=float(results.log_Z_uncert))
    return record | {"evals": int(results.total_num_likelihood_evaluations)}
