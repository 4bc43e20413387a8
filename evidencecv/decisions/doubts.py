"""The reasons to distrust a conclusion that rests on several results."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from evidencecv.errors import warn
from evidencecv.results.evidence import Evidence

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
    return faults + different_data({name: result._observed for name, result in results.items()})


def different_data(digests: Mapping[Hashable, dict[str, str]]) -> list[str]:
    """Return warnings if the models observed different data, or if that could not be checked.

    `digests` holds, for each model, a digest of the data at each observed site. An empty digest means that the site's
    observations are computed from latents.
    """
    found, known = [], {name: observed for name, observed in digests.items() if observed}
    if known and (blind := [name for name in digests if name not in known]):
        found.append(
            f"No site of {quoted(blind)} has observations, and {quoted(known)} has some. If the data enter through "
            "numpyro.factor or from_likelihood, check that they are the same, and that the log-likelihood keeps every "
            "constant, such as a multinomial coefficient: a dropped one goes straight into the Bayes factor."
        )
    if unknown := [name for name, observed in known.items() if not all(observed.values())]:
        found.append(
            f"The observations of {quoted(unknown)} are computed from latents, so it could not be checked that the "
            "models saw the same data. Observe the data themselves, or include the Jacobian."
        )
        known = {name: observed for name, observed in known.items() if name not in unknown}
    if len({frozenset(observed.values()) for observed in known.values()}) > 1:
        seen = "; ".join(f"{name!r} observes {quoted(observed)}" for name, observed in known.items())
        found.append(
            f"The models saw different observations ({seen}), and evidences compare only on the same data. "
            "Check for dropped rows, and for transformed data, which need their Jacobian."
        )
    return found


def warn_of(messages: Iterable[str]) -> None:
    for message in messages:
        warn(message)


def quoted(names: Iterable[Any]) -> str:
    return ", ".join(map(repr, names))
