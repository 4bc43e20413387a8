"""The models behind the stored results and checkpoints among the fixtures, with their exact ln Z. Never edit one."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro import deterministic, factor, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

Y = np.array([0.4, -0.3, 0.8, 1.1])
TRIALS, HITS = np.array([400_000, 700_000, 550_000]), np.array([120_310, 209_544, 165_207])
SCORES = np.cos(np.arange(200.0)) + np.repeat(np.sin(np.arange(100.0)), 2)


def counts(trials, hits):
    sample("hits", dist.Binomial(trials, sample("rate", dist.Uniform())), obs=hits)


def series(y):
    start = sample("start", dist.Normal())
    scan(lambda level, value: (0.5 * level, sample("y", dist.Normal(level), obs=value)), start, y)


def outside_jax(y, noise=1.0):
    def fit(mean):
        return stats.norm.logpdf(y, mean, noise).sum()

    mean = sample("mean", dist.Normal())
    factor("y", jax.pure_callback(fit, jax.ShapeDtypeStruct((), mean.dtype), mean))


def grouped(scores):
    mean = sample("mean", dist.Normal())
    deterministic("twice", 2 * mean)
    with plate("groups", 100):
        level = sample("level", dist.Normal(mean))
    with plate("rows", 200):
        sample("scores", dist.Normal(level[np.arange(200) // 2]), obs=scores)


def _gaussian(y, shared):
    return stats.multivariate_normal.logpdf(y, cov=np.eye(len(y)) + shared)


_WAYS = special.gammaln(TRIALS + 1) - special.gammaln(HITS + 1) - special.gammaln(TRIALS - HITS + 1)
_DECAY = 0.5 ** np.arange(4)

CHECKPOINTED = {
    "int32": (
        counts,
        pd.DataFrame({"trials": TRIALS, "hits": HITS}).astype(np.int32),
        _WAYS.sum() + special.betaln(HITS.sum() + 1, (TRIALS - HITS).sum() + 1),
    ),
    "scan": (series, {"y": Y}, _gaussian(Y, np.outer(_DECAY, _DECAY))),
    "callback": (outside_jax, {"y": Y}, _gaussian(Y, 1.0)),
}
GROUPED_TRUTH = _gaussian(SCORES, 1 + np.kron(np.eye(100), np.ones((2, 2))))


def slow_line(y, scale=1.0):
    """Its likelihood is a callback that adds its calls to `CALLS`."""

    def fit(mean):
        CALLS.append(None)
        return stats.norm.logpdf(y, mean)

    mean = sample("mean", dist.Normal(0.0, scale))
    factor("y", jax.pure_callback(fit, jax.ShapeDtypeStruct(y.shape, mean.dtype), mean))


def line_truth(y, scale=1.0):
    return _gaussian(y, scale**2)


CALLS = []
# The calls that wrote the stored folder of checkpoints: each function's name, arguments and keywords.
TABLES = {
    "compare": (({"line": slow_line},), {"data": {"y": Y}}),
    "estimate_many": ((slow_line, [Y, 2 * Y]), {}),
    "sequential": ((slow_line, Y), {"rows": [2, 4]}),
    "sensitivity": ((slow_line, {"y": Y}), {"vary": {"scale": [0.5, 2.0]}}),
    "effects": ((slow_line, Y, "mean"), {}),
}
