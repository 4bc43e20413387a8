"""The default Bayesian t-test (Rouder et al. 2009), with its Bayes factor by quadrature over the noncentral t."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

Y = np.random.default_rng(3).normal(0.45, 1.0, 30)
T = stats.ttest_1samp(Y, 0).statistic


class TTest:
    data = {"y": Y}  # noqa: RUF012

    @staticmethod
    def model(y, scale=0.707):
        noise = numpyro.sample("noise", dist.LogUniform(1e-2, 1e2))  # Jeffreys's prior, wherever the data allow
        effect = numpyro.sample("effect", dist.Cauchy(0.0, scale))
        with numpyro.plate("subjects", len(y)):
            numpyro.sample("y", dist.Normal(effect * noise, noise), obs=y)

    @staticmethod
    def log_bayes_factor(scale=0.707, low=-np.inf, high=np.inf):
        prior, grid = stats.cauchy(0, scale), np.linspace(max(low, -1.5), min(high, 2.5), 8001)
        ratio = stats.nct.pdf(T, len(Y) - 1, grid * np.sqrt(len(Y))) / stats.t.pdf(T, len(Y) - 1)
        return np.log(integrate.simpson(ratio * prior.pdf(grid), x=grid) / (prior.cdf(high) - prior.cdf(low)))


class Mixed:
    """A linear mixed model with a free scale of its groups: Gaussian given that scale."""

    group, x = np.repeat(np.arange(100), 3), np.tile([-1.0, 0.0, 1.0], 100)
    y = np.random.default_rng(0).normal(0, 0.8, 100)[group] + 0.2 * x + np.random.default_rng(1).normal(size=300)

    def model(self, scale=1.0):
        slope = numpyro.sample("slope", dist.Normal(0.0, scale))
        spread = numpyro.sample("spread", dist.HalfNormal(1.0))
        with numpyro.plate("groups", 100):
            level = numpyro.sample("level", dist.Normal(0.0, spread))
        with numpyro.plate("rows", 300):
            numpyro.sample("y", dist.Normal(level[self.group] + slope * self.x, 1.0), obs=self.y)

    def null(self, spread=None):
        """With no slope. The means of the groups tell of the spread, and the rest of the slope alone."""
        means, grid = self.y.reshape(100, 3).mean(axis=1), np.linspace(0, 3, 3001)
        rest = stats.norm.logpdf(self.y - means[self.group]).sum() + 50 * np.log(2 * np.pi / 3)
        each = stats.norm.logpdf(means[:, None], 0, np.sqrt(1 / 3 + (grid if spread is None else spread) ** 2)).sum(0)
        return rest + (
            np.log(np.trapezoid(np.exp(each) * stats.halfnorm.pdf(grid), grid)) if spread is None else each[0]
        )

    def slope(self, scale=1.0):
        """Its posterior, and the log Bayes factor for it."""
        precision = self.x @ self.x + scale**-2
        posterior = stats.norm(self.x @ self.y / precision, precision**-0.5)
        return posterior, stats.norm.logpdf(0, 0, scale) - posterior.logpdf(0)


@pytest.fixture(scope="session")
def t_test():
    return TTest


@pytest.fixture(scope="session")
def null_of_the_t_test():
    from evidencecv import restrict

    return restrict(TTest.model, TTest.data, fix={"effect": 0.0}, tol=0.001)


@pytest.fixture(scope="session")
def mixed():
    return Mixed()
