"""``ParetoSolver``: an evolutionary search that keeps the front of the largest hypervolume."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jocfpa.checks import Checks, flag, whole_number
from jocfpa.inputs.objective import Answers
from jocfpa.inputs.problem import FlatProblem
from jocfpa.loop.solver import FINISHED, Solver, Steps
from jocfpa.loop.state import Signature, State
from jocfpa.loop.stopping import Stopping
from jocfpa.numerics.control import computed_once, first_that_holds
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.linear import finite, nonzero
from jocfpa.numerics.ranking import Batch, take
from jocfpa.result import Front
from jocfpa.shapes import Count, Flag, Points, Scalar, Vector
from jocfpa.solvers.method import check_batch
from jocfpa.solvers.pareto.breeding import OPERATORS, offspring, updated_success
from jocfpa.solvers.pareto.ends import Ends, Members, joined
from jocfpa.solvers.pareto.selection import scaled, survivors
from jocfpa.status import Status

LEAST_POPULATION, MOST_POINTS = 24, 1000  # a generation compares all pairs
MOST_OBJECTIVES = 5  # with more, nearly every point is on the front, and ranks say little
RELAXED, TIGHTENING = 0.7, 8  # the share of the budget in which equalities tighten, and the power
PENALTY = 0.1  # for the largest violation that is forgiven, as a share of each objective's range


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ParetoSolver(Solver):
    points: int
    maximize: bool | tuple[bool, ...]
    has_local_search = False

    @property
    def signature(self) -> Signature:
        return Signature("pareto", self.least_budget, 1)

    @property
    def least_budget(self) -> int:
        return max(self.points, LEAST_POPULATION)

    def traced(self, problem: FlatProblem, axes: frozenset[Any], checks: Checks) -> Self:
        cure = "Lower `points`, or use fewer variables."
        check_batch(self.least_budget, problem.space.layout.dim, cure)
        return self

    def checked(self, problem: FlatProblem, stopping: Stopping, checks: Checks) -> Self:
        count, size = problem.objective.count("fun"), self.least_budget
        if not 2 <= count <= MOST_OBJECTIVES:
            cure = (
                "Use `ocfpa_solve` for one."
                if count < 2
                else "Add some up, or make them constraints."
            )
            raise ValueError(
                f"`fun` must return two to five objectives, but returned {count}. {cure}"
            )
        if isinstance(self.maximize, tuple) and len(self.maximize) != count:
            raise ValueError(
                f"`maximize` has {len(self.maximize)} entries, but `fun` returns {count} "
                "objectives."
            )
        if self.points < count:
            raise ValueError(f"`points` must be at least the number of objectives, {count}.")
        if problem.given > size:
            raise ValueError(
                f"`x0` holds {problem.given} points, but the population only {size}. "
                "Raise `points`."
            )
        checks.require(
            stopping.max_evals >= size,
            f"`max_evals` = {stopping.max_evals} is less than one population of {size}. "
            "Raise it, or lower `points`.",
        )
        return self

    def bind(self, problem: FlatProblem, stopping: Stopping) -> Steps:
        return Evolution(problem, stopping, self)


def pareto_solver(points: Any, maximize: Any) -> ParetoSolver:
    if whole_number("points", points, 2) > MOST_POINTS:
        raise ValueError(f"`points` must be at most {MOST_POINTS:,}, not {points}.")
    if isinstance(maximize, list | tuple) or np.ndim(maximize):
        flags = maximize if isinstance(maximize, list | tuple) else np.asarray(maximize)
        return ParetoSolver(int(points), tuple(flag("maximize", one) for one in flags))
    return ParetoSolver(int(points), flag("maximize", maximize))


class Population(NamedTuple):
    members: Members  # in order of rank
    leaders: Count  # how many are not dominated
    success: Array  # of each operator
    slack: Scalar  # the violation that is forgiven at first, with equalities


def relaxed(pool: Members, slack: Scalar, spent: Scalar) -> tuple[Array, Array]:
    """Forgive a violation that shrinks to 0, and return the values and violations to select by.

    A forgiven violation counts against every objective. Otherwise the points would use all that is
    forgiven, and each tightening would cut off the ends of the front.
    """
    forgiven = slack * jnp.maximum(1 - spent / RELAXED, 0) ** TIGHTENING
    within = pool.violations <= forgiven
    penalty = PENALTY * jnp.where(within, pool.violations / nonzero(forgiven), 0)
    values = jnp.where(forgiven > 0, scaled(pool.values, within) + penalty[:, None], pool.values)
    return values, jnp.maximum(pool.violations - forgiven, 0)


class Evolution(Steps):
    """Its parts of the state are the "population" and the front's "ends"."""

    def __init__(self, problem: FlatProblem, stopping: Stopping, solver: ParetoSolver) -> None:
        super().__init__(problem, stopping)
        self.points, self.widest = solver.points, solver.least_budget
        self.steps = [self.generation, self.descend]
        maximize = np.broadcast_to(solver.maximize, problem.objective.count("fun"))
        self.signs = np.where(maximize, -1, 1).astype(problem.dtype)[None]
        self.ends = Ends(problem, self.signs.size, self.widest)

    def first_parts(self, state: State) -> dict[str, Any]:
        values = jnp.full((self.widest, self.signs.size), jnp.inf, self.problem.dtype)
        members = Members(self.first_points(state.seed, self.widest), values, values[:, 0])
        success = jnp.full(len(OPERATORS), 0.1, jnp.float32)
        population = Population(members, jnp.int32(0), success, jnp.zeros_like(values[0, 0]))
        return {"population": population, "ends": self.ends.init(members)}

    def due(self, state: State) -> Count:
        has_room = state.clock.max_evals - state.clock.nfev >= self.widest
        descends = self.ends.is_due(state.parts["ends"], state.clock)
        return first_that_holds({1: descends, 0: has_room}, FINISHED)

    def descend(self, state: State) -> State:
        points, ends = self.ends.ask(state.parts["ends"], state.parts["population"].members)
        state, told, batch = self.evaluated(state, points)
        return state.with_parts(ends=self.ends.tell(ends, told, batch, state.clock))

    def generation(self, state: State) -> State:
        old: Population = state.parts["population"]
        is_first, members = state.clock.nit == 0, old.members
        places = scaled(members.values, members.violations < jnp.inf).astype(jnp.float32)

        def breed() -> tuple[Points, Array]:
            draws = Draws(state.seed, state.clock.nit)
            points, operator = offspring(
                self.problem, members.points, places, old.leaders, old.success, draws
            )
            return jnp.where(is_first, members.points, points), operator

        # Two kernels might round differently, and the point that is kept is the one evaluated.
        batch, operator = computed_once(breed)
        state, children, _ = self.evaluated(state, batch)
        pool = joined(members, state.parts["ends"].found, children)
        values, violations, slack = pool.values, pool.violations, old.slack
        if self.problem.objective.count("equalities"):  # hardly any random point would meet them
            slack = jnp.where(is_first, finite(children.violations).mean(), slack)
            spent = state.clock.nfev.astype(slack.dtype) / state.clock.max_evals.astype(slack.dtype)
            values, violations = relaxed(pool, slack, spent)
        kept, leads = survivors(values, violations, self.widest)
        is_kept = jnp.zeros(len(values), bool).at[kept].set(True, unique_indices=True)
        survived = is_kept[-self.widest :]
        success = updated_success(old.success, operator, survived & ~is_first)
        clock = state.clock._replace(searched=state.clock.nfev, nit=state.clock.nit + 1)
        population = Population(take(pool, kept), leads.sum(dtype=jnp.int32), success, slack)
        return state._replace(clock=clock).with_parts(population=population)

    def evaluated(self, state: State, points: Points) -> tuple[State, Members, Batch]:
        """Evaluate a batch. The run's best point is that of the first objective."""
        objective = self.problem.objective

        def one(x: Vector) -> Any:
            return objective.call("fun", x), *objective.constraints(x)

        values, *constraints = objective.each(one, self.problem.space.decode(points))
        values, sound = self.signs * values, jnp.isfinite(values).all(axis=1)
        answers = Answers(jnp.where(sound, values[:, 0], jnp.inf), *constraints)
        state, batch = self.record(state, points, answers, len(points))
        if (violations := batch.score.violation) is None:
            violations = jnp.zeros_like(values[:, 0])
        violations = jnp.where(sound | (violations > 0), violations, jnp.inf)
        return state, Members(points, jnp.where(sound[:, None], values, jnp.inf), violations), batch

    def result(self, state: State, unfinished: Flag) -> Front:
        members = joined(state.parts["population"].members, state.parts["ends"].found)
        space = self.problem.space
        kept, valid = survivors(members.values, members.violations, self.points)
        fun = jnp.where(valid[:, None], self.signs * members.values[kept], jnp.nan)
        order = jnp.lexsort(fun.T[::-1])
        x = jnp.where(valid[:, None], space.decode(members.points[kept]), jnp.nan)
        verdicts = {
            Status.INVALID_INPUT: ~self.problem.valid,
            Status.BUDGET_USED: valid.any(),
            Status.NO_FINITE_VALUE: state.best.score.value == jnp.inf,
        }
        return Front(
            x=space.layout.unflatten(x[order]),
            fun=fun[order],
            valid=valid[order],
            nfev=state.clock.nfev,
            status=first_that_holds(verdicts, Status.INFEASIBLE),
            success=valid.any(),
        )
