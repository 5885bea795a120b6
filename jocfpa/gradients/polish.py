"""The polish: stretches of descent with JAX's derivatives, between the search's batches.

Stretches have set lengths, so that vmapped seeds stay in step. A descent that is stuck gives way
to one from another point, and any descent to one from a better point that the search has found.
A fit is a polish by Levenberg–Marquardt, with a larger share of the budget.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jocfpa.driver.search import Search
from jocfpa.driver.state import State
from jocfpa.gradients.covariance import covariance
from jocfpa.gradients.optax_descent import OptaxDescent
from jocfpa.gradients.probes import Prober, Reading
from jocfpa.inputs.objective import Objective
from jocfpa.methods.base import Clock
from jocfpa.methods.bfgs import GIVE_UP, T
from jocfpa.methods.local import descent_for
from jocfpa.methods.marquardt import Marquardt
from jocfpa.operators.agreement import Agreement, no_agreement
from jocfpa.operators.catfish import HOPELESS
from jocfpa.operators.draws import Draws
from jocfpa.operators.ranking import Score, better, choose, feasible_value, take
from jocfpa.result import Fit, Result

Stream = enum.IntEnum("Stream", "CHOICES MOVING FRESH", start=300)

SHARE = 5  # one evaluation in this many is the polish's, beside the paper's method


class PolishState(NamedTuple):
    descent: Any
    steps: Array  # of this descent; −1 once it is stuck
    independent: Array  # whether it began away from the best point
    known: Score  # the run's best, as of the last step
    at_best: Reading | None  # for a fit's errors
    agreement: Agreement | None


class Polish:
    def __init__(
        self, search: Search, objective: Objective, words: Callable[[Array, Array], Array | None]
    ) -> None:
        self.search, self.objective, self.words = search, objective, words
        self.setup, self.prober = search.setup, Prober(search, objective)
        self.cost, optimizer = self.prober.cost, objective.options.polish
        self.descent: Any
        if not isinstance(optimizer, bool):
            self.descent = OptaxDescent(optimizer, self.setup)
        elif search.fit and not self.setup.sides:
            self.descent = Marquardt(self.setup)
        else:
            self.descent = descent_for(self.setup)
        self.leads = search.plan.method.descends  # it stands in for the method's local search
        self.restarts = search.fit or self.setup.sides > 0  # many starts pay on these

    def init(self) -> PolishState:
        origin, worst = jnp.zeros_like(self.setup.box.lower[0]), self.setup.unscored()
        at_best = None
        if self.search.fit:
            like = jax.eval_shape(self.prober.read, origin, origin, None)
            at_best = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)
        counts = self.search.fit and self.setup.stops
        descent, agreement = self.descent.start(origin, origin), no_agreement(worst.value)
        no = jnp.zeros((), bool)
        return PolishState(descent, jnp.int32(-1), no, worst, at_best, agreement if counts else None)

    def allowance(self, clock: Clock) -> Array:
        """Return the part of the budget that the method must leave."""
        spare = clock.max_evals - self.search.plan.method.least_budget
        if self.leads:  # what is spent, and one last look at the best point
            return clock.nfev - clock.searched + jnp.minimum(self.cost, spare)
        return jnp.minimum(clock.max_evals // SHARE, spare)

    def due(self, clock: Clock, search_is_over: Array) -> Array:
        spent, dim = clock.nfev - clock.searched, self.setup.box.dim
        if self.leads:
            length: Any = self.cost * (100 + 20 * dim)
            rate = T("RATE", 4) * self.cost if self.search.fit else 1
            earned = spent // rate < (clock.searched if self.restarts else clock.searched // (SHARE - 1))
        else:
            length = jnp.clip(self.allowance(clock), 1, 500 + 50 * dim)
            earned = spent + length <= clock.searched // (SHARE - 1)
            earned &= spent + 2 * length <= self.allowance(clock)  # leave one for the end
        fits = clock.nfev + self.cost <= clock.max_evals
        return fits & (search_is_over | earned | (spent % length != 0))

    def step(self, state: State) -> State:
        """Evaluate one point with its derivatives."""
        old: PolishState = state.polish
        overtaken = better(state.best.score, old.known)
        anew = overtaken | (old.steps < 0)
        point, scale, independent = self.next_start(state, overtaken)
        descent = choose(anew, self.descent.start(point, scale), old.descent)
        independent = jnp.where(anew, independent, old.independent)

        words = self.words(state.seed, state.clock.nfev)
        reading = self.prober.read(descent.trial, getattr(descent, "scale", scale), words)
        answers, before = jax.tree.map(lambda leaf: leaf[None], reading.answers), state.best.score
        state, _ = self.search.record(state, descent.trial[None], answers, self.cost)
        if isinstance(self.descent, Marquardt):
            descent = self.descent.step(descent, reading.probe.values[0], reading.factor)  # type: ignore[arg-type]
        else:
            descent = self.descent.step(descent, reading.probe)

        steps, best = jnp.where(anew, 1, old.steps + 1), feasible_value(state.best.score)
        stuck = (descent.failures >= GIVE_UP) | (descent.pace < T("PH", 10) * HOPELESS * (descent.value - best))
        at_best, agreement = old.at_best, old.agreement
        gained = better(state.best.score, before)
        # A long descent goes on only while it is the one that improves the best.
        # Where many starts pay, even that one must give way, since it may creep for ever.
        long = 100 + 20 * self.setup.box.dim
        stuck |= (steps > long) & (~(descent.value <= best) | self.restarts & (steps > 2 * long))
        if at_best is not None:
            at_best = choose(overtaken | gained, reading, at_best)
        if agreement is not None:
            counted = agreement.after(descent.value, best, self.search.margin(state), independent)  # type: ignore[arg-type]
            agreement = choose(stuck, counted, agreement)
        steps = jnp.where(stuck, -1, steps)
        polish = PolishState(descent, steps, independent, state.best.score, at_best, agreement)
        return state._replace(polish=polish)

    def next_start(self, state: State, at_best: Array) -> tuple[Array, Array, Array]:
        """Pick the best point, a hop from it, a point of the search, or a fresh one.

        In a hop, a few or many variables move, a little or far.
        """
        box, free = self.setup.box, self.setup.continuous()
        draws = Draws(state.seed, state.clock.nfev)
        best = self.search.view(state, state.clock.max_evals).best.point
        source, member, share, reach, scaling, modest = draws.uniform(Stream.CHOICES, (6,))
        hops = source < (T("HOP", 0.4) if self.restarts else 0.8)
        resumes = self.restarts & (source < T("RES", 0.1))
        independent, at_best = ~hops | at_best, at_best | resumes
        best = jnp.where(at_best, state.best.point, best)
        chance = jnp.where(free, draws.uniform(Stream.MOVING, (box.dim,)), 2)
        moving = chance <= jnp.maximum(box.dim**-share, chance.min())
        fresh = box.at(draws.uniform(Stream.FRESH, (1, box.dim)))[0]
        if self.search.fit:  # a parameter's bounds are often far larger than its value
            origin = box.clip(0 * fresh[None])[0]
            shrunk = origin + (fresh - origin) * (T("SHR", 0.1) ** (modest / T("PSH", 0.5))).astype(best.dtype)
            logs = self.search.plan.space.log_scale
            fresh = jnp.where((modest < T("PSH", 0.5)) & (True if logs is None else ~logs), shrunk, fresh)
        reach = jnp.minimum(1, T("RE", 3.0) * 0.03**reach).astype(best.dtype)
        point = jnp.where(moving, best + reach * (fresh - best), best)
        population = self.search.algorithm.population(state.method)
        member = take(population, (member * len(population)).astype(jnp.int32))
        point = jnp.where(hops, point, jnp.where(source > 0.9, member, fresh))
        point = box.clip(jnp.where(free & ~at_best, point, best)[None])[0]
        opening = state.clock.nfev == state.clock.searched
        own = jnp.where(opening & self.leads, self.setup.given > 0, scaling < T("POWN", 0.5))
        scale = jnp.where(free, jnp.where(own, box.own_scale(point), box.width[0]), 0)
        return point, scale, independent

    def converged(self, state: State) -> Array:
        """Want several starts to agree, and the more starts, the more of them have ended elsewhere."""
        if state.polish.agreement is None or self.search.plan.goal.tol is None:
            return jnp.zeros((), bool)
        agreed, hits, misses = state.polish.agreement
        # Starts on a plateau agree too. There, some variable has no effect of its own.
        effects = jnp.abs(state.polish.at_best.factor.diagonal()[:-1]) * self.setup.box.width[0]
        idle = (self.setup.continuous() & (effects**2 < T("IDLE", 1e-2) * state.best.score.value)).any()
        wanted = T("FH", 6) + T("FM", 2) * jnp.where(idle, T("FC", 30), jnp.minimum(misses, T("FC", 30))).astype(jnp.float32)
        enough = (hits >= T("FL", 3)) & ((hits + misses).astype(jnp.float32) >= wanted)
        enough &= agreed <= state.best.score.value + self.search.margin(state)
        return enough & (self.search.plan.goal.tol > 0) & ~self.is_behind(state)

    def is_behind(self, state: State) -> Array:
        return better(state.best.score, state.polish.known)

    def owes_jacobian(self, state: State) -> Array:
        return self.is_behind(state) & (state.clock.nfev + self.cost <= state.clock.max_evals)

    def futile(self, state: State) -> Array:
        """A model may fail in much of the box, but NaN in the data makes it fail everywhere."""
        tried = state.clock.nfev >= 1000 * self.setup.box.dim
        return tried & (state.best.score.value == jnp.inf) & self.setup.stops

    def with_errors(self, result: Result) -> Fit:
        state, space = result.state, self.search.plan.space
        eps = float(jnp.finfo(state.best.point.dtype).eps)
        matrix = covariance(
            state.polish.at_best,
            self.setup,
            self.objective.count("constraints"),
            accuracy=8 * eps if self.cost == 1 else eps**0.42,
            absolute_sigma=self.objective.options.absolute_sigma,
        )
        stretch = space.stretch(space.decode(state.best.point[None])[0]).astype(matrix.dtype)
        matrix = matrix * stretch[:, None] * stretch[None]
        matrix = jnp.where(result.success & ~self.is_behind(state), matrix, jnp.nan)
        stderr = space.layout.unflatten(jnp.sqrt(jnp.diagonal(matrix)))
        return Fit(**vars(result), covariance=matrix, stderr=stderr)
