"""The options of `estimate`, checked before any work is done."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from math import inf
from numbers import Integral, Real
from typing import Any

import jax
import numpy as np

from evidencecv.cubature.bases import Basis
from evidencecv.cubature.checks import check_choice, check_count
from evidencecv.cubature.estimators import METHODS
from evidencecv.cubature.points import POINT_KINDS
from evidencecv.tracing.containers import is_key

DEFAULT_MAX_EVALS = {"auto": 20_000_000, "thorough": 200_000_000}  # by `search`
_FEWEST_EVALS = 64  # that `max_evals` must allow beside `num_samples`
# A run's forecasts take powers of `tol`, which must stay within the range of floats.
_LEAST_TOL = 1e-30
_MOST_TOL = 1e30
# These options decide only how far a run goes, so a run may resume from a checkpoint that had other values of them.
_EXTENT = ("tol", "num_samples", "max_evals", "max_time", "search", "default_limit")


@dataclass(frozen=True)
class Options:
    """Everything besides the model and its data that determines a run."""

    seed: tuple[int, ...]
    tol: float
    num_samples: int | None
    max_evals: float
    max_time: float
    method: str
    proposal: str
    points: str
    controls: Basis | None
    search: str = "auto"
    default_limit: bool = False  # the caller set no `max_evals`

    @classmethod
    def checked(cls, seed: Any, tol: Any, num_samples: Any, max_evals: Any, max_time: Any, **rest: Any) -> Options:
        """Return the options from a user's arguments. Raises `ValueError`, naming the argument, for an invalid one."""
        check_choice("method", rest["method"], METHODS)
        check_choice("proposal", rest["proposal"], ("auto", "prior"))
        check_choice("search", rest["search"], tuple(DEFAULT_MAX_EVALS))
        if rest["search"] == "thorough" and rest["proposal"] == "prior":
            raise ValueError('proposal="prior" makes no search, so search="thorough" cannot apply. Leave one out.')
        check_choice("points", rest["points"], POINT_KINDS)
        if not isinstance(rest["controls"], Basis | None):
            raise ValueError(f"controls={rest['controls']!r} is no basis. Pass None, or evidencecv.Legendre(degree=4).")
        if num_samples is not None:
            num_samples = check_count("num_samples", _whole(num_samples), least=4)
        rest["default_limit"] = max_evals is None
        if max_evals is None:
            max_evals = DEFAULT_MAX_EVALS[rest["search"]] + (num_samples or 0)
        elif max_evals != inf:
            max_evals = check_count("max_evals", _whole(max_evals), least=_FEWEST_EVALS)
        if max_evals < (num_samples or 0) + _FEWEST_EVALS:
            raise ValueError(
                f"max_evals={max_evals:,} counts fitting too, and leaves no room for it beside num_samples="
                f"{num_samples:,}. Raise max_evals, or leave it out."
            )
        max_time = inf if max_time is None else _positive("max_time", max_time)
        if not _LEAST_TOL <= _positive("tol", tol) <= _MOST_TOL:
            raise ValueError(
                f"tol={tol!r} is no standard error of ln Z that a run can aim at. Pass one such as 0.01; "
                "to set the effort yourself, use num_samples or max_evals."
            )
        return cls(_entropy(seed), float(tol), num_samples, max_evals, max_time, **rest)

    def identity(self) -> dict[str, Any]:
        """Return the options that a checkpoint must share with the run that resumes it, as text by name."""
        return {own.name: repr(getattr(self, own.name)) for own in fields(self) if own.name not in _EXTENT}


@dataclass(frozen=True)
class Setting:
    """The options of `estimate` that are not in `Options`: what a run is given, and where it runs and reports."""

    posterior: Any = None
    executor: Any = None
    checkpoint: Any = None
    progress_bar: bool = True
    priors: tuple[str, ...] = ()


def site_names(priors: Any) -> tuple[str, ...]:
    """Return the option `priors` as a tuple of names. The user may give None, one name or several."""
    names = () if priors is None else (priors,) if isinstance(priors, str) or not np.iterable(priors) else tuple(priors)
    if isinstance(priors, Mapping) or not all(isinstance(name, str) for name in names):
        raise TypeError(
            f'`priors` is {priors!r}. Pass the names of the factors that are priors, such as ["icar"]. Prior '
            "probabilities of models go in `prior=` of compare and average."
        )
    return names


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def _entropy(seed: Any) -> tuple[int, ...]:
    """Return an integer seed or a JAX key as the integers that seed NumPy's generators."""
    if is_key(seed):
        seed = jax.random.key_data(seed)
    if isinstance(seed, Integral) and not isinstance(seed, bool) and int(seed) >= 0:
        return (int(seed),)
    words = np.asarray(seed)
    if words.dtype.kind in "iu" and words.ndim <= 1 and 0 < words.size <= 4 and (words >= 0).all():
        return tuple(words.ravel().tolist())
    raise ValueError(f"seed must be a non-negative integer or one JAX key, not {seed!r}.")
