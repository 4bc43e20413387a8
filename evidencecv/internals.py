"""Every use of a private name or an undocumented behaviour of JAX, NumPyro, Equinox, SciPy, PyMC, Bambi or executors.

Only `patches` has others, so that a new version of those libraries can break only two files. Each use has a test in
tests/test_internals.py, which fails when a new version moves it.
"""

from __future__ import annotations

import copy
import inspect
import sys
import threading
import traceback
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from types import FrameType
from typing import Any

import jax
import scipy

# This must be the package's first import of NumPyro. ArviZ 1.3 leaves NumPyro half loaded. Importing a submodule first
# would then load it twice and break numpyro.factor, whereas asking the package for a name completes the loading.
from numpyro import distributions as dist
from numpyro import primitives, util
from numpyro.infer.reparam import Reparam

# SciPy.

SOBOL_TABLE = Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz"

# NumPyro.

# The attributes in which a wrapper or a mixture holds its inner distributions.
WRAPPED_PARTS = ("base_dist", "_component_distribution", "_component_distributions")
VALIDATES = "_validate_args"  # the attribute that makes `log_prob` minus infinity outside the support


def validation_is_on() -> bool:
    """Return the value that `numpyro.enable_validation` last set."""
    return getattr(dist.Distribution, VALIDATES)


def passes_validation(fn: Any, value: Any) -> Any:
    """Return which entries NumPyro takes to lie in the support. Unlike `fn.support`, this knows censored intervals."""
    return fn._validate_sample(value)


def mask_of(fn: Any) -> Any:
    """Return the mask of a MaskedDistribution."""
    return fn._mask


def running_handlers() -> list[Any]:
    """Return the handlers around the running code, the outermost first."""
    return primitives._PYRO_STACK


def substitute_inside(control_flow: dict[str, Any], function: Callable[[dict[str, Any]], Any]) -> None:
    """Make a scan or cond call `function` on each site of its body, which it otherwise hides from handlers.

    `control_flow` is the message of that scan or cond.
    """
    control_flow["kwargs"]["substitute_stack"].append(("substitute", function))


def has_left_its_body(site: dict[str, Any]) -> bool:
    """Return whether this is the second message of a site in a scan or cond: the one that enclosing handlers see."""
    return bool(site.get("_control_flow_done"))


def missing_plate(trace: dict[str, Any]) -> str:
    """Return the complaint that NumPyro makes before enumerating, if no plate declares some dimension; or else ""."""
    try:
        util._validate_model(trace, plate_warning="error")
    except ValueError as error:
        return str(error)
    return ""


def running_reparameteriser() -> tuple[Reparam | None, str | None]:
    """Return the reparameteriser that is making the running site, and the name of the latent that it replaces.

    Both are None if there is none. A site's message does not say what made it, and its name proves nothing, so this
    reads Python's stack.
    """
    frame: FrameType | None = sys._getframe()
    while frame := frame and frame.f_back:
        if frame.f_code.co_name == "__call__" and frame.f_code.co_argcount == 4:
            own, name, _, observed = map(frame.f_locals.get, frame.f_code.co_varnames[:4])
            if isinstance(own, Reparam) and observed is None:
                return own, name
    return None, None


# JAX and Equinox.


def jax_has_started() -> bool:
    """Return whether this process has started JAX's threads."""
    from jax._src.xla_bridge import backends_are_initialized

    return backends_are_initialized()


def python_function_of(equation: Any) -> Any:
    """Return the function that a callback's equation calls, or None for any other equation."""
    callback = equation.params.get("callback")
    return getattr(callback, "callback_func", callback)


def argument_layout_of(equation: Any) -> Any:
    """Return the tree structure in which a callback's function gets its arrays, or None if there is none."""
    return getattr(equation.params.get("callback"), "in_tree", None)


def primal_of(function: Any, operands: Any) -> Any:
    """Return the outputs of the wrapped function that JAX hands an interpreter along with a custom derivative."""
    return function.call_wrapped(*operands)


def is_function(param: Any) -> bool:
    """Return whether a parameter of an equation is Python code, which JAX may have wrapped."""
    return callable(param) or hasattr(param, "call_wrapped")


def is_equinox_error(equation: Any) -> bool:
    """Return whether a callback is the one that raises the error of `equinox.error_if`."""
    return str(getattr(python_function_of(equation), "__module__", "")).startswith("equinox._errors")


# Prefixes in the names that NumPyro's enumeration gives to dimensions.
TIME_DIMENSION = "_time"  # the steps of a scan
EARLIER_STATE = "_PREV_"  # a state of the step before

Namespace = dict[str, Any]
# Each of JAX's loops, with the name of the argument that is its initial carry.
_CARRIES = {"scan": "init", "fori_loop": "init_val", "while_loop": "init_val"}


def namespaces_of_failed_loop(error: BaseException) -> tuple[Namespace, ...]:
    """Return the namespaces to patch, if `error` says that a loop's carry changed its dtype; otherwise none.

    They are `jax.lax` and the modules in the traceback, any of which may have imported the loop by name.
    """
    if not (isinstance(error, TypeError) and "carry" in str(error) and "dtypes do not match" in str(error)):
        return ()
    modules = [frame.f_globals for frame, _ in traceback.walk_tb(error.__traceback__)]
    return vars(jax.lax), *(each for each in modules if not each.get("__name__", "").startswith("jax."))


@contextmanager
def loops_starting_from(convert: Callable[[Any], Any], namespaces: tuple[Namespace, ...]) -> Iterator[None]:
    """Within this context and thread, make JAX's loops in `namespaces` `convert` each array of their initial carry.

    A module-level JAX array has 32 bits, so a loop that starts from one and
    meets 64-bit latents changes the type of its carry. JAX refuses that before it calls a primitive, so neither an
    interpreter nor a rewrite of the jaxpr can help. Only a model that has failed in this way runs under the patch.
    """
    loops = {id(loop := getattr(jax.lax, name)): _converting(loop, carry, convert) for name, carry in _CARRIES.items()}
    found = [(space, name, value) for space in namespaces for name, value in space.items() if id(value) in loops]
    try:
        for space, name, value in found:
            space[name] = loops[id(value)]
        yield
    finally:
        for space, name, value in found:
            space[name] = value


def _converting(loop: Callable[..., Any], carry: str, convert: Callable[[Any], Any]) -> Callable[..., Any]:
    thread = threading.get_ident()

    @wraps(loop)
    def run(*args: Any, **kwargs: Any) -> Any:
        call = inspect.signature(loop).bind(*args, **kwargs)
        if threading.get_ident() == thread:
            call.arguments[carry] = jax.tree.map(convert, call.arguments[carry])
        return loop(*call.args, **call.kwargs)

    return run


# Executors.


def stated_workers(executor: Any) -> int | None:
    """Return the size of a pool of the standard library, loky or mpi4py, or None if the executor does not say."""
    return getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", None)


def start_method_of(process_pool: Any) -> str:
    return process_pool._mp_context.get_start_method()


def initializer_of(process_pool: Any) -> dict[str, Any]:
    """Return the keywords that give another pool the same initializer."""
    return {"initializer": process_pool._initializer, "initargs": process_pool._initargs}


def default_transform_of(rv: Any) -> Any:
    """Return the transform that PyMC gives a random variable by default, or None."""
    from pymc.distributions.transforms import _default_transform

    return _default_transform(rv.owner.op, rv)


def bambi_priors(model: Any) -> dict[tuple[str, str], Any]:
    """Return the priors of a Bambi model, by the likelihood's parameter and the term."""
    return {key: holder.prior for key, holder in _holders_of_priors(model).items()}


def named_in_set_priors(model: Any) -> list[tuple[str, str]] | None:
    """Return the keys of the `bambi_priors` that the last `set_priors` gave, or None if it was never called."""
    if not model._added_priors:
        return None
    twin = _without_priors(model, ())
    twin._set_priors(**copy.deepcopy(model._added_priors))
    return [key for key, prior in bambi_priors(twin).items() if prior is not None]


def bambi_defaults(model: Any, kept: Collection[tuple[str, str]]) -> dict[tuple[str, str], Any]:
    """Return the `bambi_priors` that Bambi would choose for the other terms, had the user given only those `kept`."""
    twin = _without_priors(model, kept)
    twin._build_priors()
    return {key: prior for key, prior in bambi_priors(twin).items() if key not in kept and hasattr(prior, "args")}


def _without_priors(model: Any, kept: Collection[tuple[str, str]]) -> Any:
    """Return a copy of a Bambi model that has only the priors `kept`, and shares none with it."""
    twin, field = copy.copy(model), _field_of_components(model)
    twin._added_priors, twin.family = {}, copy.deepcopy(model.family)
    defaults = twin.family.default_priors
    for prior in defaults.values():
        prior.auto_scale = True
    twin.family.default_priors = dict.fromkeys(getattr(model, field), 1.0) | defaults  # a user's family may have none
    setattr(twin, field, {name: copy.copy(part) for name, part in getattr(model, field).items()})
    for part in (part for part in getattr(twin, field).values() if hasattr(part, "terms")):
        part.terms = {name: copy.copy(term) for name, term in part.terms.items()}
    for key, holder in _holders_of_priors(twin).items():
        holder.prior = copy.deepcopy(holder.prior) if key in kept else None
    return twin


def _field_of_components(model: Any) -> str:
    return "_components" if hasattr(model, "_components") else "components"


def _holders_of_priors(model: Any) -> dict[tuple[str, str], Any]:
    parts = getattr(model, _field_of_components(model))
    return {
        (name, term): holder
        for name, part in parts.items()
        for term, holder in getattr(part, "terms", {name: part}).items()
    }
