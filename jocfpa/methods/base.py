"""What the driver and a method know of each other."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
from jax import Array

from jocfpa.operators.draws import Draws
from jocfpa.operators.ranking import Score, Scored


class Clock(NamedTuple):
    """How far a run has come.

    Schedules depend on this alone. It holds no random number, so under ``vmap`` all seeds are in
    the same phase, and none waits while another's points are evaluated.
    """

    max_evals: Array
    nfev: Array
    searched: Array  # the method's own evaluations: nfev without the polish
    nit: Array
    last_phase: Array


class View(NamedTuple):
    """What a method may look at."""

    clock: Clock
    budget: Array  # what `clock.searched` may reach
    best: Scored
    draws: Draws  # fresh in each generation


# Takes the evaluated batch, and whether it beat the best so far; returns the method's next state.
Absorb = Callable[[Scored, Array], Any]


class Phase(NamedTuple):
    """One kind of batch."""

    size: int
    propose: Callable[[Any, View], tuple[Array, Absorb]]  # (state, view) -> (size, D) points
    is_generation: bool = True


class Algorithm(Protocol):
    """A method, set up for one box. It proposes points, and never calls the objective."""

    @property
    def phases(self) -> Sequence[Phase]: ...

    def start(self, points: Array, like: Score, draws: Draws) -> Any:
        """Return the first state, from which phase 0 must propose ``points`` (pop_size, D)."""

    def next_phase(self, view: View) -> Array:
        """Pick a phase. The search ends if its batch does not fit the budget."""

    def population(self, state: Any) -> Array:
        """Return (pop_size, D) points."""


Settings = TypeVar("Settings", bound=type)


def settings_pytree(cls: Settings) -> Settings:
    """Register a frozen dataclass whose float fields are traced, and whose others are static."""
    fields = dataclasses.fields(cls)
    traced = [field.name for field in fields if field.type is float]
    static = [field.name for field in fields if field.type is not float]

    def flatten(settings: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(settings, n) for n in traced], tuple(getattr(settings, n) for n in static)

    def unflatten(fixed: tuple[Any, ...], leaves: Any) -> Any:
        settings: Any = object.__new__(cls)  # JAX passes placeholders, which would fail the checks
        vars(settings).update(zip(static + traced, (*fixed, *leaves), strict=True))
        return settings

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls
