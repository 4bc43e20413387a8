"""`estimate`: the method from end to end.

It compiles the model, fits a proposal, integrates the weights and assembles the result. The functions in `decisions`
run the same steps through `conduct`.
"""

from __future__ import annotations

import inspect
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from evidencecv.conversion.entry import as_numpyro
from evidencecv.cubature.bases import Basis
from evidencecv.density.compiled import CompiledModel, Restart
from evidencecv.density.declarations import prior_of, with_priors
from evidencecv.density.flat_reach import flat_scales_of, refuse_runaway
from evidencecv.density.given_draws import read_posterior
from evidencecv.density.joint import Joint
from evidencecv.density.model_setup import Amendments
from evidencecv.errors import warn
from evidencecv.evaluation.budget import MAX_EVALS, Budget, default_limit
from evidencecv.execution.progress import open_progress
from evidencecv.execution.runner import open_runner
from evidencecv.execution.threads import serial_blas
from evidencecv.options import Options, Setting, site_names
from evidencecv.results.assembly import CHECK_EVALS, assemble
from evidencecv.results.display import preface
from evidencecv.results.evidence import Evidence
from evidencecv.results.normalisation import divided, for_the_prior, tol_after
from evidencecv.sampling.integration import integrate
from evidencecv.sampling.proposal import Proposal, fit_proposal
from evidencecv.search.findings import Goal
from evidencecv.settings import tolerates_underflow

# The step after the search. It draws from the proposal, and returns the result or an amended model.
Finish = Callable[[Proposal, Options, np.random.SeedSequence], Evidence | Restart]

# The loosest `tol` that the search aims at. Under a looser one, the verdict still asks for about as many draws.
_LOOSEST = 0.05
_PRIOR_DRAWS = 1000  # draws of an unnormalised prior, which are searched for signs that its integral diverges
_FEWEST_DRAWS = 8  # evaluations that the checks must leave under the smallest `max_evals`


@tolerates_underflow
def estimate(
    model: Callable[..., Any],
    data: Any = None,
    *,
    seed: Any = 0,
    tol: float = 0.01,
    num_samples: int | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    method: str = "lslasso",
    proposal: str = "auto",
    search: str = "auto",
    points: str = "sobol",
    controls: Basis | None = None,
    priors: Sequence[str] | None = None,
    posterior: Any = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress_bar: bool = True,
) -> Evidence:
    """The evidence ln Z of a NumPyro model, with its standard error and a verdict.

    Args:
        model: A NumPyro, PyMC or Bambi model with proper priors, or a function of the data that returns one.
        data: A mapping or DataFrame of keyword arguments, a tuple of positional ones, or the model's one argument.
        seed: An integer or a JAX key. The same seed gives the same result, unless `max_time` binds.
        tol: Draw until the standard error of ln Z is below this.
        num_samples: Or take exactly this many draws for the integral, fitting aside.
        max_evals: The most likelihood evaluations, fitting included. None means 20 million, or 200 million for a
            thorough search, beside `num_samples`.
        max_time: Stop after about this many seconds. Compilation cannot be interrupted.
        method: "mc", "ols", "lasso", "lslasso" or "lslassox": how the control variates are fitted.
        proposal: "auto" fits a transport to the posterior; "prior" averages the likelihood over prior draws.
        search: "thorough" always runs a large population from the prior, for narrow modes that no climb leads to.
        points: "sobol", "halton" or "iid".
        controls: A `Legendre` or `Fourier` basis. None chooses from the dimension.
        priors: The factors, observed sites or PyMC Potentials that are prior and not likelihood. The evidence is
            divided by the prior's own integral.
        posterior: Draws already at hand, as a NumPyro `MCMC`, a dict or ArviZ data, to fit the transport from.
        executor: A Dask `Client` or a `concurrent.futures` executor, to spread likelihood evaluations over.
        checkpoint: A file from which a killed run resumes.
        progress_bar: Show progress on work that takes more than two seconds.

    Raises:
        ModelError: If the model or its data has no evidence that can be computed.

    An imprecise or unreliable result is returned with an `EvidenceWarning`.
    """
    choices = {"method": method, "proposal": proposal, "search": search, "points": points, "controls": controls}
    options = Options.checked(seed, tol, num_samples, max_evals, max_time, **choices)
    setting = Setting(posterior, executor, checkpoint, progress_bar)
    model, data = as_numpyro(model, data)
    model = with_priors(model, data, site_names(priors))
    return announced(conduct(model, data, options, setting))


def over_everything(proposal: Proposal, options: Options, seed: np.random.SeedSequence) -> Evidence | Restart:
    """Return the evidence from an integral over the whole posterior. This is the `Finish` of `estimate`."""
    if isinstance(run := integrate(proposal, options, seed), Restart):
        return run
    with proposal.problem.evaluator.budget.for_checks():
        return assemble(run, options)[0]


def conduct(
    model: Callable[..., Any], data: Any, options: Options, setting: Setting, finish: Finish = over_everything
) -> Evidence:
    """Return the result of a whole run, without announcing its warnings."""
    started = time.perf_counter()
    return conduct_compiled(CompiledModel(model, data, options.proposal == "prior"), options, setting, started, finish)


def conduct_compiled(
    compiled: CompiledModel, options: Options, setting: Setting, started: float, finish: Finish = over_everything
) -> Evidence:
    """Return what `conduct` does, for a compiled model. `started` is the `time.perf_counter` at the run's start.

    If the prior is unnormalised, its own integral is estimated first, and the result is divided by that.
    """
    if not compiled.survey.unnormalised:
        return _integrated(compiled, options, setting, started, finish)
    prior = CompiledModel(prior_of(compiled), compiled.recipe[1])
    if flat_scales := flat_scales_of(prior):
        prior, compiled = (
            CompiledModel(*each.recipe[:3], Amendments(flat_scales=flat_scales)) for each in (prior, compiled)
        )
    mass = _integrated(prior, for_the_prior(options), Setting(progress_bar=setting.progress_bar), started)
    if mass._sound:
        refuse_runaway(prior, mass._posterior.resample(_PRIOR_DRAWS, 0))
    part = _integrated(compiled, replace(options, tol=tol_after(mass, options.tol)), setting, started, finish)
    return divided(part, mass, "The prior's own integral, which may diverge,", time.perf_counter() - started)


def _integrated(
    first: CompiledModel, options: Options, setting: Setting, started: float, finish: Finish = over_everything
) -> Evidence:
    """Return the result of fitting a proposal and integrating.

    Whenever either step returns an amended model, both start again with it, on the same budget.
    """
    with open_progress(setting.progress_bar, started) as watcher:
        limit = default_limit(options.max_evals) if options.default_limit else MAX_EVALS
        held, count = int(min(CHECK_EVALS, options.max_evals - _FEWEST_DRAWS)), options.num_samples or 0
        budget = Budget(options.max_evals, options.max_time, watcher, count, limit, held, started=started)
        compiled, draws = first, read_posterior(first, setting.posterior)
        where = {"executor": setting.executor, "checkpoint": setting.checkpoint, "first": first}
        identity = options.identity() | {"posterior": draws and draws.digest()}
        while True:
            aim = min(options.tol, _LOOSEST)
            goal = Goal(options.seed, aim, draws, options.search == "thorough", count, has_long_tail(compiled))
            with serial_blas(), open_runner(compiled, **where, options=identity) as runner:
                fitted = fit_proposal(Joint.of(compiled).problem(runner, budget), goal)
                seed = np.random.SeedSequence(goal.seed)
                outcome = fitted if isinstance(fitted, Restart) else finish(fitted, options, seed)
            if not isinstance(outcome, Restart):
                return outcome
            compiled = outcome.compiled
            draws = draws if compiled.recipe[0] is first.recipe[0] else None


def has_long_tail(compiled: CompiledModel) -> bool:
    """Return whether the posterior of a count has repeatedly run past the states that were summed."""
    return bool(compiled.amendments.states) and compiled.amendments.count > 1


def announced(result: Evidence) -> Evidence:
    """Return `result`, after issuing its warnings as one `EvidenceWarning`."""
    if result.warnings:
        warn(preface(result) + " ".join(result.warnings))
    return result


def read_options(caller: str, given: dict[str, Any]) -> tuple[Options, Setting]:
    """Return the checked options of `estimate` from the keywords `given` to `caller`, a function that shares them."""
    defaults = dict(inspect.unwrap(estimate).__kwdefaults__)
    if unknown := [name for name in given if name not in defaults]:
        raise TypeError(
            f"Unknown option {', '.join(map(repr, unknown))}. {caller} takes {', '.join(map(repr, defaults))}."
        )
    chosen = defaults | given
    chosen["priors"] = site_names(chosen["priors"])
    setting = Setting(**{field.name: chosen.pop(field.name) for field in fields(Setting)})
    return Options.checked(**chosen), setting
