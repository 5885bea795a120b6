"""The user's functions, checked and traced."""

import dataclasses
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.checks import (
    Checks,
    array_module,
    confidence,
    flag,
    is_real,
    is_traced,
    real_scalar,
    refuse_masked,
    whole_number,
)
from jocfpa.local import losses
from jocfpa.numerics.linear import dot, norm
from jocfpa.problem.black_box import BlackBox, ShapeUnknownError, rehearsal
from jocfpa.problem.layout import Layout
from jocfpa.problem.precision import rounded_into, warn_of_rounding
from jocfpa.problem.program import Program, jitted
from jocfpa.problem.space import Space
from jocfpa.problem.tracing import Operands, trace
from jocfpa.unstable import replay, replicated, vary, varying_axes

OFF_CENTRE = 0.55  # of the box; its very centre is often a singular point, such as 0

_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Answers(NamedTuple):
    """What the user's functions give for a point, or with a leading axis for a batch."""

    value: Array
    constraints: Array | None
    equalities: Array | None


class Options(NamedTuple):
    """How the functions are to be used."""

    stochastic: bool
    batch_size: int | None
    polish: Any  # a bool or an Optax optimizer
    fit: bool  # whether `fun` returns residuals
    absolute_sigma: bool
    loss: str
    intervals: float | None  # their level


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    program: Program
    options: Options = dataclasses.field(metadata={"static": True})
    operands: Operands
    f_scale: Array | None  # under a robust loss

    @property
    def dtype(self) -> Any:
        return self.program.output("fun").dtype

    @property
    def sides(self) -> int:
        """Count the inequalities, of which each equality makes two."""
        return self.count("constraints") + 2 * self.count("equalities")

    def count(self, name: str) -> int:
        return self.program.output(name).size if name in self.program.jaxprs else 0

    def call(self, name: str, x: Array, words: Array | None = None) -> Array:
        """Call one function at a flat point in the user's units. ``words`` are those of a key."""
        inputs = x, jnp.zeros(2, jnp.uint32) if words is None else words, *self.operands.leaves
        return replay(self.program.jaxprs[name], self.operands.captured[name], *inputs)[0]

    def value(self, x: Array, words: Array | None = None) -> Array:
        """Return what is reported as ``fun``, in a form that has derivatives everywhere."""
        answer = self.weighted(self.call("fun", x, words))
        return dot(answer, answer) if self.is_squared else answer.sum()

    def level(self, answer: Array) -> Array:
        """Return what is minimized. For least squares it is the root of ``fun``, which float32
        holds whenever it holds the data."""
        return norm(self.weighted(answer)) if self.is_squared else answer.sum()

    @property
    def is_squared(self) -> bool:
        return self.options.fit and self.options.loss != "likelihood"

    def weighted(self, residuals: Array) -> Array:
        if self.f_scale is None:
            return residuals
        return residuals * losses.terms(self.options.loss, residuals, self.f_scale)[0]

    def limits(self, x: Array) -> tuple[Array | None, Array | None]:
        """Return the constraints and the equalities."""
        names = ("constraints", "equalities")
        first, second = (
            self.call(n, x).astype(self.dtype) if self.count(n) else None for n in names
        )
        return first, second

    def all_limits(self, x: Array) -> Array:
        return jnp.concatenate([part for part in self.limits(x) if part is not None])

    def answers(self, x: Array, words: Array | None = None) -> Answers:
        return Answers(self.level(self.call("fun", x, words)), *self.limits(x))

    def compiled(self, function: Callable[..., Any], *static: str) -> Callable[..., Any]:
        """Return ``function`` jitted, with this objective as its first argument."""
        return partial(self.jitted(function, *static), self)

    def jitted(self, function: Callable[..., Any], *static: str) -> Any:
        return jitted(function, static, (self.program, self.options))


def make_objective(
    fun: Callable[..., Any],
    space: Space,
    *,
    args: Any = (),
    stochastic: bool = False,
    batch_size: int | None = None,
    constraints: Callable[..., Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    polish: Any = False,
    fit: bool = False,
    absolute_sigma: bool = False,
    loss: str = "linear",
    f_scale: Any = 1.0,
    intervals: float | None = None,
    descends: bool = False,
    checks: Checks | None = None,
    context: Any = None,
) -> Objective:
    """Check and trace. ``context`` holds the call's other inputs, which may be traced."""
    functions = {"fun": fun, "constraints": constraints, "equalities": equalities}
    for name, function in functions.items():
        if not callable(function) and (function is not None or name == "fun"):
            shown = "residuals" if fit and name == "fun" else name
            raise TypeError(f"`{shown}` must be a function of `x`, not {function!r}.")
    is_optimizer = all(callable(getattr(polish, name, None)) for name in ("init", "update"))
    if not is_optimizer and not isinstance(polish, bool | np.bool_):
        raise TypeError(f"`polish` must be True, False or an Optax optimizer, not {polish!r}.")
    options = Options(
        stochastic=flag("stochastic", stochastic),
        batch_size=None if batch_size is None else whole_number("batch_size", batch_size, 1),
        polish=polish if is_optimizer else bool(polish),
        fit=flag("fit", fit),
        absolute_sigma=flag("absolute_sigma", absolute_sigma),
        loss=loss,
        intervals=None if intervals is None else confidence("intervals", intervals),
    )
    f_scale = _checked_scale(options, f_scale, checks or Checks())
    tree, layout = (functions, as_tuple(args)), space.layout
    callers: dict[str, Any] = {
        name: partial(_call, name, layout, options)
        for name, function in functions.items()
        if function is not None
    }
    point = jax.ShapeDtypeStruct((layout.dim,), space.lower.dtype)
    axes, slopes = varying_axes(tree, context, f_scale), options.fit or options.polish is not False
    # A GPU's float32 products keep 10 bits by default. Differences and descents count on 23.
    precise = (slopes or descends) and jax.config.jax_default_matmul_precision is None
    for leaf in jax.tree.leaves(tree):
        refuse_masked("args", leaf)
    differentiated = slopes or is_traced(tree, context, f_scale)
    with jax.default_matmul_precision("highest") if precise else nullcontext():
        try:
            program, operands = trace(tree, callers, point, axes, differentiated)
        except ShapeUnknownError:
            _rehearse(tree, callers, space, getattr(context, "x0", ()))
            program, operands = trace(tree, callers, point, axes, differentiated)
        if is_traced(operands.captured) and (
            program.form.has_rules or varying_axes(operands) - axes
        ):
            program, operands = trace(tree, callers, point, axes | varying_axes(operands), True)
    closed_over = rounded_into(jax.tree.leaves(operands.captured), list(functions.values()))
    warn_of_rounding("the data", [*jax.tree.leaves(tree), *closed_over], stacklevel=4)
    return Objective(program, options, operands, f_scale)


def _rehearse(tree: Any, callers: dict[str, Any], space: Space, x0: Any) -> None:
    """Call the functions at a point of the box, so that black boxes see their answers' shapes."""
    with jax.ensure_compile_time_eval(), rehearsal():
        if not is_traced(space):
            shares = jnp.full((1, space.layout.dim), OFF_CENTRE)
            x = space.decode(space.box().at(shares))[0]
            if len(x0) and not is_traced(x0):
                x = jnp.clip(x0[0], space.lower, space.upper)
        elif len(x0) and not is_traced(x0):
            x = jnp.asarray(x0[0])
        else:
            return
        for caller in callers.values():
            caller(tree, x, jnp.zeros(2, jnp.uint32))


def _checked_scale(options: Options, f_scale: Any, checks: Checks) -> Any:
    if not isinstance(options.loss, str) or options.loss not in losses.LOSSES:
        choices = ", ".join(map(repr, losses.LOSSES))
        raise ValueError(f"`loss` must be one of {choices}, not {options.loss!r}.")
    f_scale = real_scalar("f_scale", f_scale)
    checks.require(
        (f_scale > 0) & (f_scale < np.inf),
        f"`f_scale` must be positive and finite, not {f_scale}. Give an ordinary residual's size.",
    )
    if options.loss not in losses.ROBUST:
        return None
    return array_module(f_scale).asarray(f_scale).astype(jnp.result_type(float))


def as_tuple(args: Any) -> tuple[Any, ...]:
    return args if type(args) is tuple else (args,)


def _call(name: str, layout: Layout, options: Options, tree: Any, x: Array, words: Array) -> Array:
    """Call one of the user's functions, and flatten its answer to floats."""
    (functions, args), is_fun = tree, name == "fun"
    shown = "residuals" if is_fun and options.fit else name
    if is_fun and options.stochastic:
        args = jax.random.wrap_key_data(words, impl="threefry2x32"), *args
    function = functions[name]
    if shown == "fun" and isinstance(function, BlackBox):
        function = partial(function, like=jax.ShapeDtypeStruct((), float))
    try:
        answer = function(layout.unflatten(x), *args)
    except _NOT_TRACEABLE as error:
        raise TypeError(
            f"JAX cannot trace `{shown}`: it uses NumPy, `math`, `float` or `if` on an array. "
            "Write it with `jax.numpy`, or wrap it in `jocfpa.black_box`, which takes any "
            "function, as does `jocfpa.AskTell`."
        ) from error
    numeric = (jax.Array, np.ndarray, np.number, int, float)
    leaves = jax.tree.leaves(answer)
    parts = [replicated(jnp.asarray(leaf)).ravel() for leaf in leaves if isinstance(leaf, numeric)]
    whole = len(parts) == len(leaves) > 0
    if shown == "residuals" and options.loss != "likelihood":
        parts = [
            half for p in parts for half in ((p.real, p.imag) if jnp.iscomplexobj(p) else (p,))
        ]
    if not whole or not all(is_real(p.dtype) for p in parts):
        raise TypeError(f"`{shown}` must return real numbers, not {answer!r}.")
    wide = np.dtype(np.float64) in [leaf.dtype for leaf in (x, *parts)]
    flat = jnp.concatenate([part.astype(np.float64 if wide else np.float32) for part in parts])
    if shown == "fun" and flat.size != 1:
        raise ValueError(
            f"`fun` must return one number, but returned {flat.size}. "
            "Reduce them, or give the residuals of a fit to `ocfpa_fit`."
        )
    if shown == "residuals" and flat.size == 0:
        raise ValueError("`residuals` returned an empty array. Give at least one measurement.")
    return vary(flat, varying_axes(x))
