"""The user's functions, checked and traced."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.checks import (
    Checks,
    as_type,
    is_real,
    is_traced,
    real_scalar,
    refuse_booleans,
    refuse_masked,
    refuse_times,
    whole_number,
)
from jocfpa.constants import unwrapped
from jocfpa.inputs import losses
from jocfpa.inputs.black_box import BlackBox, ShapeUnknownError, is_black_box, rehearsal
from jocfpa.inputs.layout import Layout
from jocfpa.inputs.precision import highest_precision
from jocfpa.inputs.program import Program
from jocfpa.inputs.space import Space
from jocfpa.inputs.tracing import Operands, trace
from jocfpa.unstable import eagerly, is_product, replay, replicated, vary, varying_axes

OFF_CENTRE = 0.55  # of the box; its very centre is often a singular point, such as 0

FROM_PANDAS = "Convert a pandas or xarray object with `.to_numpy()` before JAX computes with it."
NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Functions(NamedTuple):
    """The functions as the user gives them, and what their answers mean."""

    fun: Any
    args: Any = ()
    constraints: Callable[..., Any] | None = None
    equalities: Callable[..., Any] | None = None
    equality_tol: Any = None
    batch_size: int | None = None
    maximize: bool = False
    stochastic: bool = False
    # What `fun` returns. With "told" there is no `fun`, and the user tells `AskTell` the values.
    returns: Literal["number", "residuals", "objectives", "told"] = "number"
    loss: str | None = None  # of the residuals
    f_scale: Any = None

    def by_name(self) -> dict[str, Any]:
        return {"fun": self.fun, "constraints": self.constraints, "equalities": self.equalities}

    def wants_float64(self) -> bool:
        """Whether the call is a fit, or one of its functions is not JAX's."""
        functions = self.by_name().values()
        return self.returns in ("residuals", "told") or any(map(is_black_box, functions))

    def shown_name(self, name: str) -> str:
        return "residuals" if (name, self.returns) == ("fun", "residuals") else name


class Answers(NamedTuple):
    """What the user's functions give for a point, or with a leading axis for a batch."""

    value: Array
    constraints: Array | None
    equalities: Array | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """The user's functions as programs, with the arrays that they read."""

    program: Program
    operands: Operands
    loss: losses.Loss
    batch_size: int | None = dataclasses.field(metadata={"static": True})

    @property
    def dtype(self) -> Any:
        return self.program.output("fun").dtype

    @property
    def constraint_count(self) -> int:
        """Count the inequalities, of which each equality makes two."""
        return self.count("constraints") + 2 * self.count("equalities")

    def with_arguments(self, places: Sequence[int], arrays: Sequence[Any]) -> "Objective":
        """Replace some of the arrays among the arguments."""
        own = dict(zip(places, arrays, strict=True))
        leaves = [own.get(place, leaf) for place, leaf in enumerate(self.operands.leaves)]
        return dataclasses.replace(self, operands=self.operands._replace(leaves=leaves))

    def count(self, name: str) -> int:
        return self.program.output(name).size if name in self.program.jaxprs else 0

    def call(self, name: str, x: Array, words: Array | None = None) -> Array:
        """Call one function at a flat point in the user's units. ``words`` are those of a key."""
        inputs = x, jnp.zeros(2, jnp.uint32) if words is None else words, *self.operands.leaves
        return replay(self.program.jaxprs[name], self.operands.captured[name], *inputs)[0]

    def value(self, x: Array, words: Array | None = None) -> Array:
        return self.loss.value(self.call("fun", x, words))

    @property
    def measurements(self) -> int:
        return self.count("fun") // self.loss.outputs

    def constraints(self, x: Array) -> tuple[Array | None, Array | None]:
        """Return the constraints and the equalities."""
        names = ("constraints", "equalities")
        first, second = (
            self.call(n, x).astype(self.dtype) if self.count(n) else None for n in names
        )
        return first, second

    def all_constraints(self, x: Array) -> Array:
        return jnp.concatenate([part for part in self.constraints(x) if part is not None])

    def answers(self, x: Array, words: Array | None = None) -> Answers:
        return Answers(self.loss.cost(self.call("fun", x, words)), *self.constraints(x))

    def each(self, evaluate: Callable[[Any], Any], rows: Any) -> Any:
        """Apply a function of one point to a batch, at most ``batch_size`` rows at once."""
        if self.batch_size is None:
            return jax.vmap(evaluate)(rows)
        return jax.lax.map(evaluate, rows, batch_size=self.batch_size)


def make_objective(
    functions: Functions,
    space: Space,
    x0: Any,
    checks: Checks,
    *,
    takes_derivatives: bool,
    has_local_search: bool,
    context: Any,
) -> Objective:
    """Check and trace. ``context`` holds the call's other inputs, which may be traced."""
    callables, layout, batch_size = functions.by_name(), space.layout, functions.batch_size
    callers: dict[str, Any] = {}
    for name, function in callables.items():
        if callable(function):
            callers[name] = partial(_call, name, layout, functions)
        elif function is not None or name == "fun":
            shown = functions.shown_name(name)
            message = f"`{shown}` must be a function of `x`, not {function!r}."
            if name == "constraints":
                message += " They are met at or below 0, which is the opposite of SciPy's 'ineq'."
            raise TypeError(message)
    batch_size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
    loss = _loss_of(functions, checks) if functions.returns == "residuals" else losses.Loss(None)
    tree = callables, as_tuple(functions.args)
    point = jax.ShapeDtypeStruct((layout.dim,), space.lower.dtype)
    axes = varying_axes(tree, context, loss)
    for leaf in jax.tree.leaves(tree):
        refuse_masked("args", leaf)
    differentiated = takes_derivatives or is_traced(tree, context, loss)
    # Traced data may be differentiated by, which needs full precision as descents do.
    precise = takes_derivatives or has_local_search or is_traced(tree)
    with highest_precision() if precise else nullcontext():
        try:
            program, operands = trace(tree, callers, point, axes, differentiated)
        except ShapeUnknownError:
            with eagerly():  # black boxes learn the shapes of their answers from a plain call
                if not is_traced(trial_point(space, x0)):
                    trial_call(functions, space, x0)
            program, operands = trace(tree, callers, point, axes, differentiated)
    is_coarse = not precise and any(map(is_product, program.steps))
    needs_new_trace = program.fingerprint.has_rules or is_coarse or varying_axes(operands) - axes
    if is_traced(operands.captured) and needs_new_trace:
        with highest_precision():
            program, operands = trace(tree, callers, point, axes | varying_axes(operands), True)
    return Objective(program, operands, loss, batch_size)


def trial_point(space: Space, x0: Any) -> Any:
    """Return a point to try the functions at. It is traced only if both ``x0`` and the box are."""
    if not len(x0) or is_traced(x0):
        return space.decode(space.box().at(jnp.full(space.layout.dim, OFF_CENTRE)))
    return jnp.asarray(x0[0]) if is_traced(space) else jnp.clip(x0[0], space.lower, space.upper)


def trial_call(functions: Functions, space: Space, x0: Any) -> list[Array]:
    """Call the functions at a point of the box, with plain arrays wherever those are known."""
    tree = functions.by_name(), as_tuple(functions.args)
    names = [name for name, function in tree[0].items() if function is not None]
    with eagerly(), rehearsal(), np.errstate(all="ignore"):
        x, words = trial_point(space, x0), jnp.zeros(2, jnp.uint32)
        return [_call(name, space.layout, functions, tree, x, words) for name in names]


def _loss_of(functions: Functions, checks: Checks) -> losses.Loss:
    loss, names = functions.loss, losses.NAMES
    if not isinstance(loss, str) or loss not in names:
        choices = ", ".join(map(repr, names))
        raise ValueError(f"`loss` must be one of {choices}, not {loss!r}.")
    if functions.f_scale is None:
        if loss not in losses.ROBUST:
            return losses.PLAIN[loss](loss)
        raise ValueError(
            f'With loss="{loss}", give `f_scale`: the size of an ordinary residual, or up to twice '
            "that. It is 1 for residuals that are divided by their standard deviations."
        )
    f_scale = real_scalar("f_scale", functions.f_scale)
    checks.require(
        (f_scale > 0) & (f_scale < np.inf),
        f"`f_scale` must be positive and finite, not {f_scale}. Give an ordinary residual's size.",
    )
    if loss not in losses.ROBUST:
        return losses.PLAIN[loss](loss)
    return losses.RobustSquares(loss, as_type(jnp.result_type(float), f_scale))


def expected_and_observed(answer: Any) -> tuple[Any, Any]:
    """Check what a Poisson fit's function returns, and give both halves the same shapes."""
    cure = 'With loss="poisson", `residuals` must return a pair: (expected counts, observed counts)'
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise TypeError(f"{cure}, not {answer!r:.80}.")
    expected, counts = answer
    try:
        counts = jax.tree.map(lambda _, leaf: jnp.asarray(leaf), expected, counts)
        return jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape), expected, counts), counts
    except ValueError as error:
        raise ValueError(f"{cure}, of the same shape. {error}") from None


def as_tuple(args: Any) -> tuple[Any, ...]:
    return args if type(args) is tuple else (args,)


def _call(
    name: str, layout: Layout, functions: Functions, tree: Any, x: Array, words: Array
) -> Array:
    """Call one of the user's functions as ``tree`` holds it, and flatten its answer to floats."""
    (callables, args), is_fun = tree, name == "fun"
    shown, returns, loss = functions.shown_name(name), functions.returns, functions.loss
    if is_fun and functions.stochastic:
        args = jax.random.wrap_key_data(words, impl="threefry2x32"), *args
    function = callables[name]
    if is_fun and returns == "number" and isinstance(function, BlackBox):
        function = partial(function, like=jax.ShapeDtypeStruct((), float))
    try:
        answer = function(unwrapped(layout.unflatten(x)), *args)
    except NOT_TRACEABLE as error:
        raise TypeError(
            f"JAX cannot trace `{shown}`: it uses NumPy, `math`, `float` or `if` on an array. "
            "Write it with `jax.numpy`, or wrap it in `jocfpa.black_box`, which takes any "
            f"function, as does `jocfpa.AskTell`. {FROM_PANDAS}"
        ) from error
    except TypeError as error:
        for leaf in jax.tree.leaves(args):  # which the function may have converted by itself
            refuse_times("args", getattr(leaf, "dtype", None))
        if any(kind in str(error) for kind in ("Series", "DataFrame", "DataArray")):
            error.add_note(FROM_PANDAS)
        raise
    if is_fun and loss == "poisson":
        answer = expected_and_observed(answer)
    if is_fun and returns == "objectives" and isinstance(answer, Mapping):
        raise ValueError(
            "`fun` must return its objectives as a tuple or an array. JAX sorts a dict by its "
            "keys, so its order need not be the one that you meant for `maximize` and `front.fun`."
        )
    if not is_fun:
        refuse_booleans(shown, answer)
    numeric = (jax.Array, np.ndarray, np.number, int, float)
    leaves = jax.tree.leaves(answer)
    parts = [replicated(jnp.asarray(leaf)).ravel() for leaf in leaves if isinstance(leaf, numeric)]
    whole = len(parts) == len(leaves) > 0
    if shown == "residuals" and loss not in ("likelihood", "poisson"):
        halves = [(p.real, p.imag) if jnp.iscomplexobj(p) else (p,) for p in parts]
        parts = [half for pair in halves for half in pair]
    if not whole or not all(is_real(p.dtype) for p in parts):
        raise TypeError(f"`{shown}` must return real numbers, not {answer!r}.")
    wide = np.dtype(np.float64) in [leaf.dtype for leaf in (x, *parts)]
    flat = jnp.concatenate([part.astype(np.float64 if wide else np.float32) for part in parts])
    if is_fun and returns == "number" and flat.size != 1:
        raise ValueError(
            f"`fun` must return one number, but returned {flat.size}. Reduce them. For residuals, "
            "use `ocfpa_fit`, or `ocfpa_run` with `fit=True`. For objectives, use `ocfpa_pareto`."
        )
    if shown == "residuals" and flat.size == 0:
        raise ValueError("`residuals` returned an empty array. Give at least one measurement.")
    return vary(flat, varying_axes(x))
