"""Match the user's `data`, which may be a dict, a table, a tuple or one value, to the parameters of a model."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from evidencecv.errors import ModelError
from evidencecv.internals import Namespace, loops_starting_from
from evidencecv.patches import Edition, running
from evidencecv.tracing.containers import (
    each_item,
    is_table,
)
from evidencecv.tracing.ranges import outside_range
from evidencecv.tracing.widths import widened

_AS_ARRAYS = (
    "The model fails on the Series or tables in `data`, so it was given plain arrays. In those, an index is a position "
    "and `.std()` divides by n. Pass arrays yourself if that is meant."
)
_BY_LABEL = (
    "The model makes {} by the labels of a Series in `data`, as pandas does, and positions would give other numbers. "
    "If positions are meant, pass `.to_numpy()`; if labels are, convert the outcome with it inside the model."
)


@dataclass(frozen=True)
class BoundModel:
    """A model with its arguments, and a record of how they were converted. Calling it runs the model."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    unused: tuple[str, ...] = ()  # the columns of a table that the model does not take
    edition: Edition = field(default_factory=partial(Edition, outside_range))
    narrow_loops: tuple[Namespace, ...] = ()  # where JAX's loops are patched to widen a 32-bit initial carry
    by_label: set[str] = field(default_factory=set)  # as in `adapted`
    lost_labels: bool = False  # Series and tables were replaced by plain arrays

    def __call__(self) -> Any:
        with running(self.edition), loops_starting_from(widened, self.narrow_loops):
            return self.model(*self.args, **self.kwargs)

    @property
    def notes(self) -> list[str]:
        """Return warnings for the user about conversions or labels that may have changed what the data means."""
        by_label = [_BY_LABEL.format(" and ".join(sorted(self.by_label)))] if self.by_label else []
        return [_AS_ARRAYS] if self.lost_labels else by_label

    def defaults(self) -> dict[str, Any]:
        """Return the default value of each parameter that got no argument."""
        signature, given = signature_of(self.model), self.arguments()
        parameters = {} if signature is None else signature.parameters
        return {name: p.default for name, p in parameters.items() if p.default is not p.empty and name not in given}

    def converted(self, change: Callable[[Any], Any]) -> BoundModel:
        """Return a copy with `change` applied to each leaf of the arguments."""
        return replace(self, args=each_item(change, self.args), kwargs=each_item(change, self.kwargs))

    def arguments(self) -> dict[str, Any]:
        """Return all the arguments by name. A positional one that the signature does not name is called "data[i]"."""
        signature = signature_of(self.model)
        names = (
            [] if signature is None else [p.name for p in signature.parameters.values() if p.kind < p.VAR_POSITIONAL]
        )
        return {names[i] if i < len(names) else f"data[{i}]": arg for i, arg in enumerate(self.args)} | self.kwargs


def bind(model: Callable[..., Any], data: Any) -> BoundModel:
    """Return the model with `data` as its arguments, or raise `ModelError` if they do not fit its signature.

    A mapping or a DataFrame whose keys fit gives keyword arguments, a tuple gives positional ones, and anything else is
    passed as one argument.
    """
    if not callable(model):
        raise ModelError(f"`model` is a {type(model).__name__}. Pass the NumPyro model function itself, uncalled.")
    signature = signature_of(model)
    args, kwargs = _arrange(signature, data)
    if signature is not None and (reason := _misfit(signature, args, kwargs)):
        raise ModelError(
            f"`data` does not fit the model's signature {signature}: {reason}. "
            "Pass a dict with one key for each parameter, or a tuple in their order."
        )
    return BoundModel(model, tuple(args), kwargs, _unused(data, args, kwargs))


def by_name(model: Callable[..., Any], data: Any, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return `data` as a dict of keyword arguments, to which `values` adds entries or replaces them."""
    signature = signature_of(model)
    parameters = [] if signature is None else list(signature.parameters.values())
    if signature is not None and not isinstance(data, tuple):
        optional = [p.replace(kind=p.KEYWORD_ONLY, default=None) for p in parameters if p.name in values]
        parameters = sorted([p for p in parameters if p.name not in values] + optional, key=lambda p: p.kind)
        signature = signature.replace(parameters=parameters)
    args, kwargs = _arrange(signature, data)
    names = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
    if len(args) > len(names):
        raise ModelError("`data` has positional arguments that the model does not name. Pass a dict of keywords.")
    arguments = _Keywords(dict(zip(names, args, strict=False)) | kwargs | dict(values))
    arguments.unused = _unused(data, args, kwargs)
    return arguments


def takes(model: Callable[..., Any], name: str) -> bool:
    """Return whether the model accepts the keyword `name`. A model with no readable signature is assumed to."""
    signature = signature_of(model)
    return signature is None or any(p.name == name or p.kind is p.VAR_KEYWORD for p in signature.parameters.values())


class _Keywords(dict[str, Any]):
    unused: tuple[str, ...] = ()  # the other columns of the table that they came from


def _unused(data: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[str, ...]:
    if is_table(data) and not args:
        return tuple(name for name in data.columns if name not in kwargs)
    return data.unused if isinstance(data, _Keywords) else ()


def share_of(model: Callable[..., Any], data: Any) -> Any:
    """Return the entries that this model takes from a mapping that several models share. Other `data` is unchanged."""
    signature = signature_of(model)
    if signature is None or not isinstance(data, Mapping) or not all(isinstance(key, str) for key in data):
        return data
    if _arrange(signature, data)[0] or all(takes(model, key) for key in data):
        return data
    return {key: value for key, value in data.items() if key in signature.parameters}


def refuse_stray_keys(models: Collection[Callable[..., Any]], data: Any, subject: str = "`data`") -> None:
    """Raise `ModelError` if `data` is a mapping with a key that none of the models takes."""
    if models and isinstance(data, Mapping):
        taken = {key for model in models for key in share_of(model, data)}
        if stray := ", ".join(repr(key) for key in data if key not in taken):
            raise ModelError(f"{subject} has {stray}, which no model takes. Correct the name, or leave it out.")


def signature_of(model: Any) -> inspect.Signature | None:
    """Return the signature of the function inside any NumPyro handlers, or None if Python cannot read it."""
    while callable(getattr(model, "fn", None)) and hasattr(model, "process_message"):  # handlers pass arguments on
        model = model.fn
    try:
        return inspect.signature(model)
    except (TypeError, ValueError):
        return None


def _misfit(signature: inspect.Signature, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str:
    """Return why the arguments do not fit the signature, or "" if they do."""
    try:
        signature.bind_partial(*args, **kwargs)  # first, so that a misspelt key is the one named
        signature.bind(*args, **kwargs)
    except TypeError as error:
        return str(error)
    return ""


def _arrange(signature: inspect.Signature | None, data: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return the positional and the keyword arguments that `data` stands for, by the rules of `bind`."""
    if data is None:
        return (), {}
    if isinstance(data, tuple):
        whole = hasattr(data, "_fields") and signature is not None and _misfit(signature, data, {})
        return ((data,) if whole else data), {}
    tabular = is_table(data)
    keys = data.columns if tabular else data
    if not (tabular or isinstance(data, Mapping)) or not all(isinstance(key, str) for key in keys):
        return (data,), {}
    keywords = {key: data[key] for key in keys}
    if signature is None or not _misfit(signature, (), keywords):
        return (), keywords
    named = {key: value for key, value in keywords.items() if key in signature.parameters}
    if not named and not _misfit(signature, (data,), {}):
        return (data,), {}
    return (), named if tabular else keywords  # a table may hold columns that the model does not use
