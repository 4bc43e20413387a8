"""A record of the data that a run observed, since evidences compare only on the same data."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from evidencecv.tracing.region import TILT
from evidencecv.tracing.survey import Survey


@dataclass(frozen=True)
class Observations:
    """Digests of a model's observations. They ignore shape, order and type."""

    sites: dict[
        str, str
    ]  # a digest for each site with data. It is empty if the site's values are computed from latents
    # Results that were stored by 0.2.0 or earlier lack the rest.
    rows: dict[str, int] = field(default_factory=dict)  # by site, along its first axis
    whole: str = ""  # a digest of all the values, however they are divided among sites
    complete: bool = False  # no factor or scale adds to the likelihood, so it is the density of just these values

    @classmethod
    def of(cls, data: Mapping[str, tuple[np.ndarray, np.ndarray]], survey: Survey) -> Observations:
        """Return the record from each site's values and mask at several values of the latents, as first axes.

        An entry that varies with the latents is not data.
        """
        likelihood = [name for name in survey.observed if name != TILT]
        sites, rows, numbers, complete = {}, {}, [], not survey.weighted and set(likelihood) <= data.keys()
        for name in (name for name in likelihood if name in data):
            values, counted = data[name]
            fixed = np.all((values == values[0]) | (np.isnan(values) & np.isnan(values[0])), axis=0)
            numbers.append(np.asarray(values[0], float)[fixed & counted[0]])
            sites[name] = _digest(numbers[-1]) if fixed.any() else ""
            marks = np.atleast_1d(counted[0])
            rows[name] = int(marks.reshape(len(marks), -1).any(axis=1).sum())
            complete &= bool(fixed.all() and (counted == counted[0]).all())
        whole = next(iter(sites.values())) if len(sites) == 1 else _digest(np.concatenate([np.zeros(0), *numbers]))
        return cls(sites, rows, whole, complete and bool(sites))

    def __str__(self) -> str:
        counts = {name: f"{rows:,} row{'s' * (rows != 1)} of " for name, rows in self.rows.items()}
        return ", ".join(f"{counts.get(name, '')}{name!r}" for name in self.sites)


def _digest(numbers: np.ndarray) -> str:
    ordered = np.sort(numbers.astype(np.float32) + 0, axis=None)  # adding zero makes -0.0 into 0.0
    return hashlib.sha256(ordered.tobytes()).hexdigest()[:16]
