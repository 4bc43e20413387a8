"""Problems in plain NumPy, on which the search and the draws are tested without compiling anything."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from evidencecv.evaluation.density import Coordinates, Density
from evidencecv.evaluation.problem import Problem
from evidencecv.options import Options
from evidencecv.reduction.exact import irreducible
from evidencecv.sampling.integration import integrate
from evidencecv.sampling.proposal import follow, frozen
from evidencecv.search.driver import search
from evidencecv.search.findings import Findings, Goal


@dataclass(frozen=True)
class Plain(Density):
    """A log-likelihood of (n, dim) standard normal latents, and its gradient if that is given."""

    log_likelihood: Callable
    slope: Callable | None = None

    @property
    def differentiable(self):
        return self.slope is not None

    def evaluate(self, points, gradient, width=0):
        values = self.log_likelihood(points)
        return np.column_stack([values, self.slope(points)]) if gradient else values, len(points)

    def complete(self, points, levels):
        return {"x": points}


def problem_of(log_likelihood, dim, slope=None, budget=None, bounded=False):
    coordinates = Coordinates.named(*(f"x[{index}]" for index in range(dim)))
    return Problem.of(Plain(log_likelihood, slope), replace(coordinates, bounded=np.full(dim, bounded)), budget=budget)


def integrated(proposal, seed=0, tol=0.01):
    options = Options((seed,), tol, None, np.inf, np.inf, "lslasso", "auto", "sobol", None)
    return integrate(proposal, options, np.random.SeedSequence(seed))


def solved(problem, seed=0, tol=0.01):
    """The run of a whole search and its draws."""
    start = Findings(problem, Goal((seed,), tol))
    return integrated(frozen(*follow(search(start, irreducible), start)), seed, tol)
