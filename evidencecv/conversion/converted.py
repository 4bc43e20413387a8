"""The NumPyro model that a PyMC model becomes. It is made of dataclasses, so that it can be pickled for workers."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro

from evidencecv.conversion.families import FAMILIES, Composite, NoConversion, Shape, lowered, ordered
from evidencecv.errors import ModelError
from evidencecv.tracing.plates import Labelled

Values = Mapping[str, Any]  # of the latent variables so far, by name
Formula = Callable[[Values], list[Any]]


@dataclass(frozen=True, eq=False)
class Family:
    """A distribution: its key in `FAMILIES`, and its parameters.

    Each parameter is a constant, another `Family`, or None if it depends on latents. `formula` computes the latter, in
    order.
    """

    name: str
    parameters: list[np.ndarray | Family | None]
    formula: Formula | None

    def arguments(self, values: Values) -> list[Any]:
        computed = iter(self.formula(values) if self.formula else ())
        return [
            next(computed) if own is None else own.distribution(values) if isinstance(own, Family) else own
            for own in self.parameters
        ]

    def distribution(self, values: Values) -> Any:
        return FAMILIES[self.name](*self.arguments(values))


@dataclass(frozen=True, eq=False)
class Variable:
    """One PyMC random variable. `shape` is that of its whole value, and `observed` is None for a latent.

    `present` marks the observations that are not missing, if any are. `predictor_means` is for an intercept that PyMC
    has at those means, by the name of each slope: its site holds the intercept at zero.
    """

    name: str
    family: Family
    shape: Shape
    event_dim: int
    observed: np.ndarray | None = None
    is_ordered: bool = False
    present: np.ndarray | None = None
    predictor_means: Mapping[str, np.ndarray] | None = None

    def sample(self, values: Values) -> tuple[Any, Callable[[], Any]]:
        """Make the variable's NumPyro sites. Return its value, and a function that gives its log-density there."""
        arguments, batch = self.family.arguments(values), self.shape[: len(self.shape) - self.event_dim]
        fn = FAMILIES[self.family.name](*arguments)
        if self.predictor_means:
            terms = (means @ values[slope].reshape(len(means), -1) for slope, means in self.predictor_means.items())
            shift = jnp.reshape(jnp.asarray(sum(terms)), self.shape)
            value = numpyro.sample(self.name, lowered(fn, shift).expand(batch)) + shift
            return value, lambda: fn.log_prob(value).sum()
        if not isinstance(fn, Composite):
            fn = ordered(fn.expand(batch), arguments) if self.is_ordered else fn.expand(batch)
            fn = fn if self.present is None else fn.mask(self.present)
            value = numpyro.sample(self.name, fn, obs=self.observed)
            return value, lambda: fn.log_prob(value).sum()
        if self.observed is not None or self.is_ordered:
            raise NoConversion(f"is a {self.family.name}, which is converted only as a plain prior.")
        parts = [(own, numpyro.sample(f"{self.name}_{end}__", own)) for end, own in fn.parts(batch).items()]
        value, log_volume = fn.join(*(part for _, part in parts))
        numpyro.deterministic(self.name, value)
        return value, lambda: sum(own.log_prob(part).sum() for own, part in parts) - log_volume


@dataclass(frozen=True, eq=False, repr=False)
class Converted(Labelled):
    """A PyMC model as a NumPyro model of no arguments.

    `variables` are in an order in which they can be sampled. `derived` computes the values of the `deterministics` and
    then of the `potentials`.
    """

    variables: list[Variable]
    deterministics: list[str]
    potentials: list[str]
    derived: Formula
    flattened: Mapping[str, np.ndarray]  # what `present_in` returns, by site
    from_a_formula: bool = False  # Bambi built it, so its priors may be Bambi's defaults

    def __call__(self) -> None:
        outputs = iter(self.derived(self.sample()[0]))
        for name in self.deterministics:
            numpyro.deterministic(name, next(outputs))
        for name in self.potentials:
            numpyro.factor(name, jnp.asarray(next(outputs), float))

    def __repr__(self) -> str:
        return f"<NumPyro model of the PyMC variables {', '.join(variable.name for variable in self.variables)}>"

    def notes(self, likelihood: Collection[str]) -> list[str]:
        names = ", ".join(repr(name) for name in self.potentials if name in likelihood)
        message = f"The Potentials {names} count as likelihood. Name any that is a prior or a constraint in `priors=`."
        return [message] if names else []

    def present_in(self, site: str) -> np.ndarray | None:
        return self.flattened.get(site)

    def completed(self, draws: Mapping[str, Any]) -> dict[str, Any]:
        """Return the draws with the standardised group effects, which Bambi's `fit` leaves out."""
        terms = [each.name.removesuffix("_offset") for each in self.variables if each.name not in draws]
        known = [term for term in terms if self.from_a_formula and {term, f"{term}_sigma"} <= draws.keys()]
        return {**draws, **{f"{term}_offset": draws[term] / draws[f"{term}_sigma"] for term in known}}

    def sample(self) -> tuple[dict[str, Any], dict[str, Callable[[], Any]]]:
        """Make the sites of all random variables. Return their values and their log-density functions, each by name."""
        values: dict[str, Any] = {}
        densities = {}
        for variable in self.variables:
            try:
                values[variable.name], densities[variable.name] = variable.sample(values)
            except NoConversion as reason:
                raise ModelError(f"variable '{variable.name}' {reason}") from None
        return values, densities

    def constant_priors(self) -> dict[str, str]:
        """Return, by name, a digest of each prior whose parameters are all constants. It ignores the prior's shape."""
        digests = {}
        for variable in (each for each in self.variables if each.observed is None):
            constants = [own for own in variable.family.parameters if isinstance(own, np.ndarray)]
            if len(constants) == len(variable.family.parameters):
                numbers = b"|".join(np.unique(own.astype(np.float32).round(6) + 0).tobytes() for own in constants)
                digests[variable.name] = variable.family.name + hashlib.sha256(numbers).hexdigest()
        return digests
