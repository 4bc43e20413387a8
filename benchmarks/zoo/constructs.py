"""NumPyro's handlers and control flow, dependent supports, discrete latents, and likelihoods without gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from scipy import optimize, special, stats

from .case import Case, collector
from .reference import log_gaussian, log_integral

CASES: list[Case] = []
case = collector("language", CASES)
_rng = np.random.default_rng(2)


@case(lambda y: stats.norm.logpdf(y, 1, 2).sum(), y=np.array([0.3, 2.8, -1.1]))
def no_parameters(y):
    sample("y", dist.Normal(1.0, 2.0), obs=y)


def _window(times):
    def integrand(start, share):
        end = start + share * (start + 1)
        return -start + stats.norm.logpdf(times[0], start, 0.4) + stats.norm.logpdf(times[1], end, 0.4)

    return log_integral(integrand, [0, 6], [0, 1])


@case(_window, times=np.array([1.1, 1.4]))
def dependent_window(times):
    start = sample("start", dist.Exponential(1.0))
    end = sample("end", dist.Uniform(start, 2 * start + 1))
    sample("times", dist.Normal(jnp.stack([start, end]), 0.4), obs=times)


@case(lambda y: np.log(2 / (2 + len(y))) - (2 + len(y)) * np.log(y.max()), y=np.array([2.2, 0.4, 3.7, 1.5, 3.1]))
def latent_upper_bound(y):
    sample("y", dist.Uniform(0.0, sample("bound", dist.Pareto(1.0, 2.0))), obs=y)


_GAPPY = np.array([1.4, np.nan, 0.2, 2.1, np.nan, 1.0])


@case(lambda y, seen: log_gaussian(y[seen], 4 + 0.49 * np.eye(seen.sum())), y=_GAPPY, seen=~np.isnan(_GAPPY))
def masked_rows(y, seen):
    mean = sample("mean", dist.Normal(0.0, 2.0))
    with plate("rows", len(y)), handlers.mask(mask=seen):
        sample("y", dist.Normal(mean, 0.7), obs=y)


def _imputed(x, seen, y):
    of_x = 1 + np.eye(len(x))
    joint = np.block([[of_x, 2 * of_x], [2 * of_x, 4 * of_x + 0.25 * np.eye(len(x))]])
    kept = np.concatenate([seen, np.ones(len(y), bool)])
    return log_gaussian(np.concatenate([x, y])[kept], joint[np.ix_(kept, kept)])


@case(_imputed, x=np.nan_to_num(_GAPPY), seen=~np.isnan(_GAPPY), y=np.array([3.0, -0.8, 0.1, 4.6, 2.7, 1.6]))
def imputed_covariate(x, seen, y):
    mean = sample("mean", dist.Normal(0.0, 1.0))
    with plate("rows", len(y)):
        filled = sample("x", dist.Normal(mean, 1.0), obs=x, obs_mask=seen)
        sample("y", dist.Normal(2 * filled, 0.5), obs=y)


def _discounted(old, new):
    coefficients = 0.3 * np.log(special.comb(50, old)) + np.log(special.comb(20, new))
    return coefficients + special.betaln(1 + 0.3 * old + new, 1 + 0.3 * (50 - old) + 20 - new)


@case(_discounted, old=31, new=7)
def scaled_history(old, new):
    chance = sample("chance", dist.Uniform(0.0, 1.0))
    with handlers.scale(scale=0.3):
        sample("old", dist.Binomial(50, chance), obs=old)
    sample("new", dist.Binomial(20, chance), obs=new)


def _cause_and_effect():
    cause = sample("cause", dist.Normal(0.0, 1.0))
    middle = sample("middle", dist.Normal(deterministic("doubled", 2 * cause), 1.0))
    sample("effect", dist.Normal(middle, 0.5))


@case(lambda effect: stats.norm.logpdf(effect, 0, np.sqrt(5.25)), effect=3.4)
def conditioned_chain(effect):
    handlers.condition(_cause_and_effect, data={"effect": effect})()


def _reparam(y):
    return log_integral(
        lambda log_scale: (
            stats.norm.logpdf(log_scale, 0, 0.7)
            + stats.norm.logpdf(y, 0, np.hypot(np.exp(log_scale[:, None]), 0.6)).sum(-1)
        ),
        [-6, 6],
    )


@case(_reparam, y=np.array([1.9, -0.7, 0.3, -2.4]))
def reparam_effects(y):
    scale = sample("scale", dist.LogNormal(0.0, 0.7))
    with plate("groups", len(y)), handlers.reparam(config={"effect": LocScaleReparam(0.0)}):
        sample("y", dist.Normal(sample("effect", dist.Normal(0.0, scale)), 0.6), obs=y)


def _state_space(y):
    def integrand(memory):
        lags = np.subtract.outer(np.arange(len(y)), np.arange(len(y)))
        response = np.tril(memory[:, None, None] ** abs(lags))
        return np.log(0.5) + log_gaussian(y, 0.64 * response @ response.mT + 0.25 * np.eye(len(y)))

    return log_integral(integrand, [-1, 1])


@case(_state_space, y=np.array([0.9, 1.6, 0.8, 1.3, -0.2, -1.1, -1.7, -0.6, 0.1, -0.4, 1.2, 0.7]))
def scan_state_space(y):
    memory = sample("memory", dist.Uniform(-1.0, 1.0))

    def advance(state, reading):
        state = sample("state", dist.Normal(memory * state, 0.8))
        sample("y", dist.Normal(state, 0.5), obs=reading)
        return state, None

    scan(advance, jnp.zeros(()), jnp.asarray(y))


def _outliers(y):
    def integrand(centre):
        rows = 0.85 * stats.norm.pdf(y, centre[:, None], 0.5) + 0.15 * stats.norm.pdf(y, centre[:, None], 5)
        return stats.norm.logpdf(centre, 0, 3) + np.log(rows).sum(-1)

    return log_integral(integrand, np.linspace(-15, 15, 11))


@case(_outliers, y=np.array([1.1, 0.6, 1.5, 8.2, 0.9, 1.3, -4.0, 0.7]))
def discrete_outliers(y):
    centre = sample("centre", dist.Normal(0.0, 3.0))
    with plate("rows", len(y)):
        wild = sample("wild", dist.Bernoulli(0.15))
        sample("y", dist.Normal(centre, jnp.where(wild, 5.0, 0.5)), obs=y)


def _die(rolls):
    return np.log(np.dot([0.2, 0.5, 0.3], [(rolls.max() <= sides) / sides ** len(rolls) for sides in (4, 6, 12)]))


@case(_die, rolls=np.array([2, 5, 1, 4]))
def discrete_only(rolls):
    sides = jnp.array([4.0, 6.0, 12.0])[sample("die", dist.Categorical(jnp.array([0.2, 0.5, 0.3])))]
    with plate("throws", len(rolls)):
        sample("rolls", dist.Uniform(0.0, sides), obs=rolls)


def _hidden_markov(counts):
    def integrand(stay, busy):
        quiet_mass, busy_mass = 1.0, 0.0
        for count in counts:
            to_quiet = stay * quiet_mass + (1 - stay) * busy_mass
            to_busy = (1 - stay) * quiet_mass + stay * busy_mass
            quiet_mass, busy_mass = to_quiet * stats.poisson.pmf(count, 1), to_busy * stats.poisson.pmf(count, busy)
        return stats.beta.logpdf(stay, 4, 2) + stats.gamma.logpdf(busy, 5) + np.log(quiet_mass + busy_mass)

    return log_integral(integrand, [0, 1], [0, 20])


@case(_hidden_markov, counts=np.array([0, 1, 2, 0, 6, 8, 4, 7, 1, 0, 1, 1, 0, 5, 9, 6, 3, 0, 2, 1]))
def hidden_markov(counts):
    stay = sample("stay", dist.Beta(4.0, 2.0))
    rates = jnp.stack([1.0, sample("busy", dist.Gamma(5.0, 1.0))])
    moves = jnp.where(jnp.eye(2, dtype=bool), stay, 1 - stay)

    def advance(state, count):
        state = sample("state", dist.Categorical(moves[state]), infer={"enumerate": "parallel"})
        sample("counts", dist.Poisson(rates[state]), obs=count)
        return state, None

    scan(advance, 0, jnp.asarray(counts))


_RADII = np.linspace(0.1, 2.0, 12)


def _fringes(radii, y):
    def integrand(wavenumber):
        shape = special.j0(wavenumber[:, None] * radii)
        return np.log(0.5) + log_gaussian(y, 4 * shape[:, :, None] * shape[:, None] + 0.01 * np.eye(len(y)))

    return log_integral(integrand, np.linspace(1, 3, 5))


@case(_fringes, radii=_RADII, y=1.5 * special.j0(2.1 * _RADII) + 0.1 * _rng.normal(size=12))
def callback_bessel(radii, y):
    phase = sample("wavenumber", dist.Uniform(1.0, 3.0)) * radii
    shape = jax.pure_callback(
        special.j0, jax.ShapeDtypeStruct(phase.shape, phase.dtype), phase, vmap_method="expand_dims"
    )
    sample("y", dist.Normal(sample("height", dist.Normal(0.0, 2.0)) * shape, 0.1), obs=y)


def _orbit(times, y):
    def integrand(eccentricity, axis):
        e = eccentricity[..., None]
        anomaly = optimize.newton(lambda x: x - e * np.sin(x) - times, times + 0 * e, tol=1e-12)
        radius = axis[..., None] * (1 - e * np.cos(anomaly))
        return stats.lognorm.logpdf(axis, 0.5) - np.log(0.8) + stats.norm.logpdf(y, radius, 0.1).sum(-1)

    return log_integral(integrand, [0, 0.8], [0.8, 1.9])


@case(_orbit, times=np.linspace(0.3, 5.9, 8), y=np.array([0.9, 1.31, 1.52, 1.86, 1.7, 1.66, 1.17, 0.84]))
def while_loop_orbit(times, y):
    """Kepler's equation, iterated to convergence: JAX cannot differentiate the loop in reverse."""
    eccentricity = sample("eccentricity", dist.Uniform(0.0, 0.8))
    tolerance = 100 * jnp.finfo(jnp.result_type(float)).eps

    def improve(anomaly):
        return times + eccentricity * jnp.sin(anomaly)

    anomaly = jax.lax.while_loop(lambda x: jnp.abs(improve(x) - x).max() > tolerance, improve, improve(times))
    radius = sample("axis", dist.LogNormal(0.0, 0.5)) * (1 - eccentricity * jnp.cos(anomaly))
    sample("y", dist.Normal(radius, 0.1), obs=y)
