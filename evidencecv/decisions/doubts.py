"""The reasons to distrust a conclusion that rests on several results."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from evidencecv.decisions.outcome import Outcome
from evidencecv.errors import warn
from evidencecv.results.evidence import Evidence
from evidencecv.results.observations import Observations

_CONSEQUENCES = {
    "imprecise": "imprecise, and the errors of a comparison allow for that",
    "unreliable": "unreliable, and so is any comparison with it",
}


def doubts(results: Mapping[Hashable, Evidence]) -> list[str]:
    """Return a warning for each result that is not reliable, followed by those of `different_data`."""
    faults = [
        f"The estimate for {name!r} is {_CONSEQUENCES[result.verdict]}. {' '.join(result.warnings)}"
        for name, result in results.items()
        if not result.reliable
    ]
    return faults + different_data({name: result._observations for name, result in results.items()})


def incomparable(models: Iterable[Observations]) -> bool:
    """Return whether some of the models surely observed different data: no factor can hold the difference."""
    return len({each.whole for each in models if each.complete}) > 1


def different_data(models: Mapping[Hashable, Observations]) -> list[str]:
    """Return warnings if the models observed different data, or if that could not be checked."""
    found, known = [], {name: own for name, own in models.items() if own.sites}
    if known and (blind := [name for name in models if name not in known]):
        found.append(
            f"No site of {quoted(blind)} has observations, and {quoted(known)} has some. If the data enter through "
            "numpyro.factor or from_likelihood, check that they are the same, and that the log-likelihood keeps every "
            "constant, such as a multinomial coefficient: a dropped one goes straight into the Bayes factor."
        )
    if unknown := [name for name, own in known.items() if not all(own.sites.values())]:
        found.append(
            f"The observations of {quoted(unknown)} are computed from latents, so it could not be checked that the "
            "models saw the same data. Observe the data themselves, or include the Jacobian."
        )
        known = {name: own for name, own in known.items() if name not in unknown}
    by_site = not all(own.whole for own in known.values())  # an old result has no other digest
    digests = {frozenset(own.sites.values()) if by_site else own.whole for own in known.values()}
    is_sure = incomparable(known.values())
    if is_sure or len(digests) > 1:
        seen = "; ".join(f"{name!r} observes {own}" for name, own in known.items())
        consequence = " So they have no probabilities, and their Bayes factor is unreliable." if is_sure else ""
        found.append(
            f"The models saw different observations ({seen}), and evidences compare only on the same data."
            f"{consequence} Check for dropped rows, and for transformed data, which need their Jacobian."
        )
    return found


def prior_conflicts(outcomes: Iterable[Outcome]) -> list[str]:
    """Return a warning if Bambi gave a term different priors in models that are compared, and else nothing."""
    priors: dict[str, set[str]] = {}
    for outcome in outcomes:
        for name, prior in outcome.priors.items():
            priors.setdefault(name, set()).add(prior)
    if not (differing := [name for name, own in priors.items() if len(own) > 1]):
        return []
    return [
        f"The models give different priors to {quoted(differing)}, so their Bayes factor compares those too. Bambi's "
        "defaults depend on which other terms are present. Set the same `priors=` in each model."
    ]


def warn_of(messages: Iterable[str]) -> None:
    for message in messages:
        warn(message)


def quoted(names: Iterable[Any]) -> str:
    return ", ".join(map(repr, names))
