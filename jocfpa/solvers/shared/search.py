"""The global search of a fit with shared parameters.

An *attempt* holds the shared parameters at a start, lets each curve search for its own, and then
descends on the joint problem. It repeats the two for as long as a curve finds a better minimum.

The first attempts use a sample of the curves. Their starts are the user's, the values that single
curves prefer, and random ones. The best distinct minima of the sample then get an attempt on all
curves.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.inputs.problem import FlatProblem
from jocfpa.local.evaluation import Evaluation, Evaluator
from jocfpa.loop.lanes import advance
from jocfpa.loop.task import Task
from jocfpa.numerics.control import while_loop
from jocfpa.numerics.draws import Draws
from jocfpa.numerics.linear import norm
from jocfpa.numerics.ranking import choose, take
from jocfpa.shapes import Count, Flag, Points, Vector, Words
from jocfpa.solvers.fit.minima import KEPT, Found, none_found
from jocfpa.solvers.fit.solver import FitSolver
from jocfpa.solvers.multistart import toward_zero
from jocfpa.solvers.shared.joint import Blocks, Joint, Solution
from jocfpa.unstable import vary, varying_axes

SAMPLE = 16  # curves
# Attempts on the sample: in all, at the best cost, and without a gain.
LEAST_ATTEMPTS, HITS, PATIENCE = 12, 4, 48
CHEAP = 3  # times as many, if the curves' own parameters are linear
CURVE_STEPS = 385  # the most that a curve of the sample gets for its own search
ROUNDS = 6  # of an attempt, at most
RIVAL = 1.2  # a minimum of the sample within this factor of the best gets an attempt on all curves
FREE, ON_SAMPLE, ON_ALL, DONE = range(4)  # the stages; in the first, no parameter is shared


class SharedState(NamedTuple):
    stage: Count
    attempts: Count  # in this stage
    rounds: Count  # of this attempt
    points: Points  # where the curves start
    preferred: Points  # the minima of the sample's curves, each by itself
    alive: Array  # the curves that have had a finite cost
    of_sample: Found
    gained_at: Count  # the attempt that found the sample's best
    of_all: Found
    best: Solution
    counts: Array  # the curves that take part in it
    nfev: Array
    is_short: Flag  # whether the budget is all but used up
    cut_short: Flag  # whether it has ended a stage early
    invalid: Flag  # whether a Poisson count is negative


class SharedSearch:
    def __init__(
        self, task: Task, blocks: Blocks, shared: np.ndarray, real: Array, seed: Words
    ) -> None:
        """``real`` marks the curves that are no padding."""
        problem, solver = task.problem, task.solver
        assert isinstance(solver, FitSolver)
        self.task, self.problem, self.box = task, problem, problem.box
        self.blocks, self.shared = blocks, shared
        self.real, self.seed, self.starts = real, seed, solver.starts
        self.evaluator = Evaluator(problem)
        self.joint = Joint(problem, self.evaluator.jacobians, blocks, shared)
        self.all_blocks = len(real) // blocks.size
        self.sample_blocks = min(-(-SAMPLE // blocks.size), self.all_blocks)
        # With linear parameters of its own, a curve has one minimum, and needs no search.
        loss = problem.objective.loss
        linear = problem.objective.program.is_linear_in(~shared)
        self.convex = linear and loss.is_convex
        starts = None
        if self.convex or self.starts is not None:
            one_will_do = (self.convex and loss.name == "linear") or (problem.given and self.starts)
            starts = 1 if one_will_do else 2
        self.curve_solver = dataclasses.replace(solver, starts=starts, intervals=None)
        least_tol = self.evaluator.jacobians.eps**0.5
        self.tol = jnp.maximum(task.stopping.tol.astype(problem.dtype), least_tol)

    def fit_curve(
        self, problem: FlatProblem, point: Vector, held: Array, words: Words, budget: Count
    ) -> tuple[Evaluation, Count, Flag]:
        space, x = problem.space, problem.space.decode(point)
        lower, upper = jnp.where(held, x, space.lower), jnp.where(held, x, space.upper)
        space = space._replace(lower=lower, upper=upper)
        task = Task(problem, self.curve_solver, self.task.stopping).with_budget(budget)
        task = task.with_problem(space=space, x0=x[None], valid=problem.valid & (budget > 0))
        state = advance(task, task.begin(words), budget).state
        fit = state.parts["fit"]
        point = jnp.where(held, point, state.best.point)
        at_best = fit.at_best._replace(point=point, correlation=None, sketch=None)
        return at_best, state.clock.nfev, fit.measured < 0

    def run(self) -> SharedState:
        count, zero, dtype = len(self.real), jnp.int32(0), self.problem.dtype
        blank = jax.tree.map(lambda leaf: lax.broadcast(leaf, (count,)), self.evaluator.blank())
        points = jnp.broadcast_to(self.start(zero, None), blank.point.shape)
        nfev = jnp.zeros(count, self.task.stopping.max_evals.dtype)
        none, no = none_found(points[0], blank.cost[0], None), jnp.zeros((), bool)
        is_free = not self.convex and self.starts is None
        first = SharedState(
            stage=jnp.int32(FREE if is_free else ON_ALL if self.starts == 1 else ON_SAMPLE),
            attempts=zero,
            rounds=zero,
            points=points,
            preferred=points[: self.sample_blocks * self.blocks.size] + jnp.nan,
            alive=jnp.zeros(count, bool),
            of_sample=none,
            gained_at=zero,
            of_all=none,
            best=Solution(blank._replace(point=points), jnp.full((), jnp.inf, dtype), nfev, no),
            counts=self.real,
            nfev=nfev,
            is_short=no,
            cut_short=no,
            invalid=no,
        )
        first = vary(first, varying_axes(self.blocks.own, self.task, self.seed))
        valid = self.problem.valid
        return while_loop(lambda search: (search.stage != DONE) & valid, self.round, first)

    def start(self, attempt: Count, preferred: Points | None) -> Vector:
        """Return the user's next point, one that a curve prefers, or a random one."""
        problem, box = self.problem, self.box
        draws = Draws(self.seed, attempt).uniform(0, (2, box.dim)).astype(box.lower.dtype)
        point = toward_zero(
            problem, box.at(draws[0]), draws[1] * (attempt % 3 == 2).astype(draws.dtype)
        )[0]
        if preferred is not None:
            own = take(preferred, attempt // 2 % len(preferred))
            is_preferred = (attempt % 2 == 0) & (attempt // 2 < len(preferred)) & ~jnp.isnan(own)
            point = jnp.where(is_preferred, own, point)
        if problem.given:
            x0 = take(problem.x0, jnp.minimum(attempt, problem.given - 1))
            given = box.clip(problem.space.encode(x0))
            point = jnp.where(attempt < problem.given, given, point)
        return point

    def round(self, old: SharedState) -> SharedState:
        """Let the curves search, and descend on the joint problem."""
        on_all, is_free, size = old.stage == ON_ALL, old.stage == FREE, self.blocks.size
        blocks = jnp.where(on_all, jnp.int32(self.all_blocks), self.sample_blocks)
        used = self.real & (jnp.arange(len(self.real), dtype=jnp.int32) < blocks * size)
        each = self.evaluator.jacobians.evaluations
        evals_left = self.task.stopping.max_evals - old.nfev.max() - self.reserve()
        on_sample = jnp.minimum(evals_left // 8, CURVE_STEPS * each)
        budget = jnp.where(on_all, evals_left // 3, on_sample)
        serial = (old.stage * 1024 + old.attempts) * ROUNDS + old.rounds
        words = Draws(self.seed, serial).bits(1, (len(used), 2))
        held = jnp.broadcast_to(self.shared & ~is_free, old.points.shape)
        budget = jnp.where(used, jnp.maximum(budget, jnp.minimum(each, evals_left)), 0)
        curves, nfev, invalid = self.blocks.map(
            self.fit_curve, blocks, old.points, held, words, budget
        )
        is_finite = used & (curves.cost < jnp.inf)
        alive, before = old.alive | is_finite, norm(jnp.where(is_finite, curves.cost, 0))
        budget, moving = jnp.where(is_free, 0, evals_left - nfev.max()), self.problem.continuous()
        never_gives_up = on_all | (self.starts is not None)
        to_beat = jnp.where(never_gives_up, jnp.inf, RIVAL * old.of_sample.cost[0])
        found = self.joint.descend(curves, is_finite, blocks, moving, budget, to_beat)
        # A curve that fails only at these shared values must not drop out of the sum.
        has_failed = (used & alive & ~is_finite).any() | ~is_finite.any()
        cost = jnp.where(has_failed, jnp.inf, found.cost)
        sample = len(old.preferred)
        new = old._replace(
            rounds=old.rounds + 1,
            points=jnp.where(used[:, None], found.at.point, old.points),
            preferred=jnp.where(
                is_free & is_finite[:sample, None], curves.point[:sample], old.preferred
            ),
            alive=alive,
            nfev=old.nfev + nfev + found.nfev,
            invalid=old.invalid | (invalid & used).any(),
        )
        is_whole = on_all | (self.sample_blocks == self.all_blocks) & ~is_free
        improves = is_whole & (cost <= old.best.cost)
        best, counts = choose(
            improves, (found._replace(cost=cost), is_finite), (old.best, old.counts)
        )
        is_short = self.task.stopping.max_evals - new.nfev.max() - self.reserve() < 8 * each
        # The round after a descent checks that no curve has a better minimum at the new values.
        ends = (old.rounds > 0) & (found.cost >= before * (1 - self.tol))
        ends |= new.rounds >= jnp.where(on_all, ROUNDS, 2)
        ends |= is_free | is_short | (cost == jnp.inf) | self.convex | (self.starts is not None)
        new = new._replace(best=best, counts=counts, is_short=is_short)
        return choose(ends, self.next_attempt(new, found.at.point[0], cost), new)

    def reserve(self) -> int:
        """Count the evaluations that a curve keeps for its errors."""
        return self.evaluator.jacobians.evaluations + 10

    def next_attempt(self, old: SharedState, point: Vector, cost: Array) -> SharedState:
        """Count the attempt that has ended, and choose the next."""
        stage, attempts, yes = old.stage, old.attempts + 1, jnp.ones((), bool)
        slack = self.tol * jnp.where(cost < jnp.inf, cost, 0)

        def counted(found: Found, counts: Flag) -> Found:
            new = Found(point, cost, None, jnp.int32(1), jnp.int32(1))
            same = jnp.abs(found.cost - cost) <= slack
            return choose(counts & (cost < jnp.inf), found.plus(new, same), found)

        of_sample = counted(old.of_sample, stage == ON_SAMPLE)
        of_all = counted(old.of_all, stage == ON_ALL)
        gained = of_sample.cost[0] < old.of_sample.cost[0] - slack
        gained_at = jnp.where(gained, attempts, old.gained_at)
        times = CHEAP if self.convex else 1
        enough = attempts >= times * LEAST_ATTEMPTS + self.problem.given
        enough &= of_sample.descents[0] >= HITS
        enough |= attempts - gained_at >= times * PATIENCE
        enough = enough if self.starts is None else attempts >= self.starts
        halfway = old.nfev.max() > self.task.stopping.max_evals // 2
        rival = take(of_sample.cost, jnp.minimum(attempts, KEPT - 1)) < RIVAL * of_sample.cost[0]
        rival &= (attempts < KEPT) & (self.sample_blocks < self.all_blocks)
        moves_on = jnp.select([stage == FREE, stage == ON_SAMPLE], [yes, enough | halfway], ~rival)
        is_short = old.is_short | (stage == ON_SAMPLE) & halfway & ~enough
        stage, attempts = stage + moves_on.astype(jnp.int32), jnp.where(moves_on, 0, attempts)
        start = self.start(attempts, old.preferred)
        known = take(of_sample.point, jnp.minimum(attempts, KEPT - 1))
        start = jnp.where((stage == ON_ALL) & ~jnp.isnan(known), known, start)
        points = jnp.broadcast_to(start, old.points.shape)
        # The sample's best curves need not be found again.
        keeps = (stage == ON_ALL) & (attempts == 0) & (old.best.cost < jnp.inf)
        return old._replace(
            stage=jnp.where(old.is_short | old.invalid, DONE, stage),
            attempts=attempts,
            rounds=jnp.int32(0),
            points=jnp.where(keeps, old.best.at.point, points),
            of_sample=of_sample,
            gained_at=gained_at,
            of_all=of_all,
            cut_short=old.cut_short | is_short,
        )
