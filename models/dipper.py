"""Cormack-Jolly-Seber capture-recapture models, and Marzolin's (1988) counts of European dippers.

The data are an m-array over the intervals between capture occasions. `released[i]` animals are set free at the start
of interval i, and `recaptured[i, j]` of them are next caught at the end of interval j, so j >= i. Every probability
has a U(0, 1) prior. The likelihood is that of the individual histories: it has no multinomial coefficient.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from ._inputs import numeric

__all__ = ["constant_model", "flood_model", "load_data", "m_array", "make_model", "model"]

Grouping = Literal["constant", "yearly"] | Sequence[Hashable]


def load_data() -> dict[str, np.ndarray]:
    """Return the arguments of the models: dippers ringed in eastern France from 1981 to 1987 (Marzolin 1988)."""
    return {
        "released": np.array([22, 60, 78, 80, 88, 98]),
        "recaptured": np.array(
            [
                [11, 2, 0, 0, 0, 0],
                [0, 24, 1, 0, 0, 0],
                [0, 0, 34, 2, 0, 0],
                [0, 0, 0, 45, 1, 2],
                [0, 0, 0, 0, 51, 0],
                [0, 0, 0, 0, 0, 52],
            ]
        ),
    }


def model(released: ArrayLike, recaptured: ArrayLike) -> None:
    """Each interval has its own `survival` and `capture` probability: 12 parameters on the dipper data."""
    make_model("yearly", "yearly")(released, recaptured)


def constant_model(released: ArrayLike, recaptured: ArrayLike) -> None:
    """One `survival` and one `capture` probability for the whole study."""
    make_model("constant", "constant")(released, recaptured)


def flood_model(released: ArrayLike, recaptured: ArrayLike) -> None:
    """Constant `capture`; `survival[1]` holds in the 2nd and 3rd intervals (the flood), `survival[0]` in the rest."""
    intervals = len(_counts(released, recaptured)[0])
    if intervals < 3:
        raise ValueError(
            f"The flood covers the 2nd and 3rd intervals, but `released` has only {intervals}. "
            "Give your own groups to make_model(survival=...)."
        )
    make_model([i in (1, 2) for i in range(intervals)], "constant")(released, recaptured)


def make_model(survival: Grouping = "yearly", capture: Grouping = "yearly") -> Callable[[ArrayLike, ArrayLike], None]:
    """Return a model of `(released, recaptured)` with the sites `survival` and `capture`.

    Each argument is "constant" (a scalar site), "yearly" (an entry for each interval), or a label for each interval.
    Intervals with the same label share an entry, and entries are in the order in which their labels first appear.
    """
    survival_groups, capture_groups = _groups("survival", survival), _groups("capture", capture)

    def cormack_jolly_seber(released: ArrayLike, recaptured: ArrayLike) -> None:
        released, recaptured = _counts(released, recaptured)
        survives = _sample_rates("survival", survival_groups, len(released))
        caught = _sample_rates("capture", capture_groups, len(released))
        numpyro.factor("histories", _log_likelihood(survives, caught, released, recaptured))

    return cormack_jolly_seber


def m_array(histories: ArrayLike) -> dict[str, np.ndarray]:
    """Reduce capture histories to the models' arguments, `released` and `recaptured`.

    `histories` is (animals, occasions), with 1 where the animal was caught and 0 elsewhere, or one string such as
    "0110" for each animal. Every animal caught is taken to be released again.
    """
    rows = np.asarray(histories, dtype=object)
    if rows.ndim == 1 and all(isinstance(row, str) for row in rows):
        histories = [list(row) for row in rows]
    caught = numeric("histories", histories, 2, "one row of 0s and 1s for each animal, all of the same length")
    if not np.isin(caught, (0, 1)).all():
        raise ValueError("`histories` holds values other than 0 and 1. Keep only the columns of capture occasions.")
    intervals = caught.shape[1] - 1
    if intervals < 1:
        raise ValueError("`histories` has fewer than two occasions. Pass one column for each capture occasion.")
    animal, occasion = np.nonzero(caught)
    again = animal[1:] == animal[:-1]
    recaptured = np.zeros((intervals, intervals), dtype=int)
    np.add.at(recaptured, (occasion[:-1][again], occasion[1:][again] - 1), 1)
    return {"released": np.count_nonzero(caught[:, :-1], axis=0), "recaptured": recaptured}


def _groups(name: str, grouping: Grouping) -> str | np.ndarray:
    """Return "constant" or "yearly" as given, or for a list of labels, each interval's index into the site."""
    problem = f"`{name}` is {grouping!r}. Pass 'constant', 'yearly', or a list with one group label for each interval."
    if isinstance(grouping, str):
        if grouping not in ("constant", "yearly"):
            raise ValueError(problem)
        return grouping
    entries: dict[Hashable, int] = {}
    try:
        return np.array([entries.setdefault(label, len(entries)) for label in np.asarray(grouping, dtype=object)])
    except TypeError as error:
        raise ValueError(problem) from error


def _sample_rates(name: str, groups: str | np.ndarray, intervals: int) -> jax.Array:
    """Sample the site `name`, and return the probability that holds in each interval."""
    prior = dist.Uniform(0.0, 1.0)
    if isinstance(groups, str):
        shape = (intervals,) if groups == "yearly" else ()
        return jnp.broadcast_to(numpyro.sample(name, prior.expand(shape).to_event()), (intervals,))
    if len(groups) != intervals:
        raise ValueError(
            f"`{name}` has {len(groups)} group labels but the data have {intervals} intervals. "
            "Give one label for each entry of `released`."
        )
    return jnp.asarray(numpyro.sample(name, prior.expand((int(groups.max()) + 1,)).to_event()))[groups]


def _counts(released: ArrayLike, recaptured: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return both arguments as arrays, or raise `ValueError` if they do not form an m-array."""
    freed = numeric("released", released, 1, "the number of animals released at the start of each interval")
    found = numeric("recaptured", recaptured, 2, "a square table of first recaptures, such as m_array() returns")
    if len(freed) == 0:
        raise ValueError("`released` is empty. Pass at least one interval.")
    if found.shape != (len(freed), len(freed)):
        raise ValueError(
            f"`recaptured` has shape {found.shape}, but `released` has {len(freed)} intervals. "
            "Pass one row and one column for each interval, without a column for animals never seen again."
        )
    if isinstance(freed, np.ndarray) and isinstance(found, np.ndarray):
        for name, counts in (("released", freed), ("recaptured", found)):
            if (counts < 0).any() or (counts % 1).any():
                raise ValueError(f"`{name}` holds negative or fractional values. Pass counts of animals.")
        if np.tril(found, -1).any():
            raise ValueError("`recaptured` counts animals caught before their release. Put 0 below the diagonal.")
        if (excess := found.sum(1) > freed).any():
            raise ValueError(
                f"Row {excess.argmax()} of `recaptured` counts more animals than `released` does. "
                "Count only the first recapture after each release, as m_array() does."
            )
    return freed, found


def _log_likelihood(survival: jax.Array, capture: jax.Array, released: np.ndarray, recaptured: np.ndarray) -> jax.Array:
    """Return the log-likelihood of Leluc et al. (2021) for the dipper data. It has no loops, so it compiles quickly."""
    intervals = len(released)
    # A probability that has rounded to 0 or 1 would make the value or its derivatives infinite.
    eps = jnp.finfo(jnp.result_type(survival, float)).eps
    survival, capture = jnp.clip(survival, eps**2, 1 - eps), jnp.clip(capture, eps**2, 1 - eps)
    log_survival = jnp.log(survival)

    # unseen[i, j], for j >= i: the log-probability of staying alive and uncaught from occasion i to occasion j.
    forward = np.triu(np.ones((intervals, intervals + 1), dtype=bool))
    elapsed = jnp.dot(log_survival + jnp.log1p(-capture), np.triu(forward, 1))
    unseen = elapsed - elapsed[:-1, None]
    log_first_recapture = unseen[:, :-1] + log_survival + jnp.log(capture)

    # Summing the ways to vanish (die in some interval, or outlive the study) avoids the cancellation in 1 - P(seen).
    never_seen = jnp.dot(jnp.exp(jnp.where(forward, unseen, -jnp.inf)), jnp.append(1 - survival, 1.0))
    return jnp.sum(recaptured * log_first_recapture) + jnp.sum((released - recaptured.sum(1)) * jnp.log(never_seen))
