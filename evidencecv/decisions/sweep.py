"""One model's evidence over a grid of values of its arguments, for `sensitivity`.

A full run for every case would repeat much the same search. So a few cases are estimated, and those between them
reweight their draws (see `reweighting`). The estimated cases that lend their draws are the *donors*.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from evidencecv.decisions.outcome import Outcome
from evidencecv.decisions.reweighting import Donor, Joint, reweighted
from evidencecv.density.compiled import CompiledModel
from evidencecv.errors import ModelError
from evidencecv.execution.estimates import own_file
from evidencecv.execution.progress import labelled
from evidencecv.execution.threads import serial_blas
from evidencecv.options import Options, Setting
from evidencecv.pipeline import conduct

_DONOR_TOL = 0.7  # the share of `tol` that a donor aims for, which leaves room for the error of reweighting
_DONOR_DRAWS = 1024  # the fewest draws of a donor. With fewer, more cases would need a run and a search of their own
_HOPELESS = 0.3  # nats. Reweighting errors above this count as tied when the next case to estimate is chosen
_FEWEST_REWEIGHTED = 4  # the fewest cases for which reweighting is tried


@dataclass(eq=False)
class Sweep:
    """The cases of one model on a grid, and the outcomes and donors that have been found so far.

    `name` and a case's position set the seed of its run, so the runs are independent.
    """

    name: str
    cases: Sequence[tuple[Callable[..., Any], Any]]  # a model and its data, for each point of the grid
    labels: Sequence[str]
    places: np.ndarray  # (cases, arguments): each case's position on the grid, which says which are neighbours
    numeric: bool  # whether all the varied values are numbers. Only then may a case skip its own run and checks
    options: Options
    setting: Setting
    started: float = field(default_factory=time.perf_counter)
    _outcomes: dict[int, Outcome] = field(default_factory=dict)
    _donors: dict[int, Donor] = field(default_factory=dict)
    _joints: dict[int, Joint] = field(default_factory=dict)
    _errors: dict[int, float] = field(default_factory=dict)  # each case's error at its last reweighting
    _tried: dict[int, list[int]] = field(default_factory=dict)  # the donors that each case last tried

    def run(self) -> list[Outcome]:
        """Return an outcome for each case, in order.

        Two opposite corners of the grid are estimated first. After that, each waiting case tries reweighting, and of
        those that miss `tol`, the one with the largest error is estimated next. Ties go to the case that is farthest
        from those already estimated.
        """
        waiting, estimated = list(range(len(self.cases))), list[int]()
        nearest = np.full(len(waiting), np.inf)  # each case's distance from the nearest estimated one
        while waiting:
            gaps = (nearest if estimated else -self.places.sum(axis=1))[waiting]
            errors = [min(self._errors.get(row, np.inf), _HOPELESS) for row in waiting]
            estimated.append(row := waiting[np.lexsort(np.array([gaps, errors]))[-1]])
            self._estimate(row)
            waiting.remove(row)
            nearest = np.minimum(nearest, np.linalg.norm(self.places - self.places[row], axis=1))
            if len(estimated) > 1:
                waiting = [row for row in waiting if not self._reweight(row)]
        return [self._outcomes[row] for row in range(len(self.cases))]

    def _distances(self, row: int, others: list[int]) -> np.ndarray:
        return np.linalg.norm(self.places[others] - self.places[row], axis=1)

    def _estimate(self, row: int) -> None:
        """Run the case `row` in full and record its outcome. Keep it as a donor if its draws can be reused."""
        options, setting, reuses = (
            self.options,
            self.setting,
            self.numeric and len(self.cases) >= _FEWEST_REWEIGHTED,
        )
        options = replace(options, seed=(*options.seed, *self.name.encode(), row))
        options = replace(options, tol=_DONOR_TOL * options.tol, least_draws=_DONOR_DRAWS) if reuses else options
        if setting.checkpoint is not None:
            setting = replace(setting, checkpoint=own_file(setting.checkpoint, f"{self.name} {row} {self.labels[row]}"))
        try:
            with labelled(f"{self.labels[row]} ({len(self._outcomes) + 1}/{len(self.cases)})", self.started):
                result = conduct(*self.cases[row], options, setting)
        except ModelError as error:
            self._outcomes[row] = Outcome.failed(error)
            return
        if result._imprecise and result.std_error <= self.options.tol:  # it missed only a donor's own, tighter aim
            result = replace(result, reliable=True, _imprecise=False, warnings=result.warnings[1:])
        self._outcomes[row] = Outcome.of(result)
        if reuses and (donor := Donor.of(result)):
            self._donors[row] = donor

    def _reweight(self, row: int) -> bool:
        """Try to reach `tol` for the case `row` by reweighting, and return whether it now has an outcome.

        The donors are the nearest one on each side, along each argument.
        """
        near = set()
        for side in (*np.eye(self.places.shape[1]), *-np.eye(self.places.shape[1])):
            if beyond := [other for other in self._donors if (self.places[other] - self.places[row]) @ side > 0]:
                near.add(beyond[int(self._distances(row, beyond).argmin())])
        if not near or self._tried.get(row) == sorted(near):
            return False
        self._tried[row], donors = sorted(near), [self._donors[other] for other in sorted(near)]
        with suppress(ModelError), serial_blas():  # the case's own run will meet the error again, and report it
            if row not in self._joints:
                exact = self.options.proposal == "prior"
                self._joints[row] = Joint(CompiledModel(*self.cases[row], exact))
            value, error = reweighted(self._joints[row], donors)
            self._errors[row] = error
            if error <= self.options.tol:
                self._outcomes[row] = Outcome(value, error, "reliable", Outcome.of(donors[0].result).warning)
                del self._joints[row]
        return row in self._outcomes
