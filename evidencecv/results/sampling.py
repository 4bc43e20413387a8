"""Integrate the weights of a frozen transport until they are enough, and draw more of them on request."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from evidencecv.cubature.blind_spots import MOST_PROBED_DIM, NUM_PROBES
from evidencecv.cubature.sequential import NUM_REPLICATES, Replicated, Rule, default_basis
from evidencecv.density.target import Target
from evidencecv.execution.threads import threaded_map
from evidencecv.options import Options
from evidencecv.results.draws import Draws
from evidencecv.results.verdict import FEWEST_EFFECTIVE, Assessment
from evidencecv.search.ladder import Fitted
from evidencecv.transport.flow import Flow, Transport

_FIRST_DRAWS = 4096
_HOPELESS_AFTER = 2**16  # draws


@dataclass(frozen=True, eq=False)
class Weights:
    """The integrand on the unit cube: likelihood x prior / proposal."""

    target: Target
    transport: Transport

    @property
    def dim(self) -> int:
        return max(self.transport.cube_dim, 1)

    @property
    def chunk(self) -> int:
        """Draws at a time: enough to hide the overhead, and few enough to stay in the cache and to stop in time."""
        most = min(8192, 2**18 / self.dim, 2e9 / self.target.cost, self.target.budget.affordable / 16)
        return 1 << int(np.log2(max(most, 2 * NUM_REPLICATES)))

    def __call__(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-weights at (n, dim) points, and the scores that they map to."""
        scores, log_proposal = self.transport.draw(cube[:, : self.transport.cube_dim])
        if isinstance(self.transport, Flow) and not self.transport.stages:
            return self.target.log_ratio(scores), scores
        return self.target.log_density(scores) - log_proposal, scores

    def draw(self, count: int, seed: int) -> Draws:
        cube = np.random.default_rng(seed).uniform(1e-16, 1.0, (count, self.dim))
        log_weights, scores = self(cube)
        return Draws(cube, scores, log_weights, np.arange(count) % NUM_REPLICATES)

    def values(self, scores: np.ndarray, seed: int) -> dict[str, np.ndarray]:
        return self.target.values(scores, np.random.default_rng(seed).random(len(scores)))

    def detached(self) -> Weights:
        return replace(self, target=self.target.detached())


def integrate_weights(
    fitted: Fitted, options: Options, seed: np.random.SeedSequence
) -> tuple[Replicated, Assessment, str]:
    """The integral, its assessment, and the name of the limit that stopped it, if one did."""
    target, budget = fitted.target, fitted.target.budget
    weights = Weights(target, fitted.transport)
    smooth = isinstance(fitted.transport, Flow) and bool(fitted.transport.stages)
    surrogate = smooth and options.controls is None and weights.dim <= 500
    rule = Rule(options.method, options.points, options.controls or default_basis(weights.dim, surrogate), surrogate)
    integral = Replicated(weights, weights.dim, rule, seed, options.num_samples or budget.left)
    in_parallel = target.runner is target.compiled and not target.compiled.program.calls_python
    total = options.num_samples or (_FIRST_DRAWS if target.dim else 4 * NUM_REPLICATES)
    while True:
        total = int(min(total, integral.draws + budget.left))
        integral.extend(total, weights.chunk, lambda: budget.out_of_time, threaded_map if in_parallel else map)
        if 0 < target.dim <= MOST_PROBED_DIM and budget.left >= NUM_PROBES and not budget.out_of_time:
            integral.probe()
        summary = integral.summary()
        missed = fitted.missed(summary.log_value, summary.draws)
        assessment = Assessment(summary, missed, fitted.floor, options.tol, options.num_samples is None)
        if integral.draws < total:
            return integral, assessment, "max_time"
        if options.num_samples or assessment.shortfall <= 1:
            return integral, assessment, ""
        needed = summary.draws * assessment.shortfall
        hopeless = summary.draws >= _HOPELESS_AFTER and summary.effective_size < FEWEST_EFFECTIVE
        if budget.left < 1 or (hopeless and needed > 2 * budget.left):
            return integral, assessment, "max_evals"
        total = _next_total(summary.draws, needed)


def _next_total(draws: int, needed: float) -> int:
    """Powers of two suit Sobol points best. Steps of a quarter of one still keep most of their balance."""
    wanted = np.clip(1.1 * needed, 1.25 * draws, 4 * draws)
    step = 1 << (int(np.log2(wanted)) - (0 if wanted <= 16384 else 2))
    return int(np.ceil(wanted / step)) * step
