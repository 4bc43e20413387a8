"""The gallery's evidence, by routes that share no code with the models or the library.

Two are too slow to compute on demand. `python -m benchmarks.zoo` computes them again beside the stored values.
"""

import numpy as np
from scipy import special, stats

from .reference import log_average, log_conjugate_regression, log_gamma_poisson, log_gaussian, log_integral

# ln Z and its standard error, from the functions of the same names.
STORED = {"admissions": (-62.75167, 2.4e-4), "horseshoe": (-63.10034, 2.1e-4)}


def batting(at_bats, hits):
    """Beta-binomial marginals, then quadrature."""

    def integrand(league, log_pooling):
        a, b = league * np.exp(log_pooling), (1 - league) * np.exp(log_pooling)
        players = stats.betabinom.logpmf(hits, at_bats, a[..., None], b[..., None])
        return np.log(1.5) - 1.5 * log_pooling + players.sum(-1)

    return log_integral(integrand, [0, 0.2, 0.4, 1], [0, 6, 20])


def admissions(department, group, applied, admitted):
    """Scales and correlation from the prior; given them, the logits by importance sampling from a linear model."""
    observed = special.logit(admitted / applied)
    variance = 1.2 * applied / (admitted * (applied - admitted))  # widened, to cover the binomial's tails
    design = np.column_stack([np.ones(len(group)), group])
    same = department[:, None] == department

    def integrand(cube):
        scales, correlation = stats.halfnorm.ppf(cube[:, :2]), stats.beta.ppf(cube[:, 2], 2, 2, -1, 2)
        between = np.where(np.eye(2), 1, correlation[:, None, None]) * scales[:, None] * scales[:, :, None]
        prior = 4 * design @ design.T + same * (design @ between @ design.T)
        total = prior + np.diag(variance)
        gain = np.linalg.solve(total, prior).mT
        root = np.linalg.cholesky(gain * variance + 1e-12 * np.eye(len(group)))
        logits = gain @ observed + (root @ special.ndtri(cube[:, 3:, None]))[..., 0]
        ratio = stats.binom.logpmf(admitted, applied, special.expit(logits))
        ratio -= stats.norm.logpdf(observed, logits, np.sqrt(variance))
        return log_gaussian(observed, total) + ratio.sum(-1)

    return log_average(integrand, 3 + len(group), 14)


def gaussian_process(x, y):
    """Quadrature in the logs of the three parameters, in the kernel's eigenbasis."""

    def integrand(length, height, noise):
        values, vectors = np.linalg.eigh(np.exp(-0.5 * (np.subtract.outer(x, x) / np.exp(length.item())) ** 2))
        variances = np.exp(2 * height[..., None]) * values.clip(0) + np.exp(2 * noise[..., None]) + 1e-6
        prior = stats.norm.logpdf(length) + stats.norm.logpdf(height) + stats.norm.logpdf(noise, -1)
        return prior - 0.5 * ((y @ vectors) ** 2 / variances + np.log(2 * np.pi * variances)).sum(-1)

    return log_integral(integrand, [-6, -1.5, 1, 6], [-6, 5], [-5, 1.5])


def horseshoe(X, y):
    """Slopes and variance in closed form, then the shrinkage scales from their prior."""

    def integrand(cube):
        scales = stats.halfcauchy.ppf(cube)
        return log_conjugate_regression(X, y, 0.5 * scales[:, :1] * scales[:, 1:], 2.0, 2.0)

    return log_average(integrand, 1 + X.shape[1], 17)


def autoregression(y):
    """A linear regression on the lags, then quadrature over the noise."""
    design = np.column_stack([np.ones(len(y) - 2), y[1:-1], y[:-2]])

    def integrand(noise):
        covariance = design @ design.T + noise[:, None, None] ** 2 * np.eye(len(design))
        return stats.halfnorm.logpdf(noise) + log_gaussian(y[2:], covariance)

    return log_integral(integrand, [0.1, 1.5])


def ordinal(x, rating):
    def integrand(slope, first, log_gap):
        low = first[..., None] - slope[..., None] * x
        high = low + np.exp(log_gap[..., None])
        chances = np.choose(
            rating, [special.expit(low), special.expit(high) - special.expit(low), special.expit(-high)]
        )
        prior = stats.norm.logpdf(slope, 0, 2) + stats.norm.logpdf(first) + stats.norm.logpdf(log_gap)
        return prior + np.log(chances).sum(-1)

    return log_integral(integrand, [-1.5, 4.5], [-4, 2], [-2.5, 2.2])


def zero_inflated(x, catch):
    def integrand(idle, intercept, slope):
        counts = stats.poisson.logpmf(catch, np.exp(intercept[..., None] + slope[..., None] * x))
        rows = np.where(catch == 0, np.log(idle + (1 - idle) * np.exp(counts)), np.log1p(-idle) + counts)
        return stats.norm.logpdf(intercept, 0, 2) + stats.norm.logpdf(slope) + rows.sum(-1)

    return log_integral(integrand, [0, 1], [-0.2, 2], [-0.5, 1.5])


def changepoint(accidents):
    """A sum of gamma-Poisson marginals."""
    years = np.arange(len(accidents))
    before = np.cumsum(accidents) - accidents
    splits = log_gamma_poisson(before, years, 1.0, 0.5)
    splits += log_gamma_poisson(accidents.sum() - before, len(years) - years, 1.0, 0.5)
    return special.logsumexp(splits, b=1 / len(years)) - special.gammaln(accidents + 1).sum()


def volatility(returns):
    """A filter on a fine grid of the walk, in units of its step, then quadrature over the step."""
    grid = np.linspace(-60, 60, 481)
    moves = stats.norm.pdf(np.subtract.outer(grid, grid)) * (grid[1] - grid[0])

    def integrand(step):
        mass = np.broadcast_to(grid == 0, (len(step), len(grid)))
        for today in returns:
            mass = mass @ moves * stats.t.pdf(today, 8, 0, np.exp(step[:, None] * grid))
        return stats.expon.logpdf(step, 0, 0.1) + np.log(mass.sum(-1))

    return log_integral(integrand, [0, 1.2])


def survival(treated, weeks, relapsed):
    def integrand(shape, baseline, benefit):
        log_hazard = shape[..., None] * (np.log(weeks) - baseline[..., None] - benefit[..., None] * treated)
        rows = relapsed * (np.log(shape[..., None] / weeks) + log_hazard) - np.exp(log_hazard)
        return stats.gamma.logpdf(shape, 2) + stats.norm.logpdf(baseline, 2) + stats.norm.logpdf(benefit) + rows.sum(-1)

    return log_integral(integrand, [0.1, 4], [-0.5, 5], [-2.5, 5])
