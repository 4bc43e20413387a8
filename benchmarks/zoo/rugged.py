"""Posteriors of the kinds that physical scientists fit: many narrow modes, copies of a mode, and thin ridges.

In each truth, the latents that enter linearly are integrated in closed form, and the others by quadrature.
"""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from scipy import special, stats

from .case import Case, collector
from .reference import log_integral

RUGGED: list[Case] = []
case = collector("rugged", RUGGED)
_rng = np.random.default_rng(11)


def _vector(name, prior, size):
    return sample(name, prior.expand([size]).to_event(1))


def _log_linear(columns, y, noise, scale):
    """The evidence of y ~ N(sum of weight x column, noise), with weights ~ N(0, scale). Columns have batch axes."""
    design = np.stack(np.broadcast_arrays(*columns), -2) * scale / noise
    precision, projected = design @ design.mT + np.eye(len(columns)), design @ (y / noise)
    explained = (projected * np.linalg.solve(precision, projected[..., None])[..., 0]).sum(-1)
    return stats.norm.logpdf(y, 0, noise).sum() + (explained - np.linalg.slogdet(precision)[1]) / 2


def _frequency(times, y):
    def integrand(frequency):
        phase = 2 * np.pi * frequency[:, None] * times
        return _log_linear([np.sin(phase), np.cos(phase)], y, 0.8, 2.0) - np.log(frequency * np.log(100))

    return log_integral(integrand, np.linspace(0.02, 2, 2000))


_NIGHTS = np.sort(_rng.uniform(0, 200, 40))


@case(_frequency, times=_NIGHTS, y=np.sin(2 * np.pi * 0.77 * _NIGHTS + 2) + 0.8 * _rng.normal(size=40))
def frequency_search(times, y):
    """A periodogram of 400 peaks. The true one takes a thousandth of the prior."""
    phase = 2 * jnp.pi * sample("frequency", dist.LogUniform(0.02, 2.0)) * times
    weights = _vector("weights", dist.Normal(0.0, 2.0), 2)
    sample("y", dist.Normal(weights[0] * jnp.sin(phase) + weights[1] * jnp.cos(phase), 0.8), obs=y)


_ANGLES = np.linspace(0, 6, 15)


def _phases(y):
    def one(row):
        return log_integral(
            lambda phase: stats.norm.logpdf(row, np.sin(_ANGLES + phase[:, None]), 0.3).sum(1) - np.log(2 * np.pi),
            np.linspace(0, 2 * np.pi, 9),
        )

    return sum(map(one, y))


@case(_phases, y=np.sin(_ANGLES) + 0.3 * _rng.normal(size=(6, 15)))
def phases_at_the_seam(y):
    """The edges of each phase's prior cut the one mode in two, which makes 64 pieces."""
    phase = _vector("phase", dist.Uniform(0.0, 2 * np.pi), len(y))
    sample("y", dist.Normal(jnp.sin(_ANGLES + phase[:, None]), 0.3), obs=y)


_CHANNELS = np.linspace(0, 10, 60)


def _line(centre, np=np):
    return np.exp(-0.5 * ((_CHANNELS - centre[..., None]) / 0.25) ** 2)


def _lines(y):
    edges = np.linspace(0, 10, 26)
    return log_integral(lambda a, b: _log_linear([_line(a), _line(b)], y, 0.3, 2.0) - np.log(100), edges, edges)


@case(_lines, y=np.array([2.0, 0.5]) @ _line(np.array([3.1, 7.4])) + 0.3 * _rng.normal(size=60))
def strong_and_faint_line(y):
    """Two exchangeable lines. The faint one may also be absent, and then lies anywhere."""
    centres, heights = _vector("centres", dist.Uniform(0.0, 10.0), 2), _vector("heights", dist.Normal(0.0, 2.0), 2)
    sample("y", dist.Normal(heights @ _line(centres, jnp), 0.3), obs=y)


def _squares(y):
    def one(value):
        return log_integral(lambda x: stats.halfnorm.logpdf(x) + stats.norm.logpdf(value, x**2, 0.1), np.arange(6))

    return sum(map(one, y))


@case(_squares, y=np.linspace(0.5, 3, 10))
def lost_signs(y):
    """Only squares are measured, which leaves 1,024 modes."""
    sample("y", dist.Normal(_vector("x", dist.Normal(), len(y)) ** 2, 0.1), obs=y)


def _change(y):
    after = np.arange(len(y)) > np.arange(len(y))[:, None]
    return special.logsumexp(_log_linear([~after, after], y, 1.0, 5.0)) - np.log(len(y))


@case(_change, y=np.repeat([1.0, 2.2, 1.4], [30, 35, 35]) + _rng.normal(size=100))
def change_point(y):
    """The likelihood is a staircase in the time of the change, with no gradient."""
    time, levels = sample("time", dist.Uniform(0.0, len(y))), _vector("levels", dist.Normal(0.0, 5.0), 2)
    sample("y", dist.Normal(jnp.where(np.arange(len(y)) > time, levels[1], levels[0]), 1.0), obs=y)


def _log_one_mean(y, variances, scale):
    """The evidence of y ~ N(mean, variances), with mean ~ N(0, scale). The variances have batch axes."""
    weights = np.broadcast_to(1 / variances, (len(variances), len(y)))
    total, centre = weights.sum(1), weights @ y / weights.sum(1)
    scatter = stats.norm.logpdf(y, centre[:, None], weights**-0.5).sum(1) + np.log(2 * np.pi / total) / 2
    return scatter + stats.norm.logpdf(centre, 0, np.sqrt(scale**2 + 1 / total))


def _far(y):
    def integrand(log_noise):
        noise = np.exp(log_noise)
        return stats.halfcauchy.logpdf(noise, 0, 5) + log_noise + _log_one_mean(y, noise[:, None] ** 2, 10.0)

    return log_integral(integrand, np.arange(-2, 12))


@case(_far, y=_rng.normal(150, 4, 60))
def far_from_the_prior(y):
    """Every climb from the prior ends where a huge noise explains the data. The mass lies 15 deviations out."""
    sample("y", dist.Normal(sample("mean", dist.Normal(0.0, 10.0)), sample("noise", dist.HalfCauchy(5.0))), obs=y)


def _product(y):
    return log_integral(lambda t: np.log(-np.log(t)) + stats.norm.logpdf(y, t, 0.002), [y - 0.02, y + 0.02])


@case(_product, y=0.15)
def product_in_a_box(y):
    """A thin hyperbola that runs from one edge of the prior to another."""
    sample("y", dist.Normal(_vector("x", dist.Uniform(), 2).prod(), 0.002), obs=y)


_DELAYS = np.linspace(0, 6, 40)


def _decays(y):
    def integrand(*log_rates):
        curves = [np.exp(-np.exp(each)[..., None] * _DELAYS) for each in log_rates]
        return _log_linear(curves, y, 0.05, 3.0) - 2 * np.log(np.log(400))

    edges = np.linspace(np.log(0.05), np.log(20), 21)
    return log_integral(integrand, edges, edges)


@case(_decays, y=2 * np.exp(-1.5 * _DELAYS) + np.exp(-0.4 * _DELAYS) + 0.05 * _rng.normal(size=40))
def two_decays(y):
    """Exchangeable exponentials, whose sizes and rates trade off along a bent ridge."""
    rates, sizes = _vector("rates", dist.LogUniform(0.05, 20.0), 2), _vector("sizes", dist.Normal(0.0, 3.0), 2)
    sample("y", dist.Normal(sizes @ jnp.exp(-rates[:, None] * _DELAYS), 0.05), obs=y)


def _summed_effects(y):
    def integrand(log_scale):
        scale = np.exp(log_scale)
        return stats.halfcauchy.logpdf(scale) + log_scale + _log_one_mean(y, scale[:, None] ** 2 + 0.04, 10.0)

    return log_integral(integrand, [-28, -5, -2, 0, 3, 12])


@case(_summed_effects, y=np.array([0.9, 1.4, 0.7, 1.2]))
def effects_integrated_by_hand(y):
    """With four groups, the mean widens with the scale into a funnel."""
    mean, scale = sample("mean", dist.Normal(0.0, 10.0)), sample("scale", dist.HalfCauchy(1.0))
    sample("y", dist.Normal(mean, jnp.hypot(scale, 0.2)), obs=y)


def _meta_regression(x, errors, y):
    def integrand(log_scale):
        variances = np.exp(2 * log_scale)[:, None] + errors**2
        marginal = [stats.multivariate_normal.logpdf(y, cov=np.diag(each) + 25 * x @ x.T) for each in variances]
        return stats.halfcauchy.logpdf(np.exp(log_scale)) + log_scale + marginal

    return log_integral(integrand, [-28, -5, -2, 0, 3, 12])


def _studies(count):
    x, errors = _rng.normal(size=(count, 9)), _rng.uniform(0.2, 0.6, count)
    return {"x": x, "errors": errors, "y": x @ _rng.normal(size=9) + np.hypot(errors, 0.3) * _rng.normal(size=count)}


@case(_meta_regression, **_studies(14))
def meta_regression(x, errors, y):
    """The same funnel in ten dimensions: 14 studies, whose effects are integrated out by hand, and nine slopes."""
    slopes, scale = _vector("slopes", dist.Normal(0.0, 5.0), 9), sample("scale", dist.HalfCauchy(1.0))
    sample("y", dist.Normal(x @ slopes, jnp.hypot(scale, errors)), obs=y)
