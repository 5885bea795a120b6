"""``black_box``: any Python function, called from the compiled loop."""

import collections
import contextvars
import dataclasses
import functools
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.dtypes import canonicalize_dtype

from jocfpa.checks import flag, is_traced, without_key, x64_is_on
from jocfpa.inputs import interrupts
from jocfpa.inputs.workers import Workers, pickled

_REHEARSING = contextvars.ContextVar("rehearsing", default=False)
_RAISED: collections.deque[tuple[str, BaseException]] = collections.deque(maxlen=16)
_BOXES: "weakref.WeakSet[BlackBox]" = weakref.WeakSet()


def black_box(
    function: Callable[..., Any], vectorized: bool = False, workers: int | Callable[..., Any] = 1
) -> Callable[..., Any]:
    """Wrap any Python function as an objective, a constraint, residuals, or a part of one.

    It gets NumPy arrays, in float64, and may return numbers, arrays or a pytree of them. A masked
    value counts as NaN. To learn their shapes it is called once beforehand, outside ``nfev``,
    unless it is itself the objective of a solve. An exception that it raises ends the run. A JAX
    key arrives as its two words, which ``np.random.default_rng`` takes.

    >>> import math
    >>> from jocfpa import ocfpa_solve
    >>> result = ocfpa_solve(black_box(math.gamma), 1, 2, key=0, max_evals=1000)
    >>> round(float(result.x), 2)
    1.46

    Args:
        function: Your function. It must have no side effects, since JAX may skip or repeat a call.
        vectorized: If True, the function gets many points along a leading axis, and returns an
            answer for each.
        workers: Share the points of a batch, or of a Jacobian by differences, among this many
            processes, or one for each core with −1. A map-like callable may stand in their place,
            as in SciPy. A lambda, or a function from a notebook, needs the package cloudpickle.
    """
    if not callable(function):
        raise TypeError(f"`black_box` takes a function, not {function!r}.")
    pool = Workers(workers)
    if flag("vectorized", vectorized) and pool.count != 1:
        raise ValueError(
            "A `vectorized` function takes all points in one call, so it takes no `workers`."
        )
    if pool.count not in (1, None):
        pickled(function)  # so that the error comes now
    return BlackBox(function, bool(vectorized), None if pool.count == 1 else pool)


def is_black_box(function: Any) -> bool:
    is_partial = isinstance(function, functools.partial)
    return is_black_box(function.func) if is_partial else isinstance(function, BlackBox)


class ShapeUnknownError(TypeError):
    """A black box was traced before it had been called with plain arrays."""


class BlackBox:
    def __init__(
        self, function: Callable[..., Any], vectorized: bool, workers: Workers | None
    ) -> None:
        self.function, self.vectorized, self.workers = function, vectorized, workers
        self.answers: dict[Any, Any] = {}  # their structure and shapes, by the arguments'
        functools.update_wrapper(self, function, updated=())
        _BOXES.add(self)

    def __call__(self, *args: Any, like: Any = None) -> Any:
        """``like`` is the answer's structure, where the caller knows it."""
        leaves, treedef = jax.tree.flatten(args)
        arrays = [without_key(leaf) for leaf in leaves if _is_numeric(leaf)]
        rest = tuple(None if _is_numeric(leaf) else _Same(leaf) for leaf in leaves)
        signature = treedef, rest, tuple(map(np.shape, arrays))
        call = HostCall(self.function, self.vectorized, self.workers, x64_is_on(), treedef, rest)
        if not is_traced(arrays):
            return self.learn(signature, call, arrays)
        if _REHEARSING.get() and signature not in self.answers:
            # Data that are traced have no values yet.
            ones = [np.ones(a.shape, a.dtype) if is_traced(a) else a for a in arrays]
            self.learn(signature, call, ones)
        like = self.answers.get(signature) if like is None else like
        if like is None:
            raise ShapeUnknownError(
                "A `black_box` learns the shape of its answer from a call with plain arrays. Give "
                "bounds or an `x0` that are not traced, or call it once yourself beforehand."
            )
        return call.staged(arrays, like)

    def learn(self, signature: Any, call: "HostCall", arrays: list[Any]) -> Any:
        answers = call.rows([np.asarray(array)[None] for array in arrays])
        answer = jax.tree.map(lambda leaf: leaf[0], answers)
        self.answers[signature] = jax.tree.map(_like, answer)
        return answer


@dataclasses.dataclass(frozen=True, eq=False)
class _Same:
    """An argument that is no array. It equals only itself, and need not be hashable."""

    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


@dataclasses.dataclass(frozen=True)
class HostCall:
    """A black box with all but its arrays. Equal calls share a compiled solver."""

    function: Callable[..., Any]
    vectorized: bool
    workers: Workers | None
    x64: bool
    treedef: Any
    rest: tuple[_Same | None, ...]
    inputs: tuple[jax.ShapeDtypeStruct, ...] = ()
    outputs: tuple[jax.ShapeDtypeStruct, ...] = ()

    def staged(self, arrays: list[Any], like: Any) -> Any:
        """Call from JAX. Arrays cross as bytes: JAX's precision may be another in that thread."""
        arrays = [jnp.asarray(array) for array in arrays]
        answers, structure = jax.tree.flatten(like)
        inputs, outputs = (
            tuple(jax.ShapeDtypeStruct(a.shape, canonicalize_dtype(a.dtype)) for a in group)
            for group in (arrays, answers)
        )
        host = dataclasses.replace(self, inputs=inputs, outputs=outputs)
        sizes = [jax.ShapeDtypeStruct((o.size * o.dtype.itemsize,), np.uint8) for o in outputs]

        @jax.custom_jvp
        def crossing(*arrays: Array) -> list[Array]:
            packed = (_bytes_of(array) for array in arrays)
            answer = jax.pure_callback(host, sizes, *packed, vmap_method="expand_dims")
            return [a.view(o.dtype).reshape(o.shape) for a, o in zip(answer, outputs, strict=True)]

        @crossing.defjvp
        def _(primals: Any, tangents: Any) -> Any:
            raise NotImplementedError("A `black_box` has no derivatives.")

        return jax.tree.unflatten(structure, crossing(*arrays))

    def __call__(self, *packed: Any) -> list[np.ndarray]:
        try:
            with jax.enable_x64(self.x64):  # XLA calls this from a thread of its own
                return self.answer([np.ascontiguousarray(p) for p in packed])
        except BaseException as error:
            _RAISED.append((mark := uuid.uuid4().hex, error))
            raise RuntimeError(f"A `black_box` raised {error!r} (failure {mark}).") from error

    def answer(self, packed: list[np.ndarray]) -> list[np.ndarray]:
        """Answer a batch of any rank, along whose axes some arguments have only one entry."""
        lead = np.broadcast_shapes(*(p.shape[:-1] for p in packed))
        count = int(np.prod(lead))
        arrays = [
            np.broadcast_to(p.view(i.dtype), (*lead, i.size)).reshape(count, *i.shape)
            for p, i in zip(packed, self.inputs, strict=True)
        ]
        groups = np.arange(count)[:, None]
        if self.vectorized:  # one call for each set of the other arguments
            others = np.broadcast_shapes((), *(p.shape[:-1] for p in packed[self.in_first :]))
            owner = np.broadcast_to(np.arange(np.prod(others, dtype=int)).reshape(others), lead)
            groups = np.argsort(owner, axis=None, kind="stable").reshape(owner.max() + 1, -1)
        tables = [np.empty((count, *o.shape), o.dtype) for o in self.outputs]
        interrupts.raise_if_interrupted()
        answers = self.answers([array[rows] for array in arrays] for rows in groups)
        for rows, answer in zip(groups, answers, strict=True):
            interrupts.raise_if_interrupted()
            leaves = jax.tree.leaves(answer)
            self.check(leaves)
            for table, leaf in zip(tables, leaves, strict=True):
                with np.errstate(over="ignore"):
                    table[rows] = leaf.reshape(len(rows), *table.shape[1:])
        return [table.reshape(*lead, -1).view(np.uint8) for table in tables]

    def check(self, leaves: list[np.ndarray]) -> None:
        def fits(leaf: np.ndarray, like: jax.ShapeDtypeStruct) -> bool:
            return leaf[0].size == like.size and np.can_cast(leaf.dtype, like.dtype, "same_kind")

        if len(leaves) != len(self.outputs) or not all(map(fits, leaves, self.outputs)):
            for box in _BOXES:  # so that the next run learns the shapes anew
                box.answers.clear()
            raise ValueError(
                f"A `black_box` returned {[f'{a.dtype}{list(a.shape[1:])}' for a in leaves]}, but "
                f"{[f'{o.dtype}{list(o.shape)}' for o in self.outputs]} was expected. An objective "
                "returns one real number, and any other function always the same shapes."
            )

    @property
    def in_first(self) -> int:
        """Count the arrays in the first argument."""
        return sum(leaf is None for leaf in self.rest[: self.treedef.children()[0].num_leaves])

    def answers(self, batches: Iterable[list[np.ndarray]]) -> Iterator[Any]:
        """Call the function for each list of arrays: in turn, or all at once with workers."""
        if self.workers is None:
            return map(self.rows, batches)
        batches = list(batches)
        answers = self.workers.map(self.function, list(map(self.arguments, batches)), self.x64)
        return map(self.with_rows, answers, batches)

    def rows(self, arrays: list[np.ndarray]) -> Any:
        """Call the function once, for arrays with a leading axis; of length 1, if it takes one."""
        return self.with_rows(self.function(*self.arguments(arrays)), arrays)

    def arguments(self, arrays: list[np.ndarray]) -> tuple[Any, ...]:
        batched = self.in_first if self.vectorized else 0
        wide = (a.astype(float if a.dtype.kind == "f" else a.dtype) for a in arrays)
        given = iter([a if i < batched else a[0] for i, a in enumerate(wide)])
        leaves = [next(given) if leaf is None else leaf.value for leaf in self.rest]
        return self.treedef.unflatten(leaves)

    def with_rows(self, answer: Any, arrays: list[np.ndarray]) -> Any:
        """Check an answer, and give each of its arrays a leading axis."""

        def as_rows(leaf: Any) -> np.ndarray:
            if np.asarray(leaf).dtype.kind not in "biufc":
                raise TypeError(f"A `black_box` must return numbers, not {leaf!r}.")
            array = np.ma.filled(leaf * 1.0, np.nan) if np.ma.isMA(leaf) else np.asarray(leaf)
            if self.vectorized and array.shape[:1] != arrays[0].shape[:1]:
                raise ValueError(
                    f"A vectorized `black_box` got {len(arrays[0])} points, but returned the shape "
                    f"{array.shape}. Return one row for each point."
                )
            return array if self.vectorized else array[None]

        return jax.tree.map(as_rows, answer, is_leaf=is_one_array)


def _like(array: np.ndarray) -> jax.ShapeDtypeStruct:
    """Booleans stay what they are, so that they can be refused as constraints."""
    kind: Any = {"c": complex, "b": bool}.get(array.dtype.kind, float)
    return jax.ShapeDtypeStruct(array.shape, kind)


def is_one_array(node: Any) -> bool:
    return node is None or (isinstance(node, list) and all(map(np.isscalar, node)))


def _is_numeric(leaf: Any) -> bool:
    is_numbers = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
    return is_numbers or isinstance(leaf, jax.Array | float | complex)


def _bytes_of(array: Array) -> Array:
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag], axis=-1)
    if array.dtype == bool:
        return array.astype(jnp.uint8).ravel()
    return lax.bitcast_convert_type(array, jnp.uint8).ravel()


@contextmanager
def rehearsal() -> Iterator[None]:
    """Let black boxes make up values for the arguments that are traced."""
    token = _REHEARSING.set(True)
    try:
        yield
    finally:
        _REHEARSING.reset(token)


@contextmanager
def own_exceptions() -> Iterator[None]:
    """Raise what a black box has raised, in place of the error that JAX makes of it."""
    try:
        with interrupts.watching() if _BOXES else nullcontext():
            yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        # Other threads may have failed at the same time, so the message says which failure it is.
        own = [raised for mark, raised in list(_RAISED) if mark in str(error)]
        if not own:
            raise
        raise own[0] from None
