"""Priors that have no inverse CDF in NumPyro, or a support other than a box."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample
from scipy import special, stats

from .case import Case, collector
from .reference import log_gamma_poisson, log_gaussian, log_integral

CASES: list[Case] = []
case = collector("language", CASES)


def _gamma(counts):
    return log_gamma_poisson(counts.sum(0), len(counts), 0.4, 0.2).sum() - special.gammaln(counts + 1).sum()


@case(_gamma, counts=np.array([[0, 3, 11], [0, 1, 8], [0, 4, 14], [0, 2, 9]]))
def gamma_rates(counts):
    with plate("wards", counts.shape[1]):
        rate = sample("rate", dist.Gamma(0.4, 0.2))
        with plate("weeks", counts.shape[0]):
            sample("counts", dist.Poisson(rate), obs=counts)


def _beta(failures):
    return special.betaln(0.5 + len(failures), 0.5 + failures.sum()) - special.betaln(0.5, 0.5)


@case(_beta, failures=np.array([4, 0, 9, 2, 17, 6]))
def beta_geometric(failures):
    sample("failures", dist.Geometric(sample("chance", dist.Beta(0.5, 0.5))), obs=failures)


def _student(y):
    return log_integral(
        lambda centre: stats.t.logpdf(centre, 3, 0, 0.5) + stats.laplace.logpdf(y, centre[:, None]).sum(-1),
        [-10, *np.sort(y), 20],
    )


@case(_student, y=np.array([2.9, 4.4, 3.1, 1.2, 3.8]))
def student_location(y):
    sample("y", dist.Laplace(sample("centre", dist.StudentT(3.0, 0.0, 0.5)), 1.0), obs=y)


def _weibull(waits):
    return log_integral(
        lambda mean: stats.weibull_min.logpdf(mean, 1.5, scale=2) + stats.expon.logpdf(waits, 0, mean[:, None]).sum(-1),
        [0, 3, 40],
    )


@case(_weibull, waits=np.array([0.7, 5.2, 2.4, 3.3, 0.2, 6.1, 1.9]))
def weibull_mean(waits):
    sample("waits", dist.Exponential(1 / sample("mean", dist.Weibull(2.0, 1.5))), obs=waits)


def _truncated(x, y):
    def integrand(slope, log_noise):
        noise = np.exp(log_noise)
        prior = stats.truncnorm.logpdf(slope, -0.5, 0.5, 0.5) + stats.cauchy.logpdf(noise) - stats.cauchy.logsf(0.3)
        return prior + log_noise + stats.norm.logpdf(y, slope[..., None] * x, noise[..., None]).sum(-1)

    return log_integral(integrand, [0, 1], [np.log(0.3), 6])


@case(_truncated, x=np.arange(1.0, 7.0), y=np.array([1.2, 1.9, 3.3, 4.1, 5.4, 6.0]))
def truncated_slope(x, y):
    """The data press both parameters against a bound."""
    slope = sample("slope", dist.TruncatedNormal(0.5, 1.0, low=0.0, high=1.0))
    sample("y", dist.Normal(slope * x, sample("noise", dist.TruncatedCauchy(0.0, 1.0, low=0.3))), obs=y)


def _circular(bearings):
    resultant = abs(0.8 * np.exp(1j) + 4 * np.exp(1j * bearings).sum())
    return np.log(special.i0(resultant) / special.i0(0.8)) - len(bearings) * np.log(2 * np.pi * special.i0(4))


@case(_circular, bearings=np.array([2.9, -3.0, 2.6, -2.7, 3.1, -2.9]))
def circular_heading(bearings):
    """The posterior straddles the cut at pi."""
    sample("bearings", dist.VonMises(sample("heading", dist.VonMises(1.0, 0.8)), 4.0), obs=bearings)


def _dirichlet(states):
    moves = np.zeros((3, 3))
    np.add.at(moves, (states[:-1], states[1:]), 1)
    rows = special.gammaln(2.1) - special.gammaln(2.1 + moves.sum(1))
    return rows.sum() + (special.gammaln(0.7 + moves) - special.gammaln(0.7)).sum()


@case(_dirichlet, states=np.array([int(state) for state in "0001112222001122220000111122220011122200"]))
def dirichlet_transitions(states):
    matrix = sample("matrix", dist.Dirichlet(jnp.full((3, 3), 0.7)).to_event(1))
    sample("next", dist.Categorical(matrix[states[:-1]]), obs=states[1:])


_TRIPLES = np.random.default_rng(1).normal(size=(15, 3)) @ np.array([[1, 0.6, -0.3], [0, 0.8, 0.4], [0, 0, 0.85]])


def _lkj(y):
    # Under LKJ(2) two correlations and the partial correlation of the remaining pair are independent scaled betas.
    def integrand(r01, r02, partial):
        prior = sum(stats.beta.logpdf(r, a, a, -1, 2) for r, a in ((r01, 2.5), (r02, 2.5), (partial, 2.0)))
        log_determinant = sum(np.log1p(-(r**2)) for r in (r01, r02, partial))
        r01, r02, partial = r01[..., None], r02[..., None], partial[..., None]
        second = (root[1] - r01 * root[0]) / np.sqrt(1 - r01**2)
        third = ((root[2] - r02 * root[0]) / np.sqrt(1 - r02**2) - partial * second) / np.sqrt(1 - partial**2)
        squares = (root[0] ** 2 + second**2 + third**2).sum(-1)
        return prior - (squares + len(y) * (log_determinant + 3 * np.log(2 * np.pi))) / 2

    root = np.linalg.cholesky(y.T @ y)
    return log_integral(integrand, [-1, 1], [-1, 1], [-1, 1])


@case(_lkj, y=_TRIPLES)
def lkj_correlations(y):
    sample("y", dist.MultivariateNormal(jnp.zeros(3), scale_tril=sample("root", dist.LKJCholesky(3, 2.0))), obs=y)


def _wishart(y):
    rows = len(y)
    gammas = special.multigammaln((5 + rows) / 2, 3) - special.multigammaln(5 / 2, 3)
    determinants = 5 * 3 * np.log(4) - (5 + rows) * np.linalg.slogdet(4 * np.eye(3) + y.T @ y)[1]
    return gammas + determinants / 2 - 1.5 * rows * np.log(np.pi)


@case(_wishart, y=_TRIPLES)
def wishart_precision(y):
    precision = sample("precision", dist.Wishart(5.0, scale_matrix=jnp.eye(3) / 4))
    sample("y", dist.MultivariateNormal(jnp.zeros(3), precision_matrix=precision), obs=y)


@case(lambda y: log_gaussian(y, 9 + 4 * (np.eye(5) - 1 / 5) + 0.25 * np.eye(5)), y=np.array([3.1, 0.4, 2.2, 5.0, 1.7]))
def zero_sum_effects(y):
    effects = sample("effects", dist.ZeroSumNormal(2.0, event_shape=(5,)))
    sample("y", dist.Normal(sample("mean", dist.Normal(0.0, 3.0)) + effects, 0.5), obs=y)


def _ordered(y):
    def integrand(first, second):
        offsets = np.stack(np.broadcast_arrays(0.0, np.exp(first), np.exp(first) + np.exp(second)), -1)
        return stats.norm.logpdf(first) + stats.norm.logpdf(second) + log_gaussian(y - offsets, 1 + 0.16 * np.eye(3))

    return log_integral(integrand, [-8, -1, 3], [-8, -1, 3])


@case(_ordered, y=np.array([-0.6, 1.5, 1.3]))
def ordered_levels(y):
    prior = dist.TransformedDistribution(dist.Normal(0.0, 1.0).expand([3]), dist.transforms.OrderedTransform())
    sample("y", dist.Normal(sample("levels", prior), 0.4), obs=y)
