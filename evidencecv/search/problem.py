"""The interface through which the search sees a model, so that it can treat a whole and a reduced posterior alike."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from evidencecv.density.evaluator import Evaluator
from evidencecv.density.given_draws import GivenDraws
from evidencecv.density.target import Job
from evidencecv.transport.flow import Affine


class Problem(Protocol):
    """A posterior whose prior is standard normal, over all the latents or over those that are not integrated out.

    Points are (n, dim) arrays of these *base normals*. The *log-ratio* is ln of the unnormalised posterior over the
    standard normal density, so Z is the prior mean of its exponential. It is the log-likelihood, but for Jacobians.
    """

    @property
    def evaluator(self) -> Evaluator: ...

    @property
    def dim(self) -> int: ...

    @property
    def cost(self) -> int:
        """Roughly how many numbers one evaluation computes. Every step of the search is sized by it."""

    @property
    def bounded(self) -> np.ndarray:
        """Which coordinates have a prior with an edge."""

    @property
    def states(self) -> np.ndarray:
        """For each coordinate, the number of states of the discrete latent that it draws, or 0 if it is continuous.

        Each state is an interval of the coordinate, and all the intervals have the same standard normal mass.
        """

    @property
    def order(self) -> np.ndarray:
        """The coordinates' indices, starting with those that the others tend to depend on."""

    @property
    def differentiable(self) -> bool: ...

    @property
    def hierarchical(self) -> bool:
        """Whether the problem can be `recentred`."""

    @property
    def is_recentred(self) -> bool: ...

    @property
    def searchable(self) -> bool:
        """Whether a proposal is to be fitted. If not, the prior is the proposal."""

    @property
    def varies(self) -> bool:
        """Whether the points stand for any latent at all."""

    @property
    def first_draws(self) -> int:
        """The fewest draws from which an error bar is trusted."""

    @property
    def evals_per_gradient(self) -> int: ...

    @property
    def roughness(self) -> float:
        """The nats by which values may disagree with their gradient, so that a step that expects less may fail."""

    @property
    def num_undefined(self) -> int:
        """The number of points so far at which the likelihood was NaN or infinite."""

    def prepared(self) -> Problem:
        """Return the same problem, compiled and with its cost measured."""

    def log_ratio(self, points: np.ndarray) -> np.ndarray:
        """Return (n,) values whose exponentials are unbiased, with -inf where the likelihood is undefined."""

    def far_log_ratio(self, points: np.ndarray) -> np.ndarray:
        """Return `log_ratio` at points far in the prior's tails, or -inf beyond where the model can be evaluated."""

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the unnormalised log posterior, whose exponential integrates to Z."""

    def gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n,) log-ratios and their (n, dim) gradients, which may be approximate if not `differentiable`."""

    def perform(self, jobs: Sequence[Job], evals: int) -> list[np.ndarray]:
        """Return the outputs of jobs that take `evals` evaluations in all."""

    def defined(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return a job's log-weights `values` with -inf for each NaN, and count those in `num_undefined`."""

    def smoothed(self) -> Problem:
        """Return a version that is free of noise, and may be biased, for climbs."""

    def recentred(self, gaussian: Affine) -> tuple[Problem, np.ndarray] | None:
        """Return the problem in the parameterisation that suits `gaussian`, and the Gaussian's mean converted to it.

        The result is None if the present parameterisation is already that one.
        """

    def convert(self, plain_points: np.ndarray) -> np.ndarray:
        """Return points of the original, non-centred parameterisation, converted to this one."""

    def points_of(self, given: GivenDraws) -> np.ndarray:
        """Return the user's posterior draws as points."""

    def zero_likelihood(self, tried: int) -> Exception:
        """Return the error that explains a likelihood of zero at all of `tried` prior draws."""
