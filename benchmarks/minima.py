"""How often a fit says CONVERGED at a minimum that is not the best, in families of ordinary fits.

Each run has its own data and key. The best minimum is the lowest of the fit's own, that of a
descent from the true parameters, and that of a search which spends a long budget. A run is false if
it has converged more than 0.01 above that in χ². With ``--without``, one rule of the search is left
out at a time, to show what it earns.
"""

import argparse
import contextlib
import dataclasses
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jocfpa
from benchmarks.support.common import hardware, stored, table
from benchmarks.support.families import FAMILIES, GROUPS, LOSSES, fits_of
from jocfpa.solvers.fit import model, sample, termination

WHOLE = "nothing"
TRAITS = model.Model.traits


def without_terms(self: model.Model) -> model.Traits:
    traits = TRAITS(self)
    return dataclasses.replace(traits, interactions=jnp.ones_like(traits.interactions))


# The owner of a name, the name, and what takes its place.
ABLATIONS: dict[str, tuple[Any, str, Any]] = {
    "early-stop": (termination.TerminationTests, "nothing_is_left", lambda *_: jnp.bool_(False)),
    "noise-test": (termination, "NOISE_SCORE", np.inf),
    "power-test": (termination, "POWER", -np.inf),
    "hops": (sample.Sample, "hops", property(lambda _: jnp.bool_(False))),
    "term-hops": (model.Model, "traits", without_terms),
    "shrinking": (sample, "toward_zero", lambda problem, point, chances: (point, chances)),
    "small-rounds": (sample, "SMALL_EVERY", 1),
    "linear-solve": (model, "linear_parameters", lambda pairs: np.zeros(len(pairs), bool)),
}


def measure(name: str, loss: str, without: str, options: argparse.Namespace) -> np.ndarray:
    """Return four rows: which runs converged, which missed, their descents and evaluations."""
    box = np.array(FAMILIES[name].box, float)
    residuals, data, truths, settings = fits_of(FAMILIES[name], loss, options.runs, options.seed)

    def run(key: int, max_evals: int = 10_000 * box.shape[1], tol: float = 1e-8) -> Any:
        more = {"datasets": data, "max_evals": max_evals, "tol": tol}
        return jocfpa.ocfpa_fit(residuals, *box, key, **settings | more)

    def from_truth(y: Any, truth: Any) -> Any:
        more = {"args": y, "x0": jnp.clip(truth, *box), "starts": 1}
        return jocfpa.ocfpa_fit(residuals, *box, 1, **settings | more).fun

    def best() -> np.ndarray:
        return np.fmin(jax.vmap(from_truth)(data, truths), run(2, options.thorough, 0.0).fun)

    def outcome() -> list[Any]:
        with contextlib.ExitStack() as stack:
            if without != WHOLE:
                jax.clear_caches()
                stack.callback(jax.clear_caches)
                stack.enter_context(mock.patch.object(*ABLATIONS[without]))
            fits = run(0)
        return [fits.status == jocfpa.Status.CONVERGED, fits.fun, fits.nit, fits.nfev]

    part = f"{name}-{loss}-{options.runs}-{options.seed}.npy"
    least = stored(options.folder / f"best-of-{options.thorough}" / part, best)
    found = stored(options.folder / f"without-{without}" / part, outcome)
    found[1] = found[1] > least + 0.01
    return found


def cells(found: np.ndarray) -> list[str]:
    (converged, missed), (descents, evaluations) = found[:2].astype(bool), found[2:]
    counts = (converged & missed).sum(), (~converged & missed).sum(), (~converged).sum()
    return [*map(str, counts), f"{np.median(descents):.0f}", f"{np.median(evaluations):,.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", nargs="+", choices=list(GROUPS), default=list(GROUPS))
    parser.add_argument("--only", nargs="+", choices=list(FAMILIES), help="these families")
    parser.add_argument("--losses", nargs="+", choices=LOSSES, default=LOSSES)
    parser.add_argument("--without", nargs="+", choices=list(ABLATIONS), default=[])
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0, help="of the data")
    parser.add_argument("--thorough", type=int, default=6000, help="the long budget")
    parser.add_argument("--folder", type=Path, default=Path("runs/minima"), help="finished parts")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(hardware(), end="\n\n")
    columns = ["False", "Other misses", "Not converged", "Descents", "Evaluations"]
    names = [n for g in options.groups for n in GROUPS[g] if n in (options.only or FAMILIES)]
    cases = [(name, loss) for name in names for loss in options.losses]
    found = {
        without: [measure(*case, without, options) for case in cases]
        for without in (WHOLE, *options.without)
    }
    rows = [[*case, *cells(runs)] for case, runs in zip(cases, found[WHOLE], strict=True)]
    print(table(["Family", "Loss", *columns], rows))
    rows = [
        [without, *cells(np.hstack(runs)), max(int(cells(family)[0]) for family in runs)]
        for without, runs in found.items()
    ]
    print(table(["Without", *columns, "False in the worst family"], rows))


if __name__ == "__main__":
    main()
