"""One small site, integrated out across a ridge that is too thin and curved for any map to follow."""

from __future__ import annotations

import jax
import numpy as np
from scipy import sparse

from evidencecv.latents.splits import Split
from evidencecv.latents.terms import Terms
from evidencecv.latents.units import Units
from evidencecv.settings import jax_scope


class Ridge(Units):
    """A single unit. The mean slope over its nodes is a small difference of huge numbers, and is of no use."""

    name, differentiable = "ridge", False

    def __init__(self, terms: Terms, site: str) -> None:
        zeros = [np.zeros(terms.size(name)) for name in terms.blocks]
        with jax_scope():
            vector = jax.eval_shape(terms.vector, zeros, [np.stack([each, each]) for each in zeros], np.zeros(0))
        super().__init__(Split(terms, {site: sparse.csr_array(np.ones((vector.size, terms.size(site))))}, (site,)))
