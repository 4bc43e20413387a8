"""Wrap a model so that only the first rows of its observed sites count, as `sequential` needs."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from evidencecv.internals import running_reparameteriser
from evidencecv.tracing.held import Wrapped, declared_priors, labels_of
from evidencecv.tracing.observations import observed_value
from evidencecv.tracing.walk import Message, Walker, running_walker


@dataclass(frozen=True, eq=False)
class FirstRows(Wrapped):
    """A model whose likelihood covers only the first `count` rows of each observed site.

    Rows run along the first axis of the observations or, in a scan, along the steps. The later rows are masked and not
    dropped, so every `count` shares one compiled program.
    """

    count: int
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)  # of each site's term, rows first; set by a trace

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        walker, priors = running_walker(), declared_priors(self)

        def mask(name: str, msg: Message) -> None:
            if not (msg["value"] is None or name in priors or running_reparameteriser()[0] is not None):
                msg["fn"] = self._masked(name, msg, walker)

        with walker.holding(mask):
            return self.model(*args, **kwargs)

    def _masked(self, name: str, msg: Message, walker: Walker) -> Any:
        fn, shape = msg["fn"], observed_value(msg).shape
        if walker.steps > 1:
            self.shapes[name] = (walker.steps,)
            return fn.mask(jnp.asarray(np.arange(walker.steps) < self.count)[walker.step])
        if (present := labels_of(self).present_in(name)) is not None:
            self.shapes[name] = present.shape
            return fn.mask(jnp.asarray(np.nonzero(present)[0] < self.count))
        joined = fn.reinterpreted_batch_ndims if isinstance(fn, dist.Independent) else 0
        fn = fn.base_dist if joined else fn
        # Keep the shape from the first trace, since enumeration puts axes of its own in front.
        shape = self.shapes.setdefault(name, shape[: len(shape) - fn.event_dim])
        if shape:
            fn = fn.mask(jnp.asarray(np.arange(shape[0]) < self.count).reshape(-1, *(1,) * (len(shape) - 1)))
        return fn.to_event(joined)
