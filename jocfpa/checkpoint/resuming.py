"""Whether a state belongs to the problem that it is continued with.

Every state must pass ``check_functions``, whose rule docs/long-runs.md states for users. A
checkpoint records its call's settings, and the other two checks stand in for those with ``state=``.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.checks import Checks, array_module, is_traced
from jocfpa.inputs.problem import FlatProblem
from jocfpa.inputs.program import jitted
from jocfpa.loop.digest import digest_of_functions
from jocfpa.loop.scoring import score_of
from jocfpa.loop.state import State
from jocfpa.loop.task import Task
from jocfpa.unstable import vary, varying_axes

NUDGE = 8  # roundings by which a point is moved, to see how much rounding moves its value
DRAWS = 32  # the most that are made of a noisy function, to see whether it gave a saved value
# The saved value may be the luckiest of a million draws. Normal noise puts that less than two
# ranges of `DRAWS` draws from their middle, and this leaves room for longer tails.
RANGES = 6
OTHER_FUNCTIONS = "comes from a run with another `fun`, `args` or data"


class Match(enum.IntEnum):
    """Whether the functions are those that gave a state its values."""

    SAME = 0
    UNKNOWN = 1  # the digests leave it open, or noise does
    OTHER = 2


class Source(NamedTuple):
    """Where a state comes from."""

    name: str
    cure: str
    same_versions: bool = False  # of JAX and jocfpa, if that is known; other code is then an edit
    is_state: bool = False  # and no file, so that the same JAX has made it

    def refusal(self, cause: str) -> str:
        return f"{self.name} {cause}. {self.cure}"


def check_variables(state: State, seeds: int | None, problem: FlatProblem, checks: Checks) -> None:
    """Refuse a state that has other variables, or another number of runs."""
    if state.seed.shape[:-1] != (() if seeds is None else (seeds,)):
        raise ValueError(
            f"`state` holds runs of shape {state.seed.shape[:-1]}. "
            "Go on with them under the same `vmap`, or with the same `seeds`."
        )
    message = "`state` comes from other bounds, masks or `maximize`. Pass the first run's."
    then, now = (state.space, state.sign), (problem.space, problem.sign)
    checks.require(len({jax.tree.structure(then), jax.tree.structure(now)}) == 1, message)
    for old, new in zip(jax.tree.leaves(then), jax.tree.leaves(now), strict=True):
        xp = array_module(old, new)
        old, new = xp.asarray(old), xp.broadcast_to(new, old.shape)
        checks.require(old.dtype == new.dtype and old == new, message)


def check_solver(state: State, task: Task) -> None:
    """Refuse a state of another solver, or one whose values have another form."""
    count = 0 if state.ranking is None else state.ranking.constraints.shape[-1]
    problem, solver, stopping = task
    signature = dataclasses.replace(state.signature, polish=solver.signature.polish)
    then = signature, state.history.shape[-1], count, state.best.score.value.dtype
    if then != (solver.signature, stopping.history, problem.constraint_count, problem.dtype):
        raise ValueError(
            "`state` comes from a run with another `method`, `history`, constraints or "
            "precision. Pass the same ones as in the first run."
        )


def check_functions(state: State, problem: FlatProblem, source: Source, checks: Checks) -> None:
    """Refuse a state whose values other functions or other data have given."""
    problem, state = lax.stop_gradient((problem, state))
    program = problem.objective.program
    digest = jitted(digest_of_functions, (), program)(problem.objective)
    xp = array_module(digest, state.digest, problem)
    code, data = (xp.asarray(state.digest).reshape(-1, 2) == xp.asarray(digest)[None]).all(axis=0)
    verdict = xp.where(code & (not program.calls_back()), Match.SAME, Match.UNKNOWN)
    # With `state=`, new data may be a new sample of the same noisy problem. Its values tell.
    resampled = problem.noisy and source.is_state
    verdict = xp.where(code & ~data, Match.UNKNOWN if resampled else Match.OTHER, verdict)
    if resampled:  # noise would hide a small edit
        verdict = xp.where(code, verdict, Match.OTHER)
    evaluation = _by_draws if problem.noisy else _by_answers
    if is_traced(verdict) or verdict == Match.UNKNOWN:
        verdict = jitted(evaluation, (), program)(problem, state, verdict)
    if not problem.noisy and not is_traced(verdict) and verdict == Match.UNKNOWN:
        verdict = jitted(_by_draws, (), program)(problem, state, verdict)  # it has noise of its own
    holds = verdict != Match.OTHER
    if source.same_versions and not code:  # an edit needs evidence in its favour
        value = np.asarray(state.best.score.value)
        holds = (verdict == Match.SAME) & np.any(np.isfinite(value) & (value != 0))
    checks.require(holds, source.refusal(OTHER_FUNCTIONS))


def is_edited(state: State, problem: FlatProblem) -> bool:
    """Tell whether the functions' code differs from that which gave a state its values."""
    digest = jitted(digest_of_functions, (), problem.objective.program)(problem.objective)
    return bool(digest[0] != state.digest.ravel()[0])


def _by_draws(problem: FlatProblem, state: State, verdict: Array) -> Array:
    """Draw at each run's best point, until the noise could have given the saved values.

    Draws that are all equal, as those of a rare event may be, speak neither for nor against.
    """
    best = state.best.point.reshape(-1, problem.space.layout.dim)
    points = problem.space.decode(best)
    saved = state.best.score.value.reshape(-1)

    def is_far(low: Array, high: Array) -> Array:
        return (abs(saved - (low + high) / 2) > RANGES * (high - low)) & jnp.isfinite(saved)

    def draw(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, low, high = carry
        words = jax.random.key_data(jax.random.key(count, impl="threefry2x32"))
        answers = jax.vmap(problem.objective.answers, (0, None))(points, words)
        values = score_of(problem, best, answers)[0].value
        return count + 1, jnp.minimum(low, values), jnp.maximum(high, values)

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        count, low, high = carry
        return (
            (verdict == Match.UNKNOWN) & (count < DRAWS) & ((count == 0) | is_far(low, high).any())
        )

    none = jnp.int32(0), jnp.full_like(saved, jnp.inf), jnp.full_like(saved, -jnp.inf)
    _, low, high = lax.while_loop(goes_on, draw, vary(none, varying_axes(problem, state)))
    return jnp.where((is_far(low, high) & (low < high)).any(), Match.OTHER, verdict)


def _by_answers(problem: FlatProblem, state: State, verdict: Array) -> Array:
    """Where the digests leave it open, evaluate each run's best point again.

    If the answer is not the stored one, two more evaluations tell why: at the same point, for
    noise, and at a nudged one, since compilers round differently and a value near 0 may be all
    rounding.
    """
    space, objective = problem.space, problem.objective
    best = state.best.point.reshape(-1, space.layout.dim)
    points = space.decode(best)
    eps = float(jnp.finfo(points.dtype).eps)
    nudged = jnp.clip(points * (1 + NUDGE * eps), space.lower[None], space.upper[None])
    if space.integer is not None:
        nudged = jnp.where(space.integer[None], points, nudged)

    def table(value: Array, constraints: Array | None) -> Array:
        columns = [value] if constraints is None else [value, constraints]
        return jnp.concatenate([c.reshape(len(points), -1) for c in columns], axis=1)

    best_constraints = None if state.ranking is None else state.ranking.constraints
    stored = table(state.best.score.value, best_constraints)
    floor = jnp.where(jnp.arange(stored.shape[1]) > 0, NUDGE**2 * eps, 0).astype(stored.dtype)

    def agrees(new: Array, slack: Array) -> Array:
        room = eps**0.5 * abs(stored) + NUDGE * (jnp.nan_to_num(slack) + floor[None])
        return ((abs(new - stored) <= room) | ~jnp.isfinite(stored)).all()

    def evaluate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, first, _ = carry
        answers = jax.vmap(objective.answers)(jnp.where(turn == 2, nudged, points))
        score, constraints = score_of(problem, best, answers)
        new = table(score.value, constraints)
        first = jnp.where(turn == 0, new, first)
        moved = jnp.where(jnp.isfinite(first), abs(new - first), 0)
        same, noisy = agrees(first, moved * (turn == 2).astype(moved.dtype)), (moved > 0).any()
        verdict = jnp.where((turn == 1) & noisy, Match.UNKNOWN, Match.OTHER)
        verdict = jnp.where(same, Match.SAME, verdict).astype(jnp.int32)
        return jnp.where(verdict == Match.OTHER, turn + 1, 3), first, verdict

    turn = jnp.where(verdict == Match.UNKNOWN, 0, 3).astype(jnp.int32)
    start = vary((turn, stored, verdict.astype(jnp.int32)), varying_axes(problem, state))
    return lax.while_loop(lambda carry: carry[0] < 3, evaluate, start)[2]
