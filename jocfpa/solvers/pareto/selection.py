"""Which points survive: the feasible ones, then the undominated, then those that contribute most.

That is the order of SMS-EMOA (Beume, Naujoks and Emmerich, "SMS-EMOA: Multiobjective selection
based on dominated hypervolume", 2007). With up to three objectives the contributions are exact.
With more they are estimated from the lengths of a few rays (Shang, Ishibuchi and Ni, "R2-based
hypervolume contribution approximation", 2020).
"""

import functools
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jocfpa.numerics.control import fori_loop, while_loop
from jocfpa.numerics.draws import low_discrepancy
from jocfpa.numerics.linear import dot, nonzero
from jocfpa.shapes import Count

# Tuned on the problems in `benchmarks.pareto.TUNED`.
RAYS = 12
REFERENCE = 1.1  # where the front's best and worst values are 0 and 1
NEIGHBOURHOOD = 1.5  # times the distance to the nearest point
TIE_BREAK = 1e-3  # the weight of the other objectives in choosing the extreme point of one


def ranks_of(values: Array, feasible: Array, count: int) -> Array:
    """Number the successive fronts from 0, until they hold ``count`` points. The rest rank last.

    Of two equal points, the later one counts as dominated.
    """
    size = len(values)
    columns = [(values[:, k, None], values[None, :, k]) for k in range(values.shape[1])]
    no_worse = functools.reduce(jnp.logical_and, (other <= own for other, own in columns))
    better = functools.reduce(jnp.logical_or, (other < own for other, own in columns))
    earlier = lax.iota(jnp.int32, size)[:, None] < lax.iota(jnp.int32, size)[None]
    beats = (no_worse & (better | earlier)).astype(jnp.float32)

    def peel(carry: tuple[Array, Count]) -> tuple[Array, Count]:
        ranks, rank = carry
        left = feasible & (ranks == size)
        return jnp.where(left & (dot(left.astype(jnp.float32), beats) == 0), rank, ranks), rank + 1

    def is_short(carry: tuple[Array, Count]) -> Array:
        return (carry[0] < size).sum() < jnp.minimum(feasible.sum(), count)

    return while_loop(is_short, peel, (jnp.where(feasible, jnp.int32(size), size), jnp.int32(0)))[0]


def survivors(values: Array, violations: Array, count: int) -> tuple[Array, Array]:
    """Return the places of ``count`` points, the undominated ones first; and which those are.

    ``values`` (n, M) are to be minimized. A point that has failed has an infinite violation.
    """
    feasible = violations == 0
    rank = ranks_of(values, feasible, count)
    front = rank == 0
    thinned = (_thinned_in_plane if values.shape[1] == 2 else _thinned)(values, front, count)
    rank = jnp.where(front & ~thinned, len(values) + 1, rank)
    places = lax.sort((rank, violations, lax.iota(jnp.int32, len(rank))), num_keys=2)[2][:count]
    return places, thinned[places]


def scaled(values: Array, among: Array) -> Array:
    """Map the range of some points' values to [0, 1], so that no objective's unit matters."""
    low = values.min(axis=0, where=among[:, None], initial=jnp.inf, keepdims=True)
    high = values.max(axis=0, where=among[:, None], initial=-jnp.inf, keepdims=True)
    return jnp.nan_to_num((values / 2 - low / 2) / nonzero(high / 2 - low / 2))


def _thinned_in_plane(values: Array, front: Array, count: int) -> Array:
    """Drop the least contributor, one at a time. Only its two neighbours gain by that."""
    size, index = len(values), lax.iota(jnp.int32, len(values))
    order = jnp.argsort(jnp.where(front, values[:, 0], jnp.inf)).astype(jnp.int32)
    (x, y), members = scaled(values, front)[order].T, front.sum(dtype=jnp.int32)
    inner = (index > 0) & (index < members - 1)

    def drop(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        alive, left, right, right_x, left_y = carry
        areas = jnp.where(alive & inner, (right_x - x) * (left_y - y), jnp.inf)
        least = lax.argmin(areas, 0, jnp.int32)
        before, after = index == left[least], index == right[least]
        return (
            alive & (index != least),
            jnp.where(after, left[least], left),
            jnp.where(before, right[least], right),
            jnp.where(before, right_x[least], right_x),
            jnp.where(after, left_y[least], left_y),
        )

    neighbours = index - 1, index + 1, jnp.roll(x, -1), jnp.roll(y, 1)
    first: tuple[Array, ...] = index < members, *neighbours
    alive = fori_loop(members - count, drop, first)[0]
    return jnp.zeros(size, bool).at[order].set(alive, unique_indices=True)


@functools.cache
def _rays(dim: int) -> np.ndarray:
    """Return directions of the positive orthant, evenly spread."""
    normals = np.vectorize(NormalDist().inv_cdf)(0.53 + 0.44 * low_discrepancy(RAYS, dim))
    return (normals / np.linalg.norm(normals, axis=1, keepdims=True)).astype(np.float32)


def _contributions_by_rays(points: Array) -> Callable[[Array], Array]:
    """Return a function that estimates each point's contribution, given which points are alive."""
    (size, dim), inverse = points.shape, 1 / _rays(points.shape[1])
    limit = ((REFERENCE - points.T)[None] * inverse[:, :, None]).min(axis=1)

    def contributions(alive: Array) -> Array:
        def shorten(other: Array, lengths: Array) -> Array:
            """A ray from a point ends where the other point begins to dominate it."""
            gaps = points[other][:, None] - points.T
            along_axes = (gaps[k][None] * inverse[:, k, None] for k in range(dim))
            reach = functools.reduce(jnp.maximum, along_axes)
            counts = alive[other] & (lax.iota(jnp.int32, size) != other)
            return jnp.where(counts[None], jnp.minimum(lengths, reach), lengths)

        return (jnp.maximum(fori_loop(size, shorten, limit), 0) ** dim).sum(axis=0)

    return contributions


def _contributions_in_space(points: Array) -> Callable[[Array], Array]:
    """The same for three objectives, exactly. Each point's third value begins a slab.

    Along the first objective, the point with the lowest second value so far *owns* a slab's area up
    to the second lowest.
    """
    order, heights = jnp.argsort(points[:, 0]), jnp.sort(points[:, 2])
    x, y, z = points[order].T
    widths, depths = (jnp.diff(a, append=np.float32(REFERENCE)) for a in (x, heights))

    def sweep(lowest: tuple[Array, Array], point: tuple[Array, ...]) -> Any:
        """Give each slab's area up to the next point. A minus sign marks a new owner."""
        y, z, width = point
        new = jnp.where(z <= heights, y, REFERENCE)
        first = jnp.minimum(lowest[0], new)
        second = jnp.minimum(lowest[1], jnp.maximum(lowest[0], new))
        return (first, second), jnp.copysign(width * (second - first), new - lowest[0])

    def collect(area: Array, step: Array) -> tuple[Array, Array]:
        owns, area = jnp.signbit(step), area + jnp.abs(step)
        return jnp.where(owns, 0, area), jnp.where(owns, area, 0)

    def contributions(alive: Array) -> Array:
        empty, living_y = 0 * heights + REFERENCE, jnp.where(alive[order], y, REFERENCE)
        _, steps = lax.scan(sweep, (empty, empty), (living_y, z, widths))
        _, areas = lax.scan(collect, 0 * heights, steps, reverse=True)
        volumes = dot(areas, depths)
        return jnp.zeros_like(volumes).at[order].set(volumes, unique_indices=True)

    return contributions


def _thinned(values: Array, front: Array, count: int) -> Array:
    """Drop the least contributors in rounds. No two neighbours go in the same round."""
    size, dim = values.shape
    points = jnp.where(front[:, None], scaled(values, front), 1).astype(jnp.float32)
    contributions = (_contributions_in_space if dim == 3 else _contributions_by_rays)(points)
    index, ones = lax.iota(jnp.int32, size), jnp.ones(size, jnp.float32)
    squares = ((points[:, k, None] - points[None, :, k]) ** 2 for k in range(dim))
    distance = functools.reduce(jnp.add, squares)
    distance = jnp.where(index[:, None] == index[None], jnp.inf, distance)
    # An extreme point is the best in one objective, or in all the others.
    rest = points.sum(axis=1, keepdims=True) - points
    merits = jnp.hstack([points + TIE_BREAK * rest, rest + TIE_BREAK * points])
    merits = jnp.where(front[:, None], merits, jnp.inf)
    weights = np.repeat(np.array([1e3, 1e2], np.float32), dim)[None]
    is_extreme = index[:, None] == lax.argmin(merits, 0, jnp.int32)[None]
    extreme = jnp.where(is_extreme, weights, 0).sum(axis=1)

    def excess(alive: Array) -> Count:
        return alive.sum(dtype=jnp.int32) - count

    def nearest(alive: Array) -> Array:
        """On a CPU, this loop is faster than a minimum along an axis."""

        def closer(other: Array, least: Array) -> Array:
            return jnp.where(alive[other], jnp.minimum(least, distance[other]), least)

        return fori_loop(size, closer, jnp.full_like(extreme, jnp.inf))

    def drop(alive: Array) -> Array:
        volumes = jnp.where(alive, contributions(alive) + extreme, jnp.inf)
        ties = (volumes[:, None] == volumes[None]) & (index[:, None] > index[None])
        lower = (volumes[:, None] < volumes[None]) | ties
        reach = NEIGHBOURHOOD**2 * nearest(alive)
        near = distance <= jnp.maximum(reach[:, None], reach[None])
        # A point's place is the number of lesser contributors. One that is near puts it last.
        place = dot(ones, jnp.where(lower, jnp.where(near, jnp.float32(size), 1), 0))
        return alive & (place >= excess(alive).astype(jnp.float32))

    return while_loop(lambda alive: excess(alive) > 0, drop, front)
