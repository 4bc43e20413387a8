"""The audit: compare the density that a run integrated with NumPyro's own, at prior draws and at the heaviest draws.

The run integrates a rewritten model, and a fault in the rewriting would bias ln Z without showing in the weights. The
same draws also reveal indices past the end of an array, masked latents that are still used, and large rounding errors.

Throughout, `ours` is the "audit" entry of `Pointwise.inspect`, whose "claims" are the compiled terms by site. `theirs`
is the output of `density.reference.checked_reference`. Their arrays have a row for each draw, with the prior draws
first. A model with no latents has only one row in `theirs`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from evidencecv.density.compiled import CompiledModel
from evidencecv.density.faults import reference_data
from evidencecv.density.rounding import UNIT_ROUNDOFF
from evidencecv.density.summation import eliminations_differ
from evidencecv.errors import ModelError
from evidencecv.evaluation.density import AS_ZERO
from evidencecv.results.observations import Observations
from evidencecv.sampling.loop import Run
from evidencecv.sampling.verdict import MOST_UNSURE
from evidencecv.search.integrand import Weights
from evidencecv.tracing.containers import named_arrays
from evidencecv.tracing.parameters import IN_64_BITS
from evidencecv.transport.normal import log_standard_normal

_EACH = 4  # the number of prior draws, and of heaviest draws, that are compared
# An upper bound. Each draw takes 1 evaluation of our density, up to 2 of NumPyro's, and up to 4 for masked latents.
AUDIT_EVALS = 2 * _EACH * 7
_ABSOLUTE = 1e-4  # nats by which the two log-densities of a site may always differ
_RELATIVE = 1e-6  # the further difference allowed, as a share of the sum of the terms' absolute values
_NO_CENTRING = np.zeros(0)  # NumPyro's density takes the latents' own values, and ignores the centring
_MASKED_STATES = (
    "The state {} is masked in places, and {} depends on it there. Each masked entry was summed over with the "
    "probabilities that its distribution gives, as if it had no mask. NumPyro's own enumeration counts each of its "
    "values in full. Remove the mask from the state to say so, and keep it on the observations."
)
_MASKED_VALUES = (
    "Masked entries of {} have no prior, yet {} depends on them, so the evidence is undefined. "
    "Mask only observed sites."
)
_HUGE_TERMS = (
    "The log-density of '{}' is a sum of terms as large as {:.1g}, which float64 rounds. Write it in a form without "
    "them, such as its normal limit, or raise tol."
)
_FLOAT32_PRIOR = "The prior of '{}' was built in float32, which has rounded its parameters. " + IN_64_BITS


@dataclass(frozen=True)
class Audit:
    """The findings of the audit. Its `objections` make the result unreliable, and its `notes` do not."""

    objections: list[str]
    observations: Observations
    notes: list[str] = field(default_factory=list)
    rounding: float = 0.0  # about how far rounding may have moved ln Z, in nats


def audit(run: Run, doubted: bool) -> Audit:
    """Return the findings of the audit of `run`, and charge its evaluations to the run's budget.

    `doubted` says that the result is already unreliable. The likelihood is then not evaluated again if it calls Python
    or if time has run out, and only the record of the data is returned.
    """
    density, budget = run.proposal.problem.density, run.proposal.problem.evaluator.budget
    compiled = density.compiled
    try:
        if doubted and (compiled.program.calls_python or budget.out_of_time):
            return Audit([], Observations.of(reference_data(compiled), compiled.survey))
        points, recorded = _points(run)
        ours = density.inspect("audit", points, np.linspace(0.1, 0.9, len(points)))
        latents = {name: value.astype(float) for name, value in ours["latents"].items()}
        theirs = compiled.reference.run(latents, _NO_CENTRING, size=1)
    except ModelError as error:
        return Audit([f"The density could not be compared with NumPyro's, for {error}"], Observations({}))
    budget.spend(len(points) + (len(points) if latents else 1) * (2 if theirs["strayed"] else 1))
    objections, notes = [*_mismatches(ours, theirs, recorded), *_stray_reads(compiled, theirs)], []
    if names := _masked_dependents(run, latents, theirs, discrete=False):
        objections.append(_MASKED_VALUES.format(*names))
    if names := _masked_dependents(run, latents, theirs, discrete=True):
        notes.append(_MASKED_STATES.format(*names))
    roundings = _roundings(ours, theirs)
    if (rounding := sum(roundings.values())) > MOST_UNSURE * run.assessment.tol:
        cause = max(roundings, key=roundings.__getitem__)
        objections.append(f"Rounding may have moved ln Z by {rounding:.2g}. {cause}")
    return Audit(objections, Observations.of(theirs["data"], compiled.survey), notes, rounding)


def _points(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Return the base normals of `_EACH` prior draws and `_EACH` heaviest draws, and the run's log-ratio at each.

    The log-ratio is the integrand over the standard normal density, on the log scale, as recovered from the recorded
    weight. It is NaN at the prior draws, and wherever a weight does not come directly from a transport.
    """
    integrand, (cube, normals, log_weights, _) = run.proposal.candidate.integrand, run.integral.kept
    rows = np.resize(np.argsort(-log_weights, kind="stable")[:_EACH], _EACH)
    recorded = np.full(2 * _EACH, np.nan)
    if isinstance(integrand, Weights):
        log_proposal = integrand.transport.draw(cube[rows, : integrand.transport.cube_dim])[1]
        recorded[_EACH:] = log_weights[rows] + log_proposal - log_standard_normal(normals[rows])
    return np.vstack([np.random.default_rng(0).standard_normal((_EACH, normals.shape[1])), normals[rows]]), recorded


def _often(wrong: np.ndarray) -> bool:
    """Return whether at least half of the prior draws, or at least half of the heaviest draws, are `wrong`.

    A single draw is not enough, since it may lie where both densities are only rounding error.
    """
    return bool((2 * np.resize(wrong, (2, _EACH)).sum(axis=1) >= _EACH).any())


def _gaps(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Return the absolute difference between two log-densities at each draw, or 0 where it is within the tolerance.

    Both arguments hold terms, of shape (draws, ...), which are summed. Terms that are NaN in `ours` are not compared.
    """
    theirs = np.broadcast_to(theirs, (len(ours), *theirs.shape[1:]))  # a model with no latents is evaluated once
    return np.array([_gap(np.ravel(own), np.ravel(other)) for own, other in zip(ours, theirs, strict=True)])


def _gap(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Return one entry of `_gaps`, from the two vectors of terms at that draw."""
    if len(ours) == len(theirs):  # most terms are equal to the last bit, and there may be millions
        differing = np.flatnonzero(ours != theirs)
        ours, theirs = ours[differing], theirs[differing]
    ours, theirs = (np.where(each < AS_ZERO, -np.inf, each.astype(float)) for each in (ours, theirs))
    if len(ours) != len(theirs):
        ours, theirs = ours.sum(keepdims=True), theirs.sum(keepdims=True)
    compared = ~np.isnan(ours) & (ours != theirs)
    with np.errstate(invalid="ignore"):
        gap = abs((ours - theirs).sum(where=compared))
    size = np.abs(theirs).sum(where=compared & np.isfinite(theirs))
    return 0.0 if gap <= _ABSOLUTE + _RELATIVE * size else float(np.nan_to_num(gap, nan=np.inf, posinf=np.inf))


def _mismatches(ours: dict[str, Any], theirs: dict[str, Any], recorded: np.ndarray) -> Iterator[str]:
    """Yield an objection at the first mismatch: in the sites' terms, the recorded weights, or the eliminations."""
    same_each_time = "The model must do the same each time that it runs, with no random numbers or state of its own"
    if ours["claims"].keys() != theirs["terms"].keys():
        yield f"The model's sites changed during the run. {same_each_time}."
        return
    gaps = {name: _gaps(claim, theirs["terms"][name]) for name, claim in ours["claims"].items()}
    if wrong := {name: own.max() for name, own in gaps.items() if _often(own > 0)}:
        yield (
            f"The compiled density differs from NumPyro's at {', '.join(map(repr, wrong))}, by up to "
            f"{max(wrong.values()):.3g} nats. {same_each_time}; if it does, this is a fault in evidencecv."
        )
    elif "log_ratio" in ours and _often(_gaps(recorded, ours["log_ratio"]) > 0):
        yield f"The density that was integrated is not the one that the model gives now. {same_each_time}."
    elif _often(eliminations_differ(ours)):
        yield (
            "Summing or integrating out the latents gives another density than the model itself. Declare every "
            "independent dimension with numpyro.plate, and index with numpyro.ops.indexing.Vindex."
        )


def _moved(before: dict[str, np.ndarray], after: dict[str, np.ndarray]) -> list[str]:
    """Return the sites whose total log-density differs between `before` and `after`, at a draw of nonzero density."""
    possible = np.all([np.isfinite(own) for own in before.values()], axis=0)
    return [name for name in after if (possible & ~np.isclose(after[name], before[name], 1e-10, 1e-8)).any()]


def _stray_reads(compiled: CompiledModel, theirs: dict[str, Any]) -> Iterator[str]:
    """Yield an objection if the density changes when reads past the end of an array return another value."""
    if names := _moved(theirs["totals"], theirs["strayed"]):
        arrays = named_arrays(compiled.pointwise.model.arguments())
        indices = {name: own for name, own in arrays if own.ndim and own.size and own.dtype.kind in "iu"}
        suspects = [name for name, own in indices.items() if own.min() >= 1 and name not in theirs["data"]]
        hint = f" Subtract 1 from {' or '.join(map(repr, suspects))} if it counts from 1." if suspects else ""
        yield (
            f"Site {', '.join(map(repr, names))} depends on an index past the end of an array, which JAX silently "
            f"clamps to the last entry. Indices start at 0.{hint}"
        )


def _masked_dependents(
    run: Run, latents: dict[str, np.ndarray], theirs: dict[str, Any], discrete: bool
) -> tuple[str, str] | None:
    """Return the names of the partly masked latents, and of the sites that depend on their masked entries, as text.

    Dependence is found by changing those entries and evaluating the model again. `discrete` selects the discrete
    latents or the continuous ones. Return None if no site depends on them.
    """
    compiled, moved = run.proposal.problem.density.compiled, {}
    for name, site in compiled.survey.sites.items():
        flat = site.flat is not None or (site.integer and site.masked)
        if site.integer == discrete and not (flat or site.idle or theirs["counted"][name].all()):
            value = latents[name]
            other = np.where(value > 0, value - 1, value + 1) if site.integer else 0.9 * value + 0.05
            moved[name] = np.where(theirs["counted"][name], value, other)
    if not moved:
        return None
    after = compiled.reference.run(latents | moved, _NO_CENTRING, size=1)
    run.proposal.problem.evaluator.budget.spend(2 * _EACH * (2 if after["strayed"] else 1))
    names = _moved(theirs["totals"], after["totals"])
    return (", ".join(map(repr, moved)), ", ".join(map(repr, names))) if names else None


def _roundings(ours: dict[str, Any], theirs: dict[str, Any]) -> dict[str, float]:
    """Return how far each source of rounding may have moved ln Z, keyed by the message that explains the source.

    A sum is taken to be wrong by the unit roundoff times the sum of its terms' absolute values. A prior built in
    float32 is taken to be wrong by the change in its log-density when its parameters move by their rounding. An error
    in the log-density that is common to the posterior shifts ln Z by as much, so each is the median at the heaviest
    draws.
    """

    def typical(nats: np.ndarray) -> float:
        return float(np.median(np.nan_to_num(np.resize(nats, 2 * _EACH)[_EACH:], nan=0.0, posinf=1.0)))

    found = {}
    for name, size in theirs["sizes"].items():
        if name in ours["claims"]:  # a NaN claim means that a stabler form than NumPyro's was used
            claimed = ~np.isnan(ours["claims"][name].reshape(2 * _EACH, -1)).any(axis=1)
            found[_HUGE_TERMS.format(name, typical(size))] = typical(UNIT_ROUNDOFF * size * claimed)
    for name, nudged in theirs["nudged"].items():
        with np.errstate(invalid="ignore"):
            found[_FLOAT32_PRIOR.format(name)] = typical(np.abs(nudged - theirs["totals"][name]))
    return found
