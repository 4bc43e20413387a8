"""The density of the outer latents, with the linear ones integrated out exactly, on batches of points.

The model's own arithmetic is left with little to do: from the outer latents, it computes the design's factors.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from math import log, pi
from typing import Any

import jax
import numpy as np
from jax import Array

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.programs import Program
from evidencecv.execution.threads import serial_blas
from evidencecv.latents.limits import Obstacle
from evidencecv.latents.linear.design import read_design
from evidencecv.latents.linear.forms import Form
from evidencecv.latents.linear.proof import Proof
from evidencecv.latents.linear.quadratic import Quadratic
from evidencecv.latents.linear.residuals import trace_residuals
from evidencecv.latents.splits import SURELY_EFFECTS, Split
from evidencecv.latents.terms import MANY, MOST_OUTER, terms_of
from evidencecv.settings import jax_scope
from evidencecv.tracing.failures import explained
from evidencecv.tracing.flattening import flattened
from evidencecv.tracing.sites import Site
from evidencecv.transport.normal import log_standard_normal

FEWEST_LINEAR = 32  # latents. A joint map does as well on fewer, and its control variates sharpen their expectations
_MOST_SELECTING = 600  # outer latents that a sparse regression may leave, in place of `MOST_OUTER`
_LEAVES_A_HIERARCHY = "a hierarchy would be left, which the other methods integrate out too"
_BATCH = 32  # points. One size serves every request, so that the factors are compiled once


def linear_of(compiled: CompiledModel) -> Linear | None:
    """Return the model's exact integral, if it has one that leaves few latents. It is the same in every process."""
    return compiled.once(_linear)


def _linear(compiled: CompiledModel) -> Linear | None:
    with jax_scope(), explained():
        try:
            return Linear(compiled) if _may_be_linear(compiled) else None
        except Obstacle:
            return None


def _may_be_linear(compiled: CompiledModel) -> bool:
    survey = compiled.survey
    many = compiled.dim >= FEWEST_LINEAR and any(site.size >= SURELY_EFFECTS for site in survey.continuous)
    return (
        (many or any(map(_may_select, survey.continuous)))
        and survey.has_gaussian_rows
        and not (survey.discrete or compiled.program.opaque)
    )


def _may_select(site: Site) -> bool:
    """Return whether a site may hold the indicators of a sparse regression, or its local scales."""
    return site.drawn or (site.size >= MANY and not site.real)


class Linear:
    """The outer latents' exact density, and draws of the inner ones.

    Constructing one raises `Obstacle` if the model does not qualify. If every latent is integrated out, points have one
    dummy coordinate.
    """

    def __init__(self, compiled: CompiledModel) -> None:
        terms = terms_of(compiled)
        closed = flattened(trace_residuals(terms))
        proof = Proof(closed, list(terms.blocks))
        sites = proof.linear_sites(sorted(terms.blocks, key=lambda name: -terms.size(name)))
        self.split = split = Split(terms, {}, tuple(name for name in sites if terms.size(name)))
        left = [site for site in terms.sites if site.name not in sites]
        selecting = [site for site in left if _may_select(site)]
        fewest, most = (MANY, _MOST_SELECTING) if selecting else (FEWEST_LINEAR, MOST_OUTER)
        if split.size < fewest or len(split.outer) > most or not terms.by_value <= set(sites):
            raise Obstacle("too few of its latents are linear")
        hierarchies = [site for site in left if site.size >= (MANY if site.dependent else SURELY_EFFECTS)]
        if any(site.real for site in hierarchies):
            raise Obstacle(_LEAVES_A_HIERARCHY)

        self._design = read_design(closed, proof, {name: 1 + own for name, own in split.blocks.items()})
        normals = [own for name, own in split.blocks.items() if name not in terms.by_value]
        rows = Form.joined([self._design.residuals, *(Form.of_each(own.shape, 0, 1 + own) for own in normals)])
        self.quadratic = Quadratic(rows, self._design.remainder, list(split.blocks.values()))
        # The mean links of a latent tell local scales from a hierarchy: a regression links all its coefficients.
        links = self.quadratic.pattern.nnz / split.size
        if not any(site.drawn for site in left) and any(links < site.size / 2 for site in hierarchies):
            raise Obstacle(_LEAVES_A_HIERARCHY)
        self._num_normals = sum(map(len, normals))
        self.plain_centring = np.zeros((2, max(len(split.outer), 1)))
        self._factors = Program(self._factors_at, self.plain_centring[0], self.plain_centring)
        self._size = min(self._factors.batch_size(gradient=True), _BATCH)
        self.cost = self._factors.cost + self.quadratic.cost

    @contextmanager
    def compiling(self) -> Iterator[None]:
        """Compile on other cores, and at the end wait until values can be computed."""
        self._factors.compile_aside(False, self._size)
        self._pull_back.compile_aside(False, self._size)
        yield
        self._factors.finish_compiling()

    def run(self, points: np.ndarray, gradient: bool) -> np.ndarray:
        """Return the log-ratio at each point, followed by its gradient if wanted, as `Density.evaluate` does."""
        centring = self.plain_centring
        values, slopes = self.quadratic.integrate(self._factors.run(points, centring, size=self._size), gradient)
        # For a base normal, the Gaussian integral's ln(2 pi) / 2 cancels against its prior's constant.
        values += (self.split.size - self._num_normals) * log(2 * pi) / 2
        if gradient:
            return np.column_stack([values, self._pull_back.run((points, slopes), centring, size=self._size)])
        return values

    def draw(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a draw of the inner latents given each point, and its conditional log-density.

        The point's own bits seed the draw, so it can be made again later.
        """
        seeds = np.ascontiguousarray(points).view(np.uint32)
        noise = np.array([np.random.default_rng(seed).standard_normal(self.split.size) for seed in seeds])
        with serial_blas():  # or the last bits could differ from one request to the next
            factors = self._factors.run(points, self.plain_centring, size=self._size)
            inner, log_determinant = self.quadratic.draw(factors, noise)
        return inner, log_standard_normal(noise) + log_determinant

    @cached_property
    def _pull_back(self) -> Program:
        """Return the program that turns a gradient in the factors into one in the outer latents."""

        def slope(point: tuple[Array, Array], centring: Any) -> Array:
            return jax.vjp(lambda outer: self._factors_at(outer, centring), point[0])[1](point[1])[0]

        return Program(slope, (self.plain_centring[0], np.zeros(len(self.quadratic.factors))), self.plain_centring)

    def _factors_at(self, outer: Array, _: Any) -> Array:
        coordinates = self.split.by_site(outer, np.zeros(self.split.size), self.plain_centring)[0]
        return self._design.values(self.quadratic.factors, coordinates)
