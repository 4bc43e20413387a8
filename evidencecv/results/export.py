"""A result in ArviZ's containers, which differ between its versions 0.23 and 1."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from evidencecv.cubature.checks import check_count
from evidencecv.errors import warn
from evidencecv.results.likelihood import Likelihood
from evidencecv.results.posterior import Sites, generator
from evidencecv.results.record import Record
from evidencecv.tracing.plates import Coords, Plates

_CHAINS = 4  # the draws have no order, but ArviZ's diagnostics need several chains
_FEWEST = 400  # draws that are exported by default, however small the effective sample size
_MOST = 4000  # draws that are exported by default, however large it is
_MOST_TERMS = 2**27  # numbers (1 GB) above which log_likelihood is left out, unless `num_samples` is given
_SAMPLE_DIMS = ("chain", "draw")
_NO_MODEL = (
    "This result was loaded, pickled or sent by a worker, and has no model, so it cannot give {}. "
    "Call to_arviz in the process that ran estimate, and save that with its to_netcdf."
)


def export(result: Record, num_samples: int | None, seed: Any, predictive: bool) -> Any:
    """Return the ArviZ container for `Evidence.to_arviz`, which describes the arguments."""
    import arviz
    import xarray

    likelihood = result._likelihood
    if predictive and not isinstance(likelihood, Likelihood):
        raise ValueError(_NO_MODEL.format("the posterior predictive draws of predictive=True"))
    usual = int(np.clip(result._posterior.effective_size + 1e-6, _FEWEST, _MOST)) // _CHAINS * _CHAINS
    count = check_count("num_samples", usual if num_samples is None else num_samples)
    samples = result._posterior.resample(count, rng := generator(seed))
    if not samples:
        raise ValueError("The model has no latent or deterministic sites, so there is no posterior to export.")
    groups = {"posterior": samples}
    counted: Sites = {}
    if not isinstance(likelihood, Likelihood):
        warn(_NO_MODEL.format("log_likelihood or observed_data, which arviz.loo needs"))
    else:
        groups["observed_data"], counted = likelihood.data(samples)
        if num_samples is None and likelihood.size * count > _MOST_TERMS:
            warn(f"log_likelihood, of {likelihood.size:,} terms a draw, is left out. Pass `num_samples` to get it.")
        else:
            groups["log_likelihood"] = likelihood.terms(samples)
        groups["posterior_predictive"] = likelihood.replicated(samples, rng) if predictive else {}
    layout = _Layout(groups, result._plates or {}, result._coords or {}, counted)
    attributes = {
        "inference_library": "evidencecv",
        "log_evidence": result.log_evidence,
        "log_evidence_std_error": result.std_error,
        "log_evidence_reliable": int(result.reliable),  # netCDF has no booleans
        "log_evidence_verdict": result.verdict,
    }
    sets = {group: layout.dataset(sites, group != "observed_data", group) for group, sites in groups.items() if sites}
    data = arviz.InferenceData(**sets) if arviz.__version__.startswith("0.") else xarray.DataTree.from_dict(sets)
    data.attrs.update(attributes)
    data["posterior"].attrs.update(attributes)
    return data


class _Layout:
    """The names of the variables and dimensions, which are the same in every group.

    A variable may not share its name with a dimension, so a name that clashes gets trailing underscores. `counted`
    marks, for each observed site, the terms that no mask hides.
    """

    def __init__(self, groups: dict[str, Sites], plates: Plates, coords: Coords, counted: Sites) -> None:
        self.coords = coords
        self.counted = {name: mask for name, mask in counted.items() if not mask.all()}
        ranks = {name: own.ndim for sites in groups.values() for name, own in sites.items()}
        taken = {*_SAMPLE_DIMS, *(f"{name}_dim_{axis}" for name, rank in ranks.items() for axis in range(rank))}
        self.labels: dict[str, str] = {}
        for name in ranks:
            self.labels[name] = _unused_name(name, taken | {*self.labels.values()} | ranks.keys() - {name})
        self.plates, self.taken = plates, taken | {*self.labels.values()}
        self.named: dict[tuple[str, int], str] = {}  # a plate may have another size where it is entered again

    def dataset(self, sites: Sites, drawn: bool, group: str) -> Any:
        """Return the `xarray.Dataset` of one group. `drawn` says that the arrays have a first axis of draws."""
        import xarray

        variables = {}
        for name, values in sites.items():
            values = values if drawn else values[None]
            values = values[:, None] if values.ndim == 1 and group != "posterior" else values
            label, plates = self.labels[name], self.plates.get(name, ())
            if (mask := self.counted.get(name)) is not None and mask.ndim:  # a masked term would count as a datum
                values, plates = values[:, mask], ()
            dims = [self._dimension(label, axis, size, plates) for axis, size in enumerate(values.shape[1:])]
            coords = {dim: self._labels_along(dim, size) for dim, size in zip(dims, values.shape[1:], strict=True)}
            coords |= {} if mask is None or not mask.ndim else {dims[0]: np.flatnonzero(mask)}
            if drawn:
                chains = 1 if len(values) % _CHAINS else _CHAINS
                values, dims = values.reshape(chains, len(values) // chains, *values.shape[1:]), [*_SAMPLE_DIMS, *dims]
                coords = {"chain": np.arange(chains), "draw": np.arange(values.shape[1])} | coords
            variables[label] = xarray.DataArray(np.require(values if drawn else values[0], None, "W"), coords, dims)
        return xarray.Dataset(variables, attrs={"sample_dims": list(_SAMPLE_DIMS)} if drawn else {})

    def _labels_along(self, dim: str, size: int) -> np.ndarray:
        """Return the model's own labels along a dimension if it has `size` of them, and otherwise the positions."""
        given = next((self.coords.get(plate, ()) for (plate, _), name in self.named.items() if name == dim), ())
        return np.array(given) if len(given) == size else np.arange(size)

    def _dimension(self, label: str, axis: int, size: int, plates: tuple[str | None, ...]) -> str:
        """Return the name of one axis of the variable `label`: that of its plate, or else ArviZ's default."""
        if axis >= len(plates) or (plate := plates[axis]) is None:
            return f"{label}_dim_{axis}"
        if (plate, size) not in self.named:
            self.named[plate, size] = _unused_name(plate, self.taken | {*self.named.values()})
        return self.named[plate, size]


def _unused_name(name: str, taken: Collection[str]) -> str:
    """Return a version of `name` that xarray accepts and that is not `taken`."""
    label = name.replace("/", ".")  # handlers.scope makes such names, which a DataTree and netCDF take for paths
    while label in taken:
        label += "_"
    return label
