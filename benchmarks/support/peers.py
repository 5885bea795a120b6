"""Other libraries' optimizers, each restarted until it has spent the same budget."""

import contextlib
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]


class Finished(Exception):
    """Raised through a peer's loop, to end it."""


class Metered:
    """A batch objective, ``(n, D) -> (n,)``, that keeps the best value within a budget."""

    def __init__(
        self, fun: Callable[[Floats], ArrayLike], budget: int, target: float = -np.inf
    ) -> None:
        self.fun, self.budget, self.target = fun, budget, target
        self.spent, self.best = 0, np.inf
        self.records = [(0, np.inf)]  # each new best value, after so many evaluations

    @property
    def done(self) -> bool:
        return self.spent >= self.budget or self.best <= self.target

    def __call__(self, points: ArrayLike) -> Floats:
        if self.done:
            raise Finished
        values = np.fmin(self.fun(np.asarray(points)), np.inf)  # NaN becomes infinity
        if values.min() < self.best:
            for count, value in enumerate(values[: self.budget - self.spent], self.spent + 1):
                if value < self.best:
                    self.best = value
                    self.records.append((count, value))
        self.spent += len(values)
        return values

    def best_after(self, counts: ArrayLike) -> Floats:
        times, values = np.array(self.records).T
        return values[np.searchsorted(times, counts, side="right") - 1]


def slsqp(fun: Metered, lower: Floats, upper: Floats, seed: int) -> None:
    """SciPy's SLSQP on forward differences, from one random start after another."""
    from scipy.optimize import Bounds, minimize

    def slope(x: Floats) -> Floats:
        steps = np.where(x + 1.5e-8 > upper, -1.5e-8, 1.5e-8)  # SciPy's own, in one batch
        return (fun(x + np.diag(steps)) - latest[0]) / steps

    def value(x: Floats) -> float:
        latest[:] = fun(x[None])
        return latest[0]

    rng, latest = np.random.default_rng(seed), [np.nan]
    options = {"method": "SLSQP", "options": {"maxiter": 1000, "ftol": 1e-11}}
    while True:
        minimize(
            value, rng.uniform(lower, upper), jac=slope, bounds=Bounds(lower, upper), **options
        )


def dual_annealing(fun: Metered, lower: Floats, upper: Floats, seed: int) -> None:
    from scipy import optimize

    box = optimize.Bounds(lower, upper)
    optimize.dual_annealing(lambda x: fun(x[None])[0], box, maxiter=10**9, rng=seed)


def cobyqa(fun: Metered, lower: Floats, upper: Floats, seed: int) -> None:
    """SciPy's COBYQA, from one random start after another."""
    from scipy.optimize import Bounds, minimize

    rng, options = np.random.default_rng(seed), {"final_tr_radius": 1e-9}
    while True:
        start, box = rng.uniform(lower, upper), Bounds(lower, upper)
        minimize(lambda x: fun(x[None])[0], start, method="COBYQA", bounds=box, options=options)


def tpe(fun: Metered, lower: Floats, upper: Floats, seed: int) -> None:
    """Optuna's default sampler."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    while True:
        trial = study.ask()
        x = [trial.suggest_float(str(i), lower[i], upper[i]) for i in range(len(lower))]
        study.tell(trial, fun([x])[0])


def scipy_de(fun: Metered, lower: Floats, upper: Floats, seed: int) -> None:
    """SciPy's DE, started again whenever its population has converged."""
    from scipy.optimize import Bounds, differential_evolution

    rng = np.random.default_rng(seed)
    while True:
        differential_evolution(
            lambda columns: fun(columns.T),
            Bounds(lower, upper),
            maxiter=fun.budget,
            tol=1e-12,
            polish=False,
            updating="deferred",
            vectorized=True,
            rng=rng,
        )


def ipop_cma(fun: Metered, lower: Floats, upper: Floats, seed: int, integers: int = 0) -> None:
    """CMA-ES from ``cma``, with twice the population at each restart. Integers come first."""
    import cma

    rng = np.random.default_rng(seed)
    width = upper - lower
    size = 4 + int(3 * np.log(len(lower)))
    while True:
        options = {"popsize": size, "seed": rng.integers(1, 2**31), "verbose": -9}
        options |= {"bounds": [lower, upper], "CMA_stds": width}
        options |= {"integer_variables": list(range(integers))}
        start = lower + width * rng.uniform(0.1, 0.9, len(lower))
        search = cma.CMAEvolutionStrategy(start, 0.2, options)
        while not search.stop():
            points = search.ask()
            search.tell(points, fun(np.array(points)).tolist())
        size *= 2


def bipop_cma(fun: Metered, lower: Floats, upper: Floats, seed: int) -> None:
    """CMA-ES from ``cma``, with its own restarts that alternate large and small populations."""
    import cma

    rng = np.random.default_rng(seed)
    width = upper - lower
    options = {"seed": seed, "verbose": -9, "bounds": [lower, upper], "CMA_stds": width}
    cma.fmin2(
        None,
        lambda: lower + width * rng.uniform(0.1, 0.9, len(lower)),
        0.2,
        options | {"eval_final_mean": False},
        parallel_objective=lambda points: fun(np.array(points)).tolist(),
        restarts=1000,  # so that the budget ends the run
        bipop=True,
    )


def minion(algorithm: str, fun: Metered, lower: Floats, upper: Floats, seed: int) -> None:
    """One of minionpy's DE variants, with its early stop switched off."""
    import minionpy

    minionpy.Minimizer(
        # An exception cannot pass through minionpy, so its callback ends the run.
        lambda points: [np.inf] * len(points) if fun.done else fun(points).tolist(),
        list(zip(lower.tolist(), upper.tolist(), strict=True)),
        algo=algorithm,
        maxevals=fun.budget,
        callback=lambda _: bool(fun.done),
        seed=seed,
        options={"x_tol": -1.0},
    ).optimize()


PEERS = {
    "L-SHADE": partial(minion, "LSHADE"),
    "jSO": partial(minion, "jSO"),
    "ARRDE": partial(minion, "ARRDE"),
    "IPOP-CMA-ES": ipop_cma,
    "BIPOP-CMA-ES": bipop_cma,
    "SciPy DE": scipy_de,
    "SLSQP": slsqp,
    "dual_annealing": dual_annealing,
    "COBYQA": cobyqa,
    "TPE": tpe,
}
SLOW = ("COBYQA", "TPE")  # they think for milliseconds at each point, and run only when named


def run_peer(name: str, fun: Metered, lower: ArrayLike, upper: ArrayLike, seed: int) -> float:
    """Return the best value that a peer finds within the budget."""
    with contextlib.suppress(Finished), np.errstate(all="ignore"):
        PEERS[name](fun, np.asarray(lower, float), np.asarray(upper, float), seed)
    return fun.best
