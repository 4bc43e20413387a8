"""Results built on a posterior that is known exactly, so that these tests do not rest on the fitted transport."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.special import logsumexp, ndtri
from scipy.stats import qmc

from evidencecv.results.diagnostics import Diagnostics
from evidencecv.results.draws import Draws
from evidencecv.results.evidence import Evidence
from evidencecv.results.observations import Observations

REPLICATES = 32


@dataclass
class ShiftedNormal:
    """Standard normal draws, weighted to N((0.5, -0.25), 0.8^2), with ln Z = -700."""

    sobol: bool = False
    width: int = 0  # of an extra deterministic site
    drawn: int = 0
    latents = ("x",)

    def draw(self, count, seed):
        generator, each = np.random.default_rng(seed), -(-count // REPLICATES)
        self.drawn += each * REPLICATES
        if self.sobol:
            points = np.vstack([qmc.Sobol(2, rng=generator).random(each) for _ in range(REPLICATES)])
        else:
            points = generator.random((each * REPLICATES, 2))
        scores = ndtri(points)
        log_weights = 0.5 * (scores**2 - ((scores - [0.5, -0.25]) / 0.8) ** 2).sum(axis=1) - 2 * np.log(0.8) - 700
        return Draws(points, scores, log_weights, np.repeat(np.arange(REPLICATES), each))

    def values(self, scores, seed):
        sites = {"x": scores, "total": scores.sum(axis=1), "sign/of x": (scores > 0).astype(int)}
        return sites | ({"wide": np.repeat(scores[:, :1], self.width, axis=1)} if self.width else {})


@pytest.fixture(scope="session")
def make_result():
    def make(count=4096, seed=0, **options):
        source = ShiftedNormal(**options)
        draws = source.draw(count, seed)
        weights = np.exp(draws.log_weights + 700)
        log_evidence, error = logsumexp(draws.log_weights) - np.log(count), weights.std() / np.sqrt(count)
        diagnostics = Diagnostics(
            route="prior",
            dim=2,
            method="lslasso",
            points="iid",
            num_draws=count,
            num_fit_evals=np.int64(0),
            effective_sample_size=weights.sum() ** 2 / (weights**2).sum(),
            spread=weights.var(),
            pareto_k=-np.inf,
            missed_mass=0.0,
            num_controls=9,
            num_active=3,
            control_gain=2.5,
            seconds=0.5,
            history=np.array([[count / 4, log_evidence + error, 2 * error], [count, log_evidence, error]]),
            tail=np.sort(weights)[::-1][:100],
            control_shares={("x[0]",): 0.3, ("x[1]",): 0.1, ("x[0]", "x[1]"): 0.6},
            evals_per_draw=1,
            num_starts=0,
            num_modes=0,
            smallest_basin=np.nan,
            integrated_out={},
            not_integrated_out="",
        )
        fields = (log_evidence, error, True, [], count, diagnostics)
        return Evidence._from_run(
            *fields, draws=draws, source=source, observations=Observations({"y": "ab"}), replicates=REPLICATES
        )

    return make


@pytest.fixture(scope="session")
def result(make_result):
    return make_result()
