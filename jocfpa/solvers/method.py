"""The protocol of a search method, such as the paper's.

A ``Method`` holds settings. Bound to a problem it gives an ``Algorithm``, which asks for batches of
points and is told their scores. It never calls the objective, so one implementation serves the
compiled loop and ``AskTell``.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jocfpa.checks import Checks
from jocfpa.constants import Constant
from jocfpa.inputs.problem import FlatProblem
from jocfpa.inputs.traced import Traced
from jocfpa.loop.state import Clock
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.ranking import Batch, Scored
from jocfpa.solvers.tolerance import Tolerance


class View(NamedTuple):
    """What a method may look at."""

    clock: Clock
    budget: Array  # what `clock.searched` may reach
    best: Scored  # before the batch that is being told
    draws: Draws  # fresh in each generation
    tolerance: Tolerance | None  # with `tol`
    seeks_least_violation: Array | None  # whether the search for a feasible point has failed


class Phase(NamedTuple):
    """One shape of batch. The objective is compiled once for each."""

    size: int
    is_generation: bool = True


class Algorithm(ABC):
    """A method, set up for one problem: pure functions over named state."""

    phases: Sequence[Phase]

    @property
    def opening(self) -> int:
        """Count the run's first points, which are the user's and random ones."""
        return self.phases[0].size

    @abstractmethod
    def init(self, points: Array) -> Any:
        """Return the first state. Its first batch must hold the user's among ``points``."""

    def with_tol(self, state: Any) -> Any:
        """Add to the first state what only ``converged`` needs, as a ``ForTol``."""
        return state

    def next_phase(self, view: View) -> Array:
        """Pick a phase. The search ends if its batch does not fit the budget."""
        return jnp.int32(0)

    @abstractmethod
    def ask(self, state: Any, view: View, phase: int) -> tuple[Array, Any]:
        """Return points of the box."""

    @abstractmethod
    def tell(self, state: Any, view: View, phase: int, batch: Batch) -> Any:
        """Learn from their scores."""

    def rows_needed(self, state: Any, batch: Batch) -> Array | int:
        """Tell from a batch's first rows how many of them ``tell`` must have."""
        return len(batch.point)

    @abstractmethod
    def population(self, state: Any) -> Array:
        """Return (pop_size, D) points."""

    def converged(self, state: Any, view: View) -> Array:
        """Tell whether more search is unlikely to help. Called only with ``tol``.

        A method without a rule of its own spends the whole budget.
        """
        return jnp.zeros((), bool)

    def recommendation(self, state: Any) -> Scored | None:
        """Return the answer, if it is not simply the best point evaluated."""
        return None

    def has_estimate(self, state: Any) -> Array:
        """Tell whether the answer's value may be held against a target."""
        return jnp.ones((), bool)


class Method:
    """A method's settings."""

    pop_size: int
    data_fields: ClassVar[tuple[str, ...]] = ()  # a change of these compiles nothing
    has_local_search = False  # such a search follows equalities, and a polish replaces it
    audits_itself = False  # under noise; otherwise the solver makes the audits
    size_settings = "`pop_size`"  # as messages name them
    # Raise it when the state's arrays change. An older part then begins anew if it does not fit.
    state_version = 1

    @property
    def name(self) -> str:
        """What a printed result calls it."""
        return type(self).__name__

    @property
    def has_own_code(self) -> bool:
        """Whether the user has written a part of it."""
        return False

    @property
    def in_step(self) -> bool:
        """Whether the order of the phases is the same for every seed."""
        return True

    @property
    def least_budget(self) -> int:
        return self.pop_size

    def least_noisy_budget(self, dim: int, given: int) -> int:
        """Count the first batch and one of fresh draws. ``given`` counts the user's starts."""
        return self.least_budget + audit_batch(self.least_budget)

    def check(self, dim: int, checks: Checks) -> None:
        """Refuse settings that are wrong, or too large for ``dim`` variables."""

    def traced(self, problem: FlatProblem, axes: frozenset[Any]) -> Self:
        """Trace the user's code in it. In ``shard_map``, the runs differ along ``axes``."""
        return self

    def settings(self) -> dict[str, Any]:
        """List what a run must share with its checkpoint."""
        return {"method": type(self).__name__, **vars(self)}

    def bind(self, problem: FlatProblem) -> Algorithm:
        raise NotImplementedError

    def bind_beside_polish(self, problem: FlatProblem) -> Algorithm:
        """Bind for a run in which the polish makes local searches too."""
        return self.bind(problem)


def audit_batch(pop_size: int) -> int:
    return max(3, pop_size // 2)


MAX_BATCH_ENTRIES = 2**27  # 1 GiB in float64, of which a step holds a few


def check_batch(rows: int, dim: int, cure: str) -> None:
    if rows * dim > MAX_BATCH_ENTRIES:
        raise ValueError(f"A batch of {rows:,} points in {dim:,} variables is too large. {cure}")


Settings = TypeVar("Settings", bound=type[Any])


def settings_pytree(cls: Settings) -> Settings:
    """Register a frozen dataclass whose ``data_fields`` are traced, and whose others are static.

    A function among the former is static too, until ``Method.traced`` has traced it.
    """
    data = list(cls.data_fields)
    static = [field.name for field in dataclasses.fields(cls) if field.name not in data]

    def flatten(settings: Any) -> tuple[list[Any], tuple[Any, ...]]:
        values = (getattr(settings, name) for name in data)
        leaves = [Constant(v) if callable(v) and not isinstance(v, Traced) else v for v in values]
        return leaves, tuple(getattr(settings, name) for name in static)

    def unflatten(fixed: tuple[Any, ...], leaves: Any) -> Any:
        settings: Any = object.__new__(cls)  # JAX passes placeholders, which would fail the checks
        values = (leaf.value if isinstance(leaf, Constant) else leaf for leaf in leaves)
        vars(settings).update(zip(static + data, (*fixed, *values), strict=True))
        return settings

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls
