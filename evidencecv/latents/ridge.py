"""One small site, integrated out across a ridge that is too thin and curved for any map to follow."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from evidencecv.latents.conditional import Conditional
from evidencecv.latents.nested import Nested
from evidencecv.latents.nodes import Rules
from evidencecv.latents.splits import Split
from evidencecv.latents.terms import Terms


class Ridge(Nested):
    """The inner integral of one site, which is summed on a grid as a single unit."""

    def __init__(self, terms: Terms, site: str) -> None:
        pattern = sparse.csr_array(np.ones((terms.count, terms.size(site))))
        super().__init__(Conditional(Split(terms, {site: pattern}, (site,))))

    def words(self, rules: Rules) -> dict[str, str]:
        return dict.fromkeys(self.split.sites, "ridge")

    def differentiable(self, rules: Rules) -> bool:
        """Return False: across a ridge, the mean gradient at the nodes is a small difference of huge numbers."""
        return False

    def first_rules(self, modes: int = 1) -> list[Rules]:
        return super().first_rules(modes)[:1]
