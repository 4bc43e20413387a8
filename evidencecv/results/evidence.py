"""`Evidence`, the result of `estimate`, and `load`, which reads a saved one."""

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
from evidencecv.results.observations import Observations
from evidencecv.results.plots import plot_evidence
from evidencecv.results.posterior import Posterior
from evidencecv.results.record import Record
from evidencecv.settings import tolerates_underflow

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Evidence(Record):
    """The log evidence ln Z, with its standard error, a verdict and the posterior.

    It is made by `estimate`, `restrict` and `load`. A result that was loaded, pickled or sent by a worker keeps its
    posterior draws but not its model, so it cannot draw more.

    Attributes:
        log_evidence: The estimate of ln Z, in nats.
        std_error: The Monte Carlo standard error of `log_evidence`.
        reliable: Whether `verdict` is "reliable".
        warnings: The reasons for the verdict, followed by notes that do not affect it.
        num_evals: The likelihood evaluations of the run, including the search. A gradient counts as one.
        diagnostics: The measurements behind the verdict.
    """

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
        observations: Observations,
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
            _observations=observations,
            _replicates=int(replicates),
        )

    @tolerates_underflow
    def posterior_samples(self, n: int, seed: Any = 0) -> dict[str, np.ndarray]:
        """Return equally weighted posterior draws of every latent and deterministic site.

        They are resampled from the run's weighted draws, so some repeat. If the effective sample size of those is below
        `n`, a result that still has its model evaluates the likelihood at more draws. It warns if the effective sample
        size stays below half of `n`.

        Args:
            n: The number of draws.
            seed: An integer or a JAX key.

        Returns:
            A dict with an array of shape `(n, *site shape)` for each site.
        """
        samples = self._posterior.resample(check_count("n", n), seed)
        self._caution()
        return samples

    @tolerates_underflow
    def expectation(self, fn: Callable[[dict[str, Any]], Any]) -> Expectation:
        """Return the posterior mean of a function of the sites, with its Monte Carlo standard error.

        It uses the run's weights and control variates, so it is more accurate than a mean of `posterior_samples`. The
        error assumes that the function has a finite posterior variance.

        Args:
            fn: A function that takes a dict of one draw's sites, by name, and returns a number or an array. It may use
                JAX or NumPy.

        Returns:
            An object whose `value` is the mean and whose `std_error` is its error. Both are floats, or arrays in the
                shape of the function's output.
        """
        expectation = expect(self._posterior, fn)
        self._caution()
        return expectation

    @tolerates_underflow
    def to_arviz(self, num_samples: int | None = None, seed: Any = 0, predictive: bool = False) -> Any:
        """Return posterior draws in an ArviZ container, with ln Z, its error and the verdict in the attributes.

        Args:
            num_samples: The number of draws. None means the effective sample size, but from 400 to 4,000.
            seed: An integer or a JAX key.
            predictive: Whether to draw new observations too. This needs the model, and runs it again.

        Returns:
            An `InferenceData` on ArviZ 0.23, or a `DataTree` on ArviZ 1.x. Its groups are `posterior`,
                `log_likelihood`, `observed_data` and, with `predictive`, `posterior_predictive`. A result that has no
                model gives `posterior` alone, with a warning.
        """
        data = export(self, num_samples, seed, predictive)
        self._caution()
        return data

    @tolerates_underflow
    def plot(self, ax: Sequence[Axes] | np.ndarray | None = None) -> np.ndarray:
        """Plot the convergence of ln Z, the tail of the weights and the selected control variates.

        Args:
            ax: Three matplotlib axes to draw on. None makes a new figure.

        Returns:
            An array of the three axes.
        """
        return plot_evidence(self, ax)

    @tolerates_underflow
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result and its posterior draws to a file that `evidencecv.load` reads.

        Args:
            path: The file name, to which no suffix is added. An existing file is replaced only once the new one is
                complete.
        """
        storage.save(self, path)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)

    def __deepcopy__(self, memo: object) -> Evidence:
        return self  # it is immutable, and pandas copies the results in a table's `attrs` at every operation

    def _caution(self) -> None:
        """Warn that the posterior cannot be trusted, if the result is unreliable."""
        if not self._sound:
            message = "This result is unreliable, and so is its posterior. Its `warnings` say why."
            warn(message)


def load(path: str | os.PathLike[str]) -> Evidence:
    """Read a result that was written by `Evidence.save`.

    Args:
        path: The file name.

    Returns:
        The result. It can be compared and plotted, and gives posterior draws and expectations, without the model.

    Raises:
        ValueError: If the file is damaged, is not a saved result, or has a newer format than this version reads.
    """
    return Evidence(**vars(storage.read(path)))
