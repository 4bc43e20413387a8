"""Estimate the posterior mass in places where the computed density may not be the model's own.

Each such place is a *margin*, and its mass is added to the error. There are three kinds: where the likelihood is NaN
and counts as zero, where a latent is held to avoid rounding noise, and beyond the last summed state of a count.
"""

from __future__ import annotations

import numpy as np

from evidencecv.cubature.sequential import Replicated
from evidencecv.density.compiled import CompiledModel
from evidencecv.density.model_density import ModelDensity, restart
from evidencecv.evaluation.problem import Problem
from evidencecv.sampling.far_states import far_states
from evidencecv.sampling.proposal import Proposal
from evidencecv.sampling.verdict import Margin
from evidencecv.search.integrand import Weights
from evidencecv.transport.normal import log_standard_normal
from evidencecv.transport.weights import normalised, resampled

_WEIGHED = 4096  # the most draws from which a margin's mass is estimated
_WEIGHED_WORK = 2**32  # their total cost, which gives a costly model fewer
_TRIED = 32  # draws of zero weight, which are tested for an undefined likelihood
_FOLLOWED = 8  # undefined draws among those, which are followed to the edge of their region
_HALVINGS = 12  # bisection steps towards that edge
_FROM_EACH = 8  # draws of the posterior, and of the prior, at which a count's far states are tried
_REMAINDER = 0.05  # the share of the posterior that a sum over states may leave out, as a multiple of `tol`


def margins(proposal: Proposal, integral: Replicated, log_value: float, tol: float) -> tuple[Margin, ...]:
    """Return the margins, with their masses as the draws so far estimate them. `log_value` is the estimate of ln Z."""
    problem, density, found = proposal.problem, proposal.problem.density, []
    share_of_draws = (problem.evaluator.num_undefined - proposal.undefined_before) / integral.draws
    if proposal.found.undefined_share or share_of_draws:
        mass = share_of_draws and share_of_draws * _weight_at_the_edge(proposal, integral, log_value)
        found.append(Margin(min(mass, 1.0), _undefined(proposal, mass)))
    _, points, log_weights, _ = integral.kept
    rows = np.flatnonzero(log_weights > -np.inf)[: int(np.clip(_WEIGHED_WORK // density.cost, 128, _WEIGHED))]
    too_late = proposal.stopped_by and problem.evaluator.budget.out_of_time  # unreliable whatever they hold
    if len(rows) and not too_late and isinstance(density, ModelDensity):
        draws = points[rows], normalised(log_weights[rows])
        found += _held(density, *draws) + _remainders(problem, *draws, tol)
        if density.compiled.survey.open_ended and not any(margin.restart for margin in found):
            found += density.compiled.once(_far_modes, proposal=proposal, draws=draws, log_value=log_value, tol=tol)
    return tuple(found)


def _weight_at_the_edge(proposal: Proposal, integral: Replicated, log_value: float) -> float:
    """Return the mean weight, relative to Z, at the edge of the region where the likelihood is undefined.

    That weight stands in for those of the undefined draws, so the region's mass is this times their share of the draws.
    The edge is found by bisection between such a draw and the one of highest posterior density. If that cannot be done,
    the result is 1, the mean of all weights.
    """
    integrand, (_, points, log_weights, _) = proposal.candidate.integrand, integral.kept
    problem, lost = proposal.problem, points[log_weights == -np.inf][:_TRIED]
    if (
        not isinstance(integrand, Weights)
        or log_value == -np.inf
        or problem.evaluator.room < _TRIED + _FOLLOWED * _HALVINGS
    ):
        return 1.0
    outside = lost[~(problem.raw(lost) < np.inf)][:_FOLLOWED]
    if not len(outside):
        return 1.0
    alive = np.flatnonzero(log_weights > -np.inf)[:_WEIGHED]
    log_posterior = log_weights[alive] + integrand.transport.log_density(points[alive])
    inside = np.tile(points[alive[log_posterior.argmax()]], (len(outside), 1))
    heights = np.full(len(outside), log_posterior.max())
    for _ in range(_HALVINGS):
        values = problem.raw(middle := (inside + outside) / 2)
        defined = values < np.inf
        inside[defined], outside[~defined] = middle[defined], middle[~defined]
        heights[defined] = (values + log_standard_normal(middle))[defined]
    return float(np.exp(np.minimum(heights - integrand.transport.log_density(inside) - log_value, 50)).mean())


def _undefined(proposal: Proposal, mass: float) -> str:
    """Return the warning for an undefined region that could hold this `mass` of the posterior."""
    example, share = proposal.problem.evaluator.undefined_example, proposal.found.undefined_share
    assert example is not None
    return (
        f"The log-likelihood is NaN or +inf, or a solver gives up, on about {100 * share:.3g}% "
        f"of the prior, for example at {example()}. It was counted as zero "
        f"there, and could hold about {100 * min(mass, 1):.2g}% of the posterior. "
        "Fix the model, or return -inf where zero is meant."
    )


def _held(density: ModelDensity, points: np.ndarray, weights: np.ndarray) -> list[Margin]:
    """Return a margin for each held latent: the share of the normalised `weights` at or beyond its limits."""
    limits, found = density.compiled.amendments.limits, []
    values = density.complete(points, np.full(len(points), 0.5)) if limits else {}
    for name, (low, high) in limits.items():
        own = values[name].reshape(len(points), -1)
        share = float(weights @ ((own <= low) | (own >= high)).any(axis=1))
        sides = " and ".join(f"{side} {end:.3g}" for side, end in (("below", low), ("above", high)) if np.isfinite(end))
        message = (
            f"The log-likelihood is rounding noise for '{name}' {sides}, so it was held at its value there. About "
            f"{100 * share:.2g}% of the posterior lies beyond. Give '{name}' a prior with a lighter tail, or write the "
            "likelihood in a stabler form."
        )
        found.append(Margin(share, message))
    return found


def _remainders(problem: Problem[ModelDensity], points: np.ndarray, weights: np.ndarray, tol: float) -> list[Margin]:
    """Return a margin for each unbounded count, or one with a `Restart` if more states are needed and can be summed.

    The mass past the last state N is taken to be that of the upper half of the states. If P(n) = c / n^2, the sums over
    N / 2 < n < N and over n > N are both about c / N. For a lighter tail the second is the smaller.
    """
    sites = {site.name: site.states for site in problem.density.compiled.survey.open_ended}
    if not sites:
        return []
    upper = problem.density.inspect("upper", points, np.full(len(points), 0.5))
    shares = {name: max(float(weights @ np.nan_to_num(upper[name], nan=1.0)), 0.0) for name in sites}
    wanting = [name for name in sites if shares[name] > _REMAINDER * tol / len(sites)]
    for factor in ((4, 2) if max(shares.values()) > 0.1 else (2,)) if wanting else ():
        if more := restart(problem, states={name: factor * sites[name] for name in wanting}):
            return [Margin(sum(shares.values()), "", restart=more)]
    message = (
        "Only the first {:,} states of '{}' could be summed, and about {:.2g}% of the posterior may lie beyond them. "
        "Give it a prior with a lighter tail, or treat so large a count as continuous."
    )
    return [Margin(own, message.format(sites[name], name, 100 * own), name in wanting) for name, own in shares.items()]


def _far_modes(
    _: CompiledModel, proposal: Proposal, draws: tuple[np.ndarray, np.ndarray], log_value: float, tol: float
) -> list[Margin]:
    """Return a margin of the whole posterior if a count has a mode beyond its states, with a `Restart` if possible.

    `draws` are points with their normalised weights. The prior's are tried too: that mode may need other latents.
    """
    problem, prior = proposal.problem, proposal.found.prior
    near = draws[0][resampled(draws[1], _FROM_EACH, np.random.default_rng(0))]
    points = np.vstack([near, prior.points[:_FROM_EACH]])
    log_masses = np.r_[np.zeros(_FROM_EACH), prior.log_weights[:_FROM_EACH] - log_value] - np.log(_FROM_EACH)
    if not problem.dim:
        points, log_masses = points[:1], np.zeros(1)
    if not (states := far_states(problem.density, points, log_masses, _REMAINDER * tol)):
        return []
    message = (
        f"The posterior of {', '.join(map(repr, states))} has a mode beyond the states that could be summed. "
        "Give it a prior that reaches the data, or treat so large a count as continuous."
    )
    return [Margin(1.0, message, restart=restart(problem, states=states))]
