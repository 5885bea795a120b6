"""A fit's search. It asks for points and is told what the model gives there."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jocfpa.inputs.objective import Answers
from jocfpa.local.base import Stop
from jocfpa.local.evaluation import Evaluation, Evaluator
from jocfpa.local.least_squares import FitDescent
from jocfpa.loop.solver import FINISHED, Steps
from jocfpa.loop.state import State
from jocfpa.loop.task import Task
from jocfpa.numerics.control import first_that_holds
from jocfpa.numerics.linear import dot, nonzero, row_squares
from jocfpa.numerics.ranking import better, choose, feasible_value, take
from jocfpa.shapes import Count, Flag, Points, Rows, Scalar, Vector
from jocfpa.solvers.fit.minima import Found, none_found
from jocfpa.solvers.fit.model import Model, Traits
from jocfpa.solvers.fit.sample import BLOCK, Sample, no_sample, scores_of
from jocfpa.solvers.fit.state import Current, Findings, FitState
from jocfpa.solvers.fit.termination import FEW_HITS, UNSEEN, TerminationTests
from jocfpa.stats.covariance import Measures
from jocfpa.stats.measures import ErrorEvaluations

FTOL = 1e-12  # of the sum of squares: that leaves the parameters about six digits
FUTILE = 1000  # evaluations per variable without a finite value, after which the data are at fault


class FitSearch(Steps):
    def __init__(self, task: Task, traits: Traits) -> None:
        self.task, self.solver, self.traits = task, cast(Any, task.solver), traits
        problem, stopping, starts = task.problem, task.stopping, self.solver.starts
        self.loss, self.starts = problem.objective.loss, starts
        if self.loss.is_squared and (target := stopping.target) is not None:
            cost = jnp.sign(target) * jnp.sqrt(jnp.abs(target)) * (1 - jnp.finfo(target.dtype).eps)
            stopping = dataclasses.replace(stopping, target=cost)
        super().__init__(problem, stopping)
        self.tol = jnp.asarray(stopping.tol).astype(problem.dtype)
        self.exchanges = exchanges_for(task, traits)
        self.samples, self.restarts = SAMPLE in self.exchanges, RESTART in self.exchanges
        self.jacobians = traits.jacobians(problem)
        self.evaluator = Evaluator(problem, self.jacobians, sketches=self.restarts)
        self.local = FitDescent(self.evaluator, FTOL * jnp.minimum(1e8 * self.tol, 1))
        self.tests = TerminationTests(self.local, self.tol)
        self.for_errors = ErrorEvaluations(self.evaluator)
        # Several starts from `x0` first get one evaluation each, in case the budget is short.
        self.previews = problem.given if problem.given > 1 and starts is None else 0

    def first_parts(self, state: State) -> dict[str, Any]:
        point, worst, blank = state.best.point, state.best.score.value, self.evaluator.blank()
        no, has_x0 = jnp.zeros((), bool), self.problem.given > 0
        fit = FitState(
            current=self.begun(point, self.scale(point, has_x0), worst, no | (not has_x0)),
            given=jnp.int32(has_x0),
            sample=no_sample(self.first_points(state.seed, BLOCK), worst) if self.samples else None,
            at_best=blank,
            edge=jnp.int32(-1),
            resolution=blank.count,
            measured=blank.count,
            measures=self.for_errors.blank(),
            has_measures=no,
        )
        minima = none_found(point, worst, self.evaluator.blank().sketch)
        return {"fit": fit, "findings": Findings(minima, settled=no, converged=no)}

    def scale(self, point: Vector, is_own: bool) -> Vector:
        """Return the unit of each variable's steps, which is 0 where it may not move."""
        scale = self.box.own_scale(point) if is_own else self.box.width
        return jnp.where(self.problem.continuous(), scale, 0)

    def begun(self, point: Vector, scale: Vector, to_beat: Scalar, from_sample: Flag) -> Current:
        blank, zero = self.evaluator.blank(), jnp.int32(0)
        return Current(
            descent=self.local.start(point, scale),
            stop=jnp.int32(Stop.RUNNING),
            steps=zero,
            end=Found(point, blank.cost, blank.sketch, descents=jnp.int32(1), independent=zero),
            from_sample=from_sample,
            returned=jnp.zeros((), bool),
            to_beat=to_beat,
            held=jnp.int32(-1),
            held_at=blank.cost,
        )

    def evals_left(self, state: State) -> Count:
        """Count the evaluations that are left, beside those kept for the errors."""
        clock, least = state.clock, self.for_errors.least
        most = self.for_errors.most(state.parts["fit"].at_best).astype(clock.nfev.dtype)
        kept = jnp.where(clock.max_evals >= 2 * least, least, 0)
        kept = jnp.where(clock.max_evals >= 4 * most, most, kept)
        return clock.max_evals - clock.nfev - kept

    def is_over(self, state: State) -> Flag:
        """Tell whether the fit has ended by its own rule."""
        current = state.parts["fit"].current
        if self.starts is None:
            return state.parts["findings"].converged & (self.tol > 0)
        if not self.restarts:
            return current.stop != Stop.RUNNING
        return (state.clock.nit >= self.starts) & (current.steps == 0)

    def due(self, state: State) -> Count:
        fit, clock, best = state.parts["fit"], state.clock, state.best.score.value
        current, left, each = fit.current, self.evals_left(state), self.jacobians.evaluations
        over = self.is_over(state) | self.reached_target(state) | (fit.measured < 0)
        over |= (clock.nfev >= FUTILE * self.box.dim) & (best == jnp.inf) & (self.tol > 0)
        running, unspent = current.stop == Stop.RUNNING, clock.max_evals - clock.nfev
        samples = ~over & current.from_sample & (current.steps == 0)
        if self.samples:
            samples &= ~fit.sample.is_whole(self.traits.searched, each)
            # A block must leave the budget for as many steps as it has points.
            samples &= left >= BLOCK * (self.traits.evaluations + each)
        measures = ~fit.has_measures & (fit.at_best.cost < jnp.inf)
        wanted = {
            SAMPLE: samples,
            DESCEND: ~over & running & (left >= each),
            RESTART: ~over & ~running & (unspent > 0),
            START: (clock.nfev == 0) & (unspent > 0),
            MEASURE: measures & self.for_errors.is_possible(fit.at_best, unspent),
        }
        due = {self.exchanges.index(e): holds for e, holds in wanted.items() if e in self.exchanges}
        return first_that_holds(due, FINISHED)

    # The sample

    def ask_sample(self, state: State) -> tuple[Array]:
        sample: Sample = state.parts["fit"].sample
        known = self.traits.searched, self.traits.interactions
        return (sample.asked(self.problem, state.seed, state.best.point, *known),)

    def tell_sample(self, state: State, answer: tuple[Points, Array]) -> State:
        return self.after_sample(state, answer[0], *scores_of(self.loss, answer[1]))

    def after_sample(
        self, state: State, points: Points, costs: Array, correlations: Array
    ) -> State:
        """Move the start of the next descent to the sample's best point."""
        fit, clock = state.parts["fit"], state.clock
        sample = fit.sample.told(points, costs, correlations)
        point = take(sample.points, sample.place)
        descent = self.local.start(point, self.scale(point, False))
        fit = fit._replace(sample=sample, current=fit.current._replace(descent=descent))
        clock = clock._replace(nfev=clock.nfev + BLOCK * self.traits.evaluations)
        return state._replace(clock=clock).with_parts(fit=fit)

    # The descents

    def ask_trial(self, state: State) -> tuple[Any, ...]:
        descent = state.parts["fit"].current.descent
        return descent.trial, descent.nearby_factor, self.evals_left(state)

    def tell_trial(self, state: State, answer: tuple[Rows, Flag, Count]) -> State:
        (rows, guessed_steps, nfev), point = answer, state.parts["fit"].current.descent.trial
        return self.after_trial(state, self.evaluator.of_rows(point, rows, guessed_steps), nfev)

    def after_trial(self, state: State, evaluation: Evaluation, nfev: Count) -> State:
        fit, findings = state.parts["fit"], state.parts["findings"]
        current, point, before = fit.current, evaluation.point, state.best.score
        answers = jax.tree.map(lambda leaf: leaf[None], self.evaluator.answers(evaluation))
        state, cost = self.recorded(state, point, answers, nfev)
        is_best = better(state.best.score, before)
        if self.solver.shared is None:  # the point of a joint fit lacks the curves' own parameters
            is_best |= (point == state.best.point).all()

        descent, steps = self.local.step(current.descent, evaluation), current.steps + 1
        end = current.end._replace(point=point, cost=cost, sketch=evaluation.sketch)
        end = choose(cost < current.end.cost, end, current.end)
        leads, stop = end.cost < current.to_beat, descent.stop
        if self.restarts:
            stop = self.tests.of_descent(descent, steps, leads, state.best, fit.resolution)
        if self.previews:
            stop = jnp.where(
                (fit.given <= self.previews) & ~current.returned, Stop.ABANDONED.value, stop
            )
        fit = fit._replace(
            current=current._replace(descent=descent, stop=stop, steps=steps, end=end),
            at_best=choose(is_best, evaluation, fit.at_best),
            edge=jnp.where(leads, -1, fit.edge),
            measured=jnp.where(
                evaluation.count < 0, -1, jnp.maximum(fit.measured, evaluation.count)
            ),
            has_measures=fit.has_measures & ~is_best,
        )
        findings = findings._replace(
            settled=jnp.where(
                leads, (stop == Stop.CONVERGED) & (current.held < 0), findings.settled
            ),
            converged=jnp.zeros((), bool),
        )
        nit = state.clock.nit + (steps == 1).astype(nfev.dtype)
        clock = state.clock._replace(nit=nit)
        return state._replace(clock=clock).with_parts(fit=fit, findings=findings)

    def recorded(
        self, state: State, point: Vector, answers: Answers, nfev: Count | int
    ) -> tuple[State, Scalar]:
        """Count an evaluation. Also return its cost, which is infinite if it is not feasible."""
        state, batch = self.record(state, point[None], answers, nfev)
        clock = state.clock._replace(searched=state.clock.nfev)
        return state._replace(clock=clock), feasible_value(batch.score)[0]

    # Between two descents

    def restart(self, state: State) -> State:
        """Count the descent that has ended and begin the next, unless it goes on along an edge."""
        fit, findings = state.parts["fit"], state.parts["findings"]
        fit = fit._replace(resolution=self.tests.resolution(fit.at_best))
        goes_on, continued = self.along_edge(fit.current, fit.resolution)
        counted, found = self.counted(fit, findings)
        found = found._replace(converged=self.has_converged(counted, found))
        following = self.following(state, counted, found.settled)
        fit, findings = choose(
            goes_on, (fit._replace(current=continued), findings), (following, found)
        )
        return state.with_parts(fit=fit, findings=findings)

    def along_edge(self, current: Current, resolution: Scalar) -> tuple[Flag, Current]:
        """Tell whether a descent goes on at an edge of the model's domain, and how.

        It holds each variable in turn, until the others converge. If they have gained, all move
        again. If not, the edge holds that variable as a bound would.
        """
        is_blocked = (current.stop == Stop.FAILED) & (current.end.cost < jnp.inf)
        holds_next = is_blocked & (current.held + 1 < self.box.dim)
        has_gained = (current.held >= 0) & (current.end.cost < current.held_at - resolution)
        lets_go = (current.stop == Stop.CONVERGED) & has_gained
        held, point = jnp.where(holds_next, current.held + 1, -1), current.descent.point
        scale = jnp.where(lax.iota(jnp.int32, self.box.dim) == held, 0, self.scale(point, True))
        return holds_next | lets_go, current._replace(
            descent=self.local.start(point, scale),
            stop=jnp.int32(Stop.RUNNING),
            steps=jnp.int32(1),
            held=held,
            held_at=current.end.cost,
        )

    def counted(self, fit: FitState, findings: Findings) -> tuple[FitState, Findings]:
        """Add the end of the descent to the minima, and strike its start off the sample."""
        current, sample, end, minima = fit.current, fit.sample, fit.current.end, findings.minima
        at_minimum = current.stop == Stop.CONVERGED
        settles = at_minimum & (end.cost < current.to_beat)
        if sample is not None:
            is_independent = current.from_sample & ~sample.hops & (sample.blocks > 0)
            end = end._replace(independent=is_independent.astype(jnp.int32))
            sample = choose(current.from_sample, sample.after_descent(), sample)
        same = self.tests.same_minima(minima, end, at_minimum, fit.at_best)
        # A descent that has stopped short may count for a known minimum, but is no new one.
        counts = (at_minimum | same.any()) & (end.cost < jnp.inf)
        minima = choose(counts, minima.plus(end, same), minima)
        fit = fit._replace(sample=sample, edge=jnp.where(settles, current.held, fit.edge))
        return fit, findings._replace(minima=minima, settled=findings.settled | settles)

    def has_x0_left(self, fit: FitState) -> Flag:
        return fit.given < self.previews + self.problem.given

    def has_converged(self, fit: FitState, findings: Findings) -> Flag:
        """Apply the stopping rule."""
        if self.starts is not None:
            return jnp.zeros((), bool)
        assert fit.sample is not None
        traits, minima, typical = self.traits, findings.minima, fit.sample.typical
        # A convex problem has only one minimum, but a single descent might have stalled.
        is_enough = traits.is_convex & (minima.independent[0] >= FEW_HITS)
        is_enough |= minima.unseen() <= UNSEEN
        is_enough |= self.tests.nothing_is_left(minima, fit.at_best, traits.searched, typical)
        return is_enough & findings.settled & ~self.has_x0_left(fit)

    def following(self, state: State, fit: FitState, settled: Flag) -> FitState:
        """Begin the next descent, usually from ``x0`` or the sample.

        It *returns* to the best point if no descent has converged there. It *leaps* from that point
        if the model's failure has stopped the last descent there.
        """
        ended, sample, best = fit.current, fit.sample, feasible_value(state.best.score)
        point, returns, leaps = state.best.point, jnp.zeros((), bool), jnp.zeros((), bool)
        if sample is not None and self.starts is None:
            # Each round, and the descents from `x0`, first finish the descent at the best point.
            after_previews = (fit.given == self.previews) & (self.previews > 0)
            after_round = ended.from_sample & (sample.descents == 0)
            returns = (after_previews | after_round) & ~settled & (best < jnp.inf) & ~ended.returned
            if self.loss.is_squared:
                has_led = ended.end.cost < jnp.minimum(ended.to_beat, best + fit.resolution)
                leaps = (ended.stop == Stop.FAILED) & has_led
                point = jnp.where(leaps, self.beyond_edge(fit.at_best), point)
        has_x0, is_at_best = self.has_x0_left(fit), returns | leaps
        is_given, from_sample = has_x0 & ~is_at_best, ~has_x0 & ~is_at_best
        if sample is not None:
            point = jnp.where(from_sample, take(sample.points, sample.place), point)
        if self.problem.given:
            x0 = self.problem.space.encode(take(state.x0, fit.given % self.problem.given))
            point = jnp.where(is_given, self.box.clip(x0), point)
        to_beat = jnp.where(returns & ~leaps, jnp.inf, best - fit.resolution)
        current = self.begun(point, self.scale(point, True), to_beat, from_sample)
        given = fit.given + is_given.astype(jnp.int32)
        return fit._replace(current=current._replace(returned=returns), given=given)

    def beyond_edge(self, best: Evaluation) -> Vector:
        """Send the variable that wants to go farthest to its bound.

        A model may fail only in a band, as an ODE does where its solver runs out of steps.
        """
        jacobian = best.derivatives[:-1] / nonzero(best.cost)
        steps = -dot(jacobian, best.derivatives[-1] / nonzero(best.cost))
        steps /= nonzero(row_squares(jacobian))
        lengths = jnp.where(self.box.blocks(best.point, steps), 0, jnp.abs(steps))
        bound = jnp.where(steps > 0, self.box.upper, self.box.lower)
        return jnp.where(lengths == lengths.max(), bound, best.point)

    # The evaluations that only the errors need, and that of a start without its differences

    def at_best(self, state: State) -> Evaluation:
        fit = state.parts["fit"]
        return fit.at_best._replace(at_edge=lax.iota(jnp.int32, self.box.dim) == fit.edge)

    def ask_measures(self, state: State) -> tuple[Evaluation, Count]:
        clock = state.clock
        return _tied(self.at_best(state), clock.nfev), clock.max_evals - clock.nfev

    def tell_measures(self, state: State, answer: tuple[Measures, Count]) -> State:
        fit = state.parts["fit"]._replace(
            measures=self.for_errors.reduced(answer[0]), has_measures=jnp.ones((), bool)
        )
        clock = state.clock._replace(nfev=state.clock.nfev + answer[1])
        return state._replace(clock=clock).with_parts(fit=fit)

    def ask_start(self, state: State) -> tuple[Vector]:
        return (_tied(state.best.point, state.clock.nfev),)

    def tell_start(self, state: State, answers: Answers) -> State:
        return self.recorded(state, state.best.point, answers, 1)[0]


class Exchange(NamedTuple):
    """A kind of step. The search asks, the model answers, and the search is told the answer."""

    tell: Callable[..., State]
    ask: Callable[[FitSearch, State], tuple[Any, ...]] | None = None
    answer: Callable[..., Any] | None = None


START = Exchange(FitSearch.tell_start, FitSearch.ask_start, Model.answers)
SAMPLE = Exchange(FitSearch.tell_sample, FitSearch.ask_sample, Model.sampled)
DESCEND = Exchange(FitSearch.tell_trial, FitSearch.ask_trial, Model.rows)
RESTART = Exchange(FitSearch.restart)
MEASURE = Exchange(FitSearch.tell_measures, FitSearch.ask_measures, Model.measures)


def exchanges_for(task: Task, traits: Traits) -> list[Exchange]:
    """List the kinds of step that a fit may need. No other is compiled."""
    solver = cast(Any, task.solver)
    is_alone = solver.shared is None  # and no part of a joint fit
    is_needed = {
        START: is_alone and not traits.jacobians.exact,
        SAMPLE: solver.starts is None or solver.starts > task.problem.given,
        DESCEND: True,
        RESTART: solver.starts != 1,
        MEASURE: is_alone,
    }
    return [exchange for exchange in is_needed if is_needed[exchange]]


def _tied(tree: Any, nfev: Count) -> Any:
    """Make a value seem to depend on the count of evaluations.

    XLA would otherwise move an evaluation at it out of its loop, and so make it when it is not due.
    """
    return jax.tree.map(lambda leaf: jnp.where(nfev < 0, jnp.zeros_like(leaf), leaf), tree)
