"""``FlatProblem``: what is solved."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jocfpa.checks import Checks, as_type, flag, real_scalar
from jocfpa.inputs.bounds import Variables, make_space, starting_points
from jocfpa.inputs.grid import Grid
from jocfpa.inputs.labels import aligned
from jocfpa.inputs.objective import Functions, Objective
from jocfpa.inputs.space import Space
from jocfpa.numerics.box import Box
from jocfpa.numerics.ranking import Score
from jocfpa.shapes import Flag, Mask, Points, Scalar


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FlatProblem:
    """The variables, and the functions of them.

    With ``AskTell`` the user evaluates the functions, so only their kind of answer is known.
    """

    space: Space
    x0: Points  # in the user's units; there may be none
    sign: Scalar  # −1 to maximize
    equality_tol: Array  # the user's number, or what `tolerances_of` returns
    valid: Flag  # whether the traced input passed its checks
    functions: Objective | None
    noisy: bool = dataclasses.field(metadata={"static": True})
    dtype: Any = dataclasses.field(metadata={"static": True})  # of the values
    # The number of inequalities, of which each equality makes two.
    constraint_count: int = dataclasses.field(metadata={"static": True})
    # Whether `equality_tol` follows the size of each equality, since the user has given none.
    sizes_equalities: bool = dataclasses.field(metadata={"static": True})

    @property
    def objective(self) -> Objective:
        assert self.functions is not None
        return self.functions

    def with_objective(self, objective: Objective) -> "FlatProblem":
        count = objective.constraint_count
        return dataclasses.replace(
            self, functions=objective, dtype=objective.dtype, constraint_count=count
        )

    @functools.cached_property
    def box(self) -> Box:
        """The box that is searched. Read it first outside of any loop, which would own it."""
        return self.space.box()

    @property
    def grid(self) -> Grid | None:
        return None if self.space.integer is None else Grid(self.space.integer, self.space)

    @property
    def given(self) -> int:
        """Count the user's starting points."""
        return len(self.x0)

    @property
    def has_infinite_bounds(self) -> Flag | bool:
        bounds = self.space.infinite_bounds
        return bounds is not None and (bounds.unit > 0).any()

    def unscored(self, shape: tuple[int, ...] = ()) -> Score:
        """Return the score that ranks last."""
        worst = jnp.full(shape, jnp.inf, self.dtype)
        return Score(worst, worst if self.constraint_count else None)

    def continuous(self) -> Mask:
        """Mark the variables that can move by a small step."""
        free: Array = self.box.width > 0
        return free if self.space.integer is None else free & ~self.space.integer


def make_problem(
    variables: Variables,
    functions: Functions,
    state: Any,
    takes_infinite_bounds: bool,
    checks: Checks,
) -> FlatProblem:
    """Check and flatten, but trace nothing. ``state`` is that of an earlier run, or None."""
    variables = variables._replace(**aligned(**variables.trees())).with_constants_wrapped()
    space = make_space(variables, state, takes_infinite_bounds, checks)
    dtype, given = jnp.result_type(float), functions.equality_tol
    tolerance = 0.0 if given is None else real_scalar("equality_tol", given)
    checks.require(tolerance >= 0, f"`equality_tol` must be 0 or more, not {tolerance}.")
    return FlatProblem(
        space=space,
        x0=starting_points(variables.x0, space, checks, functions.returns == "objectives"),
        sign=as_type(dtype, -1 if flag("maximize", functions.maximize) else 1),
        equality_tol=as_type(dtype, tolerance),
        valid=as_type(bool, True),
        functions=None,
        noisy=flag("stochastic", functions.stochastic),
        dtype=dtype,
        constraint_count=0,
        sizes_equalities=given is None,
    )
