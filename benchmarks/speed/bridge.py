"""Bridge sampling with a normal proposal (Meng and Wong 1996), set up as in the R package bridgesampling."""

from collections.abc import Callable

import numpy as np
from numpyro.diagnostics import effective_sample_size
from scipy import special, stats


def bridge(draws: np.ndarray, log_density: Callable[[np.ndarray], np.ndarray], seed: int) -> tuple[float, float]:
    """ln Z and its standard error from one chain of (draws, dim) unconstrained values.

    The first half fits the proposal. The second half, and as many proposals, enter the iteration.
    """
    fitting, posterior = np.array_split(draws, 2)
    proposal = stats.multivariate_normal(fitting.mean(0), np.cov(fitting.T), seed=seed)
    proposed = proposal.rvs(len(posterior)).reshape(posterior.shape)
    at_posterior, at_proposed = (np.asarray(log_density(x)) - proposal.logpdf(x) for x in (posterior, proposed))
    return iterate(at_posterior, at_proposed, float(np.median(effective_sample_size(posterior[None]))))


def iterate(at_posterior: np.ndarray, at_proposed: np.ndarray, effective: float) -> tuple[float, float]:
    """The fixed point, from ln(density / proposal) at both sets of draws, and its error by the delta method."""
    log_odds = np.log(effective / len(at_proposed))
    log_z = float(np.median(at_posterior))
    for _ in range(1000):
        above = special.expit(at_proposed - log_z + log_odds)
        below = special.expit(log_z - at_posterior - log_odds)
        step = np.log(above.mean() / below.mean()) - log_odds
        log_z += step
        if abs(step) < 1e-10:
            variance = stats.variation(above) ** 2 / len(above)
            variance += stats.variation(below) ** 2 / effective_sample_size(below[None])
            return log_z, float(np.sqrt(variance))
    raise ArithmeticError("The bridge did not converge: the proposal and the posterior barely overlap.")
