"""The imports from JAX's unstable modules, and most readings of its jaxprs.

docs/architecture.md lists the other modules that rely on unstable parts of JAX. Look at those as
well when an upgrade of JAX breaks something.
"""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.custom_batching import custom_vmap
from jax.experimental.multihost_utils import process_allgather
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, find_top_trace, jaxprs_in_params
from jax.extend.random import define_prng_impl
from jax.interpreters.partial_eval import dce_jaxpr

__all__ = ["Jaxpr", "Literal", "Tracer", "custom_vmap", "define_prng_impl", "process_allgather"]

Tree = TypeVar("Tree")

# The parameters in which JAX keeps a custom rule as a Python function, made anew at each trace.
_RULES = {
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
    "custom_vmap_call": {"rule"},
    "linear_call": {"transpose_thunk"},
}
# Operations whose derivatives do not jump. Any other, or the host, may hide a kink.
_SMOOTH = {
    *("add", "add_any", "sub", "neg", "mul", "div", "square", "integer_pow", "dot_general"),
    *("exp", "exp2", "expm1", "log", "log1p", "logistic", "lgamma", "digamma", "erf", "erfc"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "atan", "reduce_sum", "cumsum", "jit", "pjit"),
    *("slice", "squeeze", "reshape", "broadcast_in_dim", "transpose", "split", "unstack", "stack"),
    *("concatenate", "gather", "dynamic_slice", "iota", "convert_element_type", "pvary"),
}
_GROWS = {"add", "sub", "mul", "neg", "abs", "square", "integer_pow", "dot_general"}
_GROWS |= {"reduce_sum", "reduce_prod", "cumsum", "cumprod"}
# The rough cost of a function on a CPU, in additions.
_WORK = {"exp": 5, "tanh": 5, "log": 10, "erf": 10, "sin": 20, "cos": 20, "tan": 20, "pow": 20}


def is_tracing() -> bool:
    """Tell whether this code runs inside a transformation, even if its inputs are not traced."""
    return type(find_top_trace(())).__name__ != "EvalTrace"


def eagerly() -> Any:
    """Return a context in which plain arrays give plain results, even inside the user's ``jit``."""
    return jax.ensure_compile_time_eval() if is_tracing() else nullcontext()


def varying_axes(*trees: Any) -> frozenset[Any]:
    """Return the axes of an enclosing ``shard_map`` along which any of the leaves differs."""
    traced = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, Tracer))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in traced))


def vary(tree: Tree, axes: frozenset[Any], but: tuple[type, ...] = ()) -> Tree:
    """Mark every leaf as differing along these axes, but for those in nodes of some types."""

    def cast(leaf: Any) -> Any:
        missing = () if isinstance(leaf, but) else tuple(axes - varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree, is_leaf=lambda node: isinstance(node, but)) if axes else tree


def zeros_for(like: jax.ShapeDtypeStruct) -> jax.Array:
    """Return zeros of just the type that ``eval_shape`` gave."""
    axes = like.manual_axis_type.varying if like.manual_axis_type else frozenset()
    return vary(jax.numpy.zeros(like.shape, like.dtype), axes)


def replicated(tree: Tree) -> Tree:
    """Gather the leaves that are sharded over the explicit axes of a mesh."""

    def gather(leaf: Any) -> Any:
        sharding = jax.typeof(leaf).sharding
        if not any(sharding.spec):
            return leaf
        return jax.reshard(leaf, jax.NamedSharding(sharding.mesh, jax.P()))

    return jax.tree.map(gather, tree)


def detached(traced: Any) -> tuple[Jaxpr, list[Any]]:
    """Part a result of ``make_jaxpr`` from the arrays that it closes over."""
    # From JAX 0.12 a jaxpr carries its constants, and so would keep them alive.
    return traced.replace(consts=[None] * len(traced.consts)).jaxpr, list(traced.consts)


def opened(value: Any) -> tuple[Jaxpr, Sequence[Any]] | None:
    """Return the jaxpr and the constants of a step's parameter, if it is a program."""
    if isinstance(value, ClosedJaxpr):
        return value.jaxpr, value.consts
    return (value, ()) if isinstance(value, Jaxpr) else None


def replay(jaxpr: Jaxpr, consts: Sequence[Any], *inputs: Any) -> list[Any]:
    """Call a jaxpr. Its inputs are marked as varying where they were when it was traced."""
    marks = (var.aval.manual_axis_type.varying for var in jaxpr.invars)  # type: ignore[attr-defined]
    return jax.core.eval_jaxpr(jaxpr, consts, *map(vary, inputs, marks))


def parameters_of(step: Any) -> tuple[dict[str, Any], bool]:
    """Return an equation's parameters without its custom rules, and whether it has any."""
    if (inner := step.params.get("_prim")) is None:
        rules = _RULES.get(step.primitive.name, set())
        others = {name: value for name, value in step.params.items() if name not in rules}
        return others, bool(rules)
    # Flags such as `jax_custom_jvp3` make an object for each step, which has its own parameters.
    kind, own = type(inner).__name__, dict(inner.params)
    if not type(inner).__module__.startswith("jax."):
        return dict(step.params), False
    if "traced" in own:
        return {"kind": kind, "jaxpr": own["traced"].jaxpr}, True
    return {"kind": kind, **own}, False


def inner_jaxprs(step: Any) -> list[Jaxpr]:
    return list(jaxprs_in_params(parameters_of(step)[0]))


def called_jaxpr(step: Any) -> Jaxpr | None:
    """Return the jaxpr that an equation simply calls, as a nested ``jit`` does."""
    return inner_jaxprs(step)[0] if step.primitive.name in ("jit", "pjit") else None


def all_steps(jaxpr: Jaxpr) -> Iterator[Any]:
    """Yield the equations of a jaxpr and of those nested in it."""
    for step in jaxpr.eqns:
        yield step
        for inner in inner_jaxprs(step):
            yield from all_steps(inner)


def inputs_read(jaxpr: Jaxpr) -> list[int]:
    """List the inputs that the outputs may depend on."""
    return np.flatnonzero(dce_jaxpr(jaxpr, True)[1][-len(jaxpr.invars) :]).tolist()


def is_opaque(step: Any) -> bool:
    """Tell a step of which ``inputs_read`` counts every input, whether it is used or not."""
    return any(word in step.primitive.name for word in ("callback", "while", "custom", "hi_prim"))


def gives_integers(step: Any) -> bool:
    """Tell an equation whose one result holds integers or booleans."""
    dtype = (
        None if step.primitive.multiple_results else getattr(step.outvars[0].aval, "dtype", None)
    )
    return isinstance(dtype, np.dtype) and dtype.kind in "biu"


def grows_integers(step: Any) -> bool:
    """Tell arithmetic whose result may be beyond the range of its type of integer."""
    return step.primitive.name in _GROWS and step.outvars[0].aval.dtype.kind in "iu"


def work_of(jaxpr: Jaxpr) -> int:
    """Estimate the arithmetic in additions. A loop of unknown length counts once."""
    total = 0
    for step in jaxpr.eqns:
        name, inner = step.primitive.name, list(map(work_of, inner_jaxprs(step)))
        passes = parameters_of(step)[0].get("length", 1) if inner else 1
        total += passes * max(inner) if inner else _WORK.get(name, 1) * output_size(step)
    return total


def factors_of(step: Any) -> list[float]:
    """List the real scalars that are written into a product or a quotient."""
    if step.primitive.name not in ("mul", "div"):
        return []
    values = (np.asarray(var.val) for var in step.invars if isinstance(var, Literal))
    return [float(value) for value in values if value.dtype.kind == "f" and not value.shape]


def output_size(step: Any) -> int:
    return sum(getattr(var.aval, "size", 0) for var in step.outvars)


def on_cpu() -> bool:
    """Tell whether what is traced now will run on a CPU."""
    device = jax.config.jax_default_device
    return getattr(device, "platform", device or jax.default_backend()) == "cpu"


def is_smooth(step: Any) -> bool:
    return step.primitive.name in _SMOOTH


def is_product(step: Any) -> bool:
    return step.primitive.name in ("dot_general", "conv_general_dilated")


def takes_batches(step: Any) -> bool:
    """Tell a host callback that takes a whole ``vmap`` at once, and gains by it."""
    method = step.params.get("vmap_method") or "sequential"
    function = getattr(step.params.get("callback"), "callback_func", None)
    gains = getattr(function, "vectorized", not method.startswith("sequential"))
    return "callback" in step.primitive.name and gains


def has_automatic_axes(tree: Any) -> bool:
    """Tell whether XLA may be spreading these arrays over the devices of a mesh."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    return any(mesh.size > 1 and not mesh.are_all_axes_manual for mesh in meshes)


def is_sharding_error(error: Exception) -> bool:
    return type(error).__name__ == "ShardingTypeError"
