"""`average`: Bayesian model averaging over finished results, for inclusion Bayes factors and mixed posterior draws."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import logsumexp, softmax

from evidencecv.cubature.checks import check_count
from evidencecv.decisions.comparison import read_priors
from evidencecv.decisions.doubts import doubts, incomparable, quoted, warn_of
from evidencecv.results.display import caution
from evidencecv.results.evidence import Evidence
from evidencecv.results.posterior import generator
from evidencecv.settings import tolerates_underflow
from evidencecv.transport.weights import resampled

if TYPE_CHECKING:
    from pandas import DataFrame

_COLUMNS = ("prior_probability", "probability", "log_bayes_factor", "log_bayes_factor_error")


@tolerates_underflow
def average(
    results: Mapping[Any, Evidence],
    prior: Mapping[Any, float] | Sequence[float] | None = None,
    *,
    groups: Mapping[Any, Iterable[Any]] | None = None,
) -> Average:
    """Average over models, weighting each by its posterior probability.

    Args:
        results: Finished results by name, such as `table.attrs["results"]` of a `compare` table. Sites are matched by
            name, so a name must mean the same in every model.
        prior: The models' prior probabilities, as for `compare`.
        groups: Families of models, each as a list of their names, such as `{"any bias": ["one-sided", "two-sided"]}`.
            Each family gets a row of `inclusion`, which compares its models with all the others.

    Returns:
        An object with two members. Its `inclusion` is a table that compares, for each latent site, the models that have
            the site with those that lack it, in the columns `prior_probability`, `probability`, `log_bayes_factor` and
            `log_bayes_factor_error`. Its `posterior_samples(n, seed=0, absent=0.0)` returns `n` draws of each site from
            the mixture of the posteriors, with the value `absent` where a draw's model lacks the site.
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError("`results` must be a dict of results by name, such as a compare table's `attrs['results']`.")
    for name, result in results.items():
        if not isinstance(result, Evidence):
            raise TypeError(f"`results[{name!r}]` is a {type(result).__name__}. Pass a result of estimate or restrict.")
    priors = np.array(list(read_priors(prior, list(results)).values()))
    mixed = Average(dict(results), priors / priors.sum(), _read_groups({} if groups is None else groups, results))
    if mixed._log_joint.max() == -np.inf:
        raise ValueError("Every model has zero evidence or zero prior probability, so there is nothing to average.")
    notices = doubts(results)
    if older := [name for name, result in results.items() if result._latents is None]:
        notices.append(
            f"{quoted(older)} were stored without the names of their latent sites, so each site that varies counts "
            "as latent. Estimate them again to leave the deterministic ones out of `inclusion`."
        )
    warn_of(notices)
    return mixed


def _read_groups(groups: Any, results: Mapping[Hashable, Evidence]) -> dict[Hashable, np.ndarray]:
    """Return, for each group, a boolean mask of its models in the order of `results`."""
    example = 'such as {"any bias": ["one-sided", "two-sided"]}'
    if not isinstance(groups, Mapping):
        raise TypeError(f"`groups` is a {type(groups).__name__}. Pass lists of model names by group, {example}.")
    members = {}
    for group, names in groups.items():
        if isinstance(names, str) or not np.iterable(names) or not (listed := list(names)):
            raise ValueError(f"`groups[{group!r}]` is {names!r}. Pass a list of model names, {example}.")
        if unknown := [name for name in listed if name not in list(results)]:
            raise ValueError(f"`groups[{group!r}]` names {quoted(unknown)}. The models are {quoted(results)}.")
        if any(group in _latents(result) for result in results.values()):
            raise ValueError(f"The latent site {group!r} has a row of `inclusion` already. Rename the group.")
        members[group] = np.array([name in listed for name in results])
    return members


@dataclass(frozen=True, eq=False, repr=False)
class Average:
    """A mixture of models' posteriors, weighted by the models' posterior probabilities. It is made by `average`."""

    _results: dict[Hashable, Evidence]
    _priors: np.ndarray
    _groups: dict[Hashable, np.ndarray] | None = None  # a stored pickle may lack it

    @cached_property
    @tolerates_underflow
    def inclusion(self) -> DataFrame:
        """A table that compares the models that have each latent site with those that lack it.

        It has a row for each latent site, and then one for each group. `prior_probability` and `probability` are those
        of the models that have the site, or are in the group, before and after the data. `log_bayes_factor` is the
        change in their log odds, and `log_bayes_factor_error` is its Monte Carlo error. Those two are NaN if either
        side has no prior probability, as for a site that every model has.
        """
        import pandas

        from evidencecv.decisions.table import Table

        latents = [_latents(result) for result in self._results.values()]
        members: dict[Hashable, np.ndarray] = {
            site: np.array([site in each for each in latents]) for own in latents for site in own
        }
        members |= self._groups or {}
        index = pandas.Index(list(members), tupleize_cols=False)
        return Table(list(map(self._included, members.values())), index=index, columns=_COLUMNS, dtype=float)

    @tolerates_underflow
    def posterior_samples(self, n: int, seed: Any = 0, absent: float = 0.0) -> dict[str, np.ndarray]:
        """Return equally weighted draws of every site, each from a model that is chosen by its posterior probability.

        Args:
            n: The number of draws.
            seed: An integer or a JAX key.
            absent: The value of a site in the draws from a model that lacks it.

        Returns:
            A dict with an array of shape `(n, *site shape)` for each site. The draws are in random order.

        Raises:
            ValueError: If a latent site has different shapes in different models.
        """
        count, rng = check_count("n", n), generator(seed)
        if not isinstance(absent, Real):
            raise TypeError(f"`absent` is {absent!r}. Pass a number, such as 0.0 or np.nan.")
        if self._incomparable:
            raise ValueError("The models saw different observations, so they have no average. Give them the same rows.")
        chosen = rng.permutation(resampled(softmax(self._log_joint), count, rng))
        parts = {}
        for index, (name, result) in enumerate(self._results.items()):
            if result.log_evidence > -np.inf:  # one draw of an improbable model still shows its sites
                rows = np.flatnonzero(chosen == index)
                parts[name] = rows, result._posterior.resample(max(len(rows), 1), rng)
        samples, notices = {}, []
        for site in dict.fromkeys(site for _, own in parts.values() for site in own):
            having = {name: (rows, own[site]) for name, (rows, own) in parts.items() if site in own}
            shapes = {name: values.shape[1:] for name, (_, values) in having.items()}
            if len(set(shapes.values())) > 1:
                problem = f"Site '{site}' has different shapes in different models ({shapes})"
                if any(site in _latents(self._results[name]) for name in having):
                    raise ValueError(f"{problem}, so it has no average. Give each coefficient a site of its own.")
                notices.append(f"{problem}, and is left out.")
                continue
            kinds = [values.dtype for _, values in having.values()] + [np.asarray(absent).dtype] * (
                len(having) < len(parts)
            )
            samples[site] = np.empty((count, *next(iter(shapes.values()))), np.result_type(*kinds))
            for name, (rows, _) in parts.items():
                samples[site][rows] = having[name][1][: len(rows)] if name in having else absent
        if unreliable := [name for name, result in self._results.items() if not result._sound]:
            notices.append(f"The estimate for {quoted(unreliable)} is unreliable, and so are these draws.")
        warn_of(notices)
        return samples

    def __repr__(self) -> str:
        verdicts = [result.verdict for result in self._results.values()]
        verdict = caution(["unreliable"] if self._incomparable else verdicts)
        rows = "latent site and group" if self._groups else "latent site"
        return f"The average of {len(self._results)} models{verdict}, by {rows}:\n{self.inclusion!r}"

    @cached_property
    def _incomparable(self) -> bool:
        return incomparable(result._observations for result in self._results.values())

    @cached_property
    def _log_joint(self) -> np.ndarray:
        """The log of each model's prior probability times its evidence."""
        with np.errstate(divide="ignore"):
            return np.log(self._priors) + [result.log_evidence for result in self._results.values()]

    def _included(self, has: np.ndarray) -> tuple[float, float, float, float]:
        """Return the row of `inclusion` for the models that the mask `has` selects, against the others.

        The Bayes factor is the posterior odds divided by the prior odds. Its error is by the delta method: the
        derivative of a side's log total with respect to one model's ln Z is that model's share of the side, and the
        runs are taken to be independent.
        """
        prior, against = self._priors[has].sum(), self._priors[~has].sum()
        if self._incomparable:
            return prior, np.nan, np.nan, np.nan
        if not (prior and against):
            return float(prior > 0), float(prior > 0), np.nan, np.nan
        sides = np.array([logsumexp(self._log_joint[has]), logsumexp(self._log_joint[~has])])
        with np.errstate(invalid="ignore"):
            shares = np.exp(self._log_joint - np.where(has, *sides))
        errors = np.array([result.std_error for result in self._results.values()])
        error = np.linalg.norm(shares[shares > 0] * errors[shares > 0])
        return prior, softmax(sides)[0], sides[0] - sides[1] - np.log(prior / against), float(error)


def _latents(result: Evidence) -> Sequence[str]:
    """Return the names of a result's latent sites. For an old result that lacks them, return the sites that vary."""
    if result._latents is not None:
        return result._latents
    return [name for name, values in (result._posterior.stored.sites or {}).items() if (values != values[:1]).any()]
