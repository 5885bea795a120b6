"""Which parameters a model is affine in, as far as its jaxpr shows.

Two parameters *interact* if the model may have a second derivative with respect to them. The
analysis follows each entry of ``x`` through slices and reshapes. After that, it knows only which
parameters a whole array depends on. So it may miss a linear parameter, but never invents one.
"""

from typing import Any, NamedTuple

import numpy as np

from jocfpa.unstable import Jaxpr, Literal, called_jaxpr

MOST_PARAMETERS = 64
LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "concatenate", "pad", "rev", "stack"),
    *("slice", "squeeze", "reshape", "broadcast_in_dim", "transpose", "split", "unstack", "tile"),
    *("real", "imag", "complex", "conj", "fft", "copy", "copy_p", "pvary", "device_put"),
}
PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
# These are linear but for the argument in the given place, which chooses among the others.
SELECTIONS = {"select_n": slice(0, 1), "gather": slice(1, None), "dynamic_slice": slice(1, None)}


class Dependence(NamedTuple):
    on: frozenset[int] = frozenset()
    entries: np.ndarray | None = None  # their indices, if the array holds plain entries of x


def interactions(jaxpr: Jaxpr, dim: int) -> np.ndarray:
    """Mark the pairs (D, D) of parameters that interact. ``x`` is the jaxpr's first input."""
    interacts = np.full((dim, dim), dim > MOST_PARAMETERS)
    if dim <= MOST_PARAMETERS:
        _follow(jaxpr, [_entries(np.arange(dim))], interacts)
    return interacts


def linear_parameters(interacts: np.ndarray) -> np.ndarray:
    """Mark parameters in which the output is affine, taken together."""
    chosen = np.zeros(len(interacts), bool)
    for i in np.argsort(interacts.sum(axis=1), kind="stable"):
        chosen[i] = not interacts[i, i] and not interacts[i, chosen].any()
    return chosen


def _entries(indices: np.ndarray) -> Dependence:
    return Dependence(frozenset(indices.ravel().tolist()), indices)


def _follow(jaxpr: Jaxpr, inputs: list[Dependence], interacts: np.ndarray) -> list[Dependence]:
    known = dict(zip(jaxpr.invars, inputs, strict=False))

    def read(var: Any) -> Dependence:
        return Dependence() if isinstance(var, Literal) else known.get(var, Dependence())

    for step in jaxpr.eqns:
        given = list(map(read, step.invars))
        if not _union(given):
            continue
        if (inner := called_jaxpr(step)) is not None:
            outputs = _follow(inner, given, interacts)
        elif given[0].entries is not None and (parts := _moved(step, given[0].entries)):
            outputs = list(map(_entries, parts))
        else:
            first, second = map(list, _interacting(step, given))
            interacts[np.ix_(first, second)] = interacts[np.ix_(second, first)] = True
            outputs = [Dependence(_union(given))] * len(step.outvars)
        known.update(zip(step.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _union(arrays: list[Dependence]) -> frozenset[int]:
    return frozenset().union(*(array.on for array in arrays))


def _interacting(step: Any, given: list[Dependence]) -> tuple[frozenset[int], frozenset[int]]:
    name, every = step.primitive.name, _union(given)
    to_floats = name == "convert_element_type" and step.outvars[0].aval.dtype.kind in "fc"
    if name in LINEAR or to_floats:
        return frozenset(), frozenset()
    if name in PRODUCTS:
        return given[0].on, given[1].on
    if name == "div":
        return given[1].on, every
    return _union(given[SELECTIONS.get(name, slice(None))]), every


def _moved(step: Any, entries: np.ndarray) -> list[np.ndarray]:
    """Apply a step that only rearranges an array, or return nothing for any other."""
    name, params = step.primitive.name, step.params
    if name == "slice":
        strides = params["strides"] or (1,) * entries.ndim
        return [entries[*map(slice, params["start_indices"], params["limit_indices"], strides)]]
    if name == "split":
        return np.split(entries, np.cumsum(params["sizes"])[:-1], params["axis"])
    if name == "unstack":
        return [np.asarray(part) for part in np.moveaxis(entries, params["axis"], 0)]
    if name == "transpose":
        return [entries.transpose(params["permutation"])]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [entries.reshape(step.outvars[0].aval.shape)]
    return []
