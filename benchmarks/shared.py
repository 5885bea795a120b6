"""A fit of two shared lifetimes, beside SciPy's ``least_squares`` with a sparse Jacobian.

Each curve has 60 points, and two amplitudes and an offset of its own. SciPy starts within 10% of
the truth, and gives no errors. We get only a box. Our memory is XLA's buffers. The first
call is timed in fresh processes, beside that of a vmapped fit of the same curves.
"""

import argparse
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import repeat
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

import jocfpa
from benchmarks.support.common import hardware, interleaved, seconds, table

TIMES, LIFETIMES = np.linspace(0, 10, 60), np.array([0.7, 3.0])
BOX = [0, 0, -5, 0.05, 0.05], [20, 20, 5, 20, 20]


def residuals(p: Any, y: Any) -> Any:
    return p[0] * jnp.exp(-TIMES / p[3]) + p[1] * jnp.exp(-TIMES / p[4]) + p[2] - y


def curves(own: Any, lifetimes: Any) -> Any:
    return own @ np.vstack([np.exp(-TIMES / lifetimes[:, None]), np.ones(len(TIMES))])


def data_of(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the curves, and a start for SciPy."""
    rng = np.random.default_rng(0)
    own = rng.uniform([1, 1, 0], [5, 5, 1], (count, 3))
    data = curves(own, LIFETIMES) + rng.normal(0, 0.05, (count, len(TIMES)))
    return data, np.append(own, LIFETIMES) * rng.uniform(0.9, 1.1, 3 * count + 2)


def ours(data: Any) -> Any:
    fits = jocfpa.ocfpa_fit(residuals, *BOX, 0, datasets=data, shared=np.arange(5) > 2)
    return fits.fun.sum(), fits.stderr


def vmapped(data: Any) -> Any:
    fits = jax.vmap(lambda y: jocfpa.ocfpa_fit(residuals, *BOX, 0, args=y))(data)
    return fits.fun.sum(), fits.stderr


def first_call(fit: Callable[[Any], Any], count: int) -> float:
    jax.config.update("jax_enable_x64", True)
    return seconds(partial(jax.jit(fit), data_of(count)[0]))


def first_calls(count: int, rounds: int) -> list[str]:
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as fresh:
        times = list(fresh.map(first_call, [ours, vmapped] * rounds, repeat(count)))
    joint, separate = np.median(np.reshape(times, (rounds, 2)), axis=0)
    return [f"{count:,}", f"{joint:.1f}", f"{separate:.1f}", f"{joint / separate:.2f}"]


def peer(data: Any, start: Any) -> float:
    pattern = sparse.hstack(
        [
            sparse.block_diag([sparse.coo_array(np.ones((len(TIMES), 3)))] * len(data)),
            np.ones((data.size, 2)),
        ]
    )
    found = optimize.least_squares(
        lambda v: (curves(v[:-2].reshape(-1, 3), v[-2:]) - data).ravel(),
        start,
        jac_sparsity=pattern,
    )
    return 2 * found.cost


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--curves", type=int, nargs="+", default=[3000, 20_000, 200_000])
    parser.add_argument("--first-calls", type=int, nargs="*", default=[100, 3000])
    parser.add_argument("--rounds", type=int, default=3)
    options, calls, sizes, rows = parser.parse_args(), {}, {}, []
    jax.config.update("jax_enable_x64", True)
    for count in options.curves:
        data, start = data_of(count)
        program = jax.jit(ours).lower(data).compile()
        memory = program.memory_analysis()
        sizes[count] = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6
        calls[f"ours {count}"] = partial(program, data)
        if count <= 3000:
            calls[f"SciPy {count}"] = partial(peer, data, start)
    times = interleaved(calls, options.rounds)
    for count in options.curves:
        mine, theirs = f"ours {count}", f"SciPy {count}"
        ratio = calls[mine]()[0] / calls[theirs]() if theirs in calls else np.nan
        cells = f"{times[mine]:.2f}", f"{sizes[count]:.1f}", f"{times.get(theirs, np.nan):.2f}"
        rows.append([f"{count:,}", *cells, f"{ratio:.7f}"])
    header = ["Curves", "Our seconds", "Our MB", "SciPy's seconds", "Our sum over SciPy's"]
    print(hardware(), table(header, rows).replace("nan", "–"), sep="\n\n")
    header = ["Curves", "First call of a joint fit", "Of a vmapped fit", "Ratio"]
    print(table(header, [first_calls(count, options.rounds) for count in options.first_calls]))


if __name__ == "__main__":
    main()
