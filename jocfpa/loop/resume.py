"""Whether a state belongs to the problem that it is continued with.

Both ``state=`` and checkpoints ask here. docs/tracing.md states the rule for users.
"""

import enum
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.checks import Checks, array_module, is_traced
from jocfpa.inputs.fingerprint import digest
from jocfpa.inputs.objective import Objective
from jocfpa.inputs.problem import Problem
from jocfpa.inputs.program import jitted
from jocfpa.loop.scoring import score_of
from jocfpa.loop.state import State
from jocfpa.unstable import replicated, vary, varying_axes

GOLDEN = np.uint32(0x9E3779B9)  # 2**32 over the golden ratio, which spreads counters evenly
MIXERS = (np.uint32(0x85EBCA6B), np.uint32(0xC2B2AE35))  # of MurmurHash3's finalizer
NUDGE = 8  # roundings by which a point is moved, to see how much rounding moves its value


class Match(enum.IntEnum):
    """From the surest match to the surest mismatch."""

    SAME_TRACE = 0
    SAME_ANSWER = 1  # other code, or a host callback, which gives the best point its old value
    UNKNOWN = 2  # the same, but the function is noisy, so that evaluating it shows nothing
    OTHER_ANSWER = 3
    OTHER_DATA = 4


def check_variables(state: State, seeds: int | None, problem: Problem, checks: Checks) -> None:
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


def check_functions(state: State, problem: Problem, checks: Checks) -> None:
    """Refuse a state whose values other functions or other data have given."""
    count = 0 if state.ranking is None else state.ranking.constraints.shape[-1]
    if count != problem.constraint_count:  # taking it up gives the better message
        return
    if problem.noisy:  # new data may well be a new sample of the same problem
        return
    verdict = match(problem, state)
    checks.require(
        verdict <= Match.UNKNOWN,
        "`state` comes from a run with other `args`, data or functions, so its values no "
        "longer hold. To start from its answer, pass `x0=result.x` instead.",
    )
    if not is_traced(verdict) and verdict == Match.UNKNOWN:
        warn_of_noise("`state`", stacklevel=5)


def warn_of_noise(what: str, stacklevel: int) -> None:
    warnings.warn(
        f"{what} cannot be checked against the objective, whose values are noisy. The run goes "
        "on, which is right only if the objective is still the same.",
        stacklevel=stacklevel,
    )


def stamp_of(objective: Objective) -> Array:
    """Return two words: a digest of the code, and a checksum of all the numbers that it reads.

    Another JAX may trace the same function to other constants, so its version counts as code.
    """
    fingerprint = objective.program.fingerprint
    code, data = (
        np.frombuffer(part, "<u4")[0]
        for part in (
            digest(
                [fingerprint.code, jax.__version__.encode(), (objective.loss or "linear").encode()]
            ),
            fingerprint.numbers,
        )
    )
    for leaf in jax.tree.leaves((objective.operands, objective.f_scale)):
        words = _words(replicated(jnp.asarray(leaf)))
        mixed = words + GOLDEN * lax.iota(jnp.uint32, words.size)
        for mixer in MIXERS:
            mixed = (mixed ^ (mixed >> 16)) * mixer
        data = jnp.uint32(data) * GOLDEN + (mixed ^ (mixed >> 16)).sum(dtype=jnp.uint32)
    return jnp.stack([jnp.uint32(code), jnp.uint32(data)])


def _words(leaf: Array) -> Array:
    """Return all the bits of an array as a vector of 32-bit words."""
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    if jnp.iscomplexobj(leaf):
        leaf = jnp.stack([leaf.real, leaf.imag])
    if leaf.dtype.itemsize < 4:
        leaf = leaf.astype(jnp.float32)
    return lax.bitcast_convert_type(leaf, jnp.uint32).ravel()


def match(problem: Problem, state: State) -> Any:
    """Return the ``Match`` of a state; of its worst run, if it has a leading axis."""
    problem, state = lax.stop_gradient((problem, state))
    objective = problem.objective
    stamp = jitted(stamp_of, (), objective.program)(objective)
    xp = jnp if is_traced(stamp, state.stamp, problem) else np
    same = xp.asarray(state.stamp).reshape(-1, 2) == xp.asarray(stamp).reshape(1, 2)
    code, data = same[:, 0].all(), same[:, 1].all()
    shown = code & (not objective.program.calls_back())
    verdict = xp.where(
        code & ~data, Match.OTHER_DATA, xp.where(shown, Match.SAME_TRACE, Match.UNKNOWN)
    )
    if problem.noisy or (xp is np and verdict != Match.UNKNOWN):
        return verdict
    return jitted(_by_answers, (), objective.program)(problem, state, verdict)


def _by_answers(problem: Problem, state: State, verdict: Array) -> Array:
    """Where the stamps leave it open, evaluate each run's best point again.

    If the answer is not the stored one, two more evaluations tell why: at the same point, for
    noise, and at a nudged one, since compilers round differently and a value near 0 may be all
    rounding.
    """
    space, objective = problem.space, problem.objective
    points = space.decode(state.best.point.reshape(-1, space.layout.dim))
    eps = float(jnp.finfo(points.dtype).eps)
    nudged = jnp.clip(points * (1 + NUDGE * eps), space.lower[None], space.upper[None])
    if space.integer is not None:
        nudged = jnp.where(space.integer[None], points, nudged)

    def table(value: Array, constraints: Array | None) -> Array:
        columns = [value] if constraints is None else [value, constraints]
        return jnp.concatenate([c.reshape(len(points), -1) for c in columns], axis=1)

    stored = table(
        state.best.score.value, None if state.ranking is None else state.ranking.constraints
    )
    stored = stored.astype(objective.dtype)
    floor = jnp.where(jnp.arange(stored.shape[1]) > 0, NUDGE**2 * eps, 0).astype(stored.dtype)

    def agrees(new: Array, slack: Array) -> Array:
        room = eps**0.5 * abs(stored) + NUDGE * (jnp.nan_to_num(slack) + floor[None])
        return ((abs(new - stored) <= room) | ~jnp.isfinite(stored)).all()

    def evaluate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, first, _ = carry
        answers = jax.vmap(objective.answers)(jnp.where(turn == 2, nudged, points))
        score, constraints = score_of(problem, answers)
        new = table(score.value, None if state.ranking is None else constraints)
        first = jnp.where(turn == 0, new, first)
        moved = jnp.where(jnp.isfinite(first), abs(new - first), 0)
        same, noisy = agrees(first, moved * (turn == 2).astype(moved.dtype)), (moved > 0).any()
        verdict = jnp.where((turn == 1) & noisy, Match.UNKNOWN, Match.OTHER_ANSWER)
        verdict = jnp.where(same, Match.SAME_ANSWER, verdict).astype(jnp.int32)
        return jnp.where(verdict == Match.OTHER_ANSWER, turn + 1, 3), first, verdict

    start = (
        jnp.where(verdict == Match.UNKNOWN, 0, 3).astype(jnp.int32),
        stored,
        verdict.astype(jnp.int32),
    )
    start = vary(start, varying_axes(problem, state))
    return lax.while_loop(lambda carry: carry[0] < 3, evaluate, start)[2]
