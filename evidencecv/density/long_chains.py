"""Sum a Markov chain of many states one step at a time.

NumPyro multiplies the steps' transition matrices in pairs, at a cost that is cubic in the number of states. Passing a
vector from the last step to the first has a quadratic cost. It is the forward algorithm, run in reverse.
"""

from __future__ import annotations

from collections.abc import Callable
from math import prod
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from evidencecv.internals import EARLIER_STATE, TIME_DIMENSION

LogSum = Callable[[Array, Array | None], Array]  # as `elimination.log_sum`
# Takes the shape of some sums, and returns their uniform levels, or None if no states are being drawn.
Levels = Callable[[tuple[int, ...]], Array | None]


def sum_along_the_chain(enumerated: Callable[[], Any], log_sum: LogSum, levels: Levels) -> Array | None:
    """Return ln of the sum over all states of a model under `enum`, or None if this method does not apply.

    It applies if the model has one scan, each step depends only on the one before, and nothing reads the last state.
    """
    import funsor
    from numpyro.contrib.funsor import plate_to_enum_plate, trace

    with plate_to_enum_plate():
        sites = [site for site in trace(enumerated).get_trace().values() if site["type"] == "sample"]
    factors = list(map(_factor, sites))
    summed = {site["name"] for site in sites if not site["is_observed"]}
    plates = {frame.name for site in sites for frame in site["cond_indep_stack"] if frame.dim is not None}
    times = {name for factor in factors for name in factor.inputs if name.startswith(TIME_DIMENSION)}
    steps, others = ([own for own in factors if times.isdisjoint(own.inputs) != timed] for timed in (True, False))
    earlier = sorted({name for factor in steps for name in factor.inputs if name.startswith(EARLIER_STATE)})
    states = [name.removeprefix(EARLIER_STATE) for name in earlier]
    read = {name for factor in others for name in factor.inputs}
    if len(times) != 1 or not states or any(name in read or name.startswith(EARLIER_STATE) for name in states):
        return None

    def eliminated(own: list[Any], names: set[str]) -> Any:
        with funsor.interpretations.lazy:
            total = funsor.sum_product.sum_product(
                funsor.ops.logaddexp, funsor.ops.add, own, frozenset(names), frozenset(plates)
            )
        return funsor.optimizer.apply_optimizer(total)

    # A latent from outside the scan is summed last, since all the steps share it.
    kept = {name for site in sites if site["name"] in states for name in site["infer"]["dim_to_name"].values()}
    table = eliminated(steps, (summed | plates) - kept - (read & summed) - times)
    batch = [name for name in table.inputs if name not in {*times, *earlier, *states}]
    table = table.align((*times, *batch, *earlier, *states))
    count = prod(table.inputs[name].size for name in states)
    matrices = jnp.reshape(table.data, (len(table.data), -1, count, count))

    def step(later: Array, own: tuple[Array, Array | None]) -> tuple[Array, None]:
        return log_sum(own[0] + later[:, None], own[1]), None

    start = lax.scan(step, jnp.zeros(matrices.shape[1:3]), (matrices, levels(matrices.shape[:3])), reverse=True)[0]
    inputs = type(table.inputs)((name, table.inputs[name]) for name in (*batch, *earlier))
    first = funsor.Tensor(start.reshape([domain.size for domain in inputs.values()]), inputs)
    return jnp.reshape(eliminated([*others, first], (summed | plates) - set(states)).data, ())


def _factor(site: dict[str, Any]) -> Any:
    """Return a site's scaled log-density as a funsor, with its enumerated dimensions named."""
    import funsor

    log_prob, names = site["fn"].log_prob(site["value"]), site["infer"]["dim_to_name"]
    log_prob = log_prob if site["scale"] is None else site["scale"] * log_prob
    return funsor.to_funsor(log_prob if names else jnp.sum(log_prob), funsor.Real, names)
