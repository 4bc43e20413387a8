"""The bundled models, with their true evidence."""

from functools import cache

import numpy as np
from scipy import special

from evidencecv.models import dipper, sonar

from .case import Case


def capture_recapture(released: np.ndarray, recaptured: np.ndarray) -> float:
    """The exact ln Z with yearly rates.

    Given how many of the animals that are never seen again outlive each interval, every rate has a Beta integral.
    Those numbers form a Markov chain, which is summed.
    """
    log_counts = np.zeros(1)  # by the number of such animals still alive
    for year, lost in enumerate(released - recaptured.sum(axis=1)):
        caught, missed = recaptured[: year + 1, year].sum(), recaptured[: year + 1, year + 1 :].sum()
        alive = lost + np.arange(len(log_counts))[:, None]
        survivors = np.arange(alive.max() + 1)
        dead = np.maximum(alive - survivors, 0)
        terms = special.gammaln(alive + 1) - special.gammaln(survivors + 1) - special.gammaln(dead + 1)
        terms += special.betaln(caught + missed + survivors + 1, dead + 1)
        terms += special.betaln(caught + 1, missed + survivors + 1)
        log_counts = special.logsumexp(np.where(survivors <= alive, terms, -np.inf) + log_counts[:, None], axis=0)
    return float(special.logsumexp(log_counts))


DIPPER = Case("dipper", "bundled", dipper.model, dipper.load_data(), cache(lambda: capture_recapture(**DIPPER.data)))
# By importance sampling on 64 scrambles of 65,536 Sobol points.
SONAR = Case("sonar", "bundled", sonar.model, sonar.load_data(), lambda: -125.99858, 5e-5)
