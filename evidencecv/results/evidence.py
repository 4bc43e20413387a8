"""The result of `estimate`."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from evidencecv.cubature.checks import check_count
from evidencecv.errors import warn
from evidencecv.results import display, storage
from evidencecv.results.diagnostics import Diagnostics
from evidencecv.results.draws import Draws, Source
from evidencecv.results.expectation import Expectation, expect
from evidencecv.results.export import export
from evidencecv.results.plots import plot_evidence
from evidencecv.results.posterior import Posterior
from evidencecv.results.record import Record
from evidencecv.settings import tolerates_underflow, traces_user_code

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Evidence(Record):
    """ln Z with its standard error, a verdict, and the posterior. Made by `estimate` and `load`."""

    @classmethod
    def _from_run(
        cls,
        log_evidence: float,
        std_error: float,
        reliable: bool,
        warnings: Sequence[str],
        num_evals: int,
        diagnostics: Diagnostics,
        *,
        draws: Draws,
        source: Source,
        observed: dict[str, str],
        replicates: int,
    ) -> Evidence:
        return cls(
            float(log_evidence),
            float(std_error),
            bool(reliable),
            list(warnings),
            int(num_evals),
            diagnostics,
            _posterior=Posterior.of(draws, source),
            _observed=dict(observed),
            _replicates=int(replicates),
        )

    @tolerates_underflow
    def posterior_samples(self, n: int, seed: Any = 0) -> dict[str, np.ndarray]:
        """`n` equally weighted draws of every latent and deterministic site, each of shape (n, *site shape).

        They are resampled from the run's weighted draws. If those are worth fewer than `n`, a result that still has
        its model evaluates the likelihood at more.
        """
        samples = self._posterior.resample(check_count("n", n), seed)
        self._caution()
        return samples

    @traces_user_code
    def expectation(self, fn: Callable[[dict[str, Any]], Any]) -> Expectation:
        """The posterior mean of `fn(sites)`, as `.value` and `.std_error`.

        `fn` takes one draw's sites by name and returns a number or an array. It may use JAX or NumPy.
        """
        expectation = expect(self._posterior, fn)
        self._caution()
        return expectation

    @traces_user_code
    def to_arviz(self, num_samples: int | None = None, seed: Any = 0, predictive: bool = False) -> Any:
        """`InferenceData` (ArviZ 0.23) or a `DataTree` (1.x), with ln Z in its attributes.

        It has the groups posterior, log_likelihood and observed_data, and with `predictive`, posterior_predictive. A
        loaded result gives the first alone. By default it holds as many draws as the weighted ones are worth, from 400
        to 4,000.
        """
        data = export(self, num_samples, seed, predictive)
        self._caution()
        return data

    @tolerates_underflow
    def plot(self, ax: Sequence[Axes] | np.ndarray | None = None) -> np.ndarray:
        """Draw the convergence, the weights' tail and the selected controls on three axes, and return those."""
        return plot_evidence(self, ax)

    @tolerates_underflow
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result and its posterior draws to exactly `path`, atomically. `evidencecv.load` reads it."""
        storage.save(self, path)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)

    def __deepcopy__(self, memo: object) -> Evidence:
        return self  # it is immutable, and pandas copies the results in a table's `attrs` at every operation

    def _caution(self) -> None:
        if not self._sound:
            message = "This result is unreliable, and so is its posterior. Its `warnings` say why."
            warn(message)


def load(path: str | os.PathLike[str]) -> Evidence:
    """Read a result written by `Evidence.save`. It compares, plots and gives posterior draws without the model."""
    return Evidence(**vars(storage.read(path)))
