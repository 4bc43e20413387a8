"""Find the prior density that a chart implies (its *claim*), so that the chart can be checked against NumPyro.

The claim is the log-ratio, plus ln normal(z), less ln |d value / dz|. The derivative is taken through the whole
chart. If the chart is right, the claim equals the prior's `log_prob`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import biject_to

from evidencecv.priors.charts import Cursor
from evidencecv.priors.lines import log_normal

MOST_JOINED = 32  # the most coordinates of a multivariate prior that is checked, since its Jacobian is a full matrix
_RESOLVED = 1e-4  # the least |d value / dz| relative to the value; below it, the value has too few digits to check
# The largest unconstrained value of a simplex or matrix that is checked. Further out it is nearly singular, and
# likewise has too few digits.
_FURTHEST_FREE = 6.0


def claimed_density(
    chart: Callable[[Cursor], tuple[Array, Array]],
    used: Cursor,
    support: Any,
    event_dim: int,
    value: Array,
    ratio: Array,
) -> Any:
    """Return the log-density that the chart claims at `value`, or NaN where it cannot be found reliably.

    The result broadcasts to the shape of `ratio`. A multivariate prior's total is divided evenly among those entries.

    Args:
        chart: Maps a cursor to the site's value and log-ratio.
        used: The cursor after `chart` has used it.
        support: The prior's support.
        event_dim: The number of event dimensions of the prior without its wrappers, such as `to_event`.
        value: The value that `chart` returned.
        ratio: The log-ratio that `chart` returned.
    """
    count = len(used.bounded)
    if not count:
        return ratio
    (normals, *centring), counted = used.read(0, count), used.notes()[:, 3] > 0

    def placed(at: Array) -> Array:
        def read(start: int, size: int) -> Any:
            return [row[start : start + size] for row in (at, *centring)]

        return chart(replace(used, read=read, masks=[], bounded=[], rows=[]))[0]

    if not event_dim and count == value.size:
        slope = jnp.abs(jax.jvp(placed, (normals,), (jnp.ones(count),))[1].ravel())
        each = jnp.where(slope > _RESOLVED * jnp.abs(value.ravel()), log_normal(normals) - jnp.log(slope), jnp.nan)
        return ratio + jnp.where(counted, each, 0.0).reshape(*ratio.shape, -1).sum(-1)
    if not event_dim or count > MOST_JOINED:
        return jnp.nan
    try:
        transform = biject_to(support)
    except NotImplementedError:
        return jnp.nan
    free = transform.inv(value)
    if free.size != count:
        return jnp.nan
    matrix = jax.jacfwd(lambda at: transform.inv(placed(at)).ravel())(normals)
    sizes = jnp.linalg.svd(jnp.nan_to_num(matrix), compute_uv=False)
    volume = jnp.log(sizes).sum() + transform.log_abs_det_jacobian(free, value).sum()
    resolved = counted.all() & (sizes.min() > _RESOLVED * jnp.maximum(sizes.max(), jnp.abs(free).max()))
    resolved &= free.shape == value.shape or jnp.abs(free).max() < _FURTHEST_FREE
    return jnp.where(resolved, (ratio.sum() + log_normal(normals).sum() - volume) / ratio.size, jnp.nan)
