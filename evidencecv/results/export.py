"""The posterior in ArviZ's containers, which differ between its versions 0.23 and 1."""

from __future__ import annotations

from typing import Any

import numpy as np

from evidencecv.cubature.checks import check_count
from evidencecv.results.record import Record

_CHAINS = 4  # the draws have no order, but ArviZ's diagnostics need several chains
_FEWEST, _MOST = 400, 4000


def export(result: Record, num_samples: int | None, seed: Any) -> Any:
    import arviz

    if num_samples is None:
        num_samples = int(np.clip(result._posterior.effective_size + 1e-6, _FEWEST, _MOST)) // _CHAINS * _CHAINS
    count = check_count("num_samples", num_samples)
    chains = 1 if count % _CHAINS else _CHAINS
    samples = result._posterior.resample(count, seed)
    if not samples:
        raise ValueError("The model has no latent or deterministic sites, so there is no posterior to export.")
    sites = {}  # a site that is named as one of ArviZ's dimensions would be taken for it
    dimensions = {"chain", "draw", *(f"{name}_dim_{i}" for name, own in samples.items() for i in range(own.ndim - 1))}
    for name, values in samples.items():
        label = name.replace("/", ".")  # handlers.scope makes such names, which a DataTree and netCDF take for paths
        while label in dimensions or (label != name and (label in samples or label in sites)):
            label += "_"
        sites[label] = values.reshape(chains, count // chains, *values.shape[1:])
    is_old = arviz.__version__.startswith("0.")
    data = arviz.from_dict(posterior=sites) if is_old else arviz.from_dict({"posterior": sites})
    attributes = {
        "inference_library": "evidencecv",
        "log_evidence": result.log_evidence,
        "log_evidence_std_error": result.std_error,
        "log_evidence_reliable": int(result.reliable),  # netCDF has no booleans
    }
    data.attrs.update(attributes)
    data.posterior.attrs.update(attributes)
    return data
