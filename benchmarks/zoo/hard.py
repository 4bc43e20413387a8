"""Posteriors that are far from Gaussian, or far from the prior."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import factor, plate, sample
from scipy import special, stats

from .case import Case, collector
from .reference import log_gaussian, log_integral

CASES: list[Case] = []
case = collector("hard", CASES)
_rng = np.random.default_rng(3)


def _standard(name, size):
    return sample(name, dist.Normal(0.0, 1.0).expand([size]).to_event(1))


def _funnel(y, errors):
    def integrand(log_scale):
        scale = np.exp(log_scale)
        covariance = 9 + scale[:, None, None] ** 2 * np.eye(len(y)) + np.diag(errors**2)
        return stats.halfcauchy.logpdf(scale) + log_scale + log_gaussian(y, covariance)

    return log_integral(integrand, [-28, -3, 6])


_CLINICS = {"y": np.array([1.9, -0.4, 0.8, 3.1, 1.2, -1.5, 0.6, 2.4, 0.9, 1.4]), "errors": np.linspace(0.7, 1.8, 10)}


@case(_funnel, **_CLINICS)
def funnel_centred(y, errors):
    mean, scale = sample("mean", dist.Normal(0.0, 3.0)), sample("scale", dist.HalfCauchy(1.0))
    with plate("clinics", len(y)):
        sample("y", dist.Normal(sample("effect", dist.Normal(mean, scale)), errors), obs=y)


@case(_funnel, **_CLINICS)
def funnel_non_centred(y, errors):
    mean, scale = sample("mean", dist.Normal(0.0, 3.0)), sample("scale", dist.HalfCauchy(1.0))
    sample("y", dist.Normal(mean + scale * _standard("offset", len(y)), errors), obs=y)


@case(_funnel, y=3 * _CLINICS["y"], errors=_CLINICS["errors"] / 30)
def funnel_inverted(y, errors):
    """Precise data bend the non-centred form into a thin curved sheet."""
    funnel_non_centred(y, errors)


@case(lambda mixing: -len(mixing) * np.log(2), mixing=np.linalg.qr(_rng.normal(size=(6, 6)))[0])
def skewed_rotation(mixing):
    """Six soft walls, none along an axis. By symmetry each halves the mass."""
    factor("walls", -jnp.logaddexp(0.0, -12 * jnp.dot(mixing, _standard("x", len(mixing)))).sum())


@case(lambda y: stats.cauchy.logpdf(y, 0, 1.3).sum(), y=np.array([0.4, -2.0, 7.0, 1.1]))
def heavy_tails(y):
    with plate("rows", len(y)):
        sample("y", dist.Cauchy(sample("x", dist.Cauchy(0.0, 1.0)), 0.3), obs=y)


def _banana(y):
    return log_integral(
        lambda x: stats.norm.logpdf(x) + stats.norm.logpdf(y, -(x**2), np.hypot(1, 0.03)), np.linspace(-6, 6, 5)
    )


@case(_banana, y=-1.0)
def curved_ridge(y):
    x = _standard("x", 2)
    sample("y", dist.Normal(x[1] - x[0] ** 2, 0.03), obs=y)


def _product(y):
    return log_integral(
        lambda x: np.log(2) + stats.norm.logpdf(x) + stats.norm.logpdf(y, 0, np.hypot(x, 0.05)), [0, 1, 9]
    )


@case(_product, y=1.5)
def two_ridges(y):
    """Only a product is measured, which leaves both branches of a hyperbola."""
    sample("y", dist.Normal(_standard("x", 2).prod(), 0.05), obs=y)


def _shell(radius):
    return log_integral(
        lambda r: stats.chi.logpdf(r, 4) + stats.norm.logpdf(radius, r, 0.03), [radius - 0.3, radius + 0.3]
    )


@case(_shell, radius=2.5)
def thin_shell(radius):
    sample("radius", dist.Normal(jnp.linalg.norm(_standard("x", 4)), 0.03), obs=radius)


def _labels(y):
    def integrand(*means):
        rows = sum(stats.norm.pdf(y, mean[..., None]) for mean in means) / 3
        return sum(stats.norm.logpdf(mean, 0, 5) for mean in means) + np.log(rows).sum(-1)

    # The six orderings carry equal mass, and the clusters lie so far apart that this box holds one of them whole.
    return np.log(6) + log_integral(integrand, [-7.5, -2.5], [-2.5, 2.5], [2.5, 7.5])


@case(_labels, y=np.repeat([-5.0, 0.0, 5.0], 15) + 0.9 * _rng.normal(size=45))
def label_switching(y):
    means = sample("means", dist.Normal(0.0, 5.0).expand([3]).to_event(1))
    sample("y", dist.MixtureSameFamily(dist.Categorical(jnp.ones(3) / 3), dist.Normal(means, 1.0)), obs=y)


def _periodic(times, y):
    def integrand(frequency):
        waves = np.cos(2 * np.pi * frequency[:, None, None] * np.subtract.outer(times, times))
        return log_gaussian(y, waves + 0.36 * np.eye(len(y))) - np.log(2.9)

    return log_integral(integrand, np.linspace(0.1, 3, 100))


_NIGHTS = np.arange(20.0) + 0.03 * _rng.normal(size=20)


@case(_periodic, times=_NIGHTS, y=np.sin(2 * np.pi * 0.31 * _NIGHTS + 1) + 0.6 * _rng.normal(size=20))
def periodic_signal(times, y):
    """Almost regular sampling gives the frequency five aliases of unequal mass."""
    phase = 2 * jnp.pi * sample("frequency", dist.Uniform(0.1, 3.0)) * times
    weights = _standard("weights", 2)
    sample("y", dist.Normal(weights[0] * jnp.sin(phase) + weights[1] * jnp.cos(phase), 0.6), obs=y)


def _two_modes(centres, widths):
    return special.logsumexp(stats.norm.logpdf(centres, 0, np.hypot(1, widths)[:, None]).sum(1))


@case(_two_modes, centres=np.array([[-0.6, 0.2, -0.4], [1.0, -0.7, 0.6]]), widths=np.array([0.5, 0.04]))
def narrow_beside_broad(centres, widths):
    bumps = dist.Normal(centres, widths[:, None]).log_prob(_standard("x", centres.shape[1])).sum(1)
    factor("bumps", jnp.logaddexp(bumps[0], bumps[1]))


def _terraces():
    steps = np.arange(8)
    return special.logsumexp(-3.0 * steps, b=((steps + 1) ** 3 - steps**3) / 8**3)


@case(_terraces)
def terraces():
    """Nested cubes of constant likelihood: the gradient is zero wherever it exists."""
    x = sample("x", dist.Uniform(-1.0, 1.0).expand([3]).to_event(1))
    factor("height", -3 * jnp.floor(8 * jnp.abs(x).max()))


@case(lambda y: 4 * stats.norm.logpdf(y, 0, np.hypot(1, 0.5)) - np.log(24), y=0.8)
def only_when_sorted(y):
    """The likelihood is zero on 23 of 24 equally likely orderings."""
    x = _standard("x", 4)
    factor("sorted", jnp.where((jnp.diff(x) > 0).all(), 0.0, -jnp.inf))
    sample("y", dist.Normal(x, 0.5), obs=y)


@case(lambda y: stats.norm.logpdf(y, 0, np.hypot(1, 0.2)).sum(), y=np.array([14.0, -45.0, 0.5]))
def prior_tail(y):
    sample("y", dist.Normal(_standard("x", len(y)), 0.2), obs=y)


@case(lambda count: stats.nbinom.logpmf(count, 2, 3 / 4), count=400)
def gamma_tail(count):
    sample("count", dist.Poisson(sample("rate", dist.Gamma(2.0, 3.0))), obs=count)


# Neighbouring float64 values near 2e9 lie 2.4e-7 apart.
@case(lambda y: stats.norm.logpdf(y, 0, np.hypot(1, 0.1)).sum() - 2e9, truth_error=3e-7, y=np.array([0.7, -1.2]))
def large_offset(y):
    sample("y", dist.Normal(_standard("x", len(y)), 0.1), obs=y)
    factor("offset", -2e9)


@case(
    lambda y, errors: stats.norm.logpdf(y, 0, np.hypot(1e3, errors)).sum(), y=np.ones(4), errors=np.logspace(-4, 2, 4)
)
def unequal_scales(y, errors):
    sample("y", dist.Normal(sample("x", dist.Normal(0.0, 1e3).expand([len(y)]).to_event(1)), errors), obs=y)
