"""The steps that fit a Gaussian by variational inference, for a posterior whose mode is not typical of its mass."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from evidencecv.evaluation.effort import Effort
from evidencecv.evaluation.problem import Problem
from evidencecv.search.climb import slope
from evidencecv.search.findings import Findings, Steps
from evidencecv.search.steps.recentring import carried_over, in_both, last
from evidencecv.transport.flow import Affine, Flow

_MOST_STEPS = 10  # natural-gradient steps in one fit
_FEWEST_DIM = 4  # in fewer dimensions, layers do as well
_MOST_DIM = 1000  # in more dimensions, a step's eigenvectors take too long
_BEST_CV2 = 2.0  # the cv2 that a Gaussian may reach on a posterior that Laplace's approximation does not fit
_FIRST_WIDTH = 0.1  # the standard deviation of the Gaussian that starts at the centre of the prior
_MOST_FITS = 8  # successive fits from that start
_PROGRESS = 1.0  # nats by which a fit must raise the typical log-weight for another to follow
_CONVERTED = 8  # draws for each dimension, which carry a Gaussian over to another parameterisation


def match_gradients(found: Findings) -> Steps:
    """Add a variational refit of the best single Gaussian, in each parameterisation."""

    def refit(found: Findings) -> Steps:
        if single := [each for each in found.candidates if isinstance(each.gaussians, Affine)]:
            found = yield from _fits(found, cast(Affine, found.best_of(single).gaussians), most=1)
        return found

    return (yield from in_both(refit, found))


def from_the_centre(found: Findings) -> Steps:
    """If all pilots of a hierarchy have collapsed, grow a Gaussian from the centre of the prior, and recentre on it.

    The highest point of a non-centred hierarchy has large scales and shrunken effects, far from the posterior's mass,
    and no fit that starts there leaves it.
    """
    plain, other = (found.rival, found) if found.problem.density.is_recentred else (found, found.rival)
    if not (plain and plain.modes and found.best.pilot.collapsed and plain.problem.density.hierarchical):
        return found
    problem, plain = plain.problem, replace(plain, to_beat=found.cost, ceiling=found.ceiling)
    centre = Affine(np.zeros(problem.dim), _FIRST_WIDTH * np.eye(problem.dim), problem.coordinates.order)
    plain = last(_fits(plain, centre, _MOST_FITS))
    yield (found := plain.against(other))
    gaussian = max(plain.candidates, key=lambda candidate: candidate.pilot.typical).gaussians
    if not (_worth_a_fit(found) and isinstance(gaussian, Affine) and (moved := problem.recentred(gaussian))):
        return found
    noise = plain.rng("centre").standard_normal((_CONVERTED * problem.dim, problem.dim))
    start = Affine.from_draws(
        np.nan_to_num(moved[0].density.convert(gaussian.push(noise)[0])), problem.coordinates.order
    )
    return found.against(found.rival, last(_fits(carried_over(plain, moved[0], ()), start, _MOST_FITS)))


def _fits(found: Findings, gaussian: Affine, most: int) -> Steps:
    """Add up to `most` successive fits as candidates, for as long as each raises the typical log-weight."""
    typical = -np.inf
    for _ in range(most):
        if not _worth_a_fit(found):
            break
        gaussian = _fitted(found.problem, gaussian, found.rng("variational"))
        yield (found := found.with_transport(Flow(found.problem.dim, (gaussian,)), ("variational",), gaussian))
        before, typical = typical, found.newest.pilot.typical
        if not typical > before + _PROGRESS:
            break
    return found


def _worth_a_fit(found: Findings) -> bool:
    problem = found.problem
    suits = problem.evals_per_gradient < problem.dim and _FEWEST_DIM <= problem.dim <= _MOST_DIM
    evals = _MOST_STEPS / 2 * _num_draws(problem) * problem.evals_per_gradient
    return suits and found.repays(evals + found.pilot_size, _BEST_CV2)


def _num_draws(problem: Problem) -> int:
    return min(max(512, 8 * problem.dim), Effort(2 * problem.dim, 8192, work=4e8).at(problem.density.cost))


def _fitted(problem: Problem, gaussian: Affine, rng: np.random.Generator) -> Affine:
    """Return the Gaussian after damped natural-gradient steps on the reverse KL divergence.

    The average Hessian is found by regression. Mirrored pairs of draws make each step exact for a Gaussian posterior,
    however many dimensions it has.
    """
    mean, axes, dim, count = gaussian.mean, gaussian.axes, problem.dim, _num_draws(problem)
    for step in range(_MOST_STEPS):
        noise = rng.standard_normal((max(count // 2, dim + 8), dim))
        heights, gradients = slope(problem, mean + np.vstack([noise, -noise]) @ axes.T)
        ahead, behind = np.split(np.clip(gradients, -1e50, 1e50) @ axes, 2)
        sizes = np.linalg.norm(np.hstack([ahead, behind]), axis=1)
        trust = np.minimum(1, 3 * np.median(sizes) / (sizes + 1e-300)) * np.isfinite(heights).reshape(2, -1).all(axis=0)
        if trust.sum() <= dim:
            break
        weighted = noise.T * trust
        precision = np.linalg.solve(weighted @ noise, weighted @ (behind - ahead) / 2)
        values, vectors = np.linalg.eigh(0.5 * (precision + precision.T))
        rate = 0.7 if step < 3 else 2 / (step + 1)
        values = 1 + rate * (np.clip(values, 0.3, 1e4) - 1)
        move = rate * vectors @ (vectors.T @ (trust @ (ahead + behind) / (2 * trust.sum())) / values)
        mean = mean + axes @ move * min(1.0, (2 + np.sqrt(dim)) / (np.linalg.norm(move) + 1e-300))
        axes = axes @ (vectors / np.sqrt(values))
        if step >= 2 and move @ move + 0.5 * (np.log(values) ** 2).sum() < 0.05:
            break
    return Affine.from_axes(mean, axes, problem.coordinates.order)
