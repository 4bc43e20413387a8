"""Models that each need one mechanism of the library, for `benchmarks.ablation`."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from numpyro import factor, plate, sample
from scipy import special, stats

from .case import Case, collector

NEEDS: list[Case] = []
case = collector("needs", NEEDS)
_rng = np.random.default_rng(0)


@case(lambda: np.log(2), truth_error=1e-6)
def needle():
    """Half the mass lies in a mode whose basin is a ten-thousandth of the prior."""
    x = sample("x", dist.Uniform().expand([3]))
    factor("fit", jnp.logaddexp(*dist.Normal(np.array([[0.4], [0.8]]), np.array([[0.08], [0.004]])).log_prob(x).sum(1)))


NEEDLE_DRAWS = {"x": _rng.normal(*np.resize([[0.4, 0.08], [0.8, 0.004]], (1000, 2)).T, (3, 1000)).T.clip(0.01, 0.99)}


@case(lambda: 0.0)
def one_shoulder():
    """One coordinate of thirty is a spike on a slab, which holds a tenth of the mass."""
    x = sample("x", dist.Normal().expand([30]))
    first = jnp.logaddexp(*dist.Normal(0.0, np.array([0.01, 0.3])).log_prob(x[0]) + np.log([0.9, 0.1]))
    factor("fit", first + dist.StudentT(12.0, 0.0, 0.1).log_prob(x[1:]).sum() - dist.Normal().log_prob(x).sum())


@case(lambda mixing: -len(mixing) * np.log(2), mixing=np.linalg.qr(_rng.normal(size=(60, 60)))[0])
def soft_walls(mixing):
    """Sixty soft walls, none along an axis. By symmetry each halves the mass."""
    factor("walls", -jnp.logaddexp(0.0, -8 * jnp.dot(mixing, sample("x", dist.Normal().expand([60])))).sum())


def _precise_groups(y):
    """Beside the spread of the groups, the error of 0.001 changes ln Z by about its square."""
    spreads = np.linspace(0.05, 6, 2000)
    logs = [stats.multivariate_normal.logpdf(y, cov=1 + spread**2 * np.eye(len(y))) for spread in spreads]
    return np.log(np.trapezoid(np.exp(logs) * stats.halfnorm.pdf(spreads), spreads))


@case(_precise_groups, truth_error=1e-4, y=np.random.default_rng(0).normal(size=7))
def precise_groups(y):
    """A non-centred hierarchy whose data pin down each effect."""
    mean, spread = sample("mean", dist.Normal()), sample("spread", dist.HalfNormal())
    sample("y", dist.StudentT(6.0, mean + spread * sample("z", dist.Normal().expand([len(y)])), 1e-3), obs=y)


def _signs(y):
    x = np.linspace(0, 3, 30001)[:, None]
    return np.log(np.trapezoid(stats.halfnorm.pdf(x) * stats.norm.pdf(y, x**2, 0.1), x, axis=0)).sum()


@case(_signs, y=np.linspace(1, 3, 32))
def many_lost_signs(y):
    sample("y", dist.Normal(sample("x", dist.Normal().expand([len(y)])) ** 2, 0.1), obs=y)


def _contaminated(centre, y, xp):
    return xp.logaddexp(-0.5 * ((y - centre[..., None]) / 0.15) ** 2, -8.0).sum(-1)


def _far_cluster(y):
    grid = np.linspace(-12, 12, 24001)
    return special.logsumexp(_contaminated(grid, y, np) + stats.norm.logpdf(grid), b=1e-3)


@case(_far_cluster, y=np.r_[np.linspace(-0.1, 0.1, 4), 6.5 + np.linspace(-0.1, 0.1, 9)])
def far_cluster(y):
    """Each reading is precise or wild, and most of them agree on a value far from the prior."""
    factor("y", _contaminated(sample("centre", dist.Normal()), y, jnp))


def _far_mean(y):
    """Given the noise, the mean is integrated in closed form."""
    logs, count = np.linspace(-1, 7, 8001), len(y)
    noise = np.exp(logs)
    scatter = -0.5 * count * y.var() / noise**2 - (count - 1) * np.log(2 * np.pi * noise**2) / 2 - np.log(count) / 2
    centre = stats.norm.logpdf(y.mean(), 0, np.hypot(1, noise / count**0.5))
    return special.logsumexp(scatter + centre + stats.halfcauchy.logpdf(noise) + logs, b=1e-3)


@case(_far_mean, truth_error=1e-6, y=np.random.default_rng(1).normal(150, 1, 4000))
def far_from_a_unit_prior(y):
    """Every climb from the prior ends where a huge noise explains the data."""
    sample("y", dist.Normal(sample("mean", dist.Normal()), sample("noise", dist.HalfCauchy())), obs=y)


@case(lambda noise: np.log((stats.cauchy.cdf(1e5) - stats.cauchy.cdf(1e-3)) / np.log(1e8)), noise=1e-5)
def measured_ratio(noise):
    """The truth is the density of the ratio at 1, which the noise changes only by its square."""
    ratio = sample("top", dist.Cauchy()) / sample("bottom", dist.LogUniform(1e-3, 1e5))
    sample("y", dist.Normal(ratio, noise), obs=1.0)


def _student(y):
    logs = np.linspace(-12, 60, 7201)
    df = np.exp(logs)
    terms = stats.t.logpdf(y[:, None], df).sum(axis=0) + stats.halfcauchy.logpdf(df, 0, 5) + logs
    return special.logsumexp(terms, b=0.01)


@case(_student, truth_error=1e-6, y=_rng.normal(size=80))
def student_by_hand(y):
    """Far in the tail of `df`, the difference of the two log-gamma functions is rounding noise."""
    df = sample("df", dist.HalfCauchy(5.0))
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - 0.5 * jnp.log(np.pi * df)
    factor("y", constant - (df + 1) / 2 * jnp.log1p(y**2 / df))


def _abundance(counts):
    """On a grid in the logarithms of the rate and of the expected count, with each place's animals summed."""
    log_rates, log_means = np.linspace(0.01, 6.99, 350), np.log(counts.mean()) + np.linspace(-0.6, 0.6, 49)
    present, logs = np.arange(1500), []
    ways = special.gammaln(present + 1) - special.gammaln(np.maximum(present - counts[..., None], 0) + 1)
    ways = np.where(present >= counts[..., None], ways - special.gammaln(counts[..., None] + 1), -np.inf).sum(axis=1)
    totals = counts.sum(axis=1)[:, None]
    for log_rate in log_rates:
        for log_chance in log_means[log_means < log_rate] - log_rate:
            missed = (counts.shape[1] * present - totals) * np.log1p(-np.exp(log_chance))
            terms = ways + totals * log_chance + missed + stats.poisson.logpmf(present, np.exp(log_rate))
            logs.append(special.logsumexp(terms, axis=1).sum() + log_chance)
    return special.logsumexp(logs) + np.log(0.02 * 0.025 / 12)


@case(_abundance, truth_error=1e-4, counts=_rng.binomial(_rng.poisson(20, 20)[:, None], 0.15, (20, 3)))
def abundance(counts):
    """An N-mixture. Few animals that are often seen look much like many that seldom are."""
    rate, detection = jnp.exp(sample("log_rate", dist.Uniform(-5, 7))), sample("detection", dist.Uniform())
    with plate("places", len(counts), dim=-2):
        present = sample("present", dist.Poisson(rate))
        with plate("visits", counts.shape[1], dim=-1):
            sample("counts", dist.Binomial(present, detection), obs=counts)


def _sparse_means(y):
    logs = np.linspace(-14, 10, 1201)
    log_masses = stats.halfcauchy.logpdf(np.exp(logs)) + logs + np.log(0.02)
    each = (stats.norm.logpdf(y[:, None], 0, np.hypot(1, np.exp(overall + logs))) + log_masses for overall in logs)
    return special.logsumexp([special.logsumexp(own, axis=1).sum() for own in each] + log_masses)


@case(_sparse_means, truth_error=2e-3, y=_rng.normal(size=50) + 5 * (np.arange(50) < 5))
def sparse_means(y):
    """Under a horseshoe prior each unit has two modes, which makes its inner integral dear."""
    overall = sample("overall", dist.HalfCauchy())
    with plate("means", len(y)):
        sample("y", dist.Normal(sample("mean", dist.Normal(0, overall * sample("local", dist.HalfCauchy())))), obs=y)
