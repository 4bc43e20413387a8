"""`Density`: a posterior as a function of batches of points, and the `Coordinates` that those points are in.

A *point* is a vector of *base normals*, whose prior is standard normal. Its *log-ratio* is ln of the unnormalised
posterior over that standard normal density, so Z is the prior mean of its exponential. It is the log-likelihood, but
for Jacobians.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from evidencecv.errors import ModelError
from evidencecv.evaluation.evaluator import Evaluable, Evaluator
from evidencecv.transport.flow import Affine

AS_ZERO = -1e100  # a log-ratio below this stands for minus infinity

Gradient = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # from (n, dim) points to log-ratios and gradients


@dataclass(frozen=True, eq=False)
class Coordinates:
    """What is known of each coordinate of a point. Every array is (dim,)."""

    sites: np.ndarray  # the name of its site
    labels: np.ndarray  # the same, with its position in a site of several
    bounded: np.ndarray  # whether its prior has an edge
    # The number of states of the discrete latent that it draws, or 0 if it is continuous. Each state is an interval,
    # and all the intervals have the same standard normal mass.
    states: np.ndarray
    seeded: np.ndarray  # whether it only seeds a sampler, so that the density is not smooth in it
    order: np.ndarray  # the indices, starting with those that the others tend to depend on
    outer: bool = False  # other latents have been integrated out
    dummy: bool = False  # all of them have, and nothing depends on the one coordinate

    @classmethod
    def named(cls, *names: str) -> Coordinates:
        """Return one continuous, unbounded coordinate for each name."""
        sites, zeros = np.array(names), np.zeros(len(names), int)
        return cls(sites, sites, zeros > 0, zeros, zeros > 0, np.arange(len(names)))


class Density(Evaluable, Protocol):
    """A posterior that can be evaluated. A subclass needs `evaluate` and `complete`, and may override the rest.

    It is immutable and counts nothing, so threads can share it and a worker can be sent it.
    """

    def complete(self, points: np.ndarray, levels: np.ndarray) -> dict[str, np.ndarray]:
        """Return every site's value at the points, stacked. `levels` are (n,) uniform numbers, for discrete latents."""

    def describe(self, point: np.ndarray) -> str:
        """Return the latents' values at a point, as text for a warning."""
        return described(self.complete(point[None], np.full(1, 0.5)))

    # What it costs.

    @property
    def cost(self) -> int:
        """Roughly how many numbers one evaluation computes. Every step of the search is sized by it."""
        return 1

    @property
    def opaque(self) -> bool:
        """Whether it runs code that may fail or hang at extreme points, such as a callback or a solver."""
        return False

    def prepared(self, evaluator: Evaluator) -> Self:
        """Return the density, ready to be evaluated, and with any timing that its `cost` needs."""
        return self

    def prepare_checks(self) -> None:
        """Start on whatever the checks after the integral will need."""

    # What the search may do with it.

    @property
    def searchable(self) -> bool:
        """Whether a proposal may be fitted. If not, the prior is the proposal."""
        return True

    @property
    def differentiable(self) -> bool:
        """Whether the gradient is that of the values themselves, as Hamiltonian moves need."""
        return False

    @property
    def gradient_evals(self) -> int:
        return int(self.differentiable)

    @property
    def roughness(self) -> float:
        """The nats by which values may disagree with their gradient, so that a step that expects less may fail."""
        return 0.0

    def smoothed(self) -> Self:
        """Return a version that is free of noise, and may be biased, for climbs."""
        return self

    def unrounded(self, points: np.ndarray, evaluator: Evaluator) -> np.ndarray:
        """Return values whose only noise is that of the model's own arithmetic, counted by `evaluator`."""
        return evaluator.evaluate(self, points)

    def zero_likelihood(self, tried: int) -> ModelError:
        """Return the error that explains a likelihood of zero at all of `tried` prior draws."""
        return ModelError(f"the likelihood is zero at all {tried:,} prior draws tried. Check the data.")

    def locate(self, draws: dict[str, np.ndarray]) -> np.ndarray:
        """Return the points at which the latents take the values in `draws`. It is needed only for `posterior=`."""
        raise NotImplementedError

    # The parameterisations of a hierarchy.

    @property
    def hierarchical(self) -> bool:
        """Whether it may be `recentred`."""
        return False

    @property
    def is_recentred(self) -> bool:
        return False

    def recentred(self, gaussian: Affine, gradient: Gradient) -> tuple[Self, np.ndarray] | None:
        """Return the density in the parameterisation that suits `gaussian`, and the Gaussian's mean converted to it.

        The result is None if the present parameterisation is already that one. `gradient` is this density's, counted.
        """
        return None

    def convert(self, plain_points: np.ndarray) -> np.ndarray:
        """Return points of the original, non-centred parameterisation, converted to this one."""
        return plain_points


def described(latents: dict[str, np.ndarray]) -> str:
    """Return the first row of each latent, as text for a warning.

    A latent that is integrated out or recentred has no value where the density is undefined, and is left out.
    """
    shown = [(name, value[0]) for name, value in latents.items() if not np.isnan(value[0]).any()]
    texts = [f"{name}={np.array2string(value, precision=4, threshold=8)}" for name, value in shown[:12]]
    return ", ".join(texts) or "a point where no latent has a value"
