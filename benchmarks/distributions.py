"""Every distribution class of NumPyro, as a prior and as a likelihood, in four wrappings.

The references use NumPyro alone: a grid over its `log_prob`, or an average over its sampler.
"""

import argparse
import multiprocessing
import sys
import warnings
from collections import Counter
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.special import logsumexp

import evidencecv
from benchmarks.markdown import RESULTS, publish, table
from benchmarks.zoo.families import DATA, FAMILIES, REFUSED

ROLES = ("prior", "likelihood")
# Each wrapping, with the number of its copies that count. The masked one hides its second copy.
FORMS = {
    "bare": (lambda fn: fn, 1),
    "expanded": (lambda fn: fn.expand_by([2]), 2),
    "masked": (lambda fn: fn.expand_by([2]).mask(np.array([True, False]).reshape(2, *(1,) * len(fn.batch_shape))), 1),
    "to_event": (lambda fn: fn.expand_by([2]).to_event(), 2),
}
MOST_ERRORS = 4.5  # of 800 right answers, one is further off in under one run of a hundred
_SPREAD, _DRAWS = 0.3, 100_000
# Those whose sampler is missing, or only approximate, with the upper end of their support.
_BY_DENSITY = {"GaussianCopulaBeta": 1.0, "TruncatedPolyaGamma": 2.5}


def fit(value):
    return -0.5 * jnp.sum((value - 0.6) ** 2) / max(np.size(value), 1)


@cache
def prior_truth(name):
    """ln of the mean of exp(fit) for one copy, and its error."""
    with jax.enable_x64(True):
        fn = FAMILIES[name](0.0)
        if name in _BY_DENSITY:
            top = _BY_DENSITY[name]
            points = top * np.random.default_rng(0).random((10 * _DRAWS, *fn.shape()))
            logs = jax.jit(jax.vmap(lambda x: fit(x) + fn.log_prob(x)))(points) + points[0].size * np.log(top)
        else:  # in small batches: a large one of factorisations can deadlock jaxlib
            draw = jax.jit(lambda key: jax.vmap(fit)(FAMILIES[name](0.0).sample(key, (200,))))
            logs = np.array([draw(key) for key in jax.random.split(jax.random.key(0), _DRAWS // 200)])
    values = np.exp(np.asarray(logs)).ravel()
    return np.log(values.mean()), values.std() / values.mean() / len(values) ** 0.5


def as_prior(name, form):
    wrap, copies = FORMS[form]

    def model():
        value = numpyro.sample("x", wrap(FAMILIES[name](0.0)))
        numpyro.factor("fit", fit(value) if form == "bare" else sum(fit(value[index]) for index in range(copies)))

    truth, error = (np.nan, np.nan) if name in REFUSED else prior_truth(name)
    return model, copies * truth, copies * error


@cache
def observations(name):
    """Two copies, and the log-likelihood of each on a grid."""
    grid = np.linspace(-7, 7, 141) * _SPREAD
    with jax.enable_x64(True):
        if name in DATA:
            data = np.array([DATA[name]] * 2)
        else:  # a hurdle's atom should be among them
            draws = np.asarray(jax.jit(lambda key: FAMILIES[name](0.0).sample(key, (16,)))(jax.random.key(1)))
            data = draws[[np.abs(draws).reshape(16, -1).sum(axis=1).argmin() if draws.size else 0, 15]]
        each = jax.jit(lambda t, values: jnp.stack([FAMILIES[name](t).log_prob(value).sum() for value in values]))
        return data, grid, np.array([each(t, data) for t in grid])


def as_likelihood(name, form):
    (wrap, copies), (data, grid, logs) = FORMS[form], observations(name)
    observed = data[0] if form == "bare" else data.copy()
    if form == "masked":
        observed[1] = -7  # outside most supports

    def model():
        numpyro.sample("x", wrap(FAMILIES[name](numpyro.sample("t", dist.Normal(0.0, _SPREAD)))), obs=observed)

    prior = -0.5 * (grid / _SPREAD) ** 2
    fine, coarse = (logsumexp((prior + logs[:, :copies].sum(1))[::n]) - logsumexp(prior[::n]) for n in (1, 2))
    return model, fine, abs(fine - coarse)


def verdict(name, role, form):
    """If all is well, "agrees" or "refused"; otherwise what is not."""
    model, truth, error = (as_prior if role == "prior" else as_likelihood)(name, form)
    expected = role == "prior" and name in REFUSED
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = evidencecv.estimate(model, progress_bar=False)
    except evidencecv.ModelError as refusal:
        return "refused" if expected and "'x'" in str(refusal) and name in str(refusal) else f"raised: {refusal}"
    if expected or not result.reliable:
        return "not refused" if expected else f"unreliable: {result.warnings}"
    gap, allowed = result.log_evidence - truth, MOST_ERRORS * np.hypot(result.std_error, error) + 1e-6
    return "agrees" if abs(gap) <= allowed else f"off by {gap:.3g}, where {allowed:.2g} is allowed"


def walk(name):
    found = {(name, role, form): verdict(name, role, form) for role in ROLES for form in FORMS}
    print(name, *{f"{key[1:]}: {text}" if text not in ("agrees", "refused") else text for key, text in found.items()})
    sys.stdout.flush()
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(FAMILIES), help="classes (default: all)")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--output", type=Path, default=RESULTS / "distributions.md")
    args = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(args.workers, maxtasksperchild=12) as pool:
        found = {key: text for own in pool.imap(walk, args.names) for key, text in own.items()}
    counts = Counter((role, text if text in ("agrees", "refused") else "fails") for (_, role, _), text in found.items())
    rows = [(role, *(counts[role, text] for text in ("agrees", "refused", "fails"))) for role in ROLES]
    failures = [(*key, text.split("\n")[0]) for key, text in found.items() if text not in ("agrees", "refused")]
    blocks = [
        f"{len(args.names)} classes in {len(FORMS)} wrappings.",
        table(["As a", "Agree", "Refused", "Fail"], rows),
    ]
    publish(blocks + [table(["Class", "As a", "Wrapping", "Failure"], failures)] * bool(failures), args.output)
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
