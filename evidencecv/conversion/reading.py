"""Read each variable's family, parameters and shape from a PyMC model, and build the converted model.

The graphs are *frozen*: they are copied with the current data as constants, so later changes to `pm.Data` have no
effect.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.pytensorf import constant_fold
from pytensor.compile import SharedVariable, ViewOp
from pytensor.graph import Constant, graph_inputs
from pytensor.graph.basic import clone_get_equiv
from pytensor.scalar import Sigmoid
from pytensor.tensor.random.op import RandomVariable

from evidencecv.conversion.checking import hold_against_pymc
from evidencecv.conversion.converted import Converted, Family, Variable
from evidencecv.conversion.families import FAMILIES, NoConversion
from evidencecv.conversion.graphs import Graph
from evidencecv.conversion.missing import present_by_variable
from evidencecv.errors import ModelError
from evidencecv.internals import default_transform_of
from evidencecv.tracing.containers import as_array


def converted(model: Any, data: Any = None) -> Converted:
    """Return the NumPyro model, after checking its density against PyMC's. `data` overrides its `pm.Data`, by name."""
    if not model.basic_RVs:
        raise ModelError("the PyMC model has no random variables. Define them inside its `with` block.")
    reader = _Reader(model, {} if data is None else data)
    variables = [reader.variable(rv) for rv in (*model.free_RVs, *model.observed_RVs)]
    names = [[each.name for each in kind] for kind in (model.deterministics, model.potentials)]
    try:
        derived = reader.graph(reader.frozen([*model.deterministics, *model.potentials]))
        flattened = {rv.name: reader.present_in(rv) for rv in model.observed_RVs if _is_flattened(model, rv)}
    except NoConversion as reason:
        raise ModelError(f"one of {', '.join(map(repr, names[0] + names[1]))} {reason}") from None
    dims = {name: tuple(own) for name, own in model.named_vars_to_dims.items() if own}
    coords = {dim: list(map(_label, labels)) for dim, labels in model.coords.items() if labels is not None}
    result = Converted(dims, coords, variables, names[0], names[1], derived, flattened)
    potentials = dict(zip(names[1], derived.outputs[len(names[0]) :], strict=True))
    hold_against_pymc(result, model, reader.log_densities | potentials, reader.values)
    return result


class _Reader:
    """Reads the variables of a PyMC model, which must be taken parents first.

    In the graphs that it returns, each latent variable is an input of fixed shape, and all data are constants.
    """

    def __init__(self, model: Any, given: Any) -> None:
        self.model = model
        self.log_densities: dict[str, Any] = {}  # PyMC's own, of the frozen random variables
        self.values: dict[str, Any] = {}  # an input for each latent one, and the data of each observed one
        tensors = [*model.basic_RVs, *model.deterministics, *model.potentials, *model.rvs_to_values.values()]
        shared = (each for each in graph_inputs(tensors) if isinstance(each, SharedVariable) and _is_tensor(each))
        arrays = {each: each.get_value() for each in shared}
        named = {each.name: each for each in arrays if each.name in model.named_vars}
        if not hasattr(given, "keys") or not set(given.keys()) <= named.keys():
            raise ModelError(f"a data set for this PyMC model is a dict with some of the keys {list(named)}.")
        self._present: dict[str, np.ndarray] = {}  # of each observed variable whose given data have missing values
        for name in given.keys():  # noqa: SIM118  (a Series would give its values)
            array = as_array(given[name])
            if array.dtype.kind == "f" and (missing := np.isnan(array)).any():
                self._present |= present_by_variable(model, named[name], missing)
                array = np.where(missing, 0, array)
            arrays[named[name]] = _as_type_of(named[name], array)
        self._stand_ins = {each: pt.constant(array, dtype=each.dtype) for each, array in arrays.items()}
        for rv in model.observed_RVs:
            (data,) = constant_fold(self.frozen([model.rvs_to_values[rv]]))
            self.values[rv.name] = pt.constant(np.array(data))
        self._stand_ins |= {rv: self.values[rv.name].astype(rv.dtype) for rv in model.observed_RVs}

    def frozen(self, tensors: Sequence[Any], but: Any = None) -> list[Any]:
        """Return copies of `tensors` with constants for data, and inputs for the latents read so far, except `but`."""
        stand_ins = {old: new for old, new in self._stand_ins.items() if old is not but}
        copies = clone_get_equiv(list(stand_ins), list(tensors), copy_inputs=False, copy_orphans=False, memo=stand_ins)
        return [copies[each] for each in tensors]

    def variable(self, rv: Any) -> Variable:
        (frozen,), is_latent = self.frozen([rv], but=rv), rv.name not in self.values
        try:
            family, is_ordered = self._family(frozen), is_latent and self._is_ordered(rv)
        except NoConversion as reason:
            raise ModelError(f"variable '{rv.name}' {reason}") from None
        event_dim, present = frozen.owner.op.ndim_supp, self._present.get(rv.name)
        if is_latent:
            shape = rv.type.shape if None not in rv.type.shape else tuple(map(int, constant_fold(list(frozen.shape))))
            self.values[rv.name] = self._stand_ins[rv] = pt.TensorType(rv.dtype, shape)(rv.name)
        terms = pymc.logp(frozen, self.values[rv.name])
        self.log_densities[rv.name] = terms if present is None else pt.where(present, terms, 0)
        if is_latent:
            return Variable(rv.name, family, shape, event_dim, is_ordered=is_ordered)
        data = _wide(self.values[rv.name].data)
        return Variable(rv.name, family, data.shape, event_dim, data, present=present)

    def present_in(self, rv: Any) -> np.ndarray:
        """Return where the entries of `rv`, which PyMC has flattened, were among data with missing values."""
        name = rv.name.removesuffix("_observed")
        (joined,) = self.frozen([self.model[name]])
        inputs, imputed = _inputs([joined]), self.values[f"{name}_unobserved"]
        function = pytensor.function(inputs, joined, mode="FAST_COMPILE", on_unused_input="ignore")
        with_zeros, with_ones = (
            function(*(np.full(each.type.shape, fill if each is imputed else 1, each.dtype) for each in inputs))
            for fill in (0, 1)
        )
        return (with_zeros == with_ones)[(..., *(0,) * rv.owner.op.ndim_supp)]

    def graph(self, tensors: Sequence[Any]) -> Graph:
        inputs = _inputs(tensors)
        if not all(map(_is_tensor, inputs)):
            raise NoConversion("depends on a `.dist()` that is no variable of the model. Give that a name.")
        graph = Graph(inputs, tensors)
        try:
            _ = tensors and graph.function
        except NotImplementedError as error:
            raise NoConversion(f"uses an operation that PyTensor cannot give to JAX: {error}") from None
        return graph

    def _family(self, rv: Any) -> Family:
        op = rv.owner.op
        name = type(op).__name__.strip("_").removesuffix("RV")
        if name in ("Flat", "HalfFlat") and not self.model.potentials:
            proper = "pm.Normal" if name == "Flat" else "pm.HalfNormal"
            raise NoConversion(f"has an improper prior ({name}), so the evidence is undefined. Use {proper}.")
        if name not in FAMILIES:
            raise NoConversion(f"has a {name} distribution, which has no conversion. Write the model in NumPyro.")
        tensors = list(op.dist_params(rv.owner))
        if name in ("MvNormal", "MvStudentT"):
            tensors[-1] = pt.linalg.cholesky(tensors[-1])
        if name in ("Bernoulli", "Binomial") and (logits := _logits(tensors[-1])) is not None:
            name, tensors[-1] = f"{name}Logits", logits
        parameters = [self._parameter(each) for each in tensors]
        varying = [each for each, own in zip(tensors, parameters, strict=True) if own is None]
        return Family(name, parameters, self.graph(varying) if varying else None)

    def _parameter(self, tensor: Any) -> np.ndarray | Family | None:
        """Return a parameter as a constant array or a nested `Family`, or None if it depends on latents."""
        if tensor.owner and isinstance(tensor.owner.op, RandomVariable | SymbolicRandomVariable):
            return self._family(tensor)
        if not isinstance(tensor, Constant) and (tensor.dtype[0] in "iu" or not _inputs([tensor])):
            (tensor,) = constant_fold([tensor], raise_not_constant=False)  # a count may be the shape of a latent
        return (
            _wide(tensor.data) if isinstance(tensor, Constant) else None if hasattr(tensor, "type") else _wide(tensor)
        )

    def _is_ordered(self, rv: Any) -> bool:
        """Return whether `rv` has the `ordered` transform. Refuse any other but the default: it changes the support."""
        given, default = self.model.rvs_to_transforms.get(rv), default_transform_of(rv)
        chain = list(getattr(given, "transform_list", [given] if given else []))
        if chain and _is_the_same(chain[0], default):
            chain = chain[1:]
        if chain and not (len(chain) == 1 and isinstance(chain[0], transforms.Ordered) and chain[0].ascending):
            raise NoConversion(
                f"has the transform {type(chain[0]).__name__}, which cuts its prior without normalising it. Use a "
                "distribution with that support, such as pm.TruncatedNormal."
            )
        if chain and chain[0].positive:
            raise NoConversion(
                "is ordered with positive=True. Give it a positive distribution and the plain `ordered`."
            )
        return bool(chain)


def _is_flattened(model: Any, rv: Any) -> bool:
    """Return whether `rv` is what PyMC makes of the observed part of data with missing values."""
    name = rv.name.removesuffix("_observed")
    return name != rv.name and {name, f"{name}_unobserved"} <= model.named_vars.keys()


def _as_type_of(shared: Any, array: np.ndarray) -> np.ndarray:
    if array.ndim != shared.ndim or (shared.dtype[0] != "f" and (array.astype(shared.dtype) != array).any()):
        raise ModelError(
            f"the Data '{shared.name}' holds {shared.dtype} in {shared.ndim} dimensions. Give it the like."
        )
    return array.astype(shared.dtype)


def _is_the_same(transform: Any, default: Any) -> bool:
    """Return whether a transform is the default. A user's interval differs in the function that gives its bounds."""
    functions = (getattr(getattr(each, "args_fn", None), "__code__", None) for each in (transform, default))
    return type(transform) is type(default) and len(set(functions)) == 1


def _is_tensor(variable: Any) -> bool:
    return isinstance(variable.type, pt.TensorType)


def _inputs(tensors: Sequence[Any]) -> list[Any]:
    return [each for each in graph_inputs(tensors) if not isinstance(each, Constant)]


def _logits(chance: Any) -> Any:
    """Return x if `chance` is sigmoid(x), and otherwise None. The logit keeps the digits of a probability near one."""
    while chance.owner and isinstance(chance.owner.op, ViewOp):
        chance = chance.owner.inputs[0]
    is_sigmoid = chance.owner and isinstance(getattr(chance.owner.op, "scalar_op", None), Sigmoid)
    return chance.owner.inputs[0] if is_sigmoid else None


def _wide(value: Any) -> np.ndarray:
    return np.array(value, float if np.asarray(value).dtype.kind == "f" else int)


def _label(value: Any) -> Any:
    """Return a coordinate as a number or as text, which a stored result can hold."""
    plain = value.item() if isinstance(value, np.number | np.bool_) else value
    return plain if isinstance(plain, int | float) else str(plain)
