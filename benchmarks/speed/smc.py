"""BlackJAX's adaptive tempered SMC, with Hamiltonian moves that are tuned on the particles."""

from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import extend_params, resampling
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.infer.util import constrain_fn, initialize_model, log_likelihood, potential_energy, unconstrain_fn

from ..zoo import Case
from .child import Record

PARTICLES, TARGET_ESS, MOVES, LEAPS, ACCEPTANCE = 1024, 0.8, 3, 8, 0.75


def tempered(case: Case, seed: int) -> Record:
    """The sampler states no error."""
    model, data, (start_key, prior_key, key) = case.model, case.data, jax.random.split(jax.random.key(seed), 3)
    start, _, _, sites = initialize_model(start_key, model, model_kwargs=data, validate_grad=False)
    observed = [name for name, site in sites.items() if site.get("is_observed")]
    unravel = ravel_pytree(start.z)[1]

    def likelihood(point: jax.Array) -> jax.Array:
        terms = log_likelihood(model, constrain_fn(model, (), data, unravel(point)), batch_ndims=0, **data)
        return jnp.nan_to_num(sum(term.sum() for term in terms.values()), nan=-1e300, neginf=-1e300)

    def prior(point: jax.Array) -> jax.Array:
        return -potential_energy(handlers.block(model, hide=observed), (), data, unravel(point))

    def prior_draw(key: jax.Array) -> jax.Array:
        trace = handlers.trace(handlers.seed(model, key)).get_trace(**data)
        return ravel_pytree(unconstrain_fn(model, (), data, {name: trace[name]["value"] for name in start.z}))[0]

    @jax.jit
    def advance(key: jax.Array, state: Any, step_size: jax.Array) -> tuple[Any, jax.Array, jax.Array]:
        covariance = jnp.atleast_2d(jnp.cov(state.particles.T, aweights=state.weights))
        mass = covariance if len(covariance) <= PARTICLES / 10 else jnp.diag(covariance)
        moves = extend_params({"step_size": step_size, "inverse_mass_matrix": mass, "num_integration_steps": LEAPS})
        kernel = blackjax.hmc.build_kernel(), blackjax.hmc.init, moves
        sampler = blackjax.adaptive_tempered_smc(
            prior, likelihood, *kernel, resampling.systematic, TARGET_ESS, num_mcmc_steps=MOVES
        )
        state, info = sampler.step(key, state)
        return (
            state,
            info.log_likelihood_increment,
            step_size * jnp.exp(info.update_info.acceptance_rate.mean() - ACCEPTANCE),
        )

    particles = jax.jit(jax.vmap(prior_draw))(jax.random.split(prior_key, PARTICLES))
    state = blackjax.adaptive_tempered_smc.init(particles)._replace(tempering_param=np.float64(0))
    log_evidence, stages, step_size = 0.0, 0, np.float64(0.7 * particles.shape[1] ** -0.25)
    while state.tempering_param < 1:
        state, increment, step_size = advance(jax.random.fold_in(key, stages), state, step_size)
        log_evidence, stages = log_evidence + float(increment), stages + 1
    evals = stages * PARTICLES * (2 + MOVES * LEAPS)
    return {"log_evidence": log_evidence, "evals": evals}
