"""The stages of the search, from cheap to rich. Each adds candidates to the trials."""

from __future__ import annotations

import numpy as np

from evidencecv.density.faults import explain_zero_likelihood, refuse_bad_data
from evidencecv.density.target import Target
from evidencecv.search.centring import recentre
from evidencecv.search.climb import choose_starts
from evidencecv.search.modes import Mode, add_modes
from evidencecv.search.particles import covariance_axes, temper
from evidencecv.search.pilots import Witness, run_pilot
from evidencecv.search.trials import Candidate, Trials, best_of
from evidencecv.search.variational import match_gradients
from evidencecv.transport.autoregressive import fit_triangular
from evidencecv.transport.boxed import fit_boxed
from evidencecv.transport.flow import Affine, Flow
from evidencecv.transport.gaussians import Mixture, fit_mixture
from evidencecv.transport.reference import log_reference
from evidencecv.transport.weights import largest_power, normalised

EXPLORATION = (4096, 1024, 5e7)  # the prior draws that modes are sought from: at most, at least, and their work
_MOST_LAYERS = 12


def draw_from_the_prior(trials: Trials, most: int, must_find: bool) -> None:
    """The first candidate. Raises ModelError if the likelihood is zero at every draw that is worth trying."""
    target, prior = trials.target, Flow(trials.target.dim)
    count, tried = min(most, trials.affordable(*EXPLORATION, share=0.4)), 0
    limit = min(
        trials.affordable(2**20, 2048, 2e9) * 8,
        2**20,
        2e8 / (1 + target.dim),
        (target.budget.left - target.budget.reserved) * 0.75,
    )
    while (pilot := run_pilot(target, prior, int(min(count, limit)), trials.rng)).log_evidence == -np.inf:
        if not tried:
            refuse_bad_data(target.compiled)
        if not must_find:
            break
        tried += len(pilot.points)
        count = int(min(4 * count, limit - tried, 2e7 / (1 + target.dim)))
        if count < 1 or target.budget.out_of_time:
            raise explain_zero_likelihood(target.compiled, tried)
    trials.witnesses.append(pilot.witness())
    trials.prior = trials.judge(prior, ("prior",), pilot=pilot).pilot


def find_modes(trials: Trials, count: int = 24) -> None:
    """Climb from scattered prior draws, and from more of them for as long as new modes turn up."""
    target, pilot = trials.target, trials.prior
    assert pilot is not None
    count = count if target.differentiable or target.dim < 4 else 8
    heights = pilot.log_posterior - log_reference(pilot.points)
    for attempt in range(4):
        chosen = choose_starts(pilot.points, heights, count)
        if not len(chosen):
            break
        add_modes(target, pilot.points[chosen], trials.modes, max(4, min(count, 4096 // target.dim**2)))
        major = trials.major_modes
        if (
            len(trials.modes) < 2
            or (attempt and min(mode.visits for mode in major) > 2)
            or target.cost > 1e5 / 2**attempt
        ):
            break
        count *= 2
        pilot = run_pilot(target, Flow(target.dim), len(pilot.points), trials.rng)
        heights = pilot.log_posterior - log_reference(pilot.points)


def laplace_maps(target: Target, mode: Mode) -> list[Flow]:
    """The mode's Gaussian, after its truncated form if the prior has edges near enough to matter."""
    maps = [Flow(target.dim, (mode.gaussian,))]
    point, deviations = mode.gaussian.mean, np.linalg.norm(mode.gaussian.axes, axis=1)
    bounded = target.bounded & (np.abs(point) < 4) & (deviations > 0.05)
    if bounded.any() and mode.curvature is not None and target.dim <= 1000:
        try:
            with np.errstate(all="ignore"):
                boxed = fit_boxed(point, mode.curvature, bounded, target.order)
        except np.linalg.LinAlgError:
            return maps
        if np.isfinite(boxed.shift).all():
            maps.insert(0, Flow(target.dim, (boxed,)))
    return maps


def try_laplace(trials: Trials) -> Candidate:
    tried: list[Candidate] = []
    for flow in laplace_maps(trials.target, trials.modes[0]):
        tried.append(trials.judge(flow, ("laplace" if isinstance(flow.stages[0], Affine) else "truncated laplace",)))
        if tried[-1].spread < max(1.0, trials.goal):
            break
    return try_variational(trials, best_of(tried), trials.modes[0].gaussian)


def recentred(plain: Trials) -> Trials | None:
    """Trials under a centring that is as centred as the data ask, which inherit all that the plain ones have seen."""
    target, mode = plain.target, plain.modes[0]
    for _ in range(4):  # the mode moves with the centring
        if (moved := recentre(target, mode.gaussian)) is None:
            break
        modes: list[Mode] = []
        add_modes(moved[0], moved[1][None], modes, 1)
        if not modes:
            break
        target, mode = moved[0], modes[0]
    if target is plain.target:
        return None
    trials = Trials(target, plain.rng, plain.tol, modes=[mode])
    for witness in plain.witnesses:
        witness = witness.heaviest(64)
        points = np.nan_to_num(target.convert(witness.points))
        trials.witnesses.append(Witness(points, target.log_density(points), witness.log_weights))
    starts = target.convert(np.array([mode.gaussian.mean for mode in plain.modes]))
    add_modes(target, np.nan_to_num(starts), trials.modes, len(starts))
    draw_from_the_prior(trials, 1024, must_find=False)
    find_modes(trials, 8)
    return trials


def try_variational(trials: Trials, candidate: Candidate, gaussian: Affine) -> Candidate:
    """Where the mode is far from the mass, or its curvature is not typical, gradients at draws correct the Gaussian."""
    target = trials.target
    if not target.differentiable or not 4 <= target.dim <= 1000 or candidate.spread < 4 * max(1, trials.goal):
        return candidate
    count = min(max(512, 8 * target.dim), trials.affordable(8192, 2 * target.dim, 4e8))
    flow = Flow(target.dim, (match_gradients(target, gaussian, count, trials.rng),))
    return best_of([candidate, trials.judge(flow, ("variational",))])


def add_layers(trials: Trials, candidate: Candidate) -> Candidate:
    """Refine a flow by one triangular layer after another, with larger pilots when progress stalls."""
    effort, route = 1, tuple(dict.fromkeys((*candidate.route, "triangular")))
    for _ in range(_MOST_LAYERS):
        flow, pilot = candidate.transport, candidate.pilot
        if candidate.spread < trials.goal or not isinstance(flow, Flow) or pilot.inputs is None or pilot.size < 1:
            break
        assert pilot.log_input_sampler is not None
        # Where few weights count, aim only part of the way from the flow to the posterior.
        own = log_reference(pilot.inputs) - pilot.log_input_sampler
        way = pilot.log_weights - own
        power = largest_power(way, len(way) / 12) if pilot.size < len(way) / 12 else 1.0
        layer = fit_triangular(pilot.inputs, normalised(own + power * way), pilot.log_input_sampler)
        trial = None if layer is None else trials.judge(flow.refined(layer), route, effort)
        if trial is not None and trial.beats(candidate, 0.75):
            candidate = trial
            continue
        candidate = trial if trial is not None and trial.beats(candidate) else candidate
        if candidate.spread < 6 * effort * trials.goal or effort >= 8 or (effort > 1 and candidate.pilot.size < 100):
            break
        effort *= 3 if effort > 1 else 4
        candidate = trials.judge(candidate.transport, candidate.route, effort)
    return candidate


def mixture_of(modes: list[Mode]) -> Mixture:
    order = np.arange(len(modes[0].gaussian.mean))
    factors = [Affine.from_axes(mode.gaussian.mean, mode.gaussian.axes, order).lower for mode in modes]
    shares = normalised(np.array([mode.log_mass for mode in modes]))
    return Mixture(shares, np.array([mode.gaussian.mean for mode in modes]), np.array(factors))


def adapt_mixture(trials: Trials, mixture: Mixture, route: tuple[str, ...]) -> Candidate:
    """Reweigh and reshape the components from importance weights, which tempering's errors do not reach."""
    effort = 2 if len(mixture.shares) < 8 else 4
    tried = [trials.judge(mixture.defended(), route, effort)]
    for _ in range(4):
        pilot = tried[-1].pilot
        if pilot.size < 1 or (len(tried) > 1 and tried[-1].spread < trials.goal):
            break
        weights = normalised(largest_power(pilot.log_weights, len(pilot.points) / 50) * pilot.log_weights)
        for _ in range(2):
            mixture = mixture.updated(pilot.points, weights, memory=10 + 6 * trials.target.dim)
        tried.append(trials.judge(mixture.defended(), route, effort))
        if len(tried) > 2 and not tried[-1].beats(best_of(tried[:-1]), 0.8):
            break
    return best_of(tried)


def run_tempering(trials: Trials) -> Witness:
    target, count = trials.target, trials.affordable(2048, 512, 2e7)
    fresh = run_pilot(target, Flow(target.dim), count, trials.rng)
    start = fresh if fresh.size or trials.prior is None else trials.prior
    if start.size:
        trials.witnesses.append(temper(target, start.points, start.log_weights, count, trials.rng).witness())
    return trials.witnesses[-1]


def fit_to_draws(trials: Trials, draws: np.ndarray, source: str) -> None:
    """A mixture for draws of the posterior, with a component at every known mode; and a flow, if that is poor."""
    mixture = fit_mixture(draws, trials.rng)
    mixture = mixture.joined(mixture_of(trials.modes), 0.2) if trials.modes else mixture
    adapt_mixture(trials, mixture, (source, "mixture"))
    if trials.best().spread > (3 * trials.goal if len(trials.major_modes) < 2 else 10):  # a ridge can pass for modes
        add_layers(trials, trials.judge(flow_of(trials.target, draws), (source, "flow")))


def flow_of(target: Target, draws: np.ndarray, start: Flow | None = None) -> Flow:
    """Fit a flow to equally weighted draws by maximum likelihood, with no evaluations."""
    count, dim = draws.shape
    if start is None:
        start = Flow(dim, (Affine.from_axes(draws.mean(axis=0), covariance_axes(draws), target.order),))
    inputs = start.pull(draws)[0]
    for _ in range(3):
        if (layer := fit_triangular(np.clip(inputs, -8, 8), np.full(count, 1 / count), None)) is None:
            break
        inputs, start = layer.pull(inputs)[0], start.refined(layer)
    return start
